"""What a round found, and what the rounds say of each node."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from statistics import fmean
from typing import TypeAlias

from fedrobust.estimation.certificate import Certificate

NodeId: TypeAlias = int | str  # a string only for a legacy `cid` that is not a number
Metrics: TypeAlias = dict[str, float | list[float]]

METRIC_PREFIX = "fedrobust/"


def node_id(name: str) -> NodeId:
    """The node id that `name` spells."""
    is_number = name.isdecimal() and len(name) <= 20 and str(int(name)) == name
    return int(name) if is_number else name


@dataclass(frozen=True)
class RoundReport:
    """The outcome of one training round.

    Attributes
    ----------
    server_round : int
    weights : dict
        Weight of each node whose reply was usable. Sums to 1, or is empty if `skipped`.
    rejected : dict
        Why a node's reply was set aside. A node that replied twice may also be in `weights`.
    distrusted : tuple
        Nodes in `weights` that got under half of their fair share.
    failures : int
        Error replies, including those that name no node.
    skipped : str or None
        Why the model was kept, if it was.
    certificate : Certificate or None
        Bounds the distance from the weighted mean to the honest nodes' mean.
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
        Robust averages of the clients' training metrics.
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


def headline(report: RoundReport) -> dict[str, float]:
    """The numbers of a report that join the round's metrics."""
    certificate = report.certificate
    numbers = {
        "usable": len(report.weights),
        "rejected": len(report.rejected),
        "distrusted": len(report.distrusted),
        "epsilon": report.epsilon,
        "alpha": report.alpha,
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
        Its mean weight in those rounds, in units of an equal share. 0 is never counted.
    distrusted, rejected : int
        Rounds in which it got under half of its fair share, or had a reply set aside.
    last_reason : str or None
        Why its reply was last set aside.
    """

    rounds: int
    trust: float
    distrusted: int
    rejected: int
    last_reason: str | None


def summarize_nodes(reports: Iterable[RoundReport]) -> dict[NodeId, NodeSummary]:
    """Each node's record over `reports`, least trusted first."""
    trust: defaultdict[NodeId, list[float]] = defaultdict(list)
    distrusted: Counter[NodeId] = Counter()
    rejected: Counter[NodeId] = Counter()
    reasons: dict[NodeId, str] = {}
    for report in reports:
        for node in report.weights | report.rejected:
            trust[node].append(report.weights.get(node, 0.0) * len(report.weights))
        distrusted.update(report.distrusted)
        rejected.update(report.rejected.keys())
        reasons.update(report.rejected)
    summaries = {
        node: NodeSummary(
            len(shares), fmean(shares), distrusted[node], rejected[node], reasons.get(node)
        )
        for node, shares in trust.items()
    }
    return dict(sorted(summaries.items(), key=lambda item: item[1].trust))
