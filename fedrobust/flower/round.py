"""One training round: replies → screen → views → estimate → model and report."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from statistics import median_low
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fedrobust.estimation.aggregators import estimate_table
from fedrobust.estimation.cloud.table import NoUsableRows, Table
from fedrobust.estimation.estimate import Estimate
from fedrobust.flower.screening import buffers
from fedrobust.flower.screening.inbox import Inbox, Reply, RoundSkipped
from fedrobust.flower.screening.layout import Batch, Layout, cast, read_batches
from fedrobust.flower.screening.metrics import (
    Schema,
    average_metrics,
    capped_shares,
    screen_metrics,
)
from fedrobust.flower.screening.npy import Model
from fedrobust.flower.settings import Aggregator, Settings
from fedrobust.reporting.report import Metrics, NodeId, RoundReport
from fedrobust.reporting.text import quote

_DISTRUST = 0.5  # of a fair share


@dataclass(frozen=True)
class Tally:
    """The usable replies of a round, and their metrics."""

    replies: list[Reply]
    schema: Schema
    metrics: Metrics

    @property
    def examples(self) -> int:
        """A total of the examples that no minority can inflate."""
        typical = median_low(self.schema.counts(self.replies).tolist())
        return max(1, round(float(typical) * len(self.replies)))

    def conforming(self) -> dict[NodeId, dict[str, Any]]:
        """The metrics of those replies that a user's own function can rely on."""
        each = {reply.node: self.schema.conform(reply) for reply in self.replies}
        return {node: metrics for node, metrics in each.items() if metrics is not None}


@dataclass(frozen=True)
class Aggregate:
    """A round's new model.

    `variances` names the layers that must not turn negative. `statistics` names those that
    clients measure or copy instead of training, which a server optimiser must leave alone.
    """

    model: Model
    tally: Tally
    variances: list[str] = field(default_factory=list)
    statistics: frozenset[str] = frozenset()


def train_round(
    server_round: int,
    inbox: Inbox,
    current: Model,
    settings: Settings,
    trusted: Callable[[Layout], Table | None],
) -> tuple[Aggregate | None, RoundReport]:
    """Aggregate whatever is usable in `inbox`. No reply makes this raise."""
    report = RoundReport(server_round)
    try:
        aggregate, report = _aggregate(report, inbox, current, settings, trusted)
    except RoundSkipped as reason:
        aggregate, report = None, replace(report, skipped=str(reason))
    return aggregate, replace(
        report, rejected=inbox.rejected, failures=inbox.failures, notes=tuple(inbox.notes)
    )


def evaluate_round(inbox: Inbox, settings: Settings) -> Tally:
    """Average the usable metrics in `inbox`. Raises `RoundSkipped` if there are too few."""
    for node in [node for node, reply in inbox.replies.items() if not reply.metrics]:
        inbox.reject(node, "sent no metrics")
    schema = screen_metrics(inbox, complete=True)
    _check_quorum(inbox, settings)
    return _tally(inbox, schema, settings)


def _aggregate(
    report: RoundReport,
    inbox: Inbox,
    current: Model,
    settings: Settings,
    trusted: Callable[[Layout], Table | None],
) -> tuple[Aggregate, RoundReport]:
    _check_quorum(inbox, settings)
    layout, batches = read_batches(inbox, current, settings)
    schema = screen_metrics(inbox, complete=False)  # a metric short is no reason to lose a model
    _check_quorum(inbox, settings)

    nodes = list(inbox.replies)
    shares = capped_shares(schema.counts(list(inbox.replies.values())), settings.examples_cap)
    estimate = None
    if keys := layout.measured:
        table = Table([[batches[node][key] for key in keys] for node in nodes])
        try:
            estimate = _estimate(settings.aggregator, table, shares, trusted(layout), inbox.notes)
            rejected = estimate.rejected
        except NoUsableRows as error:
            rejected = error.rejected
        except (np.linalg.LinAlgError, ArithmeticError, MemoryError) as error:
            raise RoundSkipped(f"the aggregator failed with {quote(repr(error), 200)}") from error
        for row, reason in rejected.items():
            inbox.reject(nodes[row], reason)
        _check_quorum(inbox, settings)

    usable = np.array([node in inbox.replies for node in nodes])
    fair = usable * (1.0 if shares is None or estimate is None else shares)
    fair /= fair.sum()
    weights = fair if estimate is None else estimate.weights
    report = replace(
        report,
        weights=dict(zip(inbox.replies, weights[usable].tolist(), strict=True)),
        distrusted=tuple(nodes[row] for row in np.flatnonzero(weights < _DISTRUST * fair)),
    )
    if estimate is None:
        inbox.notes.append("the model has no float layers, so each entry is the clients' median")
    else:
        inbox.notes.extend(estimate.notes)
        report = replace(
            report,
            certificate=estimate.certificate,
            epsilon=estimate.epsilon,
            alpha=estimate.alpha,
            solver=estimate.solver,
            suggested_epsilon=estimate.suggested_epsilon,
            verified=None if estimate.verified is None else bool(estimate.verified),
        )

    mean = np.empty(0) if estimate is None else estimate.mean
    kept = [batches[node] for node in inbox.replies]
    with np.errstate(all="ignore"):  # a batch that was kept may still hold hostile samples
        model, lifted = _assemble(layout, mean, kept, current, settings.liars(len(kept)))
    tally = _tally(inbox, schema, settings)
    mended = {key: count for key, count in lifted.items() if count}
    return Aggregate(model, tally, list(lifted), buffers.statistics(model, lifted)), replace(
        report, mended=mended, metrics=tally.metrics
    )


def _check_quorum(inbox: Inbox, settings: Settings) -> None:
    if inbox.failures and not inbox.tolerates_failures:
        raise RoundSkipped(f"{inbox.failures} clients failed, and accept_failures is False")
    needed = settings.quorum(inbox.asked)
    if len(inbox.replies) < needed:
        raise RoundSkipped(
            f"too few usable replies: {len(inbox.replies)} of {inbox.asked}, "
            f"and min_replies is {needed}"
        )


def _estimate(
    aggregator: Aggregator,
    table: Table,
    shares: NDArray[np.float64] | None,
    trusted: Table | None,
    notes: list[str],
) -> Estimate:
    try:
        return estimate_table(aggregator, table, shares=shares, trusted=trusted)
    except ValueError as error:
        if aggregator.solver != "sdp" or isinstance(error, NoUsableRows):
            raise
        # One large batch, or one more node, can take a round past the SDP's size limit.
        estimate = _estimate(replace(aggregator, solver="spectral"), table, shares, trusted, notes)
        notes.append(f"used the spectral solver for this round: {error}")
        return estimate


def _assemble(
    layout: Layout, mean: NDArray[Any], batches: list[Batch], current: Model, liars: int
) -> tuple[Model, dict[str, int]]:
    """Cut `mean` into layers and add the counters. Also counts each variance's lifted entries."""
    model: Model = {}
    lifted: dict[str, int] = {}
    start = 0
    for key, shape in layout.shapes.items():
        dtype, sent = layout.dtypes[key], [batch[key] for batch in batches]
        if dtype.kind != "f" or not all(shape):
            model[key] = buffers.median(sent, dtype).reshape(shape)
            continue
        stop = start + sent[0][0].size
        layer, start = mean[start:stop].reshape(shape), stop
        if not np.isfinite(layer).all():
            raise RoundSkipped("the weighted mean of the replies overflowed")
        received = current[key] if key in current and current[key].shape == shape else None
        if buffers.is_variance(key, layer, sent, received, liars):
            layer, lifted[key] = buffers.lift(layer, sent)
        model[key] = cast(layer, dtype)
    return model, lifted


def _tally(inbox: Inbox, schema: Schema, settings: Settings) -> Tally:
    replies = list(inbox.replies.values())
    if 2 * len(replies) < inbox.received:
        inbox.notes.append(
            f"only {len(replies)} of {inbox.received} replies were usable, "
            "so attackers may be more than ε of them"
        )
    trim = max(settings.liars(len(replies)), 1)  # even at ε = 0, no one client sets a metric
    return Tally(replies, schema, average_metrics(schema, replies, trim, settings.examples_cap))
