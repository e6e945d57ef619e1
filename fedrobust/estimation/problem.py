"""A solver's task, the rows that it may use, its answer, and the certificate of that answer."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fedrobust.estimation.arrays import (
    Indices,
    Mask,
    Matrix,
    Vector,
    group_sums,
    smallest,
    weighted_sums,
)
from fedrobust.estimation.budget import clean_samples, least_ratio, most_corrupt, share_covering
from fedrobust.estimation.certificate import Certificate, batch_deficits, overlap_deficit
from fedrobust.estimation.cloud.cloud import Cloud, RawView
from fedrobust.estimation.cloud.covariance import Scatter, top_eigenvalue_bound
from fedrobust.estimation.cloud.middle import majority_bound

_WILD = 5.0  # in radii of the k-th tightest batch; it affects the certificate alone
_HOPELESS_DISTANCE = 30.0  # in median distances: a strategy gives up such clients, even beyond f


@dataclass(frozen=True)
class Problem:
    """A cloud and its budgets. System A is the case of one row per client.

    Attributes
    ----------
    near : ndarray of shape (rows,)
        The rows that a solver may give weight to.
    epsilon, alpha : float
        The shares of clients, and of each batch, that may be thrown away.
    """

    cloud: Cloud
    near: Mask
    epsilon: float
    alpha: float

    @classmethod
    def of(
        cls, cloud: Cloud, epsilon: float, alpha: float, vouched: Mask | None = None
    ) -> "Problem":
        """The task of dropping these shares, among the rows that are not too far to matter."""
        count, clean = int(cloud.usable.sum()), clean_samples(alpha, cloud.sizes)
        near = _near_rows(cloud, clean, count - most_corrupt(epsilon, count))
        if vouched is not None:
            near |= cloud.in_range & np.repeat(vouched, cloud.sizes)
        return cls(cloud, near, epsilon, alpha)

    @cached_property
    def attackers(self) -> int:
        return most_corrupt(self.epsilon, int(self.cloud.usable.sum()))

    @cached_property
    def honest(self) -> int:
        return int(self.cloud.usable.sum()) - self.attackers

    @cached_property
    def clean(self) -> Indices:
        """How many samples of each batch are clean, if its client is honest."""
        return clean_samples(self.alpha, self.cloud.sizes)

    @cached_property
    def live(self) -> Mask:
        """The clients that have enough near samples to be honest."""
        return (group_sums(self.near, self.cloud.sizes) >= self.clean) & self.cloud.usable

    @cached_property
    def live_rows(self) -> Mask:
        return self.near & np.repeat(self.live, self.cloud.sizes)

    def covering_the_dropped(self) -> "Problem":
        """With ε raised, if need be, so that every client that is not live may be an attacker."""
        clients, live = self.honest + self.attackers, int(self.live.sum())
        if live >= self.honest:
            return self
        return replace(self, epsilon=share_covering(clients - live, clients))

    @property
    def best_ratio(self) -> float:
        return least_ratio(self.attackers, self.honest + self.attackers)

    @cached_property
    def odds(self) -> tuple[float, float]:
        """Bad clients per honest one, and bad samples per clean one."""
        within = float(np.mean(self.cloud.sizes[self.live] / self.clean[self.live])) - 1
        return self.attackers / self.honest, within

    @cached_property
    def costs(self) -> tuple[float, float]:
        """What a unit of between- and of within-batch variance adds to the squared error."""
        sizes, clean = self.cloud.sizes[self.live], self.clean[self.live]
        within = float(np.mean((sizes - clean) / (2 * clean - sizes)))
        return self.best_ratio**2, within


@dataclass(frozen=True)
class Weighting:
    """Weights for the clients, and for the samples of each live batch. Each set sums to 1.

    Variances and means are in the cloud's units.
    """

    problem: Problem
    clients: Vector
    samples: Vector

    @cached_property
    def rows(self) -> Vector:
        return np.repeat(self.clients, self.problem.cloud.sizes) * self.samples

    @cached_property
    def batch_means(self) -> Matrix:
        return batch_means(self.problem.cloud, self.samples)

    @cached_property
    def mean(self) -> Vector:
        return np.asarray(self.clients.astype(self.batch_means.dtype) @ self.batch_means)

    @cached_property
    def between(self) -> float:
        """The largest variance, in any direction, of the batch means."""
        scatter = Scatter.pooled(self.batch_means, self.clients)
        return top_eigenvalue_bound(scatter) + self._rounding(self.problem.cloud.lengths)

    @cached_property
    def within(self) -> float:
        """The same of the samples around their own batch's mean."""
        cloud = self.problem.cloud
        if not cloud.has_batches:
            return 0.0
        scatter = Scatter(cloud.points, self.rows, cloud.sizes)
        return top_eigenvalue_bound(scatter) + self._rounding(cloud.lengths)

    @cached_property
    def pooled(self) -> float:
        """The same of all samples around the common mean."""
        return top_eigenvalue_bound(Scatter.pooled(self.problem.cloud.points, self.rows))

    def completed(self) -> "Weighting":
        """With each dropped client standing for its nearest row, so that the proof can cover it.

        The mean of its rows would not do: huge ones could cancel, and leave only rounding error.
        """
        cloud, samples = self.problem.cloud, self.samples.copy()
        lengths = np.where(cloud.in_range, cloud.lengths, np.inf)
        dropped = np.flatnonzero(cloud.usable & (group_sums(samples, cloud.sizes) == 0))
        for start, size in zip(
            cloud.source.table.starts[dropped], cloud.sizes[dropped], strict=True
        ):
            samples[start + np.argmin(lengths[start : start + size])] = 1
        return replace(self, samples=samples) if len(dropped) else self

    def certificate(self, ratio: float, shortened: float = 0.0) -> Certificate:
        problem, cloud = self.problem, self.problem.cloud
        tame = self._without_wild_batches()
        deficits = batch_deficits(self.samples, cloud.sizes, problem.clean)
        return Certificate(
            problem.honest,
            overlap_deficit(tame.clients[cloud.usable], problem.honest),
            self._raw_between(),
            float(deficits[tame.clients > 0].max(initial=0)),
            tame._raw_within(),
            ratio,
            shortened,
        )

    def _without_wild_batches(self) -> "Weighting":
        """These weights, less those of batches that scatter far more than the others.

        The proof may give weight to such a batch if its mean is ordinary. Counting that weight as
        lying outside every honest set keeps the error bound true, and the batch's spread out of it.
        """
        cloud, means = self.problem.cloud, self.batch_means
        if not cloud.has_batches:
            return self
        squares = group_sums(self.samples * cloud.lengths, cloud.sizes)
        scatter = np.maximum(squares - np.einsum("ij,ij->i", means, means), 0)
        usual = np.sort(scatter[self.problem.live])[self.problem.honest - 1]
        is_tame = self.problem.live & (scatter <= _WILD**2 * usual + cloud.rounding * squares)
        return replace(self, clients=self.clients * is_tame) if self.clients @ ~is_tame else self

    def _raw_between(self) -> float:
        """The spread of the batch means, in the model's own units."""
        cloud, raw = self.problem.cloud, self.problem.cloud.raw
        if raw is None:
            return math.sqrt(self.between) / cloud.frame.scale
        means = raw.points
        if cloud.has_batches:
            means = weighted_sums(raw.points, self.samples, cloud.sizes)
        return self._raw_spread(Scatter.pooled(means, self.clients), raw)

    def _raw_within(self) -> float:
        """The spread of the samples around their own batch's mean, in the model's own units."""
        cloud, raw = self.problem.cloud, self.problem.cloud.raw
        if raw is None or not cloud.has_batches:
            return math.sqrt(self.within) / cloud.frame.scale
        return self._raw_spread(Scatter(raw.points, self.rows, cloud.sizes), raw)

    def _raw_spread(self, scatter: Scatter, raw: RawView) -> float:
        variance = top_eigenvalue_bound(scatter, raw.stretch) + self._rounding(raw.lengths)
        return math.sqrt(variance) * raw.unit

    def _rounding(self, lengths: Vector) -> float:
        """An allowance for what rounding in the products may have taken off a variance."""
        return self.problem.cloud.rounding * float(self.rows @ lengths)


def batch_means(cloud: Cloud, sample_weights: Vector) -> Matrix:
    if not cloud.has_batches:
        return cloud.points
    return weighted_sums(cloud.points, sample_weights, cloud.sizes)


def _near_rows(cloud: Cloud, clean: Indices, honest: int) -> Mask:
    """The rows that could belong to the set with the least spread.

    That set has `honest` clients, with `clean[i]` rows each. Fewer clients are left only if fewer
    are in range, or if ε may be raised and the others are hopelessly far. Outliers at
    graded scales would otherwise cost the filter a step each, and ruin the SDP's scaling.
    """
    sizes, rows = cloud.sizes, cloud.in_range
    if cloud.may_raise_epsilon:
        reach = smallest(np.where(rows, cloud.lengths, np.inf), sizes, clean)
        hopeful = reach <= _HOPELESS_DISTANCE**2 * majority_bound(reach, cloud.usable)
        if hopeful.sum() < honest:
            rows = rows & np.repeat(hopeful, sizes)
    honest = min(honest, int((group_sums(rows, sizes) >= clean).sum()))
    reach = smallest(np.where(rows, cloud.lengths, np.inf), sizes, clean)
    # One row at distance D gives n rows a spread of about D/√n, and two sets of more than half the
    # rows share one. So any set with a row this many radii out has more spread than the nearest.
    limit = 3 + 2 * (honest * int(sizes.max())) ** 0.5
    return np.asarray(rows & (cloud.lengths <= limit**2 * np.sort(reach)[honest - 1]))
