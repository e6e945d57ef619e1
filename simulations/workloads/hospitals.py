"""Heart disease at four hospitals (Janosi, Steinbrunn, Pfisterer and Detrano), in NumPy alone."""

from collections.abc import Collection, Sequence

import numpy as np
from scipy.special import expit

from fedrobust.estimation.arrays import Indices, Matrix, Vector
from fedrobust.lab.streams import Stream, generator
from fedrobust.lab.tasks.task import LEARNING_RATE, RATE_FACTOR, UNITS, UNSCALED, Task
from fedrobust.lab.tasks.vectors import flatten, split
from simulations.hospitals.heart_disease.data import COLUMNS, SITES, ZERO_IF_MISSING, load

__all__ = ["COLUMNS", "SITES", "HospitalTask", "load"]

_TEST_SHARE = 0.3


def _cross_entropy(logits: Vector, labels: Indices) -> float:
    return float(np.mean(np.logaddexp(0, logits) - labels * logits))


class HospitalTask(Task):
    """Each hospital trains on 70% of its patients, and the model is scored on all the others.

    The sites have agreed on each column's mean and deviation, and fill a gap with that mean.

    Parameters
    ----------
    hidden : int
        The width of a hidden layer. Without one, the model is a logistic regression.
    frozen : bool
        The hidden layer is sent back and forth, but not trained.
    other_units : (str, float)
        The column and its factor at a site with the fault "units". By default, age in months.
    """

    clients = len(SITES)
    faults = (UNITS, UNSCALED, LEARNING_RATE)

    def __init__(
        self,
        seed: int = 0,
        *,
        hidden: int = 0,
        frozen: bool = False,
        epochs: int = 1,
        batch: int = 16,
        learning_rate: float = 0.05,
        other_units: tuple[str, float] = ("age", 12.0),
    ) -> None:
        table, rng = load(), generator(seed, Stream.SETUP)
        self._seed, self._frozen, self._other_units = seed, frozen, other_units
        self._epochs, self._batch, self._learning_rate = epochs, batch, learning_rate
        self._labels, self._tests, self.shards = table.labels, [], []
        for site in range(self.clients):
            patients = rng.permutation(np.flatnonzero(table.sites == site))
            tested = round(_TEST_SHARE * len(patients))
            self._tests.append(patients[:tested])
            self.shards.append(patients[tested:])
        self._rows = table.rows.copy()
        typed = self._rows[:, ZERO_IF_MISSING]
        self._rows[:, ZERO_IF_MISSING] = np.where(typed == 0, np.nan, typed)
        trained_on = self._rows[np.concatenate(self.shards)]
        self._mean, self._std = np.nanmean(trained_on, axis=0), np.nanstd(trained_on, axis=0)

        layers = {}
        widths = {"hidden": (hidden, len(COLUMNS))} if hidden else {}
        for name, shape in (widths | {"fc": (1, hidden or len(COLUMNS))}).items():
            bound = shape[1] ** -0.5  # as in PyTorch
            layers[f"{name}.weight"] = rng.uniform(-bound, bound, shape)
            layers[f"{name}.bias"] = rng.uniform(-bound, bound, shape[:1])
        self.shapes = {key: layer.shape for key, layer in layers.items()}
        self.initial = flatten(layers, self.shapes).astype(np.float32)
        self._fault_of: dict[int, str] = {}
        self._losses: dict[int, float] = {}

    def plant_fault(self, fault: str, clients: Collection[int]) -> None:
        self._fault_of = dict.fromkeys(clients, fault)

    def _inputs(self, patients: Indices, fault: str | None = None) -> Matrix:
        rows = self._rows[patients]
        if fault == UNITS:
            rows[:, COLUMNS.index(self._other_units[0])] *= self._other_units[1]
        rows = np.where(np.isnan(rows), self._mean, rows)
        return rows if fault == UNSCALED else (rows - self._mean) / self._std

    def _forward(self, layers: dict[str, Matrix], inputs: Matrix) -> tuple[Matrix, Vector]:
        """What the output layer receives, and the logits."""
        if "hidden.weight" in layers:
            inputs = np.maximum(inputs @ layers["hidden.weight"].T + layers["hidden.bias"], 0)
        return inputs, inputs @ layers["fc.weight"][0] + layers["fc.bias"]

    def _descend(
        self, layers: dict[str, Matrix], inputs: Matrix, labels: Indices, rate: float
    ) -> float:
        """One step of SGD, in place. Returns the batch's cross-entropy before it."""
        features, logits = self._forward(layers, inputs)
        push = rate * (expit(logits) - labels) / len(labels)
        if "hidden.weight" in layers and not self._frozen:
            hidden_push = np.outer(push, layers["fc.weight"]) * (features > 0)
            layers["hidden.weight"] -= hidden_push.T @ inputs
            layers["hidden.bias"] -= hidden_push.sum(axis=0)
        layers["fc.weight"] -= push @ features
        layers["fc.bias"] -= push.sum()
        return _cross_entropy(logits, labels)

    def _train(self, model: Vector, server_round: int, site: int, inverted: int) -> Vector:
        fault, patients = self._fault_of.get(site), self.shards[site]
        inputs, labels = self._inputs(patients, fault), self._labels[patients] ^ bool(inverted)
        rate = self._learning_rate * (RATE_FACTOR if fault == LEARNING_RATE else 1)
        rng, trained = generator(self._seed, Stream.SAMPLES, site, server_round), model.copy()
        layers, batches = split(trained, self.shapes), max(round(len(labels) / self._batch), 1)
        losses = [
            self._descend(layers, inputs[rows], labels[rows], rate)
            for _ in range(self._epochs)
            for rows in np.array_split(rng.permutation(len(labels)), batches)
        ]
        self._losses[site] = float(np.mean(losses))
        return trained - model

    def updates(
        self, model: Vector, server_round: int, clients: Sequence[int], mislabelled: Sequence[int]
    ) -> Matrix:
        each = zip(clients, mislabelled, strict=True)
        return np.array([self._train(model, server_round, *one) for one in each])

    def examples(self, client: int) -> int:
        return len(self.shards[client])

    def metrics(self, client: int) -> dict[str, float]:
        return {"loss": self._losses[client]}

    def loss(self, model: Vector, server_round: int, client: int) -> float:
        patients = self._tests[client]
        inputs = self._inputs(patients, self._fault_of.get(client))
        _, logits = self._forward(split(model, self.shapes), inputs)
        return _cross_entropy(logits, self._labels[patients])

    def accuracy(self, model: Vector, sites: Collection[int] = range(len(SITES))) -> float:
        """On these sites' test patients together."""
        patients = np.concatenate([self._tests[site] for site in sites])
        _, logits = self._forward(split(model, self.shapes), self._inputs(patients))
        return float(np.mean((logits > 0) == self._labels[patients]))

    def score(self, model: Vector, server_round: int) -> float:
        return self.accuracy(model)
