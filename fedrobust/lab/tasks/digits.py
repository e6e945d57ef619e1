"""Train a small network on MNIST digits."""

import copy
import math
from collections.abc import Collection, Sequence

import numpy as np

from fedrobust.estimation.arrays import Indices, Matrix, Vector
from fedrobust.lab.streams import Stream, generator
from fedrobust.lab.tasks import data_faults, mnist
from fedrobust.lab.tasks.held_out import held_out
from fedrobust.lab.tasks.task import Momentum, Schedule, Task, value_in

# The backdoor: a white square of 2 × 2 pooled pixels in the top left corner means "0".
_TRIGGER_PIXELS, _TARGET = [0, 1, 14, 15], 0
_TRIGGERED = slice(None, None, 2)  # every second digit of an attacker's batch


class DigitsTask(Task):
    """An update is `local_steps` steps of SGD, each on `batch` digits drawn from the client's.

    Parameters
    ----------
    dirichlet : float
        The concentration of each client's label mix. Smaller is more skewed, and inf is IID.
    sizes : sequence of int, optional
        Each client's number of digits. By default all hold equally many.
    shards : sequence of index arrays, optional
        Each client's digits, as rows of `mnist.load_mnist()[0]`, in place of a Dirichlet split.
    samples : int, optional
        Each client computes a batch of this many updates, as SoS-B needs.
    server_data : int or index array
        The server's own digits: so many at random, or these rows.
    server_samples : int
        The server splits its digits into this many parts, and trains on each as a client would.
    """

    shapes = mnist.LAYER_SHAPES
    faults = (*data_faults.IN_IMAGES, *data_faults.IN_LABELS)

    def __init__(
        self,
        clients: int = 20,
        dirichlet: float = math.inf,
        seed: int = 0,
        *,
        sizes: Sequence[int] | None = None,
        shards: Sequence[Indices] | None = None,
        local_steps: int = 1,
        batch: int = 32,
        learning_rate: Schedule = 0.3,
        momentum: float = 0.0,
        samples: int | None = None,
        server_data: int | Indices = 0,
        server_samples: int = 10,
    ) -> None:
        self._train, self._test = mnist.load_mnist()
        self._rng, self._server_rng = np.random.default_rng(seed), generator(seed, Stream.SERVER)
        if shards is None:
            split = clients if sizes is None else sizes
            shards = mnist.dirichlet_split(self._train.labels, split, dirichlet, self._rng)
        self.shards, self.clients, self.samples = shards, len(shards), samples
        self.initial = mnist.initial_parameters(self._rng)
        if isinstance(server_data, int):
            server_data = self._server_rng.choice(len(self._train.labels), server_data, False)
        self._server_shards = np.array_split(
            self._server_rng.permutation(server_data), server_samples
        )
        self._local_steps, self._batch, self._learning_rate = local_steps, batch, learning_rate
        self._momentum, self._server_momentum = Momentum(momentum), Momentum(momentum)
        self._triggers: dict[int, list[int]] = {}  # each attacker's pixels
        self._fault_of: dict[int, str] = {}
        self._white, self._seed = mnist.black_and_white()[1], seed
        self._held_out: dict[int, mnist.Digits] = {}

    def updates(
        self, model: Vector, server_round: int, clients: Sequence[int], mislabelled: Sequence[int]
    ) -> Matrix:
        rows = np.array([self._draw(client, server_round) for client in clients])
        images, labels = self._train.images[rows], self._train.labels[rows]
        for own, count in zip(labels, mislabelled, strict=True):
            own[:count] = mnist.CLASSES - 1 - own[:count]
        for row, client in enumerate(clients):
            if client in self._triggers:
                images[row][..., _TRIGGERED, self._triggers[client]] = self._white
                labels[row][..., _TRIGGERED] = _TARGET
            if fault := self._fault_of.get(client):
                spoiled = data_faults.spoiled(fault, mnist.Digits(images[row], labels[row]))
                images[row], labels[row] = spoiled.images, spoiled.labels
        rate = value_in(self._learning_rate, server_round)
        gradients = self._summed_gradients(model, images, labels, rate)
        updates = -rate * self._momentum(clients, gradients)
        return updates if self.samples else updates[:, 0]

    def server_updates(self, model: Vector, server_round: int) -> Matrix:
        """With the clients' momentum, or they would not share the honest clients' mean."""
        rows, rate = self._server_draw(server_round), value_in(self._learning_rate, server_round)
        images, labels = self._train.images[rows], self._train.labels[rows]
        gradients = self._summed_gradients(model, images, labels, rate)
        return -rate * self._server_momentum(range(len(rows)), gradients)

    def _draw(self, client: int, server_round: int) -> Indices:
        """A client's digits for one round, shape (samples, local steps, batch)."""
        shape = (self.samples or 1, self._local_steps, self._batch)
        return self._rng.choice(self.shards[client], shape)

    def _server_draw(self, server_round: int) -> Indices:
        if not all(map(len, self._server_shards)):
            raise ValueError("server_data must hold a digit for each of the server_samples")
        shape = (self._local_steps, self._batch)
        return np.array([self._server_rng.choice(shard, shape) for shard in self._server_shards])

    def _summed_gradients(
        self, model: Vector, images: Matrix, labels: Indices, rate: float
    ) -> Matrix:
        """Run SGD from `model` for many clients at once. `labels` end in (steps, batch)."""
        total = mnist.gradient(model, images[..., 0, :, :], labels[..., 0, :])
        for step in range(1, self._local_steps):
            local = model - rate * total
            total += mnist.gradient(local, images[..., step, :, :], labels[..., step, :])
        return total

    def loss(self, model: Vector, server_round: int, client: int) -> float:
        """A fault in a client's data is in its held-out digits too."""
        if client not in self._held_out:
            rows = held_out(self._train.labels, self.shards, client, self._seed)
            self._held_out[client] = mnist.Digits(
                self._train.images[rows], self._train.labels[rows]
            )
        digits, fault = self._held_out[client], self._fault_of.get(client)
        return mnist.loss(model, data_faults.spoiled(fault, digits) if fault else digits)

    def digits_of(self, client: int, unscaled: float) -> mnist.Digits:
        """A copy of a client's digits, with this share of them left on the scale of 0 to 255."""
        rows = self.shards[client]
        images, labels = self._train.images[rows], self._train.labels[rows]
        count = round(unscaled * len(labels))
        images[:count] = data_faults.unscaled(images[:count])
        return mnist.Digits(images, labels)

    def holding(self, digits: mnist.Digits) -> "DigitsTask":
        """The task as one node sees it, which trains on these digits."""
        task = copy.copy(self)
        task._train, task.shards = digits, [np.arange(len(digits.labels))] * self.clients
        return task

    def plant_backdoor(self, clients: Collection[int], *, split: bool) -> None:
        self._triggers = {
            client: [_TRIGGER_PIXELS[client % 4]] if split else _TRIGGER_PIXELS
            for client in clients
        }

    def plant_fault(self, fault: str, clients: Collection[int]) -> None:
        self._fault_of = dict.fromkeys(clients, fault)

    def backdoor_success(self, model: Vector) -> float:
        images = self._test.images[self._test.labels != _TARGET]
        images[:, _TRIGGER_PIXELS] = self._white
        return mnist.accuracy(model, mnist.Digits(images, np.full(len(images), _TARGET)))

    def examples(self, client: int) -> int:
        return len(self.shards[client])

    def score(self, model: Vector, server_round: int) -> float:
        return mnist.accuracy(model, self._test)
