"""Honest updates for the one-round benchmarks."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.lab.tasks import mnist

Population = Callable[[int, np.random.Generator], Matrix]

# The number of parameters in the network's last layer, which end each gradient.
OUTPUT_LAYER = sum(math.prod(shape) for shape in list(mnist.LAYER_SHAPES.values())[-2:])


@cache
def _warm_model() -> Vector:
    """The network after 30 steps: gradients that are neither untrained nor converged."""
    train, _ = mnist.load_mnist()
    rng = np.random.default_rng(0)
    parameters = mnist.initial_parameters(rng)
    for rows in rng.integers(len(train.labels), size=(30, 128)):
        parameters -= 0.1 * mnist.gradient(parameters, train.images[rows], train.labels[rows])
    return parameters


def gradient_batches(
    concentration: float, clients: int, size: int, micro_batch: int, rng: np.random.Generator
) -> Matrix:
    """Real MNIST gradients, shape (clients, size, d), each on `micro_batch` digits."""
    train, _ = mnist.load_mnist()
    shards = mnist.dirichlet_split(train.labels, clients, concentration, rng)
    rows = np.array([rng.choice(shard, (size, micro_batch)) for shard in shards])
    return mnist.gradient(_warm_model(), train.images[rows], train.labels[rows])


def sample_batches(
    data: str, clients: int, size: int, trusted: int, rng: np.random.Generator
) -> tuple[Matrix, Matrix, Vector]:
    """Batches (clients, size, d), `trusted` more clients' means, and the population's mean."""
    shape = (clients + trusted, size, 20)
    batches: Matrix
    truth: Vector
    if data == "Gaussian":
        batches, truth = 1 + rng.standard_normal(shape), np.ones(shape[2])
    elif data == "log-normal":
        batches, truth = rng.lognormal(size=shape), np.full(shape[2], math.exp(0.5))
    else:
        train, _ = mnist.load_mnist()
        concentration = float(data.rpartition(" ")[2])
        batches = gradient_batches(concentration, shape[0], size, max(32 // size, 4), rng)
        truth = mnist.gradient(_warm_model(), train.images, train.labels)
        if size > 1:  # The output layer alone, which keeps a search over attacks affordable.
            batches, truth = batches[..., -OUTPUT_LAYER:], truth[-OUTPUT_LAYER:]
    return batches[:clients], batches[clients:].mean(axis=1), truth


def _gradients(concentration: float, clients: int, rng: np.random.Generator) -> Matrix:
    return gradient_batches(concentration, clients, 1, 32, rng)[:, 0]


def _gaussian_wide(clients: int, rng: np.random.Generator) -> Matrix:
    return 0.3 + rng.standard_normal((clients, max(1000, 10 * clients)))


def _gaussian_tall(clients: int, rng: np.random.Generator) -> Matrix:
    return 0.3 + rng.standard_normal((clients, max(2, clients // 10)))


def _student(clients: int, rng: np.random.Generator) -> Matrix:
    return 0.3 + rng.standard_normal((clients, 50)) / np.sqrt(rng.chisquare(3, (clients, 1)) / 3)


def _log_normal(clients: int, rng: np.random.Generator) -> Matrix:
    return rng.lognormal(size=(clients, 20))


POPULATIONS: dict[str, Population] = {
    "Gaussian, d ≫ N": _gaussian_wide,
    "Gaussian, d ≪ N": _gaussian_tall,
    "Student-t(3)": _student,
    "log-normal": _log_normal,
    "MNIST, IID": partial(_gradients, math.inf),
    "MNIST, Dirichlet 1": partial(_gradients, 1.0),
    "MNIST, Dirichlet 0.1": partial(_gradients, 0.1),
}
