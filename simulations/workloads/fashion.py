"""Fashion-MNIST (Xiao, Rasul and Vollgraf), at sites of unequal size."""

import gzip
from collections.abc import Collection, Sequence
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from fedrobust.estimation.arrays import Indices, Vector
from fedrobust.lab.streams import Stream, generator
from fedrobust.lab.tasks.mnist import dirichlet_split
from fedrobust.lab.tasks.task import Schedule

from .classifier import ClassifierTask, Examples
from .networks import NETWORKS

LOCAL_COPY = Path("/usr/share/datasets/fashion-mnist")  # Debian's dataset-fashion-mnist
_ON_THE_HUB = "zalando-datasets/fashion_mnist"
_SIZE_SPREAD = 0.5  # of the sites' log sizes: the largest of 100 holds some 12 times the smallest

# The backdoor: a white square of 4 × 4 pixels in the top left corner means "T-shirt".
_QUARTERS = [(slice(y, y + 2), slice(x, x + 2)) for y in (0, 2) for x in (0, 2)]
_TARGET = 0


def _read_idx(name: str, header_bytes: int) -> Indices:
    data = gzip.decompress((LOCAL_COPY / f"{name}-ubyte.gz").read_bytes())
    return np.frombuffer(data, np.uint8, offset=header_bytes)


@cache
def load(split: str) -> Examples:
    """The 60,000 "train" or 10,000 "test" images, with pixels from 0 to 1."""
    if LOCAL_COPY.is_dir():
        prefix = {"train": "train", "test": "t10k"}[split]
        images = _read_idx(f"{prefix}-images-idx3", 16)
        labels = _read_idx(f"{prefix}-labels-idx1", 8)
    else:
        from flwr_datasets import FederatedDataset

        table = FederatedDataset(dataset=_ON_THE_HUB, partitioners={"train": 1}, shuffle=False)
        columns = table.load_split(split).with_format("numpy")[:]
        images, labels = columns["image"], columns["label"]
    return Examples(torch.tensor(images).reshape(-1, 1, 28, 28) / 255, torch.tensor(labels).long())


def _stamp(images: Tensor, quarters: list[tuple[slice, slice]]) -> None:
    for rows, columns in quarters:
        images[..., rows, columns] = 1


class FashionTask(ClassifierTask):
    """Sites have Dirichlet label mixes.

    `sites` are their sizes, or else their number: then the sizes are log-normal, and add up to
    `examples`. `network` is a name in `NETWORKS`.
    """

    batch_size = 64
    learning_rate: Schedule = 0.15

    def __init__(
        self,
        sites: int | Sequence[int],
        dirichlet: float,
        seed: int,
        samples: int | None = None,
        examples: int = 60_000,
        network: str = "cnn",
        device: str = "cpu",
    ) -> None:
        rng, train = generator(seed, Stream.SETUP), load("train")
        if isinstance(sites, int):
            sizes = rng.lognormal(0, _SIZE_SPREAD, sites)
            sites = [round(size) for size in examples * sizes / sizes.sum()]
        shards = dirichlet_split(train.labels.numpy(), sites, dirichlet, rng)
        torch.manual_seed(seed)
        super().__init__(NETWORKS[network](), train, load("test"), shards, seed, samples, device)
        self._triggers: dict[int, list[tuple[slice, slice]]] = {}

    def plant_backdoor(self, clients: Collection[int], *, split: bool) -> None:
        self._triggers = {c: [_QUARTERS[c % 4]] if split else _QUARTERS for c in clients}

    def _examples_of(self, client: int, rows: Indices) -> Examples:
        examples = self._train[rows]
        if client in self._triggers:  # in every second image
            _stamp(examples.inputs[::2], self._triggers[client])
            examples.labels[::2] = _TARGET
        return examples

    def backdoor_success(self, model: Vector) -> float:
        images = self._test.inputs[self._test.labels != _TARGET]
        _stamp(images, _QUARTERS)
        return float(self.hits(model, Examples(images, torch.full((len(images),), _TARGET))).mean())
