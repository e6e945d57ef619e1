"""A run's nodes as the page and the commands show them: by name, and whether they contribute."""

from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Literal, TypeAlias

from fedrobust.reporting.conduct import Conduct, former_ids, judge, summaries
from fedrobust.reporting.report import NodeId, RoundReport
from fedrobust.reporting.text import plain

Absence: TypeAlias = Literal["low-weight", "set-aside", "silent", "gone", "excluded"]

RECENT = 10  # rounds by which the present state of a run, or of a node, is judged
_IN_A_ROW = 3  # latest rounds without a part in the model, which outweigh the earlier ones
_BY_CHANCE = 0.01  # that sampling alone makes any node of a run look gone


@dataclass(frozen=True)
class Part:
    """A node's part in the last rounds that asked it. `absence` says why it has next to none."""

    weight: float
    absence: Absence | None
    last_round: int | None


class Roster:
    """Replays a run's reports, which gives the verdicts that the live run had."""

    def __init__(self, reports: Sequence[RoundReport]) -> None:
        states: dict[NodeId, Conduct] = {}
        self._successors: dict[NodeId, NodeId] = {}
        names: dict[NodeId, str] = {}
        for report in reports:
            self._successors |= {old: new for new, old in former_ids(states, report.names).items()}
            names |= report.names
            judge(states, report, Conduct)
        self.reports, self.summaries = reports, summaries(states)
        self.vouched = set(reports[-1].vouched if reports else ())
        self.excluded = set(reports[-1].excluded if reports else ())
        self.nodes = list(self.summaries | dict.fromkeys(sorted(self.excluded, key=str)))
        self._names = _distinct({node: plain(names.get(node, node), 60) for node in self.nodes})

    def present_id(self, node: NodeId) -> NodeId:
        """The last id of a node that has come back under a new one."""
        while node not in self.summaries and node in self._successors:
            node = self._successors[node]
        return node

    def name(self, node: NodeId) -> str:
        """The node's name or else its id, safe to show, and like no other node's."""
        return self._names[node]

    def parts(self) -> dict[NodeId, Part]:
        """For each of `nodes`."""
        turns: defaultdict[NodeId, deque[tuple[float, Absence | None]]]
        turns = defaultdict(lambda: deque(maxlen=RECENT))
        last: dict[NodeId, int] = {}  # as a position in `reports`
        for index, report in enumerate(self.reports):
            for node, turn in _turns(report).items():
                turns[node := self.present_id(node)].append(turn)
                last[node] = index
        parts = {}
        for node in self.nodes:
            weights, absences = zip(*turns[node] or [(0.0, None)], strict=True)
            weight, absence = fmean(weights), _usual_absence(absences)
            if node in self.excluded:
                weight, absence = 0.0, "excluded"
            elif node in last and self._is_gone(last[node]):
                weight, absence = 0.0, "gone"
            last_round = self.reports[last[node]].server_round if node in last else None
            parts[node] = Part(weight, absence, last_round)
        return parts

    def _is_gone(self, last: int) -> bool:
        """Whether a node has not been asked for longer than sampling explains."""
        report, count = self.reports[last], len(self.summaries)
        asked = len(report.weights) + len(report.rejected) + len(report.silent)
        since = sum(each.skipped is None for each in self.reports[last + 1 :])
        return count * max(1 - asked / count, 0) ** since < _BY_CHANCE


def _distinct(names: dict[NodeId, str]) -> dict[NodeId, str]:
    """A name that is shared gets the node's id, or its position if that id is text itself."""
    bearers = Counter(names.values())
    return {
        node: name + f" ({node if isinstance(node, int) else f'#{index}'})" * (bearers[name] > 1)
        for index, (node, name) in enumerate(names.items(), start=1)
    }


def _turns(report: RoundReport) -> dict[NodeId, tuple[float, Absence | None]]:
    """Each asked node's weight in one round, and why it was kept from contributing, if it was."""
    low, turns = set(report.distrusted), dict[NodeId, tuple[float, Absence | None]]()
    turns |= dict.fromkeys(report.silent, (0.0, "silent"))
    turns |= dict.fromkeys(report.rejected, (0.0, "set-aside"))
    for node, weight in report.weights.items():
        turns[node] = weight, "low-weight" if node in low else None
    return turns


def _usual_absence(absences: Sequence[Absence | None]) -> Absence | None:
    """The commonest reason, if the node was absent from half of these rounds or the latest few."""
    for stretch, least in ((absences[-_IN_A_ROW:], 1.0), (absences, 0.5)):
        if len(reasons := [each for each in stretch if each]) >= least * len(stretch):
            return Counter(reasons).most_common(1)[0][0]
    return None
