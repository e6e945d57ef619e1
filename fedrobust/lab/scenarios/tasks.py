"""The tasks that a scenario can name.

Their random draws depend only on the seed, the client and the round, so that nodes in separate
processes compute what one process would.
"""

from collections.abc import Sequence
from importlib.util import find_spec

import numpy as np

from fedrobust.estimation.arrays import Indices, Matrix, Vector
from fedrobust.lab.scenarios.scenario import Scenario, ScenarioError
from fedrobust.lab.streams import Stream, generator
from fedrobust.lab.tasks import mnist
from fedrobust.lab.tasks.digits import DigitsTask
from fedrobust.lab.tasks.task import Momentum, Task


class _Digits(DigitsTask):
    """Shifted clients hold skewed labels. The others, and the server, hold IID digits."""

    def __init__(self, scenario: Scenario) -> None:
        if find_spec("mlxtend") is None:
            raise ScenarioError(
                "the mnist task needs the sim extra. In a checkout of fedrobust, run: "
                "pip install '.[sim]'"
            )
        rng, labels = generator(scenario.seed, Stream.SETUP), mnist.load_mnist()[0].labels
        initial = mnist.initial_parameters(rng)
        even, skewed = (
            mnist.dirichlet_split(labels, scenario.clients + 1, concentration, rng)
            for concentration in (np.inf, scenario.dirichlet)
        )
        shards = [(skewed if scenario.is_shifted(c) else even)[c] for c in range(scenario.clients)]
        super().__init__(
            seed=scenario.seed, shards=shards, local_steps=scenario.local_steps, batch=8, samples=10
        )
        self.initial, self._scenario, self._server_shard = initial, scenario, even[-1]
        self._momentum = Momentum(scenario.momentum, debias=True)
        self._server_momentum = Momentum(scenario.momentum, debias=True)

    def _draw(self, client: int, server_round: int) -> Indices:
        return self._rows(self.shards[client], client, server_round, self.samples or 1)

    def _server_draw(self, server_round: int) -> Indices:
        return self._rows(self._server_shard, self.clients, server_round, self._scenario.trusted)

    def _rows(self, shard: Indices, owner: int, server_round: int, count: int) -> Indices:
        rng = generator(self._scenario.seed, Stream.SAMPLES, owner, server_round)
        return rng.choice(shard, (count, self._local_steps, self._batch))


class _Mean(Task):
    """The paper's problem, afresh in each round: find the mean of a unit Gaussian."""

    DIMENSION = 16
    SHIFT = 0.1**0.5  # how far a shifted client's mean is off: the paper's √α, at the default α
    metric = "error"
    samples: int = 20

    def __init__(self, scenario: Scenario) -> None:
        self._scenario, self.clients = scenario, scenario.clients
        self.shapes = {"mean": (self.DIMENSION,)}
        self.initial = np.zeros(self.DIMENSION, np.float32)
        is_shifted = np.array([*map(scenario.is_shifted, range(self.clients)), False])
        size = (len(is_shifted), self.DIMENSION)  # the last row is the server's
        shifts = generator(scenario.seed, Stream.SETUP).standard_normal(size)
        shifts *= self.SHIFT / np.linalg.norm(shifts, axis=1, keepdims=True)
        self._shifts = shifts * is_shifted[:, None]

    def _target(self, server_round: int) -> Vector:
        rng = generator(self._scenario.seed, Stream.TARGET, server_round)
        return rng.standard_normal(self.DIMENSION)

    def _points(
        self, owner: int, server_round: int, count: int, stream: Stream = Stream.SAMPLES
    ) -> Matrix:
        rng = generator(self._scenario.seed, stream, owner, server_round)
        centre = self._target(server_round) + self._shifts[owner]
        return rng.normal(centre, 1, (count, self.DIMENSION))

    def updates(
        self, model: Vector, server_round: int, clients: Sequence[int], mislabelled: Sequence[int]
    ) -> Matrix:
        batches = np.array([self._points(client, server_round, self.samples) for client in clients])
        for batch, count in zip(batches, mislabelled, strict=True):
            batch[:count] *= -1  # there are no labels to flip
        return batches - model

    def loss(self, model: Vector, server_round: int, client: int) -> float:
        points = self._points(client, server_round, self.samples, Stream.HELD_OUT)
        return float(((points - model) ** 2).mean())

    def server_updates(self, model: Vector, server_round: int) -> Matrix:
        return self._points(self.clients, server_round, self._scenario.trusted) - model

    def score(self, model: Vector, server_round: int) -> float | None:
        return float(np.linalg.norm(model - self._target(server_round))) if server_round else None

    def outcome(self, scores: list[float]) -> float:
        return float(np.mean(scores))


def make_task(scenario: Scenario) -> Task:
    if scenario.attack == "lora-product":
        raise ScenarioError(
            f"task {scenario.task} has no LoRA layers: use attack lora-product on your own model, "
            "through fedrobust.lab.compare or attack_mod"
        )
    return _Digits(scenario) if scenario.task == "mnist" else _Mean(scenario)
