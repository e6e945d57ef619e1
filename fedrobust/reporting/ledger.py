"""A run's reports, and each node's record over the whole run.

Records are built from reports alone, so a history file gives the same verdicts as the live run.
"""

import sys
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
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
    last_suspect: int | None = None  # the last round in which it was suspect
    outside: int = 0  # rounds in which other nodes moved in lockstep, and it did not
    conduct: Conduct = field(default_factory=Conduct)

    def summary(self) -> NodeSummary:
        evidence = self.conduct.evidence(self.last_fault)
        if self.last_suspect is not None and self.conduct.verdict != "suspect":
            evidence += f", but was suspect until round {self.last_suspect}"
        return NodeSummary(
            self.rounds,
            self.shares / max(self.rounds, 1),
            self.distrusted,
            self.rejected,
            self.last_reason,
            self.conduct.verdict,
            evidence,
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
        return dict(
            sorted(each, key=lambda item: (not item[1].rounds, item[1].trust, str(item[0])))
        )

    def _update(self, report: RoundReport) -> list[Change]:
        weights, rejected, signs = report.weights, report.rejected, signs_in(report)
        distrusted, vouched = set(report.distrusted), set(report.vouched)
        in_lockstep = report.observations.get(verdicts.LOCKSTEP, {})
        for node in self._originals(in_lockstep):
            signs[node][verdicts.COPIED] = signs[node].pop(verdicts.LOCKSTEP)
        absent: dict[NodeId, float | None] = dict.fromkeys([*report.silent, *rejected])
        changes, records, count = [], self._records, len(weights)
        for node, weight in (absent | weights).items():
            record = records.get(node) or records.setdefault(node, _Record(node))
            conduct, own = record.conduct, signs.get(node)
            before = conduct.verdict
            if weight is not None:
                record.rounds += 1
                record.shares += weight * count
                record.distrusted += node in distrusted
                if in_lockstep and node not in in_lockstep:
                    record.outside += 1
            elif node in rejected:
                record.rounds += 1
                record.last_fault = rejected[node] if own else record.last_fault
            else:
                record.silent += 1
            if weight is not None or own:
                conduct.add(own, node in vouched)
            else:
                conduct.miss()
            if conduct.verdict == "suspect":
                record.last_suspect = report.server_round
            if conduct.verdict != before:
                evidence = conduct.evidence(record.last_fault)
                changes.append(Change(node, before, conduct.verdict, evidence))
        for node, reason in rejected.items():
            records[node].rejected += 1
            records[node].last_reason = reason
        return changes

    def _originals(self, in_lockstep: Mapping[NodeId, float]) -> Iterator[NodeId]:
        """The member of each group whose reply the others probably copied.

        Copiers are in their group in every round. Their victim is the one member that has been
        seen outside it, while they copied someone else.
        """
        groups = defaultdict(list)
        for node, group in in_lockstep.items():
            groups[group].append(
                (self._records[node].outside if node in self._records else 0, node)
            )
        for members in groups.values():
            most = max(outside for outside, _ in members)
            if len(ahead := [node for outside, node in members if outside == most]) == 1:
                yield ahead[0]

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
            scales={sys.intern(key): factor for key, factor in report.scales.items()},
            silent=ids(report.silent),
            observations={sign: keyed(values) for sign, values in report.observations.items()},
        )


def summarize_nodes(reports: Iterable[RoundReport]) -> dict[NodeId, NodeSummary]:
    """Each node's record over `reports`, least trusted first."""
    ledger = Ledger()
    for report in reports:
        ledger._update(report)
    return ledger.summaries()


def signs_in(report: RoundReport) -> dict[NodeId, dict[str, float]]:
    """What one round holds against each node."""
    signs: defaultdict[NodeId, dict[str, float]] = defaultdict(dict)
    for node in report.distrusted:
        signs[node][verdicts.LOW_WEIGHT] = 1.0
    weights = report.weights
    faulty = [
        node
        for node, why in report.rejected.items()
        if node not in weights and not why.startswith(FAILED)
    ]
    # If they stop the round, the fault is likelier in the app or in a model that has diverged.
    fault = verdicts.SHARED_FAULT if not weights and len(faulty) > 1 else verdicts.UNUSABLE
    for node in faulty:
        signs[node][fault] = 1.0
    for sign, values in report.observations.items():
        if sign not in verdicts.SIGNS:  # written by a later release
            continue
        if sign == verdicts.LOCKSTEP:
            sizes = Counter(values.values())
            values = {node: sizes[group] - 1 for node, group in values.items()}
        for node, value in values.items():
            signs[node][sign] = value
    return dict(signs)
