"""Training with poisoned samples inside every client, and two Byzantine clients besides."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np

from fedrobust.estimation.arrays import Matrix
from fedrobust.estimation.budget import most_corrupt
from fedrobust.lab.attacks.adversary import Adversary, Poisoner, Turn
from fedrobust.lab.attacks.poisons import poison
from fedrobust.lab.federation import Federation
from fedrobust.lab.rules import OURS, OURS_B, make_rule
from fedrobust.lab.tasks.digits import DigitsTask

from ..contest import worst_cell
from ..runner import Row
from ..summaries import grouped, markdown_table, skew_name
from ._setting import CLIENTS, MOMENTUM

_RULES = (OURS, "CAF nested", "CAF pooled", OURS_B)
_POISONS = ("label-flip@1", "gross@100", "shift@0.3", "shift@1")
_EPSILON, _SAMPLES, _MICRO_BATCH = 0.1, 10, 4


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    cells = product([0.2], [0.1], _POISONS, range(3))
    for (alpha, skew, attack, seed), rule in product(
        [(0.1, 1.0, "shift@1", 0)] if quick else cells, _RULES
    ):
        cell = {"alpha": alpha, "skew": skew, "rule": rule, "attack": attack}
        yield cell | {"seed": first_seed + seed, "rounds": 3 if quick else 80}


class _PoisonAndPush(Adversary):
    """Poisons every batch, and centres the attackers' on the negated mean of the clean ones."""

    def __init__(self, name: str, strength: float, alpha: float, seed: int) -> None:
        super().__init__("ipm", range(most_corrupt(_EPSILON, CLIENTS)))
        rng, count = np.random.default_rng(seed), most_corrupt(alpha, _SAMPLES)
        self._poison = partial(poison, name, count=count, rng=rng, strength=strength)

    def forge(self, updates: Matrix, turn: Turn) -> Matrix:
        sent = self._poison(updates)
        sent[turn.is_attacker] -= sent[turn.is_attacker].mean(axis=1, keepdims=True)
        sent[turn.is_attacker] -= updates[~turn.is_attacker].mean(axis=(0, 1))
        return sent


def measure(alpha: float, skew: float, rule: str, attack: str, seed: int, rounds: int) -> Row:
    name, _, strength = attack.partition("@")
    task = DigitsTask(CLIENTS, skew, seed, batch=_MICRO_BATCH, momentum=MOMENTUM, samples=_SAMPLES)
    # Labels are flipped before training, and the other poisons applied after it.
    flipper = Poisoner(name, range(CLIENTS), alpha) if name == "label-flip" else None
    adversary = _PoisonAndPush(name, float(strength), alpha, seed)
    federation = Federation(task, adversary, poisoner=flipper)
    run = federation.train(make_rule(rule, _EPSILON, alpha), rounds, score_every=rounds)
    return {"accuracy": 100 * run.outcome}


def present(rows: list[Row]) -> str:
    names = {attack: attack.partition("@")[0] for attack in _POISONS}
    body = (
        [rule, *(worst_cell(cell, names) for cell in grouped(each, "skew").values())]
        for rule, each in grouped(rows, "rule").items()
    )
    return markdown_table(["Rule", *map(skew_name, grouped(rows, "skew"))], body)
