"""The rounds of evaluation, and what the operator is told of the nodes."""

from collections.abc import Set
from typing import TYPE_CHECKING

from fedrobust.defence.screen import check_quorum
from fedrobust.reporting import conduct
from fedrobust.reporting.report import METRIC_PREFIX, NodeId, NodeSummary
from fedrobust.reporting.report import headline as round_figures
from fedrobust.screening.counts import excuse_empty
from fedrobust.screening.inbox import LOSS, Inbox, RoundSkipped
from fedrobust.screening.metrics import screen_metrics
from fedrobust.screening.settings import Settings
from fedrobust.screening.tally import Tally, tally

if TYPE_CHECKING:
    from fedrobust.defence.engine import Engine


def evaluate(
    engine: "Engine", server_round: int, inbox: Inbox, vouched: Set[NodeId]
) -> Tally | None:
    """Aggregate a round of evaluation. None means that it has no result."""
    try:
        found = screen_evaluation(inbox, engine.settings, vouched, engine.state.suspects())
    except RoundSkipped as reason:
        engine.log.warn(f"round {server_round} has no evaluation: {reason}")
        found = None
    names = {
        node: name for node in (*inbox.rejected, *inbox.silent) if (name := engine.name_of(node))
    }
    engine.log.faults(server_round, inbox.rejected, inbox.silent, inbox.notes, names)
    metrics = {} if found is None else dict(found.robust)
    if LOSS in metrics:
        metrics["loss"] = metrics.pop(LOSS)
    engine.file(lambda w: w.write_client_evaluation(server_round, metrics, inbox.rejected))
    return found


def screen_evaluation(
    inbox: Inbox, settings: Settings, vouched: Set[NodeId], suspects: Set[NodeId]
) -> Tally:
    """Average the usable metrics in `inbox`. Raises `RoundSkipped` if there are too few."""
    excuse_empty(inbox, settings, None)
    for node in [node for node, reply in inbox.replies.items() if not reply.metrics]:
        inbox.reject(node, "sent no metrics")
    schema = screen_metrics(inbox, settings)
    check_quorum(inbox, settings)
    return tally(inbox, list(inbox.replies), schema, settings, vouched, suspects)


def summaries(engine: "Engine") -> dict[NodeId, NodeSummary]:
    """Each node's record over the rounds so far, least trusted first."""
    return conduct.summaries(engine.state.nodes, engine.saved_rounds)


def headline(engine: "Engine") -> dict[str, float]:
    """The figures of the last training round that join its metrics."""
    report, nodes = engine.latest(), engine.state.nodes.items()
    present = [each for node, each in nodes if each.signs and not engine.is_excluded(node)]
    counts = {
        "suspects": sum(each.verdict == "suspect" for each in present),
        "findings": sum(bool(conduct.findings(each)) for each in present),
    }
    figures = {} if report is None else round_figures(report)
    return figures | {METRIC_PREFIX + name: count for name, count in counts.items()}
