"""Which nodes are not contributing to the model, and why.

The live run's alert metric and the page both ask here, so they always agree.
"""

from collections import Counter
from collections.abc import Collection, Set
from typing import Literal, TypeAlias, TypedDict

from fedrobust.reporting.report import NodeId, RoundReport

Absence: TypeAlias = Literal["low-weight", "set-aside", "silent", "gone", "excluded"]

RECENT = 10  # rounds by which the present state of a run, or of a node, is judged
_IN_A_ROW = 3  # latest rounds without a part in the model, which outweigh the earlier ones
_BY_CHANCE = 0.01  # that sampling alone makes any node of a run look gone


class Turns(TypedDict):
    """A node's last rounds. It is plain data, for checkpoints."""

    absences: list[Absence | None]  # None for a round to which it contributed
    sample: int  # the number of nodes asked in the last of them
    passed_over: int  # rounds since then that updated the model


Attendance: TypeAlias = dict[NodeId, Turns]


def note_round(attendance: Attendance, report: RoundReport, known: Collection[NodeId]) -> None:
    """Add a round, and drop the ids that are no longer `known`."""
    turns: dict[NodeId, Absence | None] = dict.fromkeys(report.silent, "silent")
    for node in report.rejected:
        turns[node] = "set-aside"
    low = set(report.distrusted)
    for node in report.weights:
        turns[node] = "low-weight" if node in low else None
    for node in attendance.keys() - turns.keys():
        attendance[node]["passed_over"] += report.skipped is None
        if node not in known:
            del attendance[node]
    for node, absence in turns.items():
        earlier = attendance[node]["absences"][1 - RECENT :] if node in attendance else []
        attendance[node] = Turns(absences=[*earlier, absence], sample=len(turns), passed_over=0)


def absentees(attendance: Attendance, excluded: Set[NodeId]) -> dict[NodeId, Absence]:
    """The nodes that have next to no part in the model, each with the reason."""
    found: dict[NodeId, Absence] = {}
    for node, turns in attendance.items():
        if _is_gone(turns, len(attendance)):
            found[node] = "gone"
        elif (absence := _usual_absence(turns["absences"])) is not None:
            found[node] = absence
    found.update(dict.fromkeys(excluded, "excluded"))
    return found


def _is_gone(turns: Turns, nodes: int) -> bool:
    """Whether a node has not been asked for longer than sampling explains."""
    chance: float = max(1 - turns["sample"] / nodes, 0) ** turns["passed_over"]
    return nodes * chance < _BY_CHANCE


def _usual_absence(absences: list[Absence | None]) -> Absence | None:
    """The commonest reason, if the node was absent from half of these rounds or the latest few."""
    if not any(absences):
        return None
    for stretch, least in ((absences[-_IN_A_ROW:], 1.0), (absences, 0.5)):
        if len(reasons := [each for each in stretch if each]) >= least * len(stretch):
            return Counter(reasons).most_common(1)[0][0]
    return None
