"""Who attacks in a run, when, and how hard. As in the paper, an adversary may see every update."""

from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import count
from typing import Any

import numpy as np

from fedrobust.estimation.arrays import Mask, Matrix, Vector
from fedrobust.estimation.budget import most_corrupt
from fedrobust.lab.attacks.catalogue import (
    BACKDOORS,
    DATA_FAULTS,
    SPLIT_BACKDOOR,
    STALE,
    UNLOADED,
    Attack,
    attack_named,
    craft,
)
from fedrobust.lab.attacks.free import free_search
from fedrobust.lab.attacks.poisons import POISONS, poison
from fedrobust.lab.attacks.scene import Moment, Rule, Scene
from fedrobust.lab.attacks.search import FINE, TWO_SIDED, search
from fedrobust.lab.streams import Stream, generator
from fedrobust.lab.tasks.task import Task

# Attacks that send no update: bytes that cannot be read, or nothing at all.
GARBAGE, SILENT = "garbage", "silent"
FREE_SEARCH = "free-search"

# How attackers answer when asked to evaluate: with their true loss, with one that favours the offer
# or the proved model, or not at all.
HONEST, FOR, AGAINST = "honest", "for", "against"
VOTES = (HONEST, FOR, AGAINST, SILENT)


@dataclass(frozen=True)
class Turn:
    """One round as an adversary finds it."""

    moment: Moment
    clients: Sequence[int]  # those who answer, in the order of the rows of their updates
    is_attacker: Mask
    rule: Rule  # what the defence would make of such updates


def _with_means(updates: Matrix, turn: Turn, forged: Matrix) -> Matrix:
    """Put the attackers at `forged`. A batch moves as a whole, so that inside it looks honest."""
    result = updates.copy()
    if updates.ndim == 2:
        result[turn.is_attacker] = forged
    else:
        result[turn.is_attacker] += (forged - updates[turn.is_attacker].mean(axis=1))[:, None]
    return result


class Adversary:
    """Byzantine clients, who train honestly and then send something else.

    Parameters
    ----------
    attack : str or Attack
        An attack of the catalogue, "garbage" or "silent".
    attackers : collection of int, or a function of the round that gives one
        The clients who attack whenever they are sampled.
    strength : float, optional
        In place of the attack's usual strength.
    start : int
        The first round of the attack. Until then the attackers are honest: they are sleepers.
    adaptive : bool
        In each round, search for the multiple of `strength` that moves the defence furthest.
    victim : int, optional
        The honest client that "cancel", "frame" and "take-turns" aim at. By default the first.
    claim : int, optional
        The number of examples that each attacker reports, in place of its true one.
    vote : {"honest", "for", "against", "silent"}
        How the attackers vote on the model that believes the claims.
    """

    def __init__(
        self,
        attack: str | Attack,
        attackers: Collection[int] | Callable[[int], Collection[int]],
        *,
        strength: float | None = None,
        start: int = 1,
        disguise: str = "none",
        adaptive: bool = False,
        victim: int | None = None,
        claim: int | None = None,
        vote: str = HONEST,
        seed: int = 0,
    ) -> None:
        if vote not in VOTES:
            raise ValueError(f"unknown vote {vote!r}; choose from {', '.join(VOTES)}")
        self.claim, self.vote = claim, vote
        self.name = attack if isinstance(attack, str) else attack.summary
        self._attack = None if attack in (GARBAGE, SILENT) else attack_named(attack)
        self._attackers, self._start, self._seed = attackers, start, seed
        self._strength, self._disguise, self._adaptive = strength, disguise, adaptive
        self._victim = victim
        self._checkpoints: dict[int, Vector] = {}  # of the clients that ignore the global model
        # What each attacker remembers between rounds; under None, what all remember together.
        self._notes: dict[int | None, dict[str, Vector]] = defaultdict(dict)

    def attackers(self, server_round: int) -> Collection[int]:
        if server_round < self._start:
            return ()
        return self._attackers(server_round) if callable(self._attackers) else self._attackers

    def train(
        self, task: Task, moment: Moment, clients: Sequence[int], mislabelled: Sequence[int]
    ) -> Matrix:
        """The clients' updates, with whatever the attackers do before or during training."""
        attackers = self.attackers(moment.server_round)
        if self.name in BACKDOORS:
            task.plant_backdoor(attackers, split=self.name == SPLIT_BACKDOOR)
        elif self.name in DATA_FAULTS and self.name not in task.faults:
            raise ValueError(f"{type(task).__name__} has no fault {self.name}")
        elif self.name in task.faults:
            task.plant_fault(self.name, attackers)
            self._strength = 1.0  # The task does it all, so the update is sent as it is.
        if self.name not in (STALE, UNLOADED):
            return task.updates(moment.model, moment.server_round, clients, mislabelled)
        updates = []
        for client, flipped in zip(clients, mislabelled, strict=True):
            start = moment.model
            if client in attackers:
                start = self._checkpoints.setdefault(client, start)
            (step,) = task.updates(start, moment.server_round, [client], [flipped])
            if client in attackers and self.name == UNLOADED:
                self._checkpoints[client] = start + np.atleast_2d(step).mean(axis=0)
            updates.append(start - moment.model + step)
        return np.array(updates)

    @property
    def _is_local(self) -> bool:
        """Whether each attacker acts on its own update alone, as it could in a deployment."""
        sees_others = self._adaptive or self._disguise != "none"
        return self._attack is None or not (self._attack.omniscient or sees_others)

    def forge(self, updates: Matrix, turn: Turn) -> Matrix:
        """The updates, (k, d) or (k, n, d), with the attackers' rows replaced."""
        if self._attack is None or not turn.is_attacker.any():
            return updates
        if not self._is_local:
            return self._forge_together(self._attack, updates, turn)
        sent = updates.copy()
        for row in np.flatnonzero(turn.is_attacker).tolist():
            own = np.atleast_2d(updates[row])
            rng = generator(self._seed, Stream.ATTACK, turn.moment.server_round, turn.clients[row])
            scene = Scene(own[:0], own, rng, turn.moment, self._notes[turn.clients[row]])
            sent[row] = craft(self._attack, scene, self._strength)
        return sent

    def _forge_together(self, attack: Attack, updates: Matrix, turn: Turn) -> Matrix:
        scene = self._scene(updates, turn)

        @cache  # so that what is sent is the very array that was tried
        def sent(strength: float) -> Matrix:
            return _with_means(updates, turn, craft(attack, scene, strength, self._disguise))

        def damage(strength: float) -> float:
            return attack.damage(scene, turn.rule(sent(strength)))

        return sent(self._choose_strength(attack, damage))

    def _scene(self, updates: Matrix, turn: Turn) -> Scene:
        means = updates if updates.ndim == 2 else updates.mean(axis=1)
        own, honest = means[turn.is_attacker], means[~turn.is_attacker]
        # With no honest client in the round, their own honest updates are their best guess.
        honest = honest if len(honest) else own
        return Scene(honest, own, self._rng(turn), turn.moment, self._notes[None], self._aim(turn))

    def _aim(self, turn: Turn) -> int | None:
        """The victim's row among the round's honest updates."""
        if self._victim is None:
            attackers = self.attackers(turn.moment.server_round)
            self._victim = next(client for client in count() if client not in attackers)
        honest = np.array(turn.clients)[~turn.is_attacker].tolist()
        return honest.index(self._victim) if self._victim in honest else None

    def _rng(self, turn: Turn) -> np.random.Generator:
        return generator(self._seed, Stream.ATTACK, turn.moment.server_round)

    def _choose_strength(self, attack: Attack, damage: Callable[[float], float]) -> float:
        usual = attack.strength if self._strength is None else self._strength
        if not (self._adaptive and attack.tunable):
            return usual
        grid = [sign * usual * factor for sign in (1, -1) for factor in FINE]
        return search([attack], lambda _, z: damage(z), grid).strength


class Tracker(Adversary):
    """An adaptive adversary for long runs, which tries only three strengths in most rounds.

    `attack` reads "name/disguise@strength", of which the last two parts are optional. With a
    strength, it does not adapt. `options` are an `Adversary`'s `victim`, `claim` and `vote`.
    """

    _FULL_SEARCH_EVERY = 30  # rounds; in between, the strength stays or changes by _STEP
    _STEP = 1.25
    # Negated, these help the model.
    _ONE_SIDED = ("sign-flip", "label-flip", "ipm", "hide-mean", "fang", "cancel", "frame")

    def __init__(
        self,
        attack: str,
        attackers: Collection[int] | Callable[[int], Collection[int]],
        seed: int = 0,
        **options: Any,
    ) -> None:
        family, _, steady = attack.partition("@")
        name, _, disguise = family.partition("/")
        strength = float(steady) if steady else None
        super().__init__(
            name,
            attackers,
            strength=strength,
            disguise=disguise or "none",
            adaptive=True,
            **options,
        )
        self._stream = np.random.default_rng([seed, 1])
        self._last, self._searches = 0.0, 0

    def _rng(self, turn: Turn) -> np.random.Generator:
        return self._stream

    def _choose_strength(self, attack: Attack, damage: Callable[[float], float]) -> float:
        if self._strength is not None or not attack.tunable:
            return attack.strength if self._strength is None else self._strength
        grid = [attack.strength * factor for factor in FINE]
        if self._searches % self._FULL_SEARCH_EVERY:
            nearby = self._last * self._STEP ** np.array([-1.0, 0.0, 1.0])
            grid = [z for z in nearby.tolist() if grid[0] <= abs(z) <= grid[-1]]
        elif self.name not in self._ONE_SIDED:
            grid += [-z for z in grid]
        self._searches += 1
        self._last = search([attack], lambda _, z: damage(z), grid, refine=False).strength
        return self._last


class FreeSearcher(Adversary):
    """Runs a short free search against the defence in every round."""

    _STARTS = (("hide-top", "none"), ("hide-mean", "own"), ("alie", "none"))
    _TRIALS = 100

    def __init__(self, attackers: Collection[int], **options: Any) -> None:
        super().__init__(SILENT, attackers, **options)
        self.name = FREE_SEARCH

    def forge(self, updates: Matrix, turn: Turn) -> Matrix:
        if not turn.is_attacker.any():
            return updates
        scene = self._scene(updates, turn)

        def damage(forged: Matrix) -> float:
            step = turn.rule(_with_means(updates, turn, forged))
            return float(np.linalg.norm(step - scene.mean))

        return _with_means(updates, turn, free_search(scene, damage, self._STARTS, self._TRIALS)[0])


@dataclass(frozen=True)
class Poisoner:
    """Replaces a `share` of the samples in the batch of each honest client among `victims`."""

    name: str
    victims: Collection[int]
    share: float
    adaptive: bool = False
    seed: int = 0

    def mislabelled(self, client: int, samples: int) -> int:
        """How many of a client's samples it computes on flipped labels."""
        flips = self.name == "label-flip" and client in self.victims
        return most_corrupt(self.share, samples) if flips else 0

    def taint(self, batches: Matrix, turn: Turn) -> Matrix:
        """The batches, shape (k, n, d), with the victims' poisoned."""
        is_victim = np.isin(turn.clients, list(self.victims))
        if not is_victim.any():
            return batches
        bad = most_corrupt(self.share, batches.shape[1])
        clean_mean: Vector = batches[~turn.is_attacker].mean(axis=(0, 1))

        def tainted(factor: float) -> Matrix:
            rng = generator(self.seed, Stream.POISON, turn.moment.server_round)
            strength, result = factor * POISONS[self.name].strength, batches.copy()
            result[is_victim] = poison(self.name, batches[is_victim], bad, rng, strength)
            return result

        def damage(_: str, factor: float) -> float:
            return float(np.linalg.norm(turn.rule(tainted(factor)) - clean_mean))

        if not self.adaptive:
            return tainted(1.0)
        # Gross outliers hurt a filter most at a hundredth of their usual distance.
        grid = (*TWO_SIDED, 1 / 81, -1 / 81)
        return tainted(search([self.name], damage, grid).strength)
