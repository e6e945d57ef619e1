"""What the defence says in Flower's log."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Protocol

from fedrobust.reporting.conduct import Change
from fedrobust.reporting.report import NodeId, RoundReport
from fedrobust.reporting.text import guarantee, label, quote, some

_MAX_LINES = 5  # of one kind in a round, so that a crowd of nodes cannot flood the log
_log = logging.getLogger("flwr")


def warn(message: str) -> None:
    """Log a warning."""
    _log.warning("fedrobust: %s", message)


def inform(message: str) -> None:
    """Log something that is no warning."""
    _log.info("fedrobust: %s", message)


class Options(Protocol):
    """The options that a run's summary shows."""

    @property
    def mode(self) -> str: ...
    @property
    def aggregator(self) -> object: ...
    @property
    def examples_cap(self) -> float | None: ...
    @property
    def backdoor_guard(self) -> bool: ...


def log_settings(settings: Options) -> None:
    """Log the options, as a branch of Flower's own summary."""
    cap = settings.examples_cap
    weighting = "equal" if settings.mode == "strict" else "by examples"
    if cap is not None:
        weighting = f"by examples, up to {cap:g} times the median"
    _log.info("\t├──> Robust aggregation:")
    _log.info("\t│\t├── Mode: %s", settings.mode)
    _log.info("\t│\t├── Aggregator: %s", settings.aggregator)
    if settings.backdoor_guard:
        _log.info("\t│\t├── Backdoor guard: on")
    _log.info("\t│\t└── Shares: %s", weighting)


def log_round(
    report: RoundReport, changes: Sequence[Change] = (), known: Sequence[str] = ()
) -> None:
    """Log one line on the round, then its warnings, then the verdicts that it changed.

    `known` is what memory changed in the round before, which need not be said again.
    """
    if report.skipped is not None:
        warn(f"round {report.server_round} kept the model: {report.skipped}")
    else:
        inform(_outcome(report))
    log_faults(report.rejected, report.notes, report.names)
    if report.silent:
        warn(f"no answer from {_nodes(report.silent, report.names)}")
    for sentence in (each for each in report.memory if each not in known):
        warn(f"memory changed round {report.server_round}: {sentence}")
    if report.mended:
        layers = (f"{quote(key)} ({count})" for key, count in report.mended.items())
        warn(f"lifted entries of non-negative layers to their floor: {some(layers)}")
    _log_changes(changes, report.names)


def _outcome(report: RoundReport) -> str:
    weights, certificate = report.weights, report.certificate
    parts = [f"round {report.server_round} weighed {len(weights)} replies{_method(report)}"]
    if certificate is not None:
        parts.append(guarantee(certificate.ratio, len(weights) - certificate.honest))
    if report.distrusted:
        least_first = sorted(report.distrusted, key=weights.__getitem__)
        listed = (f"{label(n, report.names.get(n))} (weight {weights[n]:.2g})" for n in least_first)
        would = '"strict" would give ' if report.mode == "observe" else ""
        parts.append(f"{would}low weight {'to' if would else 'for'} {some(listed)}")
    return "; ".join(parts)


def _method(report: RoundReport) -> str:
    if report.epsilon is None:
        return ""
    parts = [f"epsilon {report.epsilon:.3g}", report.mode]
    if report.mode in ("vote", "strict"):
        parts[1] = str(report.solver)
    if report.alpha:
        parts.insert(1, f"alpha {report.alpha:.3g}")
    if report.verified is not None:
        parts.append("verified" if report.verified else "not verified")
    return f" ({', '.join(parts)})"


def _log_changes(changes: Sequence[Change], names: Mapping[NodeId, str]) -> None:
    """Only a new suspect or a new finding is worth a warning."""
    accused: list[Change] = []
    found: list[Change] = []
    milder: list[Change] = []
    for each in changes:
        is_accused = each.verdict == "suspect" != each.before
        (accused if is_accused else found if each.has_new_finding else milder).append(each)
    milder.sort(key=lambda change: change.before != "suspect")
    for group, say, rest in (
        (accused, warn, "also suspect: {}; node_summary() has the evidence"),
        (found, warn, "also with a new finding: {}"),
        (milder, inform, "also now ok or unusual: {}"),
    ):
        for change in group[:_MAX_LINES]:
            who = label(change.node, names.get(change.node))
            say(f"{who} {_news(change)}: it {change.evidence}")
        if others := [change.node for change in group[_MAX_LINES:]]:
            say(rest.format(_nodes(others, names)))


def _news(change: Change) -> str:
    if change.verdict == change.before:
        return "has a new finding"
    if change.verdict == "suspect":
        return "is now suspect"
    if change.before == "ok":
        return "is now unusual, which is no accusation"
    return f"is now {change.verdict}, no longer {change.before}"


def log_faults(
    rejected: Mapping[NodeId, str], notes: Iterable[str], names: Mapping[NodeId, str]
) -> None:
    """Log the commonest reasons for setting replies aside, and the notes."""
    by_reason = defaultdict(list)
    for node, reason in rejected.items():
        by_reason[reason].append(node)
    commonest = sorted(by_reason.items(), key=lambda item: -len(item[1]))
    for reason, nodes in commonest[:_MAX_LINES]:
        warn(f"set aside {_nodes(nodes, names)}: {reason}")
    if others := sum(len(nodes) for _, nodes in commonest[_MAX_LINES:]):
        warn(f"set aside {others} more for other reasons")
    for note in notes:
        warn(note)


def _nodes(nodes: Iterable[NodeId], names: Mapping[NodeId, str]) -> str:
    return some(label(node, names.get(node)) for node in nodes)
