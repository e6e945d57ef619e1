"""Training: final MNIST accuracy under each rule's worst attack."""

import math
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np

from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.estimation.budget import most_corrupt
from fedrobust.lab.attacks.adversary import Tracker
from fedrobust.lab.federation import Federation
from fedrobust.lab.peers import applies
from fedrobust.lab.rules import RULES, make_rule
from fedrobust.lab.tasks.digits import DigitsTask

from ..runner import Row
from ..summaries import accuracy_maps, accuracy_table
from ._setting import CLIENTS, MOMENTUM

SKEWS = (math.inf, 1.0, 0.1)
_SHARES = (0.0, 0.1, 0.2, 0.3)
_CALM_BUDGET = 0.2  # What the rules are told when nobody attacks.
_ORACLE = "Honest only"  # no rule: the mean of just the honest clients
_ATTACKS = (
    "sign-flip",
    "label-flip",
    "alie",
    "ipm",
    "ipm/faint",
    "ipm/own",
    # A steady push can hurt more than the one that is worst in each single round.
    "ipm@0.5",
    "ipm@1.5",
    "ipm/faint@1",
    "mimic",
    "hide-top/faint",
)


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    shares, skews = ((0.0, 0.2), (1.0,)) if quick else (_SHARES, SKEWS)
    for epsilon, skew, rule in product(shares, skews, (*RULES, _ORACLE)):
        if not applies(rule, CLIENTS, most_corrupt(epsilon or _CALM_BUDGET, CLIENTS)):
            continue
        attacks = (("ipm",) if quick else _ATTACKS) if epsilon and rule != _ORACLE else ("none",)
        for attack, seed in product(attacks, range(1 if quick else 3)):
            cell = {"epsilon": epsilon, "skew": skew, "rule": rule, "attack": attack}
            yield cell | {"seed": first_seed + seed, "rounds": 10 if quick else 150}


def measure(epsilon: float, skew: float, rule: str, attack: str, seed: int, rounds: int) -> Row:
    attackers = most_corrupt(epsilon, CLIENTS)

    def aggregate(updates: Matrix) -> Vector:
        if rule == _ORACLE:
            return np.asarray(updates[attackers:].mean(axis=0))
        return make_rule(rule, epsilon or _CALM_BUDGET)(updates)

    task = DigitsTask(CLIENTS, skew, seed, momentum=MOMENTUM)
    adversary = None if attack == "none" else Tracker(attack, range(attackers), seed)
    run = Federation(task, adversary).train(aggregate, rounds, score_every=rounds)
    return {"accuracy": 100 * run.outcome}


def present(rows: list[Row], picture: Path) -> str:
    accuracy_maps([row for row in rows if row["rule"] != _ORACLE], "epsilon", "ε", picture)
    return accuracy_table(rows, "epsilon", "ε")
