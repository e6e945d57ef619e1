"""The network, and scikit-learn's 8 × 8 digits (Alpaydin and Kaynak) split over the clients."""

from functools import cache
from typing import TypeAlias

import torch
from datasets import Dataset
from flwr_datasets.partitioner import DirichletPartitioner
from sklearn.datasets import load_digits
from torch import Tensor, nn

Examples: TypeAlias = tuple[Tensor, Tensor]


def network() -> nn.Module:
    """Its state has weights, running means and variances, and an integer counter."""
    return nn.Sequential(
        nn.Conv2d(1, 8, kernel_size=3),
        nn.BatchNorm2d(8, momentum=0.3),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(8 * 6 * 6, 10),
    )


@cache
def _splits() -> dict[str, Dataset]:
    # Pixels from 0 to 255, which make BatchNorm's variances far larger than any weight.
    digits = load_digits()
    table = Dataset.from_dict({"image": digits.data * (255 / 16), "label": digits.target})
    return dict(table.train_test_split(test_size=0.2, seed=0))


def _tensors(table: Dataset) -> Examples:
    columns = table[:]
    return torch.tensor(columns["image"]).reshape(-1, 1, 8, 8), torch.tensor(columns["label"])


@cache
def partition(index: int, count: int) -> Examples:
    """One client's examples, with a label mix of its own."""
    partitioner = DirichletPartitioner(count, partition_by="label", alpha=1.0, seed=0)
    partitioner.dataset = _splits()["train"]
    return _tensors(partitioner.load_partition(index))


@cache
def held_out() -> Examples:
    """The server's test examples."""
    return _tensors(_splits()["test"])


def step(model: nn.Module, examples: Examples, learning_rate: float) -> float:
    """Take one SGD step, and return the loss before it."""
    images, labels = examples
    model.train()
    model.zero_grad()
    loss = nn.functional.cross_entropy(model(images), labels)
    torch.autograd.backward(loss)
    with torch.no_grad():
        for parameter in model.parameters():
            assert parameter.grad is not None
            parameter.sub_(parameter.grad, alpha=learning_rate)
    return loss.item()


@torch.no_grad()
def accuracy(model: nn.Module, examples: Examples) -> float:
    """The share of `examples` that the model gets right."""
    images, labels = examples
    model.eval()
    return float((model(images).argmax(dim=1) == labels).float().mean())
