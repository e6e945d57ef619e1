"""The signs that a round can leave on a node: their names, their gravity and their words."""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from fedrobust.reporting.report import FAILED, NodeId, RoundReport

# The keys of `RoundReport.observations`, which history files hold too.
REVERSED, IGNORES_MODEL, AT_ODDS = "reversed", "ignores-model", "at-odds"
HUGE_STEP, LARGE_STEP, UNCHANGED, STOPPED = "huge-step", "large-step", "unchanged", "stopped"
REPLAY, STEADY, UNRELATED, LOCKSTEP = "replay", "steady-signs", "unrelated", "lockstep"
SHORT_STEP, FROZEN_LAYER = "short-step", "frozen-layer"
# Signs that follow from a report's other fields.
UNUSABLE, SHARED_FAULT, LOW_WEIGHT = "unusable", "shared-fault", "low-weight"
FALSE_ID = "false-id"


class Sign(NamedTuple):
    """`points` of suspicion go from 0, for what honest nodes do too, to 1."""

    points: float
    words: str
    is_finding: bool = True
    is_conclusive: bool = False  # It sums up many rounds, and so need not recur to count.
    check: str = ""  # what to do at the site


_LABELS_AND_INPUTS = (
    "check its labels, and whether its inputs are blank, transposed or normalised twice; rare data "
    "looks the same, so vouch for it only after that"
)
_MADE_UP = "check its code, and whether it alone adds noise or compresses"

SIGNS = {
    REVERSED: Sign(
        1.0,
        "sends the reverse of a training step",
        check="check the sign of its update, and that it does not answer an earlier round's model; "
        "if both are right, it attacks",
        is_conclusive=True,
    ),
    IGNORES_MODEL: Sign(
        1.0,
        "seems not to start from the model that it is sent",
        check="check that it loads the weights and no stale checkpoint, that its labels are not "
        "shuffled or off by one, and that its learning rate is not far higher",
        is_conclusive=True,
    ),
    AT_ODDS: Sign(
        0.0,
        "trains, but the model is getting worse for it",
        check=_LABELS_AND_INPUTS,
        is_conclusive=True,
    ),
    SHORT_STEP: Sign(
        0.0,
        "has never sent even a tenth of the usual step",
        check="check its learning rate, its local epochs and whether its inputs are blank",
        is_conclusive=True,
    ),
    FROZEN_LAYER: Sign(
        0.0,
        "left {layer} unchanged {often}, though the others train it",
        check="check whether that layer is frozen there, or its inputs are blank",
    ),
    HUGE_STEP: Sign(
        1.0,
        "sent {value:g}× the usual step {often}{place}",
        check="check its inputs' units, its learning rate and that it loads the weights",
    ),
    FALSE_ID: Sign(1.0, "answered under another node's id {often}"),
    UNUSABLE: Sign(1.0, "sent an unusable reply {often} ({reason})"),
    UNCHANGED: Sign(
        1.0, "returned the model unchanged {often}", check="check that it has data, and trains"
    ),
    REPLAY: Sign(1.0, "sent the server's last step back {often}", check="check its code"),
    # An honest node shows these two now and then, so they take one round more to raise a verdict.
    UNRELATED: Sign(
        0.8, "sent a step as unrelated to the others' as noise {often}", check=_MADE_UP
    ),
    STEADY: Sign(0.8, "sent the same pattern of signs as before {often}", check=_MADE_UP),
    LOCKSTEP: Sign(0.0, "moved in lockstep with {others} {often} (it may be the one copied)"),
    STOPPED: Sign(0.0, "has stopped training, and returned the model unchanged {often}"),
    LARGE_STEP: Sign(
        0.0, "sent {value:g}× the usual step {often}{place}", False, check=_LABELS_AND_INPUTS
    ),
    SHARED_FAULT: Sign(0.0, "was set aside along with most others {often} ({reason})", False),
    LOW_WEIGHT: Sign(0.0, "got under half of its share of the weight {often}", False),
    # Only files of release 5157d37 hold these.
    "repeat": Sign(1.0, "repeated its own previous step {often}"),
    "tiny-step": Sign(1.0, "sent {value:g}× the usual step {often}"),
    "small-step": Sign(0.0, "sent {value:g}× the usual step {often}", False),
}


def points(signs: Mapping[str, float]) -> float:
    """How far one round's signs incriminate a node: as far as the gravest of them does."""
    return max([SIGNS[sign].points for sign in signs])


def signs_in(report: RoundReport) -> dict[NodeId, dict[str, float]]:
    """What one round holds against each node."""
    signs: defaultdict[NodeId, dict[str, float]] = defaultdict(dict)
    for node in report.distrusted:
        signs[node][LOW_WEIGHT] = 1.0
    weights = report.weights
    faulty = [
        node
        for node, why in report.rejected.items()
        if node not in weights and not why.startswith(FAILED)
    ]
    # If they stop the round, the fault is likelier in the app or in a model that has diverged.
    fault = SHARED_FAULT if not weights and len(faulty) > 1 else UNUSABLE
    for node in faulty:
        signs[node][fault] = 1.0
    for sign, values in report.observations.items():
        if sign not in SIGNS:  # written by a later release
            continue
        if sign == LOCKSTEP:
            sizes = Counter(values.values())
            values = {node: sizes[group] - 1 for node, group in values.items()}
        for node, value in values.items():
            signs[node][sign] = value
    return dict(signs)
