"""A run's reports, and each node's record over the whole run.

Records are built from reports alone, so a history file gives the same verdicts as the live run.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import TypeVar

from fedrobust.reporting import verdicts
from fedrobust.reporting.report import FAILED, NodeId, NodeSummary, RoundReport
from fedrobust.reporting.verdicts import Conduct, Verdict

T = TypeVar("T")


@dataclass(frozen=True)
class Change:
    """A node whose verdict a round changed."""

    node: NodeId
    before: Verdict
    verdict: Verdict
    evidence: str


@dataclass(slots=True)
class _Record:
    node: NodeId
    rounds: int = 0
    shares: float = 0.0  # the sum of its weights, each in units of an equal share
    distrusted: int = 0
    rejected: int = 0
    silent: int = 0
    last_reason: str | None = None
    last_fault: str | None = None  # as last_reason, but never an error that the node reported
    conduct: Conduct = field(default_factory=Conduct)

    def summary(self) -> NodeSummary:
        return NodeSummary(
            self.rounds,
            self.shares / max(self.rounds, 1),
            self.distrusted,
            self.rejected,
            self.last_reason,
            self.conduct.verdict,
            self.conduct.evidence(self.last_fault),
            self.silent,
        )


class Ledger:
    """Keeps the latest `limit` reports, or all of them, and a record of every node."""

    def __init__(self, limit: int | None = None) -> None:
        is_count = isinstance(limit, Integral) and not isinstance(limit, bool)
        if limit is not None and not (is_count and limit >= 1):
            raise ValueError(f"max_reports must be a whole number from 1, or None; got {limit!r}")
        self._limit = limit
        self.reports: dict[int, RoundReport] = {}
        self._records: dict[NodeId, _Record] = {}

    def add(self, report: RoundReport) -> list[Change]:
        """Keep a round's report, and say whose verdict it changed."""
        changes = self._update(report)
        self.reports.pop(report.server_round, None)
        self.reports[report.server_round] = self._with_shared_ids(report)
        if self._limit is not None and len(self.reports) > self._limit:
            del self.reports[next(iter(self.reports))]
        return changes

    def summaries(self) -> dict[NodeId, NodeSummary]:
        """Each node's record, least trusted first. Nodes that never answered come last."""
        each = ((node, record.summary()) for node, record in self._records.items())
        return dict(sorted(each, key=lambda item: (not item[1].rounds, item[1].trust)))

    def _update(self, report: RoundReport) -> list[Change]:
        weights, rejected, signs = report.weights, report.rejected, _signs(report)
        distrusted, vouched = set(report.distrusted), set(report.vouched)
        changes = []
        for node in weights | rejected | dict.fromkeys(report.silent):
            record = self._records.get(node) or self._records.setdefault(node, _Record(node))
            conduct, before = record.conduct, record.conduct.verdict
            if node in weights or node in rejected:
                record.rounds += 1
                record.shares += weights.get(node, 0.0) * len(weights)
                record.distrusted += node in distrusted
            else:
                record.silent += 1
            if node in rejected:
                record.rejected += 1
                record.last_reason = rejected[node]
                if verdicts.UNUSABLE in signs.get(node, ()):
                    record.last_fault = rejected[node]
            if node in weights or node in signs:
                conduct.add(signs.get(node), node in vouched)
            else:
                conduct.missed += 1
            if conduct.verdict != before:
                evidence = conduct.evidence(record.last_fault)
                changes.append(Change(node, before, conduct.verdict, evidence))
        return changes

    def _with_shared_ids(self, report: RoundReport) -> RoundReport:
        """Each message brings its own copy of a node's id, which a long run must not keep."""

        def ids(nodes: Iterable[NodeId]) -> tuple[NodeId, ...]:
            return tuple(self._records[n].node if n in self._records else n for n in nodes)

        def keyed(values: Mapping[NodeId, T]) -> dict[NodeId, T]:
            return dict(zip(ids(values), values.values(), strict=True))

        return replace(
            report,
            weights=keyed(report.weights),
            rejected=keyed(report.rejected),
            distrusted=ids(report.distrusted),
            silent=ids(report.silent),
            observations={sign: keyed(values) for sign, values in report.observations.items()},
        )


def summarize_nodes(reports: Iterable[RoundReport]) -> dict[NodeId, NodeSummary]:
    """Each node's record over `reports`, least trusted first."""
    ledger = Ledger()
    for report in reports:
        ledger._update(report)
    return ledger.summaries()


def _signs(report: RoundReport) -> dict[NodeId, dict[str, float]]:
    """What one round holds against each node."""
    signs: defaultdict[NodeId, dict[str, float]] = defaultdict(dict)
    for node in report.distrusted:
        signs[node][verdicts.LOW_WEIGHT] = 1.0
    weights = report.weights
    for node, reason in report.rejected.items():
        if node not in weights and not reason.startswith(FAILED):
            signs[node][verdicts.UNUSABLE] = 1.0
    for sign, values in report.observations.items():
        if sign == verdicts.LOCKSTEP:
            sizes = Counter(values.values())
            values = {node: sizes[group] - 1 for node, group in values.items()}
        for node, value in values.items():
            signs[node][sign] = value
    return dict(signs)
