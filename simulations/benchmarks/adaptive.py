"""Unknown ε and α: the worst error of the search, beside that of a run told the truth."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from fedrobust import SoSA, SoSB
from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.estimation.budget import most_corrupt
from fedrobust.lab.attacks import Scene

from .adversary import worst_batch_error, worst_error
from .populations import sample_batches
from .runner import Row

DATA = ("Gaussian", "log-normal", "MNIST, Dirichlet 1", "MNIST, Dirichlet 0.1")
_EPSILONS = (0.0, 0.05, 0.1, 0.2, 0.3)
_PAIRS = ((0.0, 0.0), (0.0, 0.1), (0.0, 0.2), (0.1, 0.05), (0.2, 0.0), (0.3, 0.2))
_RULES = ("told", "auto", "auto, trusted", "assume 0.45")
_TRUSTED = 16
_FAMILIES = list(product(("alie", "mimic", "hide-top", "hide-mean", "graded"), ("none", "own")))


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    cells = [("SoS-A", epsilon, 0.0) for epsilon in _EPSILONS]
    cells += [("SoS-B", *pair) for pair in _PAIRS]
    for (system, epsilon, alpha), data in product(cells, DATA):
        if quick and (epsilon, alpha, data) != (0.0, 0.0, "Gaussian"):
            continue
        for seed, rule in product(range(1 if quick else 3), _RULES):
            cell = {"system": system, "data": data, "epsilon": epsilon, "alpha": alpha}
            yield cell | {"seed": first_seed + seed, "rule": rule}


def measure(system: str, data: str, epsilon: float, alpha: float, seed: int, rule: str) -> Row:
    """The distance to the population's mean, so that a run with no attack has an error too."""
    clients, samples = (40, 1) if system == "SoS-A" else (20, 20)
    batches, trusted, truth = sample_batches(
        data, clients, samples, _TRUSTED, np.random.default_rng(seed)
    )
    attackers = most_corrupt(epsilon, clients)
    a, b = SoSA("auto"), SoSB("auto", "auto")
    if rule == "told":
        a, b = SoSA(epsilon), SoSB(epsilon, alpha)
    elif rule == "assume 0.45":
        a, b = SoSA(0.45), SoSB(0.45, 0.45)

    def aggregate(sent: Matrix) -> Vector:
        aggregator = a if system == "SoS-A" else b
        return aggregator(sent, trusted=trusted if rule == "auto, trusted" else None).mean

    if system == "SoS-B":
        poisoned = most_corrupt(alpha, samples)
        error, _ = worst_batch_error(batches, attackers, poisoned, aggregate, truth)
    elif attackers:
        scene = Scene(batches[attackers:, 0], batches[:attackers, 0], np.random.default_rng(seed))
        error = worst_error(scene, aggregate, _FAMILIES, truth)[0] * scene.spread
    else:
        error = float(np.linalg.norm(aggregate(batches) - truth))
    return {"worst_error": error}
