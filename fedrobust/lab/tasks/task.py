"""The two tasks. In both, a sample is a model, and the mean of good samples is the next one."""

from abc import ABC, abstractmethod
from enum import IntEnum
from functools import lru_cache
from importlib.util import find_spec

import numpy as np
from flwr.app import ArrayRecord

from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.estimation.budget import most_corrupt
from fedrobust.flower.screening.npy import to_record, view_model
from fedrobust.lab.scenario import Scenario, ScenarioError
from fedrobust.lab.tasks import mnist
from fedrobust.lab.tasks.vectors import Shapes, flatten, split


class Stream(IntEnum):
    """Separate random streams, so that every aggregator meets the same data."""

    SETUP, SAMPLES, TARGET, ATTACK, POISON, NODE_IDS = range(6)


def generator(scenario: Scenario, stream: Stream, *keys: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(scenario.seed, spawn_key=(stream, *keys)))


class Task(ABC):
    """Data for clients 0 to N − 1. The server's own clean data go by the number N."""

    shapes: Shapes
    metric: str
    batch_size: int
    momentum: float
    initial: Vector

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        owners = range(scenario.clients)
        self._shifted = [*map(scenario.is_shifted, owners), False]
        self.bad_samples = most_corrupt(scenario.bad_samples, self.batch_size)

    @abstractmethod
    def updates(
        self, model: Vector, owner: int, server_round: int, count: int, flipped: int
    ) -> Matrix:
        """Samples minus the model, shape (count, d). The first `flipped` are mislabelled."""

    @abstractmethod
    def score(self, model: Vector, server_round: int) -> float | None:
        """The value of `metric` after a round."""

    @abstractmethod
    def outcome(self, scores: list[float]) -> float:
        """One number for a whole run."""

    def to_record(self, flat: Matrix) -> ArrayRecord:
        return to_record(split(flat.astype(np.float32), self.shapes))

    def from_record(self, record: ArrayRecord) -> Matrix:
        return flatten(view_model(record), self.shapes)


class DigitsTask(Task):
    """Train a small network. A sample is the model after one step on a micro-batch."""

    shapes = mnist.LAYER_SHAPES
    metric = "accuracy"
    batch_size = 10
    MICRO_BATCH = 8
    LEARNING_RATE = 0.3

    def __init__(self, scenario: Scenario) -> None:
        if find_spec("mlxtend") is None:
            raise ScenarioError(
                "the mnist task needs the sim extra. In a checkout of fedrobust, run: "
                "pip install '.[sim]'"
            )
        super().__init__(scenario)
        self.momentum = scenario.momentum
        self._train, self._test = mnist.load_mnist()
        rng = generator(scenario, Stream.SETUP)
        self.initial = mnist.initial_parameters(rng)
        even, skewed = (
            mnist.dirichlet_split(self._train.labels, len(self._shifted), concentration, rng)
            for concentration in (np.inf, scenario.dirichlet)
        )
        self._shards = [(skewed if shift else even)[i] for i, shift in enumerate(self._shifted)]

    def updates(
        self, model: Vector, owner: int, server_round: int, count: int, flipped: int
    ) -> Matrix:
        rng = generator(self.scenario, Stream.SAMPLES, owner, server_round)
        rows = rng.choice(self._shards[owner], (count, self.MICRO_BATCH))
        labels = self._train.labels[rows]
        labels[:flipped] = mnist.CLASSES - 1 - labels[:flipped]
        return -self.LEARNING_RATE * mnist.gradient(model, self._train.images[rows], labels)

    def score(self, model: Vector, server_round: int) -> float:
        return mnist.accuracy(model, self._test)

    def outcome(self, scores: list[float]) -> float:
        return scores[-1]


class MeanTask(Task):
    """The paper's problem, afresh in each round: find the mean of a unit Gaussian."""

    DIMENSION = 16
    SHIFT = 0.1**0.5  # the paper's √α, at the default α
    metric = "error"
    batch_size = 20
    momentum = 0.0  # earlier rounds say nothing of this one

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario)
        self.shapes = {"mean": (self.DIMENSION,)}
        self.initial = np.zeros(self.DIMENSION, np.float32)
        size = (len(self._shifted), self.DIMENSION)
        shifts = generator(scenario, Stream.SETUP).standard_normal(size)
        shifts *= self.SHIFT / np.linalg.norm(shifts, axis=1, keepdims=True)
        self._shifts = shifts * np.array(self._shifted)[:, None]

    def _target(self, server_round: int) -> Vector:
        return generator(self.scenario, Stream.TARGET, server_round).standard_normal(self.DIMENSION)

    def updates(
        self, model: Vector, owner: int, server_round: int, count: int, flipped: int
    ) -> Matrix:
        rng = generator(self.scenario, Stream.SAMPLES, owner, server_round)
        points = rng.normal(
            self._target(server_round) + self._shifts[owner], 1, (count, len(model))
        )
        points[:flipped] *= -1  # there are no labels to flip
        return points - model

    def score(self, model: Vector, server_round: int) -> float | None:
        return float(np.linalg.norm(model - self._target(server_round))) if server_round else None

    def outcome(self, scores: list[float]) -> float:
        return float(np.mean(scores))


@lru_cache(maxsize=1)  # a ClientApp asks again with every message
def make_task(scenario: Scenario) -> Task:
    return DigitsTask(scenario) if scenario.task == "mnist" else MeanTask(scenario)
