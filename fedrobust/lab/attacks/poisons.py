"""Attacks inside honest batches: some samples of each are replaced after inspection."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fedrobust.estimation.arrays import Matrix, Vector

# Changes `count` samples of every batch in place: edit(batches, count, rng, strength).
Edit = Callable[[Matrix, int, np.random.Generator, float], None]


def _direction(batches: Matrix, rng: np.random.Generator) -> Vector:
    """Against the pooled mean, which undoes training; at random where there is no mean."""
    direction = -batches.mean(axis=(0, 1))
    if not direction.any():
        direction = rng.standard_normal(direction.shape)
    return np.asarray(direction / np.linalg.norm(direction))


def _within_spread(batches: Matrix) -> float:
    """The samples' largest standard deviation, in any direction, around their own batch's mean."""
    deviations = (batches - batches.mean(axis=1, keepdims=True)).reshape(-1, batches.shape[2])
    narrow = deviations if len(deviations) < deviations.shape[1] else deviations.T
    return float((max(np.linalg.eigvalsh(narrow @ narrow.T)[-1], 0) / len(deviations)) ** 0.5)


def _gross(batches: Matrix, count: int, rng: np.random.Generator, strength: float) -> None:
    far = strength * _within_spread(batches) * _direction(batches, rng)
    batches[:, :count] = batches.mean(axis=(0, 1)) + far


def _shift(batches: Matrix, count: int, rng: np.random.Generator, strength: float) -> None:
    # At this distance the bad samples add as much variance as a batch already has.
    hiding_distance = _within_spread(batches) * (batches.shape[1] / count) ** 0.5
    batches[:, :count] += strength * hiding_distance * _direction(batches, rng)


def _erase(batches: Matrix, count: int, rng: np.random.Generator, strength: float) -> None:
    """Move the samples that point furthest along the pooled mean to the mean of the others."""
    along = batches @ _direction(batches, rng)
    for batch, order in zip(batches, np.argsort(along, axis=1), strict=True):
        informative = order[:count]
        batch[informative] += strength * (batch[order[count:]].mean(axis=0) - batch[informative])


def _scale(batches: Matrix, count: int, rng: np.random.Generator, strength: float) -> None:
    batches[:, :count] *= strength


@dataclass(frozen=True)
class Poison:
    """`omniscient` poisons need every honest batch, so they cannot run in a deployment."""

    summary: str
    omniscient: bool
    strength: float
    edit: Edit


POISONS = {
    "gross": Poison("gross outliers, all at one far point", True, 100.0, _gross),
    "shift": Poison("a common shift, too small to see in one batch", True, 1.0, _shift),
    "erase": Poison("the most informative samples erased", True, 1.0, _erase),
    "label-flip": Poison("flipped labels", False, 1.0, _scale),
}


def poison(
    name: str,
    batches: Matrix,
    count: int,
    rng: np.random.Generator,
    strength: float | None = None,
) -> Matrix:
    """A copy of `batches`, shape (N, n, d), with `count` samples of each replaced.

    For "label-flip" the caller computes each batch's first `count` samples on flipped labels.
    """
    if name not in POISONS:
        raise ValueError(f"unknown poison {name!r}; choose from {', '.join(POISONS)}")
    poisoned = batches.copy()
    if count:
        chosen = POISONS[name]
        chosen.edit(poisoned, count, rng, chosen.strength if strength is None else strength)
    return poisoned
