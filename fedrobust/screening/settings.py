"""The options that the four strategies and `Defence` share."""

import math
import os
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields
from difflib import get_close_matches
from numbers import Integral
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from fedrobust.estimation.aggregators import SoSA, SoSB
from fedrobust.estimation.budget import largest_share, most_corrupt
from fedrobust.reporting.report import NodeId, node_id
from fedrobust.screening.npy import Model

Aggregator: TypeAlias = SoSA | SoSB
Mode: TypeAlias = Literal["vote", "strict", "lenient", "observe"]
Samples: TypeAlias = Iterable[Any]
Trusted: TypeAlias = Samples | Callable[[int, Any], Samples | None]
Decode: TypeAlias = Callable[[Model, Model], Mapping[str, Any]]
FilePath: TypeAlias = str | os.PathLike[str]

_QUORUM = 3  # the fewest replies among which one liar can be outvoted


@dataclass(frozen=True)
class Settings:
    """Checked options. `FedRobust` documents them."""

    aggregator: Aggregator = field(default_factory=SoSA)
    mode: Mode = "vote"
    trusted: Trusted | None = None
    examples_cap: float | None = None
    max_batch: int = 1024  # samples; one client's batch cannot make a round arbitrarily slow
    min_replies: int | None = None
    report_path: FilePath | None = None
    memory: bool = True
    vouched: Iterable[NodeId] | None = None  # as given: the `Engine` has the lists of the moment
    excluded: Iterable[NodeId] | None = None
    names: Mapping[NodeId, str] | None = None
    max_reports: int | None = None
    backdoor_guard: bool = False
    decode: Decode | None = None
    spool_dir: FilePath | None = None
    checkpoint_dir: FilePath | None = None

    @classmethod
    def of(cls, **given: Any) -> "Settings":
        """From a user's keywords. A run config has no None, so "" stands for it."""
        check_keywords(given)
        options = {
            name: value.item() if isinstance(value, np.generic) else value
            for name, value in given.items()
            if value is not None and not (isinstance(value, str) and not value)
        }
        if "epsilon" in options:
            if "aggregator" in options:
                raise TypeError(
                    "give epsilon or an aggregator, not both: epsilon=0.3 is short for "
                    "SoSA(epsilon=0.3), and SoSB takes an epsilon too"
                )
            options["aggregator"] = SoSA(epsilon=options.pop("epsilon"))
        return cls(**options)

    def __post_init__(self) -> None:
        if not isinstance(self.aggregator, SoSA | SoSB):
            raise TypeError(
                f"aggregator must be SoSA(...) or SoSB(...), got {self.aggregator!r}; "
                "epsilon and FedAvg's options go by keyword"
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
    def assumes_attackers(self) -> bool:
        """False for the modes that give FedAvg's model, or nearly."""
        return self.mode in ("vote", "strict")

    @property
    def remembers(self) -> bool:
        """Whether earlier rounds may change a weight. With ε = 0 nobody is said to attack."""
        return self.memory and (self.aggregator.epsilon != 0 or self.mode == "lenient")

    def quorum(self, asked: int) -> int:
        """Usable replies needed from `asked` nodes. By default a minority cannot deny it."""
        default = min(_QUORUM, math.ceil(asked / 2)) if self.assumes_attackers else 1
        return self.min_replies or max(1, default)

    def liars(self, clients: int) -> int:
        """How many of `clients` may attack or lie: ε of them."""
        return most_corrupt(largest_share(self.aggregator.epsilon), clients)


OPTIONS = ("epsilon", *(each.name for each in fields(Settings)))


def check_keywords(given: Iterable[str], others: Collection[str] = ()) -> None:
    """Raise for a keyword that is neither ours nor among the `others`, and name the nearest."""
    known = [*OPTIONS, *others]
    for name in given:
        if name in known:
            continue
        if name in ("alpha", "solver", "sigma", "batch_size"):
            raise TypeError(f"{name} is an option of the aggregator: pass SoSA({name}=...)")
        # The cutoff lets "eps" find "epsilon".
        hint = "".join(f"; did you mean {x!r}?" for x in get_close_matches(name, known, 1, 0.55))
        raise TypeError(f"there is no option {name!r}{hint}")


def node_set(nodes: Iterable[NodeId] | NodeId | None, option: str) -> set[NodeId]:
    """The user's node ids as reports spell them, where "7" and 7 are one node.

    A run config has no lists, so "a, b" stands for one.
    """
    if nodes is None or isinstance(nodes, str):
        nodes = filter(None, map(str.strip, (nodes or "").split(",")))
    listed = list(nodes) if isinstance(nodes, Iterable) and type(nodes) is not bytes else [nodes]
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
