"""Unknown ε and α: the worst error of the search, beside that of a run told the truth."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from fedrobust import SoSA, SoSB
from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.estimation.budget import most_corrupt
from fedrobust.lab.attacks.scene import Scene
from fedrobust.lab.attacks.worst import worst_batch_error, worst_error

from ..populations import sample_batches
from ..runner import Row
from ..summaries import grouped, markdown_table, means

DATA = ("Gaussian", "MNIST, Dirichlet 1")
_EPSILONS = (0.0, 0.1, 0.3)
_PAIRS = ((0.0, 0.0), (0.0, 0.2), (0.1, 0.05), (0.3, 0.2))
_RULES = ("told", "auto", "auto, trusted", "assume 0.45")
_TRUSTED = 16
_CROWD = "SoS-A, N = 1000"  # So many clients leave too little sampling error to hide a bias.
_SIZES = {"SoS-A": (40, 1), _CROWD: (1000, 1), "SoS-B": (20, 20)}
_FAMILIES = list(product(("alie", "mimic", "hide-top", "hide-mean", "graded"), ("none", "own")))


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    cells = [(system, epsilon, 0.0) for system in ("SoS-A", _CROWD) for epsilon in _EPSILONS]
    cells += [("SoS-B", *pair) for pair in _PAIRS]
    for (system, epsilon, alpha), data in product(cells, DATA):
        if system == _CROWD and data.startswith("MNIST"):
            continue
        if quick and (epsilon, alpha, data) != (0.0, 0.0, "Gaussian"):
            continue
        for rule in _RULES:  # One seed, on which all four meet the same data.
            cell = {"system": system, "data": data, "epsilon": epsilon, "alpha": alpha}
            yield cell | {"seed": first_seed, "rule": rule}


def measure(system: str, data: str, epsilon: float, alpha: float, seed: int, rule: str) -> Row:
    """The distance to the population's mean, so that a run with no attack has an error too."""
    clients, samples = _SIZES[system]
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
        aggregator = b if system == "SoS-B" else a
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


def present(rows: list[Row]) -> str:
    """The largest ratio of a worst error to that of a run told the truth."""
    body = []
    for (system, data), cells in grouped(rows, "system", "data").items():
        errors = {
            rule: means(each, "worst_error", "epsilon", "alpha")
            for rule, each in grouped(cells, "rule").items()
        }
        told = errors.pop("told")
        ratios = (max(curve[cell] / told[cell] for cell in told) for curve in errors.values())
        body.append([system, data, *(f"{ratio:.2f}" for ratio in ratios)])
    return markdown_table(["Aggregator", "Data", *_RULES[1:]], body)
