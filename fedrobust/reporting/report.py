"""What a round found, and what the rounds say of each node."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, Literal, TypeAlias

from fedrobust.estimation.certificate import Certificate
from fedrobust.reporting.packing import PackedField

NodeId: TypeAlias = int | str  # a string only for a legacy `cid` that is not a number
Metrics: TypeAlias = dict[str, float | list[float]]
Observations: TypeAlias = dict[str, dict[NodeId, float]]
Verdict: TypeAlias = Literal["ok", "unusual", "suspect"]

VERDICTS: tuple[Verdict, ...] = ("suspect", "unusual", "ok")
METRIC_PREFIX = "fedrobust/"
ROBUST_PREFIX = METRIC_PREFIX + "robust/"  # marks an average that no few nodes can move far
FAILED = "failed with error"  # how the reason for setting an error reply aside begins


@lru_cache(2**16)  # the rounds of a history then share one object for each id
def node_id(name: str) -> NodeId:
    """The node id that `name` spells."""
    is_number = name.isdecimal() and len(name) <= 20 and str(int(name)) == name
    return int(name) if is_number else name


def is_loss(metric: str) -> bool:
    """Whether a metric's name says that it measures error, so that lower is better."""
    return any(word in metric.lower() for word in ("loss", "mse", "mae"))


def is_score(metric: str) -> bool:
    """Whether a metric's name says that it is a share of successes, so that higher is better."""
    words = ("acc", "auc", "f1", "dice", "iou")
    return any(word in metric.lower() for word in words) and not is_loss(metric)


@dataclass(frozen=True)
class Evaluation:
    """The outcome of one round of evaluation on the nodes.

    Attributes
    ----------
    server_round : int
    metrics : dict
        The means by examples, and the robust averages under "fedrobust/robust/".
    node_metrics : dict
        ``{metric: {node: value}}``: a few of the numbers that each node reported.
    examples : dict
        The number of examples that each node with a usable reply evaluated on.
    rejected : dict
        The error of a node that failed, or why its reply was set aside.
    silent : tuple
        Nodes that were asked and never answered.
    unnamed_error : str or None
        An error that named no node, as those of Flower's legacy API do not.
    skipped : str or None
        Why the round has no result, if it has none.
    notes : tuple of str
        The round's other warnings.
    names : dict
        The names of this round's nodes, where they have one.
    """

    server_round: int
    metrics: Metrics = field(default_factory=dict)
    node_metrics: dict[str, dict[NodeId, float]] = field(default_factory=dict)
    examples: dict[NodeId, float] = field(default_factory=dict)
    rejected: dict[NodeId, str] = field(default_factory=dict)
    silent: tuple[NodeId, ...] = ()
    unnamed_error: str | None = None
    skipped: str | None = None
    notes: tuple[str, ...] = ()
    names: dict[NodeId, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Vote:
    """How the nodes judged an offer: a model that gives the large sites the weight they claim.

    Attributes
    ----------
    in_favour, against : tuple
        The nodes that reported a lower loss for the offer than for the proved model, and the rest.
    needed : int
        The votes in favour that the offer needed.
    applied : {"offer", "proved"}
        Which of the two became the round's model.
    large : tuple
        The nodes whose claims of many examples were tried.
    step : float
        How far the offer went from the proved model toward weights by examples, where 1 is all.
    """

    in_favour: tuple[NodeId, ...]
    against: tuple[NodeId, ...]
    needed: int
    applied: Literal["offer", "proved"]
    large: tuple[NodeId, ...]
    step: float


@dataclass(frozen=True)
class RoundReport:
    """The outcome of one training round.

    Attributes
    ----------
    server_round : int
    weights : dict
        Weight of each node whose reply was usable. Sums to 1, or is empty if `skipped`.
        In mode "observe" these are the weights that "strict" would have given.
    rejected : dict
        Why a node's reply was set aside. A node that replied twice may also be in `weights`.
    distrusted : tuple
        Nodes in `weights` that got under half of their fair share.
    failures : int
        Error replies, including those that name no node.
    skipped : str or None
        Why the model was kept, if it was.
    certificate : Certificate or None
        Bounds the distance from the round's aggregate to the honest nodes' mean.
    epsilon, alpha, solver : float, float, str, or None
        What the aggregator really used.
    suggested_epsilon : float or None
        Set when the round shows more attackers than `epsilon` allows.
    verified : bool or None
        Whether the estimate passed the test against `trusted` samples.
    mended : dict
        How many entries of each variance-like layer were lifted to their floor.
    notes : tuple of str
        The round's other warnings.
    metrics : dict
        The means by examples of the clients' training metrics, and the robust averages under
        "fedrobust/robust/".
    scales : dict
        The factor by which each layer was multiplied before distances were measured.
    silent : tuple
        Nodes that were asked and never answered.
    memory : tuple of str
        What the memory of earlier rounds changed in this one.
    observations : dict
        ``{sign: {node: value}}`` for the nodes that stood out, such as by a large step.
    vouched, excluded : tuple
        The nodes that the operator vouched for, or had excluded, at the time.
    mode : str
    names : dict
        The names of this round's nodes, where they have one.
    gains : dict
        How far each node's own loss has fallen so far, where the usual node has 1.
    node_metrics : dict
        ``{metric: {node: value}}``: a few of the numbers that each node reported of itself.
    places : dict
        Where in the model each very long step mostly lies, such as "'fc.weight', input 0".
    vote : Vote or None
        Set if the nodes voted on the claims of large sites.
    undefended : str or None
        Why no attacker could have been found in this round, if none could.
    """

    server_round: int
    weights: dict[NodeId, float] = field(default_factory=dict)
    rejected: dict[NodeId, str] = field(default_factory=dict)
    distrusted: tuple[NodeId, ...] = ()
    failures: int = 0
    skipped: str | None = None
    certificate: Certificate | None = None
    epsilon: float | None = None
    alpha: float | None = None
    solver: str | None = None
    suggested_epsilon: float | None = None
    verified: bool | None = None
    mended: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    metrics: Metrics = field(default_factory=dict)
    scales: dict[str, float] = field(default_factory=dict)
    silent: tuple[NodeId, ...] = ()
    memory: tuple[str, ...] = ()
    observations: Observations = field(default_factory=dict)
    vouched: tuple[NodeId, ...] = ()
    excluded: tuple[NodeId, ...] = ()
    mode: str = "strict"
    names: dict[NodeId, str] = field(default_factory=dict)
    gains: dict[NodeId, float] = field(default_factory=dict)
    node_metrics: dict[str, dict[NodeId, float]] = field(default_factory=dict)
    places: dict[NodeId, str] = field(default_factory=dict)
    vote: Vote | None = None
    undefended: str | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(vars(RoundReport(0)) | state)  # An earlier release had fewer fields.


# Set after the class is made, since `dataclass` would take a descriptor for the field's default.
for _name in ("weights", "scales", "observations", "gains", "node_metrics"):
    setattr(RoundReport, _name, PackedField(_name))


def headline(report: RoundReport) -> dict[str, float]:
    """The numbers of a report that join the round's metrics."""
    certificate = report.certificate
    # Without a defence the ratio is 0, which would read as perfect, or else infinite.
    has_ratio = report.undefended is None and len(report.weights) > 2
    numbers = {
        "usable": len(report.weights),
        "rejected": len(report.rejected),
        "distrusted": len(report.distrusted),
        "silent": len(report.silent),
        "epsilon": report.epsilon,
        "alpha": report.alpha,
        "ratio": float(certificate.ratio) if certificate and has_ratio else None,
        "deficit": None if certificate is None else float(certificate.deficit),
        "spread": None if certificate is None else float(certificate.spread),
        "suggested-epsilon": report.suggested_epsilon,
        "verified": None if report.verified is None else int(report.verified),
    }
    return {METRIC_PREFIX + name: value for name, value in numbers.items() if value is not None}


@dataclass(frozen=True)
class NodeSummary:
    """One node's record across rounds.

    Attributes
    ----------
    rounds : int
        Rounds in which the node was weighed or set aside.
    trust : float
        Its mean weight in those rounds, in units of an equal share. A reply set aside counts as 0.
    distrusted, rejected : int
        Rounds in which it got under half of its fair share, or had a reply set aside.
    last_reason : str or None
        Why its reply was last set aside.
    verdict : {"ok", "unusual", "suspect"}
        "unusual" is no accusation: rare data or a poor connection earn it. "suspect" means that
        the node's recent replies do not look like the result of training.
    evidence : str
        The grounds for the verdict, in a sentence.
    silent : int
        Rounds in which it was asked and never answered.
    name : str or None
    findings : tuple of str
        What it has lately been seen to do, such as "reversed" or "at-odds", the gravest first.
    gain : float or None
        How far its own loss has fallen, where the usual node has 1. Negative if it has risen.
    metrics : dict
        The numbers that it last reported of itself in training.
    evaluation : dict
        The numbers that it last reported in a round of evaluation.
    """

    rounds: int
    trust: float
    distrusted: int
    rejected: int
    last_reason: str | None
    verdict: Verdict = "ok"
    evidence: str = ""
    silent: int = 0
    name: str | None = None
    findings: tuple[str, ...] = ()
    gain: float | None = None
    metrics: dict[str, float] = field(default_factory=dict, hash=False)
    evaluation: dict[str, float] = field(default_factory=dict, hash=False)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"metrics": {}, "evaluation": {}} | state)  # Releases have added these.


def gravest_first(summaries: Mapping[NodeId, NodeSummary]) -> dict[NodeId, NodeSummary]:
    """Suspect nodes, then unusual ones, then the rest, each group in its given order."""
    return dict(sorted(summaries.items(), key=lambda item: VERDICTS.index(item[1].verdict)))
