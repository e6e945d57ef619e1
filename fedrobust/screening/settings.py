"""The options that every strategy here shares."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Literal, TypeAlias, get_args

from fedrobust.estimation.aggregators import SoSA, SoSB
from fedrobust.estimation.budget import most_corrupt
from fedrobust.reporting.report import NodeId, node_id
from fedrobust.screening.npy import Model

Aggregator: TypeAlias = SoSA | SoSB
Mode: TypeAlias = Literal["vote", "strict", "lenient", "observe"]
Samples: TypeAlias = Iterable[Any]
Trusted: TypeAlias = Samples | Callable[[int, Any], Samples | None]
Decode: TypeAlias = Callable[[Model, Model], Mapping[str, Any]]

MAX_BATCH = 1024  # samples; one client's batch cannot make a round arbitrarily slow
_QUORUM = 3  # the fewest replies among which one liar can be outvoted


@dataclass(frozen=True)
class Settings:
    """Checked options. `FedRobust` documents them."""

    aggregator: Aggregator
    examples_cap: float | None = None
    max_batch: int = MAX_BATCH
    min_replies: int | None = None
    memory: bool = True
    max_reports: int | None = None
    backdoor_guard: bool = False
    mode: Mode = "vote"
    decode: Decode | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.aggregator, SoSA | SoSB):
            raise TypeError(
                f"aggregator must be SoSA(...) or SoSB(...), got {self.aggregator!r}; "
                "FedAvg's options go by keyword"
            )
        cap = self.examples_cap
        if cap is not None and not (isinstance(cap, int | float) and 1 <= cap < math.inf):
            raise ValueError(f"examples_cap must be None or a finite number ≥ 1, got {cap!r}")
        if not (isinstance(self.max_batch, int) and self.max_batch >= 1):
            raise ValueError(f"max_batch must be a positive integer, got {self.max_batch!r}")
        for name, value in (("min_replies", self.min_replies), ("max_reports", self.max_reports)):
            if value is not None and not (type(value) is int and value >= 1):
                raise ValueError(f"{name} must be None or a positive integer, got {value!r}")
        for name, switch in (("memory", self.memory), ("backdoor_guard", self.backdoor_guard)):
            if not isinstance(switch, bool):
                raise TypeError(f"{name} must be True or False, got {switch!r}")
        if self.mode not in get_args(Mode):
            raise ValueError(
                f'mode must be "vote", "strict", "lenient" or "observe", got {self.mode!r}'
            )
        if self.decode is not None and not callable(self.decode):
            raise TypeError(f"decode must be a function of (arrays, model), got {self.decode!r}")
        if self.backdoor_guard and self.mode == "lenient":
            raise ValueError('backdoor_guard needs mode="strict": "lenient" assumes no attack')

    @property
    def remembers(self) -> bool:
        """Whether earlier rounds may change a weight. With ε = 0 nobody is said to attack."""
        return self.memory and (self.aggregator.epsilon != 0 or self.mode == "lenient")

    def quorum(self, asked: int) -> int:
        """Usable replies needed from `asked` nodes. By default a minority cannot deny it."""
        default = min(_QUORUM, math.ceil(asked / 2)) if self.mode in ("vote", "strict") else 1
        return self.min_replies or max(1, default)

    def liars(self, clients: int) -> int:
        """How many of `clients` may lie about a value that the aggregator does not judge."""
        epsilon = self.aggregator.epsilon
        # An ε of "auto" is chosen from the models alone, so here it means any minority.
        return most_corrupt(0.5 if isinstance(epsilon, str) else epsilon, clients)


def node_set(nodes: Iterable[NodeId], option: str) -> set[NodeId]:
    """The user's node ids as reports spell them, where "7" and 7 are one node."""
    if isinstance(nodes, str | bytes) or not isinstance(nodes, Iterable):
        raise TypeError(f"{option} must be a collection of node ids, got {nodes!r}")
    listed = list(nodes)
    for node in listed:
        if isinstance(node, bool) or not isinstance(node, Integral | str):
            raise TypeError(f"{option} must hold node ids or names, got {node!r}")
    return {node_id(str(node)) for node in listed}


def node_names(names: Mapping[NodeId, str] | None) -> dict[NodeId, str]:
    """The user's names for the nodes, by id as reports spell it."""
    names = {} if names is None else names
    if not (isinstance(names, Mapping) and all(isinstance(n, str) and n for n in names.values())):
        raise TypeError(f'names must be a dict such as {{7: "Cleveland"}}, got {names!r}')
    return {node_set([node], "names").pop(): name for node, name in names.items()}
