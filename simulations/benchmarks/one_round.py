"""One round: each rule's worst error over all attacks, and its error with no attack."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from fedrobust.estimation.budget import most_corrupt
from fedrobust.lab.attacks import Scene
from fedrobust.lab.peers import applies

from .adversary import worst_error
from .populations import POPULATIONS
from .rules import RULES, make_rule
from .runner import Row

# clients: (values of ε, seeds). With 10 clients, ε = 0.05 and 0.1 both mean one attacker.
_SIZES = {
    10: ((0.1, 0.2, 0.3, 0.4), 3),
    30: ((0.05, 0.1, 0.2, 0.3, 0.4), 3),
    100: ((0.05, 0.1, 0.2, 0.3, 0.4), 1),
    200: ((0.05, 0.2, 0.4), 1),
}
_QUICK_SIZES = {15: ((0.2,), 1)}


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    populations = ["log-normal"] if quick else POPULATIONS
    for clients, (shares, seeds) in (_QUICK_SIZES if quick else _SIZES).items():
        for data, epsilon, seed, rule in product(populations, shares, range(seeds), RULES):
            if applies(rule, clients, most_corrupt(epsilon, clients)):
                cell = {"data": data, "clients": clients, "epsilon": epsilon}
                yield cell | {"seed": first_seed + seed, "rule": rule}


def measure(data: str, clients: int, epsilon: float, seed: int, rule: str) -> Row:
    attackers = most_corrupt(epsilon, clients)
    rng = np.random.default_rng([seed, clients, attackers])
    updates = POPULATIONS[data](clients, rng)
    aggregate = make_rule(rule, epsilon)
    error, attack = worst_error(Scene(updates[attackers:], updates[:attackers], rng), aggregate)
    everyone = Scene(updates, updates[:0], rng)
    calm = float(np.linalg.norm(aggregate(updates) - everyone.mean)) / everyone.spread
    return {"worst_error": error, "worst_attack": attack, "calm_error": calm}
