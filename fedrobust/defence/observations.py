from typing import Any

import numpy as np

from fedrobust.defence import sizes
from fedrobust.defence.context import Round
from fedrobust.defence.evidence import Evidence
from fedrobust.defence.probe import MUCH_THE_SAME, dots, forgeries, unit_rows
from fedrobust.defence.screen import Screened
from fedrobust.defence.sizes import HUGE, LARGE
from fedrobust.defence.state import column
from fedrobust.estimation.arrays import Indices, Mask, Vector, group_means
from fedrobust.estimation.cloud.cloud import Cloud
from fedrobust.reporting import signs

_MOST_PLACES = 8
_SKETCH = 24
_TWINS = 0.05
_LEAST_ENTRIES = 8


def _believed(this: Round, counts: Vector) -> Vector:
    """The allowance by which verdicts go. A claim costs nothing, so it is capped."""
    return sizes.allowance(counts, max(this.settings.examples_cap or 1, LARGE))


def _twins(cloud: Cloud, eligible: Mask, is_ordinary: Mask) -> Indices:
    """Group near copies. If most replies are copies, as under secure aggregation, none counts."""
    from scipy.spatial import KDTree, distance  # here, since clients import this package too

    first = np.arange(len(eligible))
    rows = np.flatnonzero(
        eligible & np.logical_or.reduceat(cloud.in_range, cloud.source.table.starts)
    )
    if is_ordinary[rows].sum() < 3 or cloud.source.table.dimension < _LEAST_ENTRIES:
        return first
    rng, width = np.random.default_rng(0), cloud.points.shape[1]
    mix = np.eye(width) if width <= _SKETCH else rng.standard_normal((width, _SKETCH))
    points = cloud.points @ mix.astype(cloud.points.dtype)
    points = group_means(points.astype(np.float64), cloud.in_range * 1.0, cloud.sizes)[rows]
    some = points[rng.permutation(np.flatnonzero(is_ordinary[rows]))[: _SKETCH**2 // 8]]
    nearest = np.partition(distance.cdist(some, points), 1, axis=1)[:, 1]
    # Both are an honest reply's, whether a minority coincides or lies far out.
    usual = (np.quantile(nearest, 0.75), np.quantile(distance.pdist(some), 1 / 3, method="higher"))
    radius = _TWINS * float(min(usual))
    if 2 * (nearest <= radius).sum() > len(nearest) + 1:
        return first
    gaps, _ = KDTree(points).query(points, k=[2], distance_upper_bound=radius)
    waiting = np.flatnonzero(np.isfinite(gaps[:, 0]))
    while len(waiting):
        is_member = np.linalg.norm(points[waiting] - points[waiting[0]], axis=1) <= 3 * radius
        first[rows[waiting[is_member]]] = rows[waiting[0]]
        waiting = waiting[~is_member]
    return first


def observe(evidence: Evidence) -> dict[str, Any]:
    this, replies, found = evidence.round, evidence.replies, {}
    longest = np.argsort(-evidence.sizes, kind="stable")[:_MOST_PLACES].tolist()
    places = {row: place for row in longest if (place := _place(replies, evidence, row))}
    found["places"] = {evidence.nodes[row]: place.words for row, place in places.items()}
    values = _signs(this, evidence, [row for row, place in places.items() if place.is_one_input])
    observations = {
        sign: {evidence.nodes[row]: float(each[row]) for row in np.flatnonzero(~np.isnan(each))}
        for sign, each in values.items()
    }
    found["observations"] = {sign: each for sign, each in observations.items() if each}
    scales = evidence.surveyed.cloud.scales.tolist()
    found["scales"] = dict(zip(replies.layout.measured, scales, strict=True))
    if evidence.record is not None:
        gains = np.round(evidence.record.gains / evidence.record.usual_gain, 3)
        is_known = np.isfinite(gains)
        known = zip(evidence.among(is_known), gains[is_known].tolist(), strict=True)
        found["gains"] = dict(known)
    return found


def _signs(this: Round, evidence: Evidence, in_one_input: list[int]) -> dict[str, Vector]:
    """Each sign's value for each node, or NaN where it does not apply."""
    size, is_idle, twins = (
        evidence.sizes,
        evidence.is_idle,
        _twins(evidence.surveyed.cloud, ~evidence.is_idle, evidence.reaches < LARGE),
    )
    # Where most nodes rest, resting is how the app works.
    is_rider = is_idle & (column(evidence.records, "stepped") == 0) & (is_idle.mean() <= 0.5)
    marks = {signs.UNCHANGED: is_rider, signs.STOPPED: is_idle & ~is_rider & ~is_idle.all()}
    if evidence.probe is not None:
        marks |= forgeries(evidence.probe, this.state.sent)
    values = {sign: np.where(mark, 1.0, np.nan) for sign, mark in marks.items()}
    has_twin = np.bincount(twins)[twins] > 1
    values[signs.LOCKSTEP] = np.full(len(twins), np.nan)
    values[signs.LOCKSTEP][has_twin] = np.unique(twins[has_twin], return_inverse=True)[1] + 1
    if evidence.ruler is None or evidence.record is None or (probe := evidence.probe) is None:
        return values

    # The others may converge while a node's rare data is never learnt: then it asks for much the
    # same step again and again.
    is_unmet = size * evidence.ruler.usual < LARGE * column(evidence.records, "ordinary")
    is_unmet &= dots(unit_rows(probe.steps), unit_rows(probe.last_steps)) > MUCH_THE_SAME
    bar = np.full(len(size), HUGE)
    bar[in_one_input] = LARGE  # Other units do that, and other data seldom does.
    is_huge = (size >= bar * _believed(this, evidence.counts)) & ~is_unmet
    is_large, shown = size >= LARGE, np.minimum(size, np.finfo(np.float32).max)
    shown[is_large] = [float(f"{each:.2g}") for each in shown[is_large]]
    values[signs.HUGE_STEP] = np.where(is_huge, shown, np.nan)
    values[signs.LARGE_STEP] = np.where(is_large & ~is_huge, shown, np.nan)
    return values | evidence.record.findings


def _place(replies: Screened, evidence: Evidence, row: int) -> sizes.Place | None:
    """Where a large step mostly lies, if that is in one layer."""
    ruler, layout = evidence.ruler, replies.layout
    if ruler is None or evidence.sizes[row] < LARGE:
        return None
    squares = np.where(ruler.trained, evidence.distances[row, ruler.origin], 0) ** 2
    layer = int(squares.argmax())
    if not 2 * squares[layer] > squares.sum():
        return None
    key, surveyed = list(layout.measured)[layer], evidence.surveyed
    reply = surveyed.cloud.source.table.clients[row][layer][0]
    step = reply - surveyed.origins[ruler.origin][layer].ravel()
    is_whole = step.size == np.prod(layout.shapes[key])
    return sizes.place_of(key, step.reshape(layout.shapes[key] if is_whole else -1))
