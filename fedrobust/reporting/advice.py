"""What the operator can do about the nodes that do not contribute, or that have a finding."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from fedrobust.reporting import evaluations
from fedrobust.reporting.attendance import Absence
from fedrobust.reporting.report import NodeId
from fedrobust.reporting.roster import Part, Roster
from fedrobust.reporting.signs import SIGNS
from fedrobust.reporting.text import some

_ANY_FINDING = "read the evidence above, and ask the site what code it runs"
_ABSENCES = {
    "low-weight": (
        "a low weight is no accusation: rare data earns one, as can far more data than the others "
        "have, or another site's fault. But so do wrong labels, such as two classes swapped, and "
        "wrong inputs, such as blank, transposed or twice-normalised ones. Have the site check its "
        "labels and its inputs. Vouch for it only if both are right, since that also restores any "
        "fault"
    ),
    "set-aside": "read the reason above, and the node's own log",
    "silent": "read the node's log. If it is only slow, lengthen the round's timeout",
    "gone": "check that the node is running and can reach the SuperLink",
    "excluded": "to take it back once it is mended, remove it from excluded",
}
_OUTVOTED = (
    "it claims far more examples than the others, but they did not find the model better when it "
    "counted in full. That is common once training has converged, or if its data differs from "
    "theirs. Wrong labels, wrong inputs and a false claim look the same, so rule those out before "
    "you vouch for it"
)
_SUSPECTS = (
    "A suspect is left out of the model but still asked, so it can clear itself once it is mended. "
    "Exclude it only if its site cannot explain the evidence: an excluded node cannot clear "
    "itself, and the model loses its data."
)
_OBSERVING = (
    'In this mode a faulty node stays in the model. To keep its fault out, remove mode="observe".'
)


def node_advice(roster: Roster, parts: Mapping[NodeId, Part]) -> Iterator[str]:
    """A paragraph for each kind of trouble, which begins with the nodes that have it."""
    large = {node for report in roster.reports if report.vote for node in report.vote.large}
    active = {node: roster.summaries[node] for node in parts if node not in roster.excluded}
    troubled = defaultdict(list)
    for node, part in parts.items():
        findings = active[node].findings if node in active else ()
        for check in dict.fromkeys(_checks(findings, part.absence, node in large)):
            troubled[check].append(roster.name(node))
    for check, names in troubled.items():
        yield f"{some(names, 3)}: {check[0].upper()}{check[1:]}."
    if any(summary.verdict == "suspect" for summary in active.values()):
        yield _OBSERVING if roster.reports[-1].mode == "observe" else _SUSPECTS


def _checks(findings: Sequence[str], absence: Absence | None, is_large: bool) -> Iterator[str]:
    """For a node's two gravest findings in training, or else its absence; then its evaluation."""
    in_training = [SIGNS[each].check or _ANY_FINDING for each in findings if each in SIGNS]
    yield from in_training[:2]
    if absence is not None and not in_training:
        yield _OUTVOTED if is_large and absence == "low-weight" else _ABSENCES[absence]
    yield from (evaluations.CHECKS[each] for each in findings if each in evaluations.CHECKS)
