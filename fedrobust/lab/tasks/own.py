"""A task made of the user's own model, training and evaluation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.lab.streams import Stream, generator
from fedrobust.lab.tasks.task import Momentum, Task
from fedrobust.lab.tasks.vectors import flatten, split
from fedrobust.screening.npy import Model
from fedrobust.screening.samples import stack


@dataclass(frozen=True)
class Workload:
    """The arguments of the same names of `compare`."""

    model: Mapping[str, Any]
    train: Callable[[Model, int, np.random.Generator], Mapping[str, Any]]
    evaluate: Callable[[Model], float]


class OwnTask(Task):
    """Float layers are trained, in float32. Others, such as counters, keep their first value."""

    metric = "score"

    def __init__(self, workload: Workload, clients: int, momentum: float, seed: int) -> None:
        self._workload, self.clients, self._seed = workload, clients, seed
        self._first = _as_arrays(workload.model, "model must be")
        self.shapes = {key: a.shape for key, a in self._first.items() if a.dtype.kind == "f"}
        if not self.shapes:
            raise ValueError("model has no float layer to train")
        self.initial = flatten(self._first, self.shapes).astype(np.float32)
        self._momentum = Momentum(momentum, debias=True)

    def _layers(self, model: Vector) -> Model:
        """Copies in the user's own types, which the user's functions may change."""
        layers = self._first | split(model, self.shapes)
        return {key: layer.astype(self._first[key].dtype) for key, layer in layers.items()}

    def _train(self, model: Vector, server_round: int, client: int) -> Vector:
        rng = generator(self._seed, Stream.SAMPLES, client, server_round)
        returned = self._workload.train(self._layers(model), client, rng)
        trained = _as_arrays(returned, "train must return")
        for key, shape in self.shapes.items():
            if key not in trained or trained[key].shape != shape:
                raise ValueError(f"train must return a layer {key!r} of shape {shape}")
        return np.asarray(flatten(trained, self.shapes).astype(np.float32) - model)

    def updates(
        self, model: Vector, server_round: int, clients: Sequence[int], mislabelled: Sequence[int]
    ) -> Matrix:
        fresh = np.array([self._train(model, server_round, client) for client in clients])
        return self._momentum(clients, fresh)

    def score(self, model: Vector, server_round: int) -> float:
        return float(self._workload.evaluate(self._layers(model)))


def _as_arrays(model: object, demand: str) -> Model:
    if not (isinstance(model, Mapping) and model):
        raise ValueError(f"{demand} a dict of arrays by name, not {type(model).__name__}")
    return {key: batch[0, ...] for key, batch in stack([model]).items()}
