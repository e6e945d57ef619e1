"""All that the defence remembers: one `NodeState` for each node, and a few figures for the run.

It is plain data. Weights, verdicts and checkpoints read it, and only `learning.py` writes it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np

from fedrobust.estimation.arrays import Indices, Mask, Matrix, Vector
from fedrobust.reporting.conduct import Conduct
from fedrobust.reporting.report import NodeId

RECENT = 20  # rounds after which a node's last step says nothing about the present
TAKES_ALL = (0.6, 1.3)  # the slopes that count as 1
_LEAST_PAIRS = 3  # of steps, before anything is said of a node


class Sums(NamedTuple):
    """The columns of some nodes' `NodeState.sums`, in their order. See `record.py`."""

    first_loss: Vector
    # Summed over the node's pairs of steps.
    pairs: Vector
    gain: Vector
    gain_noise: Vector  # about the gain's square, if steps were noise alone
    # The same, but fading.
    weight: Vector  # what is left of `pairs`
    cosine: Vector
    squared_cosine: Vector
    agreement: Vector  # of its changes of direction with the other nodes'
    taken_back: Vector  # the slope's numerator
    surprise: Vector  # its denominator: see `Probe.surprises`
    off_own_path: Vector  # the squared angle between its reply's last two changes
    off_model_path: Vector  # the same with the nearest of the model's recent moves
    trace: Vector  # of the model's signs in its reply
    loss: Vector
    # The running tests of `findings.py`.
    doubt: Vector  # see `reversal.py`
    ignored: Vector  # rounds in a row in which it seemed to ignore the model
    longest: Vector  # its longest step, in usual ones for a site of its size, up to 1

    @property
    def is_known(self) -> Mask:
        return self.pairs >= _LEAST_PAIRS

    @property
    def slope(self) -> Vector:
        """The share of a move of the model that the node's next step takes back, or NaN."""
        return self.taken_back / self.surprise

    @property
    def takes_all_back(self) -> Mask:
        return np.asarray((self.slope > TAKES_ALL[0]) & (self.slope < TAKES_ALL[1]))


@dataclass(slots=True)
class NodeState(Conduct):
    """One node's conduct, and what later rounds need of its updates."""

    # Its last step: see `sizes.py` and `probe.py`.
    stepped: int = 0  # the value of `State.rounds` after it; 0 if the node has never trained
    distances: Matrix | None = None  # (2, layers): from the global model and from zero
    step: Vector | None = None  # at the probe's entries
    older_step: Vector | None = None  # the one before it
    sent: Vector | None = None  # the model that it answered with its last step, likewise

    # Its steps over the rounds.
    sums: Vector | None = None  # a row of `Sums`
    sound: int = 0  # the last round in which those showed plain training
    novelty: float = 0.0  # the share of its recent replies that the backdoor guard found novel
    others_gain: float = 0.0  # the most that the other nodes have had while it was vouched for


@dataclass(slots=True)
class State:
    """A run's memory. `nodes` lists the node that was asked longest ago first."""

    nodes: dict[NodeId, NodeState] = field(default_factory=dict)
    rounds: int = 0  # that were measured
    evaluations: dict[NodeId, Any] = field(default_factory=dict)  # see `evaluation.py`
    attendance: dict[NodeId, Any] = field(default_factory=dict)  # likewise
    lacks_loss: bool = False  # whether the last evaluation gave no loss to vote by
    said: list[str] = field(default_factory=list)  # the advice that is given only once

    # The vote: see `vote.py`.
    boldness: float = 1.0  # the share of the way to weights by examples that the next offer goes
    won_vote: bool = False  # the last one
    lost_votes: int = 0  # in a row
    next_vote: int = 0  # the value of `rounds` from which the nodes are asked again

    # The probe: see `probe.py`.
    layers: dict[str, int] = field(default_factory=dict)  # that are measured, with their widths
    origin: int = 0
    seed: int | None = None
    entries: list[Indices] = field(default_factory=list)  # of each layer
    sent: Matrix | None = None  # the last few models that went out, at those entries
    peak: float = 0.0  # the longest usual step since the entries were drawn

    # The model's structure: see `structure.py`.
    outline: list[tuple[str, tuple[int, ...], str]] | None = None
    constants: list[str] = field(default_factory=list)
    counters: list[str] = field(default_factory=list)
    votes: dict[str, dict[NodeId, bool]] = field(default_factory=dict)  # by question
    variances: dict[str, Matrix] = field(default_factory=dict)  # each with its reference

    def suspects(self) -> set[NodeId]:
        """The nodes whose verdict is "suspect"."""
        return {node for node, each in self.nodes.items() if each.verdict == "suspect"}

    def recent(self) -> Iterator[tuple[NodeId, NodeState]]:
        """The nodes that have lately sent a step, the last asked first."""
        for node, each in reversed(self.nodes.items()):
            if each.distances is not None and self.rounds - each.stepped < RECENT:
                yield node, each

    def to_plain(self) -> dict[str, Any]:
        """As built-in values and arrays. The nodes become one column for each field."""
        columns = {
            item.name: [getattr(each, item.name) for each in self.nodes.values()]
            for item in fields(NodeState)
        }
        plain = {item.name: getattr(self, item.name) for item in fields(self)}
        return plain | {"nodes": {"id": list(self.nodes), **columns}}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "State":
        """The inverse of `to_plain`, which also reads version 1 of pickles and checkpoints."""
        plain = _from_version_1(plain) if "ordinary" in plain["nodes"] else plain
        columns = dict(plain["nodes"])
        nodes = {
            node: NodeState(**{name: column[row] for name, column in columns.items()})
            for row, node in enumerate(columns.pop("id"))
        }
        figures: dict[str, Any] = {**plain, "nodes": nodes}
        return cls(**figures)


_SUMS_IN_VERSION_1 = """first_size first_trace first_loss pairs gain gain_noise weight cosine
    squared_cosine plain_cosine taken_back surprise changed moved trace loss"""


def _from_version_1(plain: dict[str, Any]) -> dict[str, Any]:
    """It had no running tests, so a node with a finding starts with its test passed."""
    columns = dict(plain["nodes"])
    peak = float(np.median(columns.pop("ordinary") or [0]))

    def sums(old: Vector | None, signs: list[tuple[int, dict[str, float]]]) -> Vector | None:
        if old is None:
            return None
        named = dict(zip(_SUMS_IN_VERSION_1.split(), old, strict=True))
        found = signs[-1][1] if signs else {}
        named |= {"doubt": 100 * ("reversed" in found), "ignored": 100 * ("ignores-model" in found)}
        named["longest"] = 1
        return np.array([named.get(name, 0.0) for name in Sums._fields])

    columns["sums"] = list(map(sums, columns["sums"], columns["signs"]))
    sent = None if plain["sent"] is None else plain["sent"][np.newaxis]
    return plain | {"nodes": columns, "sent": sent, "peak": peak}


def column(nodes: list[NodeState], name: str) -> Vector:
    """One numeric field of these nodes."""
    return np.array([getattr(each, name) for each in nodes], dtype=np.float64)


def last_values(nodes: list[NodeState], sign: str) -> Vector:
    """This sign's value in each node's last round with any sign, or NaN."""
    return np.array(
        [each.signs[-1][1].get(sign, np.nan) if each.signs else np.nan for each in nodes]
    )
