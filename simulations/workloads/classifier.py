"""A PyTorch classifier that clients train for one local epoch, as a task for the lab."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from fedrobust.estimation.arrays import Indices, Matrix, Vector
from fedrobust.lab.streams import Stream, generator
from fedrobust.lab.tasks.held_out import held_out
from fedrobust.lab.tasks.task import Schedule, Task, value_in
from fedrobust.lab.tasks.vectors import split

_TEST_BATCH = 500


@dataclass(frozen=True)
class Examples:
    inputs: Tensor
    labels: Tensor

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, rows: Indices) -> "Examples":
        """A copy of these rows."""
        index = torch.from_numpy(rows)
        return Examples(self.inputs[index], self.labels[index])


class ClassifierTask(Task):
    """Clients exchange the trainable parameters and BatchNorm's statistics. None keeps any state.

    Parameters
    ----------
    shards : sequence of index arrays
        Each client's rows of `train`.
    samples : int, optional
        Each client splits its examples into this many parts, and trains on each from the global
        model, as SoS-B needs.
    device : str
        Where the network runs. The examples are moved there as they are used.
    """

    batch_size = 32
    learning_rate: Schedule = 0.1
    momentum = 0.0  # of SGD, within one epoch

    def __init__(
        self,
        network: nn.Module,
        train: Examples,
        test: Examples,
        shards: Sequence[Indices],
        seed: int,
        samples: int | None = None,
        device: str = "cpu",
    ) -> None:
        torch.set_num_threads(1)  # Benchmarks run one job on each core.
        self._network, self._device = network.to(device), device
        self._train, self._test, self._seed = train, test, seed
        self.shards, self.clients, self.samples = shards, len(shards), samples
        self._classes = int(train.labels.max()) + 1
        self._trained = {k: p for k, p in network.named_parameters() if p.requires_grad}
        statistics = {k: b for k, b in network.named_buffers() if "running_" in k}
        # These tensors share their memory with the network.
        self._layers = {key: layer.detach() for key, layer in (statistics | self._trained).items()}
        self.shapes = {key: tuple(layer.shape) for key, layer in self._layers.items()}
        self.initial = self._model()
        self._held_out: dict[int, Examples] = {}

    def _model(self) -> Vector:
        return torch.cat([layer.ravel() for layer in self._layers.values()]).cpu().numpy()

    def _load(self, model: Vector) -> None:
        for key, layer in split(model, self.shapes).items():
            # A rival rule may leave a variance negative. It is not to fail for that alone.
            values = np.maximum(layer, 0) if "running_var" in key else layer
            self._layers[key].copy_(torch.tensor(values))

    def _optimiser(self, parameters: Iterable[Tensor], rate: float) -> torch.optim.Optimizer:
        return torch.optim.SGD(parameters, rate, self.momentum, fused=True)

    def _examples_of(self, client: int, rows: Indices) -> Examples:
        """What a client trains on, which a backdoor changes."""
        return self._train[rows]

    def _epoch(self, model: Vector, examples: Examples, rate: float) -> Vector:
        self._load(model)
        self._network.train()
        optimiser = self._optimiser(self._trained.values(), rate)
        batches = max(round(len(examples) / self.batch_size), 1)
        for inputs, labels in zip(
            examples.inputs.to(self._device).tensor_split(batches),
            examples.labels.to(self._device).tensor_split(batches),
            strict=True,
        ):
            optimiser.zero_grad()
            torch.autograd.backward(nn.functional.cross_entropy(self._network(inputs), labels))
            optimiser.step()
        return self._model() - model

    def _local_updates(self, model: Vector, server_round: int, client: int, flipped: int) -> Matrix:
        rng = generator(self._seed, Stream.SAMPLES, client, server_round)
        parts = np.array_split(rng.permutation(self.shards[client]), self.samples or 1)
        batch = [self._examples_of(client, rows) for rows in parts]
        batch[:flipped] = [
            Examples(e.inputs, self._classes - 1 - e.labels) for e in batch[:flipped]
        ]
        rate = value_in(self.learning_rate, server_round)
        return np.array([self._epoch(model, examples, rate) for examples in batch])

    def updates(
        self, model: Vector, server_round: int, clients: Sequence[int], mislabelled: Sequence[int]
    ) -> Matrix:
        each = zip(clients, mislabelled, strict=True)
        batches = np.array([self._local_updates(model, server_round, *one) for one in each])
        return batches if self.samples else batches[:, 0]

    def examples(self, client: int) -> int:
        return len(self.shards[client])

    def _outputs(self, model: Vector, examples: Examples) -> Tensor:
        self._load(model)
        self._network.eval()
        with torch.no_grad():
            parts = torch.split(examples.inputs, _TEST_BATCH)
            return torch.cat([self._network(part.to(self._device)) for part in parts]).cpu()

    def _hold_out(self, client: int) -> Examples:
        return self._train[held_out(self._train.labels.numpy(), self.shards, client, self._seed)]

    def loss(self, model: Vector, server_round: int, client: int) -> float:
        if client not in self._held_out:
            self._held_out[client] = self._hold_out(client)
        examples = self._held_out[client]
        return float(nn.functional.cross_entropy(self._outputs(model, examples), examples.labels))

    def hits(self, model: Vector, examples: Examples) -> Vector:
        """For each example, 1 if the model gets it right and else 0."""
        outputs = self._outputs(model, examples)
        return np.asarray((outputs.argmax(dim=1) == examples.labels).numpy(), dtype=float)

    def accuracy(self, model: Vector) -> float:
        return float(self.hits(model, self._test).mean())

    def score(self, model: Vector, server_round: int) -> float | None:
        return self.accuracy(model) if server_round else None
