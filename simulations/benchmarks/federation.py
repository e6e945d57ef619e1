"""Federated SGD with client momentum on MNIST, on arrays, against an attacker who adapts."""

from collections.abc import Callable

import numpy as np

from fedrobust.estimation.arrays import Indices, Matrix, Vector
from fedrobust.lab.attacks.catalogue import Rule, Scene, craft, strengths
from fedrobust.lab.tasks import mnist

CLIENTS = 20
LEARNING_RATE = 0.3
_BATCH = 32
MOMENTUM = 0.9
DIVERGED = 1e4  # A model with larger weights is left as it is, before it overflows.
_FULL_SEARCH_EVERY = 30  # rounds; in between, the strength moves one step at a time
_STEP = 1.25
# The other side of these would help the model.
_ONE_SIDED = ("sign-flip", "label-flip", "ipm", "hide-mean")


class Attacker:
    """Runs "name/disguise@strength". With no strength given, it sends in each round the one that
    moves the rule furthest from the honest mean."""

    def __init__(self, attack: str, rng: np.random.Generator) -> None:
        attack, _, steady = attack.partition("@")
        self.name, _, disguise = attack.partition("/")
        self._grid = [z for z in strengths(self.name) if z > 0 or self.name not in _ONE_SIDED]
        self._grid = [float(steady)] if steady else self._grid
        self._disguise, self._rng = disguise or "none", rng
        self._strength, self._round = self._grid[0], 0

    def aggregate(self, updates: Matrix, attackers: int, rule: Rule) -> Vector:
        """What `rule` returns when the first `attackers` clients attack."""
        if not attackers:
            return rule(updates)
        scene = Scene(updates[attackers:], updates[:attackers], self._rng)
        grid = self._grid
        if self._round % _FULL_SEARCH_EVERY:
            steps = self._strength * _STEP ** np.array([-1.0, 0.0, 1.0])
            grid = [z for z in steps.tolist() if min(map(abs, grid)) <= abs(z) <= max(grid)]
        results = {
            z: rule(np.vstack([craft(self.name, scene, z, self._disguise), scene.honest]))
            for z in grid
        }
        self._strength = max(results, key=lambda z: np.linalg.norm(results[z] - scene.mean).item())
        self._round += 1
        return results[self._strength]


def start(skew: float, seed: int) -> tuple[Vector, Indices, np.random.Generator]:
    """The first model, each client's examples, and the generator for the rest of the run."""
    rng = np.random.default_rng(seed)
    shards = mnist.dirichlet_split(mnist.load_mnist()[0].labels, CLIENTS, skew, rng)
    return mnist.initial_parameters(rng), np.array(shards), rng


def train(
    rule: Rule, attack: str, attackers: Callable[[int], int], skew: float, seed: int, rounds: int
) -> list[float]:
    """Test accuracy after every tenth round. `attackers(round)` clients attack in each."""
    digits, test = mnist.load_mnist()
    model, shards, rng = start(skew, seed)
    attacker = Attacker(attack, np.random.default_rng([seed, 1]))
    momenta = np.zeros((CLIENTS, len(model)), dtype=model.dtype)
    curve = []
    for step in range(rounds):
        rows = np.take_along_axis(shards, rng.integers(shards.shape[1], size=(CLIENTS, _BATCH)), 1)
        labels, bad = digits.labels[rows], attackers(step)
        if attacker.name == "label-flip":
            labels[:bad] = mnist.CLASSES - 1 - labels[:bad]
        if np.abs(model).max() < DIVERGED:
            gradients = mnist.gradient(model, digits.images[rows], labels)
            momenta += (1 - MOMENTUM) * (gradients - momenta)
            model = model + attacker.aggregate(-LEARNING_RATE * momenta, bad, rule)
        if step % 10 == 9:
            curve.append(100 * mnist.accuracy(model, test))
    return curve
