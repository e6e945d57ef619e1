"""Training with poisoned samples inside every client, and two Byzantine clients besides."""

from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np

from fedrobust.estimation.budget import most_corrupt
from fedrobust.lab.attacks.poisons import poison
from fedrobust.lab.tasks import mnist

from ..federation import CLIENTS, DIVERGED, LEARNING_RATE, MOMENTUM, start
from ..rules import OURS, OURS_B, make_batch_rule
from ..runner import Row
from ..summaries import accuracy_maps, accuracy_table

_RULES = ("FedAvg", OURS, "CAF of means", "CAF nested", "CAF pooled", OURS_B)
_POISONS = ("label-flip@1", "gross@100", "shift@0.3", "shift@1")
_EPSILON, _SAMPLES, _MICRO_BATCH = 0.1, 10, 4


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    cells = product((0.1, 0.2), (1.0, 0.1), _POISONS, range(3))
    for (alpha, skew, attack, seed), rule in product(
        [(0.1, 1.0, "shift@1", 0)] if quick else cells, _RULES
    ):
        cell = {"alpha": alpha, "skew": skew, "rule": rule, "attack": attack}
        yield cell | {"seed": first_seed + seed, "rounds": 3 if quick else 80}


def measure(alpha: float, skew: float, rule: str, attack: str, seed: int, rounds: int) -> Row:
    digits, test = mnist.load_mnist()
    model, shards, rng = start(skew, seed)
    aggregate = make_batch_rule(rule, _EPSILON, alpha)
    name, _, strength = attack.partition("@")
    attackers, poisoned = most_corrupt(_EPSILON, CLIENTS), most_corrupt(alpha, _SAMPLES)
    momenta = np.zeros((CLIENTS, _SAMPLES, len(model)), dtype=model.dtype)
    for _ in range(rounds):
        if np.abs(model).max() > DIVERGED:
            break
        rows = np.array([rng.choice(shard, (_SAMPLES, _MICRO_BATCH)) for shard in shards])
        labels = digits.labels[rows]
        if name == "label-flip":
            labels[:, :poisoned] = mnist.CLASSES - 1 - labels[:, :poisoned]
        momenta += (1 - MOMENTUM) * (mnist.gradient(model, digits.images[rows], labels) - momenta)
        updates = -LEARNING_RATE * momenta
        sent = poison(name, updates, poisoned, rng, float(strength))
        # The Byzantine clients keep their own scatter, around the negated honest mean.
        sent[:attackers] -= sent[:attackers].mean(axis=1, keepdims=True)
        sent[:attackers] -= updates[attackers:].mean(axis=(0, 1))
        model = model + aggregate(sent).astype(model.dtype)
    return {"accuracy": 100 * mnist.accuracy(model, test)}


def present(rows: list[Row], picture: Path) -> str:
    accuracy_maps(rows, "alpha", "α", picture)
    return accuracy_table(rows, "alpha", "α")
