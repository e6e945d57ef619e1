"""What the strategies say in Flower's log."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from logging import INFO, WARNING

from flwr.common import log

from fedrobust.flower.settings import Settings
from fedrobust.reporting.ledger import Change
from fedrobust.reporting.report import NodeId, RoundReport
from fedrobust.reporting.text import quote, some

_MAX_REASONS = 5


def warn(message: str) -> None:
    """Log a warning."""
    log(WARNING, "fedrobust: %s", message)


def log_settings(settings: Settings) -> None:
    """Log the options, as a branch of Flower's own summary."""
    cap = settings.examples_cap
    weighting = "equal" if cap is None else f"by examples, up to {cap:g} times the median"
    log(INFO, "\t├──> Robust aggregation:")
    log(INFO, "\t│\t├── Aggregator: %s", settings.aggregator)
    log(INFO, "\t│\t└── Shares: %s", weighting)


def log_round(report: RoundReport, changes: Iterable[Change] = ()) -> None:
    """Log one line on whom the round distrusted, then any warnings."""
    if report.skipped is not None:
        warn(f"round {report.server_round} kept the model: {report.skipped}")
    else:
        least_first = sorted(report.distrusted, key=report.weights.__getitem__)
        names = (f"node {_name(node)} (weight {report.weights[node]:.2g})" for node in least_first)
        log(
            INFO,
            "fedrobust: round %d weighed %d replies%s and distrusted %s",
            report.server_round,
            len(report.weights),
            _method(report),
            some(names) or "none",
        )
    log_faults(report.rejected, report.notes)
    if report.mended:
        layers = (f"{quote(key)} ({count})" for key, count in report.mended.items())
        warn(f"lifted entries of non-negative layers to their floor: {some(layers)}")
    for change in changes:
        if change.verdict == "suspect":
            warn(f"node {_name(change.node)} is suspect: it {change.evidence}")


def _method(report: RoundReport) -> str:
    if report.epsilon is None:
        return ""
    parts = [f"epsilon {report.epsilon:.3g}", str(report.solver)]
    if report.alpha:
        parts.insert(1, f"alpha {report.alpha:.3g}")
    if report.verified is not None:
        parts.append("verified" if report.verified else "not verified")
    return f" ({', '.join(parts)})"


def log_faults(rejected: Mapping[NodeId, str], notes: Iterable[str]) -> None:
    """Log the commonest reasons for setting replies aside, and the notes."""
    by_reason = defaultdict(list)
    for node, reason in rejected.items():
        by_reason[reason].append(f"node {_name(node)}")
    commonest = sorted(by_reason.items(), key=lambda item: -len(item[1]))
    for reason, nodes in commonest[:_MAX_REASONS]:
        warn(f"set aside {some(nodes)}: {reason}")
    if others := sum(len(nodes) for _, nodes in commonest[_MAX_REASONS:]):
        warn(f"set aside {others} more for other reasons")
    for note in notes:
        warn(note)


def _name(node: NodeId) -> str:
    return str(node) if isinstance(node, int) else quote(node)
