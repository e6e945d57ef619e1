"""The rounds of evaluation, and what the operator is told of the nodes."""

from collections.abc import Set
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING

from fedrobust.defence.round import Aggregate
from fedrobust.defence.screen import check_quorum
from fedrobust.reporting import attendance, conduct, evaluations, logs
from fedrobust.reporting.report import METRIC_PREFIX, Evaluation, NodeId, NodeSummary, RoundReport
from fedrobust.reporting.report import headline as round_figures
from fedrobust.reporting.text import label, quote
from fedrobust.screening.counts import excuse_empty
from fedrobust.screening.inbox import Inbox, RoundSkipped
from fedrobust.screening.metrics import screen_metrics
from fedrobust.screening.tally import Tally, own_metrics, shown_key, tally

if TYPE_CHECKING:
    from fedrobust.defence.engine import Engine

_MOST_GONE = 1000  # records of evaluation kept beyond the nodes that could be sampled
_MOST_EXPLAINED = 3  # new findings that a round logs in full
_MOST_MOVERS = 32  # that a run names, so that a client cannot flood the log with new metrics


def evaluate(
    engine: "Engine", server_round: int, inbox: Inbox, vouched: Set[NodeId]
) -> Tally | None:
    """Aggregate a round of evaluation, and keep each node's part. None means no result."""
    settings, found, skipped = engine.settings, None, None
    excuse_empty(inbox, settings, None)
    for node in [node for node, reply in inbox.replies.items() if not reply.metrics]:
        inbox.reject(node, "sent no metrics")
    schema = screen_metrics(inbox, settings)
    try:
        check_quorum(inbox, settings)
    except RoundSkipped as reason:
        skipped = str(reason)
        engine.log.warn(f"round {server_round} has no evaluation: {reason}")
    else:
        suspects = engine.state.suspects()
        found = tally(inbox, list(inbox.replies), schema, settings, vouched, suspects)
    asked = (*inbox.replies, *inbox.rejected, *inbox.silent)
    counts = schema.counts(list(inbox.replies.values())).tolist()
    evaluation = Evaluation(
        server_round,
        metrics={shown_key(key): value for key, value in found.metrics.items()} if found else {},
        node_metrics=own_metrics(inbox, schema),
        examples=dict(zip(inbox.replies, counts, strict=True)),
        rejected=inbox.rejected,
        silent=tuple(inbox.silent),
        unnamed_error=inbox.unnamed_error,
        skipped=skipped,
        notes=(*inbox.notes, *_new_movers(engine, "evaluation", found)),
        names={node: name for node in asked if (name := engine.name_of(node))},
    )
    engine.log.faults(
        server_round, inbox.rejected, inbox.silent, evaluation.notes, evaluation.names
    )
    _watch(engine, evaluation, max(inbox.connected or 0, len(asked)))
    engine.file(lambda writer: writer.write_client_evaluation(evaluation))
    return found


def _watch(engine: "Engine", evaluation: Evaluation, population: int) -> None:
    records = engine.state.evaluations
    found = evaluations.watch(records, evaluation)
    for node in found[:_MOST_EXPLAINED]:
        who = label(node, evaluation.names.get(node))
        logs.warn(f"{who} has a new finding: it {evaluations.explanation(records[node])}")
    if more := len(found[_MOST_EXPLAINED:]):
        logs.warn(f"the evaluation of {more} more has a new finding: see node_summary()")
    for node in list(islice(records, max(len(records) - population - _MOST_GONE, 0))):
        del records[node]


def after_training(
    engine: "Engine", report: RoundReport, aggregate: Aggregate | None
) -> RoundReport:
    """Note who contributed to a judged round. Its report gains the notes on its metrics."""
    attendance.note_round(engine.state.attendance, report, engine.state.nodes)
    notes = _new_movers(engine, "training", None if aggregate is None else aggregate.tally)
    return replace(report, notes=(*report.notes, *notes)) if notes else report


def _new_movers(engine: "Engine", phase: str, found: Tally | None) -> list[str]:
    """A note on each node that alone moves a metric far, the first time that it does."""
    said, notes = engine.state.said, []
    for node, metric, reported, without in found.movers() if found else ():
        topic = f"mover {phase} {node} {quote(metric)}"
        if topic not in said and sum(each.startswith("mover ") for each in said) < _MOST_MOVERS:
            said.append(topic)
            shift = "far" if isinstance(reported, list) else f"from {without:.3g} to {reported:.3g}"
            who = label(node, engine.name_of(node))
            notes.append(f"{who} alone moves the {phase} metric {quote(metric)} {shift}")
    return notes


def summaries(engine: "Engine") -> dict[NodeId, NodeSummary]:
    """Each node's record over the rounds so far, least trusted first."""
    of_training = conduct.summaries(engine.state.nodes, engine.saved_rounds)
    return evaluations.with_evaluations(of_training, engine.state.evaluations)


def headline(engine: "Engine") -> dict[str, float]:
    """The figures of the last training round that join its metrics."""
    report, state = engine.latest(), engine.state
    excluded = set(() if report is None else report.excluded)
    with_findings = {
        node for node, each in state.nodes.items() if each.signs and conduct.findings(each)
    }
    records = evaluations.by_present_id(state.evaluations, state.nodes)
    with_findings |= {node for node, record in records.items() if evaluations.finding(record)}
    counts = {
        "suspects": sum(not engine.is_excluded(node) for node in state.suspects()),
        "findings": sum(not engine.is_excluded(node) for node in with_findings),
        "not-contributing": len(attendance.absentees(state.attendance, excluded)),
    }
    figures = {} if report is None else round_figures(report)
    return figures | {METRIC_PREFIX + name: count for name, count in counts.items()}
