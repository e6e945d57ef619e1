"""Poison inside every batch: SoS-B against the three ways to use CAF on batches."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np

from fedrobust.estimation.arrays import Matrix
from fedrobust.estimation.budget import most_corrupt
from fedrobust.lab.attacks.worst import worst_batch_error
from fedrobust.lab.rules import BATCH_RULES, OURS_B, make_rule

from ..runner import Row
from ..summaries import grouped, markdown_table, means

_SHAPE_KEYS = ("clients", "samples", "dimension", "epsilon", "alpha")
_SHAPES = (
    (20, 10, 5, 0.1, 0.1),
    (20, 20, 50, 0.0, 0.2),
    (40, 20, 20, 0.2, 0.1),
    (20, 20, 30, 0.3, 0.3),
)
_DATA = ("Gaussian", "mean-shifted", "log-normal")
# Where shifted clients, poison and Byzantine clients combine, pooled CAF is at its best.
_HARDEST = ((60, 20, 120, 0.1, 0.1), "shifted in five dimensions")


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    cells = [(_SHAPES[0], _DATA[0])] if quick else [*product(_SHAPES, _DATA), _HARDEST]
    for (shape, data), rule in product(cells, BATCH_RULES):
        cell = dict(zip(_SHAPE_KEYS, shape, strict=True))
        yield cell | {"data": data, "seed": first_seed, "rule": rule}


def draw(data: str, shape: tuple[int, int, int], rng: np.random.Generator) -> Matrix:
    """Batches whose samples have variance 1 in each coordinate, around their client's mean."""
    if data == "log-normal":
        return np.asarray(rng.lognormal(size=shape) / (np.e * (np.e - 1)) ** 0.5)
    batches = 1 + rng.standard_normal(shape)
    if data == "mean-shifted":
        batches += rng.standard_normal((shape[0], 1, shape[2])) / 2
    if data == _HARDEST[1]:
        batches[:, :, :5] += rng.standard_normal((shape[0], 1, 5))
    return batches


def measure(
    clients: int,
    samples: int,
    dimension: int,
    epsilon: float,
    alpha: float,
    data: str,
    seed: int,
    rule: str,
) -> Row:
    batches = draw(data, (clients, samples, dimension), np.random.default_rng(seed))
    attackers, poisoned = most_corrupt(epsilon, clients), most_corrupt(alpha, samples)
    clean_mean = batches[attackers:].mean(axis=(0, 1))
    aggregate = make_rule(rule, epsilon, alpha)
    worst = partial(worst_batch_error, batches, attackers, poisoned, aggregate, clean_mean)
    error, attack = worst()
    # The other poisons hurt every rule more, and would hide a weakness against this one.
    return {"worst_error": error, "worst_attack": attack, "shift_error": worst(["shift"])[0]}


def _ratios(by_rule: dict[str, list[Row]], column: str) -> dict[tuple[float, ...], float]:
    """For each shape, our error divided by the best baseline's."""
    errors = {rule: means(each, column, *_SHAPE_KEYS) for rule, each in by_rule.items()}
    ours = errors.pop(OURS_B)
    return {shape: ours[shape] / min(each[shape] for each in errors.values()) for shape in ours}


def present(rows: list[Row]) -> str:
    """Our worst error over the best baseline's. In brackets: with a common shift as the poison."""
    by_data = grouped(rows, "data")
    table: dict[tuple[float, ...], dict[str, str]] = {}
    for data, cells in by_data.items():
        by_rule = grouped(cells, "rule")
        shifted = _ratios(by_rule, "shift_error")
        for shape, ratio in _ratios(by_rule, "worst_error").items():
            table.setdefault(shape, {})[data] = f"{ratio:.2f} ({shifted[shape]:.2f})"
    body = (
        [*shape, *(ratios.get(data, "–") for data in by_data)] for shape, ratios in table.items()
    )
    return markdown_table(["N", "n", "d", "ε", "α", *by_data], body)
