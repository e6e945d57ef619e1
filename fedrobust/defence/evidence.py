"""The stage "measure": one pass over the replies, and all that is then known of each."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from fedrobust.defence import sizes
from fedrobust.defence.context import Round
from fedrobust.defence.findings import Record, Steps, update_record
from fedrobust.defence.probe import MUCH_THE_SAME, Probe, dots, forgeries, probe_steps, unit_rows
from fedrobust.defence.screen import Screened, check_quorum
from fedrobust.defence.sizes import HUGE, LARGE, Ruler
from fedrobust.defence.state import NodeState, column
from fedrobust.defence.trusted import trusted_table
from fedrobust.estimation.arrays import Indices, Mask, Matrix, Vector, group_means
from fedrobust.estimation.cloud.cloud import Cloud
from fedrobust.estimation.cloud.table import NoUsableRows, Table
from fedrobust.estimation.pipeline import survey
from fedrobust.estimation.problem import Weighting
from fedrobust.reporting import signs
from fedrobust.reporting.conduct import former_ids
from fedrobust.reporting.report import NodeId, node_id
from fedrobust.reporting.text import quote
from fedrobust.screening import buffers
from fedrobust.screening.layout import Batch, received
from fedrobust.screening.npy import Layer
from fedrobust.screening.settings import Aggregator
from fedrobust.screening.tally import own_metrics
from fedrobust.screening.uploads import is_further

_IDLE = 1e-4  # in usual steps: no more than rounding the model on its way makes of it
_MOST_PLACES = 8  # long steps that are searched, in a round, for where they lie
_SKETCH = 24  # random coordinates, which keep distances to within about 15%
_TWINS = 0.05  # of the usual distance to the nearest other reply
_LEAST_ENTRIES = 8  # with fewer, two replies can be that near by chance


@dataclass(frozen=True)
class Surveyed:
    """Replies as a cloud, with what it takes to survey some of them again."""

    aggregator: Aggregator
    cloud: Cloud
    trusted: Table | None
    origins: list[list[Layer]]  # the global model and zero, each as a batch of one

    def of(self, kept: Mask) -> Cloud:
        """The cloud of some replies. If most are left out, they have set its centre and units."""
        if 2 * kept.sum() > len(kept):
            return self.cloud.of(kept)
        table = Table(list(compress(self.cloud.source.table.clients, kept)))
        cloud = _survey(self.aggregator, table, self.trusted, self.origins)
        batch = self.cloud.source.smallest_batch
        return replace(cloud, source=replace(cloud.source, smallest_batch=batch))

    def mean(self, weighting: Weighting) -> Vector:
        """The second pass. A far majority without weight must not cost the others their digits."""
        kept = weighting.clients > 0
        if 2 * kept.sum() > len(kept):
            return self.cloud.mean(weighting.rows)
        return self.of(kept).mean(weighting.rows[np.repeat(kept, self.cloud.sizes)])


@dataclass(frozen=True)
class Evidence:
    """What is known of the usable replies. Each array has a row for each of `nodes`.

    Attributes
    ----------
    records : list of NodeState
        As they stood before the round.
    counts, shares : ndarray
        The examples claimed, and as far as they are believed; None for equal shares.
    distances : ndarray of shape (nodes, 2, layers)
        From the global model and from zero.
    sizes, bulks : ndarray
        See `Ruler`. They are 1 if there is no ruler.
    twins : ndarray
        The first row of each reply's group of near copies, which is its own if it has none.
    """

    nodes: list[NodeId]
    records: list[NodeState]
    surveyed: Surveyed
    vouched: Mask
    counts: Vector
    shares: Vector | None
    distances: Matrix
    ruler: Ruler | None
    sizes: Vector
    bulks: Vector
    is_idle: Mask
    twins: Indices
    probe: Probe | None
    record: Record | None

    def among(self, which: Mask) -> list[NodeId]:
        """Some of `nodes`."""
        return list(compress(self.nodes, which))


def measure(this: Round, replies: Screened) -> Evidence:
    """Gather the evidence, and report the signs in it. Sets aside replies that are not finite."""
    inbox, state, layout = this.inbox, this.state, replies.layout
    surveyed = _survey_replies(this, replies)
    cloud, usable = surveyed.cloud, list(inbox.replies.values())
    # The rounds of a long run then share one object for each id.
    nodes = [node_id(str(node)) for node in inbox.replies]
    former = former_ids(state.nodes, this.names)
    records = [state.nodes.get(former.get(node, node)) or NodeState() for node in nodes]
    counts = replies.schema.counts(usable)
    shares = replies.schema.shares(usable, this.settings.examples_cap, this.vouched)

    distances = np.sqrt(cloud.gaps).swapaxes(0, 1)
    statistics = buffers.statistics(this.current)
    trained = np.array([not (key in statistics or is_further(key)) for key in layout.measured])
    trained |= sizes.is_still(distances, trained).all()
    is_same_model = state.layers == layout.measured
    ruler = sizes.make_ruler(this, distances, trained, is_same_model)
    size: Vector = np.ones(len(nodes))
    bulk = size
    is_idle, probe, record = sizes.is_still(distances, trained), None, None
    if ruler is not None:
        size, bulk = ruler.size(distances[:, ruler.origin]), ruler.bulk(distances[:, ruler.origin])
        is_idle = size <= _IDLE
        table, model = cloud.source.table, surveyed.origins[sizes.MODEL]
        probe = probe_steps(this, table, model, ruler, records, is_idle, is_same_model)
        larger = sizes.allowance(counts, np.inf)
        losses = _own_losses(this, replies)
        record = update_record(this, Steps(probe, records, size, ruler.usual, larger, losses))
    vouched = np.array([node in this.vouched for node in nodes])
    twins = _twins(cloud, ~is_idle, bulk < LARGE)
    known = (vouched, counts, shares, distances, ruler, size, bulk, is_idle, twins, probe, record)
    evidence = Evidence(nodes, records, surveyed, *known)
    _report(this, replies, evidence)
    return evidence


def _own_losses(this: Round, replies: Screened) -> Vector:
    """The loss that each node reports of itself, or NaN. A lie can only accuse the liar."""
    name, values = next(iter(own_metrics(this.inbox, replies.schema).items()), ("", {}))
    losses = np.array([values.get(node, np.nan) for node in this.inbox.replies])
    return np.where((losses > 0) & ("loss" in name.lower()), losses, np.nan)


def _believed(this: Round, counts: Vector) -> Vector:
    """The allowance by which verdicts go. A claim costs nothing, so it is capped."""
    return sizes.allowance(counts, max(this.settings.examples_cap or 1, LARGE))


def _survey_replies(this: Round, replies: Screened) -> Surveyed:
    inbox, layout, aggregator = this.inbox, replies.layout, this.settings.aggregator
    columns = {node: layout.columns(replies.batches[node]) for node in inbox.replies}
    table = Table([list(batch.values()) for batch in columns.values()])
    trusted = trusted_table(this.trusted, this.current, layout, inbox.notes)
    origins, usable = _origins(this, replies), np.zeros(len(columns), bool)
    while True:
        try:
            cloud = _survey(aggregator, table, trusted, origins)
            usable = cloud.usable
        except NoUsableRows:
            pass
        except ValueError as error:
            if aggregator.solver != "sdp":
                raise
            # One large batch, or one more node, can take a round past the SDP's size limit.
            inbox.notes.append(f"used the spectral solver for this round: {error}")
            aggregator = replace(aggregator, solver="spectral")
            continue
        for node in compress(columns, ~usable):
            inbox.reject(node, _not_finite(columns[node]))
        check_quorum(inbox, this.settings)  # which raises if nothing was usable
        return Surveyed(aggregator, cloud.of(usable), trusted, origins)


def _survey(
    aggregator: Aggregator, table: Table, trusted: Table | None, origins: list[list[Layer]]
) -> Cloud:
    return survey(aggregator, table, trusted, Table(origins), may_raise_epsilon=True)


def _origins(this: Round, replies: Screened) -> list[list[Layer]]:
    """The global model and zero, as measured. Zero also stands in for a placeholder's layers."""
    layout, sent = replies.layout, replies.batches[next(iter(this.inbox.replies))]
    zero = [np.broadcast_to(np.float32(0), (1, width)) for width in layout.measured.values()]
    model = list(zero)
    for index, key in enumerate(layout.measured):
        if (layer := received(this.current, key, sent[key])) is not None:
            numbers = layout.real_numbers(key, layer[np.newaxis])
            finite = np.isfinite(numbers)  # A running minimum, say, begins at infinity.
            model[index] = numbers if finite.all() else np.where(finite, numbers, 0)
    return [model, zero]


def _not_finite(batch: Batch) -> str:
    key = next((key for key, layer in batch.items() if not np.isfinite(layer).all()), None)
    return f"{'' if key is None else f'layer {quote(key)} '}holds non-finite values"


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


def _report(this: Round, replies: Screened, evidence: Evidence) -> None:
    longest = np.argsort(-evidence.sizes, kind="stable")[:_MOST_PLACES].tolist()
    places = {row: place for row in longest if (place := _place(replies, evidence, row))}
    this.found["places"] = {evidence.nodes[row]: place.words for row, place in places.items()}
    values = _signs(this, evidence, [row for row, place in places.items() if place.is_one_input])
    observations = {
        sign: {evidence.nodes[row]: float(each[row]) for row in np.flatnonzero(~np.isnan(each))}
        for sign, each in values.items()
    }
    this.found["observations"] = {sign: each for sign, each in observations.items() if each}
    scales = evidence.surveyed.cloud.scales.tolist()
    this.found["scales"] = dict(zip(replies.layout.measured, scales, strict=True))
    if evidence.record is not None:
        gains = np.round(evidence.record.gains / evidence.record.usual_gain, 3)
        is_known = np.isfinite(gains)
        known = zip(evidence.among(is_known), gains[is_known].tolist(), strict=True)
        this.found["gains"] = dict(known)


def _signs(this: Round, evidence: Evidence, in_one_input: list[int]) -> dict[str, Vector]:
    """Each sign's value for each node, or NaN where it does not apply."""
    size, is_idle, twins = evidence.sizes, evidence.is_idle, evidence.twins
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
