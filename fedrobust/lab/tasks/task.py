"""A task is the honest side of a run: the clients' data, their training, and a score."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from functools import cache
from typing import TypeAlias

import numpy as np
from flwr.app import Array, ArrayRecord

from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.lab.tasks.vectors import Shapes, flatten, split
from fedrobust.screening.npy import view_model

Schedule: TypeAlias = float | Callable[[int], float]  # a constant, or a value for each round

# Faults inside a client's training: a column in other units, no standardisation, a wrong rate.
UNITS, UNSCALED, LEARNING_RATE = "units", "unscaled", "learning-rate"
RATE_FACTOR = 10.0


def value_in(schedule: Schedule, server_round: int) -> float:
    return schedule(server_round) if callable(schedule) else schedule


@cache  # Writing the headers anew for each reply took a tenth of a run.
def _npy_header(shape: tuple[int, ...]) -> bytes:
    zeros = np.zeros(shape, np.float32)
    return Array(zeros).data.removesuffix(zeros.tobytes())


class Task(ABC):
    """Clients are numbered from 0, rounds from 1, and a model is one flat vector of length d.

    A task may keep state, such as momentum, so each run needs its own.
    """

    clients: int
    shapes: Shapes
    initial: Vector
    metric = "accuracy"
    samples: int | None = None  # n, if each client computes a batch of n updates and not just one
    faults: tuple[str, ...] = ()  # those that `plant_fault` takes

    @abstractmethod
    def updates(
        self, model: Vector, server_round: int, clients: Sequence[int], mislabelled: Sequence[int]
    ) -> Matrix:
        """What these k clients would add to the model: shape (k, d), or (k, n, d) for batches.

        Client `clients[i]` computes the first `mislabelled[i]` of its updates on flipped labels.
        """

    @abstractmethod
    def score(self, model: Vector, server_round: int) -> float | None:
        """The value of `metric` after a round."""

    def loss(self, model: Vector, server_round: int, client: int) -> float:
        """A client's loss on held-out data of its own, if the task `has_losses`."""
        raise ValueError(f"in {type(self).__name__} the clients cannot evaluate a model")

    @property
    def has_losses(self) -> bool:
        return type(self).loss is not Task.loss

    def server_updates(self, model: Vector, server_round: int) -> Matrix:
        """Updates on the server's own clean data, shape (m, d)."""
        raise ValueError(f"in {type(self).__name__} the server holds no data")

    def plant_backdoor(self, clients: Collection[int], *, split: bool) -> None:
        """From now on these clients, and no others, teach the model a backdoor.

        If it is `split`, each of them shows the model only a quarter of the trigger.
        """
        raise ValueError(f"{type(self).__name__} has no backdoor")

    def plant_fault(self, fault: str, clients: Collection[int]) -> None:
        """From now on these clients, and no others, train with this fault."""
        raise ValueError(f"{type(self).__name__} has no fault {fault}")

    def backdoor_success(self, model: Vector) -> float:
        """The share of test examples that the trigger turns into the attackers' class."""
        raise ValueError(f"{type(self).__name__} has no backdoor")

    def examples(self, client: int) -> int:
        """The number of examples that a client reports to the server."""
        return self.samples or 1

    def metrics(self, client: int) -> dict[str, float]:
        """What else a client reports of its latest training."""
        return {}

    def outcome(self, scores: list[float]) -> float:
        """One number for a whole run."""
        return scores[-1]

    def to_record(self, flat: Matrix) -> ArrayRecord:
        record = ArrayRecord()
        for key, layer in split(flat.astype(np.float32), self.shapes).items():
            data = _npy_header(layer.shape) + layer.tobytes()
            record[key] = Array("float32", layer.shape, "numpy.ndarray", data)
        return record

    def from_record(self, record: ArrayRecord) -> Matrix:
        return flatten(view_model(record), self.shapes)


class Momentum:
    """Each client's running average of what it computed in the rounds that it took part in.

    The average starts at zero, which makes the first steps short. With `debias` they have their
    full length, as under `momentum_mod`.
    """

    def __init__(self, beta: float, *, debias: bool = False) -> None:
        self._beta, self._debias = beta, debias
        self._averages: dict[int, Matrix] = {}
        self._rounds: dict[int, int] = {}

    def __call__(self, clients: Sequence[int], fresh: Matrix) -> Matrix:
        if not self._beta:
            return fresh
        for client, values in zip(clients, fresh, strict=True):
            rounds = self._rounds[client] = self._rounds.get(client, 0) + 1
            gain = (1 - self._beta) / (1 - self._beta**rounds if self._debias else 1)
            if rounds == 1:
                self._averages[client] = np.zeros_like(values)
            self._averages[client] += gain * (values - self._averages[client])
        return np.array([self._averages[client] for client in clients])
