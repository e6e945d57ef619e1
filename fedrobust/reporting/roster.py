"""A run's nodes as the page and the commands show them: by name, and whether they contribute."""

from collections import Counter, defaultdict, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean

from fedrobust.reporting.attendance import RECENT, Absence, Attendance, absentees, note_round
from fedrobust.reporting.conduct import Conduct, former_ids, judge, summaries
from fedrobust.reporting.evaluations import Records, watch, with_evaluations
from fedrobust.reporting.history import History
from fedrobust.reporting.report import Evaluation, NodeId, RoundReport
from fedrobust.reporting.text import plain, short_id


@dataclass(frozen=True)
class Part:
    """A node's part in the last rounds that asked it. `absence` says why it has next to none."""

    weight: float
    absence: Absence | None
    last_round: int | None


class Roster:
    """Replays a run's reports and evaluations, which gives the summaries that the live run had."""

    def __init__(
        self, reports: Sequence[RoundReport], evaluations: Sequence[Evaluation] = ()
    ) -> None:
        conducts: dict[NodeId, Conduct] = {}
        self._attendance: Attendance = {}
        self._successors: dict[NodeId, NodeId] = {}
        names: dict[NodeId, str] = {}
        for report in reports:
            moved = former_ids(conducts, report.names)
            self._successors |= {old: new for new, old in moved.items()}
            names |= report.names
            judge(conducts, report, Conduct)
            note_round(self._attendance, report, conducts)
        records: Records = {}
        for evaluation in evaluations:
            names |= evaluation.names
            watch(records, evaluation)
        self.reports, self.evaluations = reports, evaluations
        self.summaries = with_evaluations(summaries(conducts), records)
        self.vouched = set(reports[-1].vouched if reports else ())
        self.excluded = set(reports[-1].excluded if reports else ())
        self.nodes = list(self.summaries | dict.fromkeys(sorted(self.excluded, key=str)))
        self._names = _distinct({node: names.get(node) for node in self.nodes})

    @classmethod
    def of(cls, history: History, last: int | None = None) -> "Roster":
        """Of a whole run, or of its `last` rounds of training alone."""
        reports = history.in_order()[-(last or 0) :]
        first = reports[0].server_round if reports and last else 0
        evaluations = sorted(history.evaluations.items())
        return cls(reports, [each for number, each in evaluations if number >= first])

    def present_id(self, node: NodeId) -> NodeId:
        """The last id of a node that has come back under a new one."""
        while node not in self.summaries and node in self._successors:
            node = self._successors[node]
        return node

    def name(self, node: NodeId) -> str:
        """The node's name or else its id, safe to show, and like no other node's."""
        return self._names.get(self.present_id(node)) or plain(short_id(node), 60)

    def parts(self) -> dict[NodeId, Part]:
        """For each of `nodes`."""
        weights: defaultdict[NodeId, deque[float]] = defaultdict(lambda: deque(maxlen=RECENT))
        last_rounds: dict[NodeId, int] = {}
        for report in self.reports:
            asked = dict.fromkeys([*report.silent, *report.rejected], 0.0) | report.weights
            for node, weight in asked.items():
                weights[node := self.present_id(node)].append(weight)
                last_rounds[node] = report.server_round
        absent, parts = absentees(self._attendance, self.excluded), {}
        for node in self.nodes:
            has_left = absent.get(node) in ("gone", "excluded")
            weight = 0.0 if has_left else fmean(weights[node] or [0.0])
            parts[node] = Part(weight, absent.get(node), last_rounds.get(node))
        return parts


def _distinct(given: Mapping[NodeId, str | None]) -> dict[NodeId, str]:
    """A name that is shared gets the node's id, or its position if that id is text itself."""
    names = {node: plain(name or short_id(node), 60) for node, name in given.items()}
    bearers = Counter(names.values())
    for position, (node, name) in enumerate(names.items(), start=1):
        if bearers[name] > 1 and not isinstance(node, int):
            names[node] = f"{name} (#{position})"
        elif bearers[name] > 1:
            names[node] = str(node) if given[node] is None else f"{name} ({node})"
    return names
