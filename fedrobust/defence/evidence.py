"""One pass over the replies, and all that is then known of each."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from fedrobust.defence import sizes
from fedrobust.defence.context import Round
from fedrobust.defence.findings import Record, Steps, update_record
from fedrobust.defence.probe import Probe, probe_steps
from fedrobust.defence.screen import Screened, check_quorum
from fedrobust.defence.sizes import Ruler
from fedrobust.defence.state import NodeState
from fedrobust.defence.trusted import trusted_table
from fedrobust.estimation.arrays import Mask, Matrix, Vector
from fedrobust.estimation.cloud.cloud import Cloud
from fedrobust.estimation.cloud.table import NoUsableRows, Table
from fedrobust.estimation.pipeline import survey
from fedrobust.estimation.problem import Weighting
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
    """What is known of the usable replies. Each array has a row for each of `nodes`."""

    round: Round
    replies: Screened
    nodes: list[NodeId]
    records: list[NodeState]  # as they stood before the round
    surveyed: Surveyed
    vouched: Mask
    counts: Vector  # the examples claimed
    shares: Vector | None  # the same as far as `examples_cap` believes them, in median counts
    distances: Matrix  # (nodes, 2, layers): from the global model and from zero
    ruler: Ruler | None
    sizes: Vector  # see `Ruler`; 1 if there is none
    reaches: Vector  # likewise
    is_idle: Mask
    probe: Probe | None
    record: Record | None

    def among(self, which: Mask) -> list[NodeId]:
        """Some of `nodes`."""
        return list(compress(self.nodes, which))

    @cached_property
    def suspects(self) -> Mask:
        """As the verdicts stood before the round."""
        return np.array([each.verdict == "suspect" for each in self.records])

    @cached_property
    def doubted(self) -> Mask:
        """The suspects, and the nodes whose record is bad enough to cost them their weight."""
        doubted = self.suspects if self.record is None else self.suspects | self.record.is_doubted
        return np.asarray(doubted & ~self.vouched & self.round.settings.remembers)


def measure(this: Round, replies: Screened) -> Evidence:
    """Take the first pass over the replies. It sets aside those that are not finite."""
    inbox, state, layout = this.inbox, this.state, replies.layout
    surveyed = _survey_replies(this, replies)
    cloud, usable = surveyed.cloud, list(inbox.replies.values())
    # The rounds of a long run then share one object for each id.
    nodes = [node_id(str(node)) for node in inbox.replies]
    former = former_ids(state.nodes, this.names)
    records = [state.nodes.get(former.get(node, node)) or NodeState() for node in nodes]
    vouched = np.array([node in this.vouched for node in nodes])
    counts = replies.schema.counts(usable)
    shares = replies.schema.shares(usable, this.settings.examples_cap, this.vouched)

    distances = np.sqrt(cloud.gaps).swapaxes(0, 1)
    statistics = buffers.statistics(this.current)
    trained = np.array([not (key in statistics or is_further(key)) for key in layout.measured])
    trained |= sizes.is_still(distances, trained).all()
    is_same_model = state.layers == layout.measured
    ruler = sizes.make_ruler(this, distances, trained, is_same_model)
    size: Vector = np.ones(len(nodes))
    reach = size
    is_idle, probe, record = sizes.is_still(distances, trained), None, None
    if ruler is not None:
        lengths = distances[:, ruler.origin]
        size, reach = ruler.size(lengths), ruler.reach(lengths)
        is_idle = size <= _IDLE
        table, model = cloud.source.table, surveyed.origins[sizes.MODEL]
        probe = probe_steps(this, table, model, ruler, records, is_idle, is_same_model)
        peak, losses = (
            max(ruler.usual, 0 if probe.is_new else state.peak),
            _own_losses(this, replies),
        )
        steps = Steps(probe, records, size, ruler.usual, peak, counts, losses)
        record = update_record(steps, this.earlier)
    of_nodes = (nodes, records, surveyed, vouched, counts, shares)
    return Evidence(this, replies, *of_nodes, distances, ruler, size, reach, is_idle, probe, record)


def _own_losses(this: Round, replies: Screened) -> Vector:
    """The loss that each node reports of itself, or NaN. A lie can only accuse the liar."""
    name, values = next(iter(own_metrics(this.inbox, replies.schema).items()), ("", {}))
    losses = np.array([values.get(node, np.nan) for node in this.inbox.replies])
    return np.where((losses > 0) & ("loss" in name.lower()), losses, np.nan)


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
