"""Honest federations drawn at random, which train small networks in NumPy through `Defence`."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from fedrobust import Defence
from fedrobust.estimation.arrays import Indices, Matrix, Vector
from fedrobust.lab.tasks import mnist
from fedrobust.lab.tasks.vectors import flatten, split
from fedrobust.screening.settings import Mode

# From a round's honest steps by site, to the steps that replace some of them.
Tamper: TypeAlias = Callable[[dict[int, Vector]], dict[int, Vector]]

_MOST_A_ROUND = 20  # sites that train in one round, and local steps of a site of median size
_MOST_WORK = 40_000  # local steps in a run, beyond which it has fewer rounds
_HELD_OUT = 64  # rows on which a site evaluates
_BASE_RATES = {"sgd": 0.1, "momentum": 0.02, "adam": 0.004}


@dataclass(frozen=True)
class Plan:
    """What is drawn for one federation. The defaults are six equal sites with alike data."""

    sites: int = 6
    sampled: int = 6
    rounds: int = 24
    data: str = "clusters"  # or "digits"
    inputs: int = 20  # of clusters
    classes: int = 6  # likewise
    rows: int = 160  # at the median site
    size_spread: float = 0.0  # the standard deviation of the sizes' logarithm
    skew: float = math.inf  # the Dirichlet concentration of the sites' labels
    shift: float = 0.0  # of each site's inputs, in standard deviations
    hidden: tuple[int, ...] = (24,)
    activation: str = "relu"
    optimiser: str = "sgd"
    rate: float = 0.05
    schedule: str = "constant"
    batch: int = 32
    epochs: int = 1
    extra_epochs: float = 0.0  # the share of the sites that train twice as long
    late: float = 0.0  # the share of the sites that join during the run
    slow: float = 0.0  # the share that answer a model of up to three rounds ago
    dropout: float = 0.0
    server: str = "plain"  # or "momentum", "adam"
    mode: Mode = "vote"


def draw_plan(seed: int) -> Plan:
    """A federation of 4 to 100 sites that trains for 20 to 500 rounds."""
    rng = np.random.default_rng([seed, 0])

    def one_of(*choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    def between(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    sites, rows, batch = round(between(4, 100)), round(between(40, 300)), one_of(16, 32, 64)
    sampled = min(max(round(sites * one_of(1, 1, 1, 0.5, 0.2)), 4), _MOST_A_ROUND)
    epochs = max(min(one_of(1, 1, 2, 5), _MOST_A_ROUND * batch // rows), 1)
    affordable = _MOST_WORK // (sampled * epochs * math.ceil(rows / batch))
    optimiser = one_of("sgd", "sgd", "momentum", "adam")
    return Plan(
        sites=sites,
        sampled=sampled,
        rounds=min(round(between(20, 500)), affordable),
        data=one_of("clusters", "clusters", "digits"),
        inputs=round(between(8, 64)),
        classes=one_of(2, 3, 6, 10),
        rows=rows,
        size_spread=one_of(0, 0, 0.5, 1),
        skew=one_of(math.inf, math.inf, 1.0, 0.5, 0.1),
        shift=one_of(0, 0, 0.2, 0.5),
        hidden=tuple(round(between(8, 40)) for _ in range(one_of(0, 1, 1, 2))),
        activation=one_of("relu", "relu", "tanh"),
        optimiser=optimiser,
        rate=_BASE_RATES[optimiser] * between(0.1, 2),
        schedule=one_of("constant", "constant", "cosine", "steps", "warm-up"),
        batch=batch,
        epochs=epochs,
        extra_epochs=one_of(0, 0, 0, 0.2),
        late=one_of(0, 0, 0, 0.2),
        slow=one_of(0, 0, 0, 0.2),
        dropout=one_of(0, 0, 0, 0.1),
        server=one_of("plain", "plain", "plain", "momentum", "adam"),
        mode=one_of("vote", "vote", "strict", "lenient", "observe"),
    )


class RandomFederation:
    """The sites of a `Plan`. `inputs` and `labels` hold each one's rows, for a test to spoil."""

    def __init__(self, plan: Plan, seed: int) -> None:
        self.plan, self._rng = plan, np.random.default_rng([seed, 1])
        self.defence = Defence(mode=plan.mode, max_reports=1)
        rng, count = self._rng, plan.sites
        factors = np.clip(np.exp(plan.size_spread * rng.standard_normal(count)), 0.1, 10)
        self.sizes = np.maximum(plan.rows * factors, 8).astype(int).tolist()
        pool, labels = self._pool()
        classes = int(labels.max()) + 1
        self._test = pool[:1000], labels[:1000]
        self.inputs, self.labels, self._held_out = [], [], []
        for size in self.sizes:
            is_iid = plan.skew == math.inf
            chances = (np.ones(classes) if is_iid else rng.dirichlet([plan.skew] * classes))[labels]
            rows = rng.choice(len(labels), size + _HELD_OUT, p=chances / chances.sum())
            own = (pool[rows] + plan.shift * rng.standard_normal(pool.shape[1])).astype(np.float32)
            self.inputs.append(own[:size])
            self.labels.append(labels[rows[:size]])
            self._held_out.append((own[size:], labels[rows[size:]]))

        layers = {}
        for depth, (before, after) in enumerate(pairwise([pool.shape[1], *plan.hidden, classes])):
            for name, shape in (("weight", (after, before)), ("bias", (after,))):
                layers[f"fc{depth}.{name}"] = rng.uniform(-1, 1, shape) / before**0.5
        self.shapes = {key: layer.shape for key, layer in layers.items()}
        self.models: list[Vector] = [flatten(layers, self.shapes).astype(np.float32)]
        self.rates = np.full(count, plan.rate)
        self._epochs = plan.epochs * (1 + self._some(plan.extra_epochs))
        self._joins = self._some(plan.late) * rng.integers(plan.rounds, size=count)
        self._slowness = self._some(plan.slow) * rng.choice([0.3, 1], count)
        self._lags = rng.integers(1, 4, count)
        self._moments = np.zeros((2, len(self.models[0])))

    def _pool(self) -> tuple[Matrix, Indices]:
        if self.plan.data == "digits":
            digits = mnist.load_mnist()[0]
            order = self._rng.permutation(len(digits.labels))
            return digits.images[order], digits.labels[order]
        plan, rng = self.plan, self._rng
        # Two clusters for each class, so that a hidden layer has something to learn.
        centres = rng.standard_normal((2 * plan.classes, plan.inputs)) / plan.inputs**0.5
        clusters = rng.integers(len(centres), size=4000)
        noise = rng.standard_normal((len(clusters), plan.inputs))
        return rng.uniform(2, 5) * centres[clusters] + noise, clusters % plan.classes

    def _some(self, share: float) -> Indices:
        """1 for this share of the sites, and 0 for the others."""
        return (self._rng.permutation(self.plan.sites) < round(share * self.plan.sites)) * 1

    def rounds(self, tamper: Tamper = lambda steps: {}) -> Iterator[int]:
        """Train, and yield each round's number when it is over."""
        plan, rng = self.plan, self._rng
        for number in range(1, plan.rounds + 1):
            present, model = np.flatnonzero(self._joins < number), self.models[-1]
            asked = np.sort(rng.permutation(present)[: plan.sampled]).tolist()
            steps: dict[int, Vector] = {}
            losses = {}
            for site in (site for site in asked if rng.random() >= plan.dropout):
                lag = self._lags[site] * (rng.random() < self._slowness[site])
                start = self.models[max(number - 1 - lag, 0)]
                trained, losses[site] = self.train(site, start, number)
                steps[site] = trained - model
            steps |= tamper(steps)
            replies = {site: split(model + step, self.shapes) for site, step in steps.items()}
            aggregate = self._aggregate(model, dict.fromkeys(asked) | replies, losses, len(present))
            self.models.append(self._server_step(model, aggregate))
            yield number

    def _aggregate(
        self, model: Vector, replies: dict[Any, Any], losses: dict[int, float], nodes: int
    ) -> Vector:
        def evaluate(layers: dict[str, Any]) -> dict[Any, float]:
            ordered = [layers[key] for key in self.shapes]
            return {site: self._loss(ordered, *self._held_out[site])[0] for site in losses}

        aggregate = self.defence.aggregate(
            split(model, self.shapes),
            replies,
            examples={site: self.sizes[site] for site in losses},
            metrics={site: {"loss": loss} for site, loss in losses.items()},
            nodes=nodes,
            **({"evaluate": evaluate} if self.plan.mode == "vote" else {}),
        )
        return flatten(aggregate, self.shapes)

    def _server_step(self, model: Vector, aggregate: Vector) -> Vector:
        step, (mean, square) = aggregate - model, self._moments
        if self.plan.server == "momentum":
            mean[:] = step = 0.7 * mean + step
        elif self.plan.server == "adam":
            mean += 0.1 * (step - mean)
            square += 0.01 * (step**2 - square)
            step = 0.01 * mean / (np.sqrt(square) + 1e-3)
        return np.asarray(model + step, np.float32)

    def train(self, site: int, start: Vector, number: int) -> tuple[Vector, float]:
        """A site's model after its local epochs in a round, and its mean loss."""
        plan, model = self.plan, start.copy()
        gradient, mean, square = np.zeros((3, len(model)), np.float32)
        layers, slopes = (list(split(each, self.shapes).values()) for each in (model, gradient))
        rate, losses = float(self.rates[site] * self._schedule(number / plan.rounds)), []
        for _ in range(self._epochs[site]):
            order = self._rng.permutation(self.sizes[site])
            for rows in np.array_split(order, math.ceil(len(order) / plan.batch)):
                batch = self.inputs[site][rows], self.labels[site][rows]
                losses.append(self._backward(layers, slopes, *batch))
                step = gradient
                if plan.optimiser != "sgd":
                    step = mean = 0.9 * mean + gradient
                if plan.optimiser == "adam":
                    square, done = 0.999 * square + 0.001 * gradient**2, len(losses)
                    scale = np.sqrt(square / (1 - 0.999**done)) + 1e-8
                    step = 0.1 * mean / (1 - 0.9**done) / scale
                model -= rate * step
        return model, float(np.mean(losses))

    def _schedule(self, progress: float) -> float:
        return {
            "constant": 1.0,
            "cosine": 0.01 + (1 + math.cos(math.pi * progress)) / 2,
            "steps": 0.2 ** int(3 * progress),
            "warm-up": min(4 * progress, 1),
        }[self.plan.schedule]

    def _forward(self, layers: Sequence[Matrix], inputs: Matrix) -> list[Matrix]:
        """What each layer receives, and then the logits."""
        seen = [inputs]
        for index in range(0, len(layers), 2):
            output = seen[-1] @ layers[index].T + layers[index + 1]
            if index + 2 < len(layers):
                output = np.tanh(output) if self.plan.activation == "tanh" else output.clip(0)
            seen.append(output)
        return seen

    def _loss(
        self, layers: Sequence[Matrix], inputs: Matrix, labels: Indices
    ) -> tuple[float, Matrix, list[Matrix]]:
        """The cross-entropy, its slope in the logits, and what each layer received."""
        *seen, logits = self._forward(layers, inputs)
        logits = logits - logits.max(axis=1, keepdims=True)
        odds, right = np.exp(logits), (np.arange(len(labels)), labels)
        total = odds.sum(axis=1, keepdims=True)
        slope = odds / total
        slope[right] -= 1
        return float((np.log(total).sum() - logits[right].sum()) / len(labels)), slope, seen

    def _backward(
        self, layers: Sequence[Matrix], slopes: Sequence[Matrix], inputs: Matrix, labels: Indices
    ) -> float:
        """Write the gradient into `slopes`, and return the loss."""
        loss, slope, seen = self._loss(layers, inputs, labels)
        slope /= len(labels)
        for depth in reversed(range(len(seen))):
            below = seen[depth]
            slopes[2 * depth][:], slopes[2 * depth + 1][:] = slope.T @ below, slope.sum(axis=0)
            if depth:
                is_tanh = self.plan.activation == "tanh"
                slope = slope @ layers[2 * depth] * (1 - below**2 if is_tanh else below > 0)
        return loss

    def accuracy(self) -> float:
        """Of the present model, on rows of all classes."""
        layers, (inputs, labels) = list(split(self.models[-1], self.shapes).values()), self._test
        return float(np.mean(self._forward(layers, inputs)[-1].argmax(axis=1) == labels))
