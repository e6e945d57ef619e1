"""Federations whose sites differ in what data they hold, or in how much."""

from collections.abc import Iterable, Sequence

import numpy as np

from fedrobust.estimation.arrays import Indices, Matrix, Vector
from fedrobust.lab.tasks import mnist
from fedrobust.lab.tasks.digits import DigitsTask

_RARE_DIGITS = (8, 9)


def digits_of(classes: Iterable[int], count: int, rng: np.random.Generator) -> Indices:
    """Rows of `count` training digits from these classes."""
    labels = mnist.load_mnist()[0].labels
    return rng.choice(np.flatnonzero(np.isin(labels, list(classes))), count, replace=False)


def with_rare_site(clients: int, seed: int) -> list[Indices]:
    """Shards of 500 digits. The last holds only 8s and 9s, and no other holds any."""
    rng = np.random.default_rng(seed)
    common = [digits_of(range(min(_RARE_DIGITS)), 500, rng) for _ in range(clients - 1)]
    return [*common, digits_of(_RARE_DIGITS, 500, rng)]


class EpochTask(DigitsTask):
    """Each site trains for one pass over its digits."""

    _BATCH = 32
    _LEARNING_RATE = 0.1

    def __init__(self, sizes: Sequence[int], dirichlet: float, seed: int) -> None:
        super().__init__(len(sizes), dirichlet, seed, sizes=sizes)

    def updates(
        self, model: Vector, server_round: int, clients: Sequence[int], mislabelled: Sequence[int]
    ) -> Matrix:
        return np.array([self._one_epoch(model, client) - model for client in clients])

    def _one_epoch(self, model: Vector, client: int) -> Vector:
        rows = self._rng.permutation(self.shards[client])
        for batch in np.split(rows, range(self._BATCH, len(rows), self._BATCH)):
            gradient = mnist.gradient(model, self._train.images[batch], self._train.labels[batch])
            model = model - self._LEARNING_RATE * gradient
        return model
