"""What a simulation runs: the options that `fedrobust simulate` and the Flower app share."""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal, get_args

from fedrobust.estimation.budget import most_corrupt
from fedrobust.estimation.selection import MIN_SAMPLES
from fedrobust.lab.attacks.adversary import FREE_SEARCH, GARBAGE, HONEST, VOTES
from fedrobust.lab.attacks.catalogue import ATTACKS, BACKDOORS, DATA_FAULTS
from fedrobust.lab.attacks.poisons import POISONS
from fedrobust.lab.attacks.scene import DISGUISES
from fedrobust.lab.peers import applies
from fedrobust.lab.rules import AGGREGATORS, OURS, OURS_B, Share
from fedrobust.screening.settings import Mode

CHOICES = {
    "task": ("mnist", "mean"),
    "aggregator": tuple(AGGREGATORS),
    "attack": ("none", *ATTACKS, FREE_SEARCH, GARBAGE),
    "disguise": DISGUISES,
    "vote": VOTES,
    "poison": ("none", *POISONS),
    "mode": get_args(Mode),
}
_MAY_BE_OWN = ("aggregator", "attack")  # these also take "module:function"
# The least value of each whole-number option, and the bound below which each share must stay.
_LEAST = {"clients": 3, "rounds": 1, "seed": 0, "trusted": 0, "local_steps": 1, "attack_from": 1}
_LEAST |= {"claim": 0}
_BELOW = {"attackers": 0.5, "bad_samples": 0.5, "epsilon": 0.5, "alpha": 0.5}
_BELOW |= {"momentum": 1, "dropout": 1}


class ScenarioError(ValueError):
    """The options cannot be run. The message names the one at fault."""


class OwnFunction(str):
    """The name of a user's function that is already at hand, and so needs no import."""

    function: Callable[..., Any]

    def __new__(cls, function: Callable[..., Any]) -> "OwnFunction":
        name = super().__new__(cls, f"your function {getattr(function, '__name__', function)}")
        name.function = function
        return name


@dataclass(frozen=True)
class Scenario:
    """One run. docs/simulations.md explains each option.

    Clients are numbered from 0. Byzantine ones come last, poisoned ones before them, and
    shifted ones before those as far as there is room.
    """

    task: str = "mnist"
    aggregator: str = "sos-a"
    clients: int = 20
    rounds: int = 60
    seed: int = 0
    # What really happens.
    fraction: float = 1.0
    dropout: float = 0.0
    attack: str = "ipm"
    strength: float | Literal["usual"] = "usual"
    attack_from: int = 1
    disguise: str = "none"
    adaptive: bool = False
    claim: int = 0
    vote: str = HONEST
    attackers: float = 0.2
    shifted: float = 0.5
    dirichlet: float = 1.0
    poison: str = "none"
    poisoned: float = 1.0
    bad_samples: float = 0.1
    momentum: float = 0.9
    local_steps: int = 1
    # What the defence is told.
    epsilon: Share = 0.2
    alpha: Share = 0.1
    trusted: int = 0
    backdoor_guard: bool = False
    mode: Mode = "vote"

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if need := _unmet_need(name, value):
                raise ScenarioError(f"{_key(name)} must be {need}, not {value!r}")
        has_strength = self.attack not in ("none", FREE_SEARCH, GARBAGE)
        if self.disguise != "none" and not has_strength:
            raise ScenarioError(f"attack {self.attack} cannot take a disguise")
        if self.strength != "usual" and not has_strength:
            raise ScenarioError(f"attack {self.attack} cannot take a strength")
        if self.adaptive and not has_strength and self.poison == "none":
            raise ScenarioError(f"adaptive has no strength to choose in attack {self.attack}")
        if self.attack == "none" and (self.claim or self.vote != HONEST):
            raise ScenarioError("claim and vote are what attackers do, so they need an attack")
        if self.attack_from > self.rounds:
            raise ScenarioError(f"attack-from must be at most rounds, which is {self.rounds}")
        if self.local_steps > 1 and self.task == "mean":
            raise ScenarioError("task mean has no training, so it cannot take local-steps")
        if self.attack in BACKDOORS and self.task == "mean":
            raise ScenarioError("task mean has no classes, so it cannot take a backdoor")
        if self.attack in DATA_FAULTS and self.task == "mean":
            raise ScenarioError(f"task mean has no inputs, so it cannot take attack {self.attack}")
        if not self.sampled:
            raise ScenarioError(f"fraction {self.fraction} samples none of {self.clients} clients")
        if 0 < self.trusted < MIN_SAMPLES:
            raise ScenarioError(f"trusted must be 0, or at least {MIN_SAMPLES}")
        if self.aggregator == "fltrust" and not self.trusted:
            raise ScenarioError("fltrust needs data on the server: set trusted, to 10 for example")
        if not applies(self.label, self.sampled, self.budget):
            raise ScenarioError(
                f"bulyan needs 4f + 3 clients for f attackers, but f is {self.budget} and "
                f"a round has {self.sampled}; raise clients or fraction, or lower epsilon"
            )

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> "Scenario":
        """Read a Flower run-config, which may hold other keys too."""
        return cls(**{f.name: config[_key(f.name)] for f in fields(cls) if _key(f.name) in config})

    def to_config(self) -> dict[str, Any]:
        return {_key(name): value for name, value in vars(self).items()}

    @property
    def label(self) -> str:
        return AGGREGATORS.get(self.aggregator, self.aggregator)

    @property
    def is_ours(self) -> bool:
        return self.label in (OURS, OURS_B)

    @property
    def sampled(self) -> int:
        """The number of clients in a round, rounded down as in Flower."""
        return int(self.fraction * self.clients + 1e-9)

    @property
    def chosen_strength(self) -> float | None:
        return None if self.strength == "usual" else self.strength

    @property
    def peer_epsilon(self) -> float:
        """The share of attackers that a peer is told. It cannot search, so gets the true one."""
        if self.epsilon == "auto":
            return self.attackers if self.attack != "none" else 0.0
        return self.epsilon

    @property
    def budget(self) -> int:
        """The number of attackers in a round that a rule is told."""
        return most_corrupt(self.peer_epsilon, self.sampled)

    @property
    def honest(self) -> int:
        """The number of honest clients, and so also the first attacker's number."""
        return self.clients - most_corrupt(self.attackers, self.clients)

    @property
    def _first_poisoned(self) -> int:
        return self.honest - round(self.poisoned * self.honest)

    def is_byzantine(self, client: int) -> bool:
        return self.attack != "none" and client >= self.honest

    def attacks(self, client: int, server_round: int) -> bool:
        return self.is_byzantine(client) and server_round >= self.attack_from

    def is_poisoned(self, client: int) -> bool:
        has_poison = self.poison != "none" and self.bad_samples > 0
        return has_poison and self._first_poisoned <= client < self.honest

    def is_shifted(self, client: int) -> bool:
        """Whether its data are skewed. No attack changes that, so runs compare like with like."""
        if client >= self.honest:  # attackers hold data like the majority's
            return self.shifted >= 0.5
        count = round(self.shifted * self.honest)
        first = max(0, self._first_poisoned - count)
        return first <= client < first + count

    def role(self, client: int) -> str:
        if self.is_byzantine(client):
            return "byzantine"
        traits = {"shifted": self.is_shifted(client), "poisoned": self.is_poisoned(client)}
        return "+".join(trait for trait, holds in traits.items() if holds) or "honest"

    @property
    def omniscient_attack(self) -> bool:
        """Whether the attack needs the honest updates, and so cannot run in a deployment."""
        if self.attack not in ATTACKS:
            return self.attack == FREE_SEARCH or is_own(self.attack)
        return ATTACKS[self.attack].omniscient or self.adaptive or self.disguise != "none"

    @property
    def omniscient_poison(self) -> bool:
        return self.poison != "none" and (POISONS[self.poison].omniscient or self.adaptive)

    def describe(self, seeds: int = 1) -> str:
        """The population in a sentence or two."""
        clients = range(self.clients)
        shifted = sum(self.is_shifted(c) and not self.is_byzantine(c) for c in clients)
        task = "MNIST digits" if self.task == "mnist" else "Mean estimation"
        last = self.seed + seeds - 1
        drawn = (
            f"seeds {self.seed} to {last} (± is the standard error)"
            if seeds > 1
            else f"seed {last}"
        )
        parts = [f"{task}, {self.clients} clients, {self.rounds} rounds, {drawn}."]
        if self.fraction < 1:
            parts.append(f"Sampled: {self.sampled} a round.")
        if self.dropout:
            parts.append(f"Drop-outs: {self.dropout:.0%} of the honest clients in a round.")
        if self.local_steps > 1:
            parts.append(f"Local steps: {self.local_steps}.")
        adaptive = "adaptive " if self.adaptive else ""
        if attackers := sum(map(self.is_byzantine, clients)):
            how = "" if self.strength == "usual" else f" at strength {self.strength:g}"
            how += "" if self.disguise == "none" else f", disguised by {self.disguise}"
            how += "" if self.attack_from == 1 else f", from round {self.attack_from}"
            how += f", claiming {self.claim:,} examples" if self.claim else ""
            how += "" if self.vote == HONEST else f", vote: {self.vote}"
            parts.append(f"Attackers: {attackers} ({adaptive}{self.attack}{how}).")
        if shifted:
            data = "skewed labels" if self.task == "mnist" else "a shifted mean"
            parts.append(f"Shifted: {shifted} (honest, with {data}).")
        if poisoned := sum(map(self.is_poisoned, clients)):
            share = f"{self.bad_samples:.0%} of each batch"
            parts.append(f"Poisoned: {poisoned} ({adaptive}{self.poison} in {share}).")
        if self.mode != Scenario.mode:
            parts.append(f"Mode: {self.mode}.")
        return " ".join(parts)


def is_own(name: object) -> bool:
    """Whether an option names the user's own function, as "module:function"."""
    if isinstance(name, OwnFunction):
        return True
    return isinstance(name, str) and bool(re.fullmatch(r"\w+(\.\w+)*:\w+", name))


def _key(name: str) -> str:
    return name.replace("_", "-")


def _unmet_need(name: str, value: Any) -> str | None:
    """What the option has to be, unless it is. A run-config may hold a value of any type."""
    is_number = type(value) in (int, float)
    if name in CHOICES:
        met, need = value in CHOICES[name], f"one of {', '.join(CHOICES[name])}"
        if name in _MAY_BE_OWN:
            met, need = met or is_own(value), f"{need}, or module:function"
    elif name in _LEAST:
        least = _LEAST[name]
        met, need = type(value) is int and value >= least, f"a whole number from {least} up"
    elif name in _BELOW:
        met, need = is_number and 0 <= value < _BELOW[name], f"from 0 to below {_BELOW[name]}"
        if name in ("epsilon", "alpha"):
            met, need = met or value == "auto", f"{need}, or auto"
    elif name in ("adaptive", "backdoor_guard"):
        met, need = type(value) is bool, "true or false"
    elif name == "strength":
        met, need = value == "usual" or (is_number and math.isfinite(value)), "a number, or usual"
    elif name == "dirichlet":
        met, need = is_number and value > 0, "a positive number"
    else:
        met, need = is_number and 0 <= value <= 1, "a share from 0 to 1"
    return None if met else need
