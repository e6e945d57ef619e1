"""A solver's task, its answer, and the certificate of that answer."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedrobust.estimation.arrays import Indices, Mask, Matrix, Vector
from fedrobust.estimation.budget import clean_samples, most_corrupt
from fedrobust.estimation.certificate import Certificate, batch_deficits, overlap_deficit
from fedrobust.estimation.cloud.covariance import Scatter, top_eigenvalue_bound
from fedrobust.estimation.cloud.embedding import Cloud
from fedrobust.estimation.groups import group_sums, weighted_sums


@dataclass(frozen=True)
class Problem:
    """A cloud and its budgets. System A is the case of one row per client."""

    cloud: Cloud
    epsilon: float
    alpha: float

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
        return (group_sums(self.cloud.near, self.cloud.sizes) >= self.clean) & self.cloud.usable

    @cached_property
    def live_rows(self) -> Mask:
        return self.cloud.near & np.repeat(self.live, self.cloud.sizes)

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
        return self.attackers / (self.honest - self.attackers), within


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
        return self.clients.astype(self.batch_means.dtype) @ self.batch_means

    @cached_property
    def between(self) -> float:
        scatter = Scatter.pooled(self.batch_means, self.clients)
        return top_eigenvalue_bound(scatter) + self.problem.cloud.rounding(self.rows)

    @cached_property
    def within(self) -> float:
        cloud = self.problem.cloud
        if len(cloud.points) == len(cloud.sizes):
            return 0.0
        scatter = Scatter(cloud.points, self.rows, cloud.sizes)
        return top_eigenvalue_bound(scatter) + cloud.rounding(self.rows)

    @cached_property
    def pooled(self) -> float:
        return top_eigenvalue_bound(Scatter.pooled(self.problem.cloud.points, self.rows))

    def certificate(self) -> Certificate:
        problem, cloud = self.problem, self.problem.cloud
        deficits = batch_deficits(self.samples, cloud.sizes, problem.clean)
        return Certificate(
            problem.honest,
            overlap_deficit(self.clients[cloud.usable], problem.honest),
            math.sqrt(self.between) / cloud.frame.scale,
            float(deficits[self.clients > 0].max()),
            math.sqrt(self.within) / cloud.frame.scale,
        )


def batch_means(cloud: Cloud, sample_weights: Vector) -> Matrix:
    if len(cloud.points) == len(cloud.sizes):
        return cloud.points
    return weighted_sums(cloud.points, sample_weights, cloud.sizes)
