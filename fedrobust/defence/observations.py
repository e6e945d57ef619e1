"""What a round's report says of each node: its signs, where a long step lies, and its gain."""

from typing import Any

import numpy as np

from fedrobust.defence import sizes
from fedrobust.defence.evidence import Evidence
from fedrobust.defence.forgeries import forgeries, twins
from fedrobust.defence.sizes import HUGE, LARGE
from fedrobust.defence.state import column, last_values
from fedrobust.estimation.arrays import Mask, Vector
from fedrobust.reporting import signs
from fedrobust.reporting.text import quote

_MOST_PLACES = 8  # long steps whose place is looked up in a round, since that reads a whole layer
# The remoteness that accuses if a large step lies in one input of the first layer. An input in the
# wrong units does that, and unusual data seldom does.
_IN_ONE_INPUT = 2.0
_MOST_TRAIN = 0.75  # of the nodes must move a layer, for one that does not to stand out


def observe(evidence: Evidence) -> dict[str, Any]:
    """The fields of the report that do not depend on the mode."""
    longest = np.argsort(-evidence.sizes, kind="stable")[:_MOST_PLACES].tolist()
    places = {row: place for row in longest if (place := _place(evidence, row))}
    values = _signs(evidence, [row for row, place in places.items() if place.is_one_input])
    keys = list(evidence.replies.layout.measured)
    frozen = _frozen_layers(evidence)
    values[signs.FROZEN_LAYER] = np.where(frozen.any(axis=1), 1.0, np.nan)
    for row in np.flatnonzero(frozen.any(axis=1)).tolist():
        places.setdefault(row, sizes.Place(quote(keys[frozen[row].argmax()])))
    observations = {
        sign: {evidence.nodes[row]: float(each[row]) for row in np.flatnonzero(~np.isnan(each))}
        for sign, each in values.items()
    }
    found: dict[str, Any] = {
        "places": {evidence.nodes[row]: place.words for row, place in places.items()},
        "observations": {sign: each for sign, each in observations.items() if each},
        "scales": dict(zip(keys, evidence.surveyed.cloud.scales.tolist(), strict=True)),
    }
    if evidence.record is not None:
        gains = np.round(evidence.record.gains / evidence.record.usual_gain, 3)
        is_known = np.isfinite(gains)
        found["gains"] = dict(zip(evidence.among(is_known), gains[is_known].tolist(), strict=True))
    return found


def _signs(evidence: Evidence, in_one_input: list[int]) -> dict[str, Vector]:
    """Each sign's value for each node, or NaN where it does not apply."""
    size, is_idle, record = evidence.sizes, evidence.is_idle, evidence.record
    # Where most nodes rest, resting is how the app works.
    is_rider = is_idle & (column(evidence.records, "stepped") == 0) & (is_idle.mean() <= 0.5)
    marks = {signs.UNCHANGED: is_rider, signs.STOPPED: is_idle & ~is_rider & ~is_idle.all()}
    if evidence.probe is not None:
        marks |= forgeries(evidence.probe, evidence.counts < sizes.median_count(evidence.counts))
    values = {sign: np.where(mark, 1.0, np.nan) for sign, mark in marks.items()}
    groups = twins(evidence.surveyed.cloud, ~is_idle, evidence.reaches < LARGE)
    has_twin = np.bincount(groups)[groups] > 1
    values[signs.LOCKSTEP] = np.full(len(groups), np.nan)
    values[signs.LOCKSTEP][has_twin] = np.unique(groups[has_twin], return_inverse=True)[1] + 1
    if record is None:
        return values

    bar = np.full(len(size), HUGE)
    bar[in_one_input] = _IN_ONE_INPUT
    # A suspect is cleared by a shorter step, and not by the others' convergence.
    before = last_values(evidence.records, signs.HUGE_STEP)
    is_unchanged = evidence.suspects & (2 * size > before)
    is_huge = record.remoteness * np.where(is_unchanged, record.converged, 1) >= bar
    is_large = size >= LARGE * sizes.allowance(evidence.counts, sizes.MOST_EXPLAINED)
    is_large, shown = is_large | is_huge, np.minimum(size, np.finfo(np.float32).max)
    shown[is_large] = [float(f"{each:.2g}") for each in shown[is_large]]
    values[signs.HUGE_STEP] = np.where(is_huge, shown, np.nan)
    values[signs.LARGE_STEP] = np.where(is_large & ~is_huge, shown, np.nan)
    return values | record.findings


def _frozen_layers(evidence: Evidence) -> Mask:
    """Which node trains, but not a layer that most others do, of shape (nodes, layers)."""
    ruler, trains = evidence.ruler, ~evidence.is_idle
    if ruler is None or trains.sum() < 3:
        return np.zeros_like(evidence.distances[:, 0], bool)
    moves = evidence.distances[:, ruler.origin] > 0
    is_common = ruler.trained & (moves[trains].sum(axis=0) >= _MOST_TRAIN * (trains.sum() - 1))
    return np.asarray(trains[:, None] & is_common & ~moves)


def _place(evidence: Evidence, row: int) -> sizes.Place | None:
    """Where a large step mostly lies, if that is in one layer."""
    ruler, layout = evidence.ruler, evidence.replies.layout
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
    place = sizes.place_of(key, step.reshape(layout.shapes[key] if is_whole else -1))
    # A later layer's inputs are hidden units, and skewed data may well lean on one of them.
    first = next((each for each in layout.measured if len(layout.shapes[each]) > 1), None)
    return place if key == first else place._replace(is_one_input=False)
