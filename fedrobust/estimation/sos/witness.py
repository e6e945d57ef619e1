"""Check a bound on an estimate's ratio with a few sorts, trusting no solver.

The *ratio* of an estimate μ is the largest ‖μ − mean of S‖ / spread of S, over all sets S of at
least k of the points yᵢ. A witness is any weights w > 0, with mean c and largest variance at most
L, and any directions R of unit Frobenius norm. With

    τᵢ = ‖Rᵀ(yᵢ − c)‖²,    aᵢ = L·(1/(k·wᵢ) − 1),    sᵢ = ‖yᵢ − μ‖² − ‖yᵢ − c‖²,

the squared error for S is at most the mean of a + s over S, and its squared spread at least the
mean of τ − a. docs/method.md proves both.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.estimation.cloud.covariance import Scatter, top_eigenvalue_bound

SUM_ROUNDING = 1e-12  # relative: what the check's own sums may be off by
MIX_MARGIN = 1e-4  # added to the share of the safe weights, so that rounding cannot undo a step


@dataclass(frozen=True)
class Crowd:
    """The points among which the honest set is sought.

    An inner product of points i and j may be off by √(noise[i] · noise[j]) through rounding.
    """

    points: Matrix
    noise: Vector
    honest: int


@dataclass(frozen=True)
class Witness:
    crowd: Crowd
    weights: Vector
    directions: Matrix

    def ratio(self, estimate: Vector) -> float:
        """A bound on the ratio of the mean that has the weights `estimate`."""
        return math.sqrt(self.per_variance(self._squared_errors(estimate)))

    def excesses(self, estimate: Vector, goal: float) -> Vector:
        """A set over which these sum to at most 0 is within `goal` spreads of the estimate."""
        return self._squared_errors(estimate) - goal**2 * self._variances

    def least_mix(self, estimate: Vector, safe: Vector, goal: float) -> Vector:
        """The weights nearest `estimate`, on the way to `safe`, with a ratio within `goal`.

        `safe` itself must be within it. Each set's bound is a parabola in the share of `safe`, so
        the share is raised to where the worst set's parabola crosses the goal, until none is over.
        """
        if not self.least_spread:
            return safe
        start, middle, end = (
            self.excesses(weights, goal) for weights in (estimate, (estimate + safe) / 2, safe)
        )
        parabolas = np.array([2 * (start - 2 * middle + end), 4 * middle - 3 * start - end, start])
        share, honest = 0.0, self.crowd.honest
        while True:
            excesses = np.array([share**2, share, 1]) @ parabolas
            a, b, c = parabolas[:, np.argpartition(-excesses, honest - 1)[:honest]].sum(axis=1)
            if (a * share + b) * share + c <= 0:
                return (1 - share) * estimate + share * safe
            crossing = 2 * c / (math.sqrt(max(b * b - 4 * a * c, 0)) - b)
            share = max(crossing, share) + MIX_MARGIN
            if not share < 1:
                return safe

    def per_variance(self, values: Vector) -> float:
        """A bound on the mean of `values` over S, divided by S's squared spread, for every S."""
        if not self.least_spread:
            return math.inf
        return largest_quotient(values, self._variances, self.crowd.honest)

    @cached_property
    def least_spread(self) -> float:
        """No set has a smaller spread than this."""
        least = float(np.sort(self._variances)[: self.crowd.honest].mean())
        return math.sqrt(least) if least > 0 else 0.0

    @cached_property
    def level(self) -> float:
        """L, with an allowance for rounding."""
        return top_eigenvalue_bound(self._scatter) + 2 * self._noise

    def _squared_errors(self, estimate: Vector) -> Vector:
        """The aᵢ + sᵢ. Their mean over S bounds the estimate's squared distance from S's mean."""
        points, change = self.crowd.points, estimate - self.weights
        shift = change.astype(points.dtype) @ points
        nearer = 2 * self._scatter.project(shift[:, None])[:, 0] - float(shift @ shift)
        return self._offsets - nearer + 2 * self._noise * float(change @ (change / self.weights))

    @cached_property
    def _scatter(self) -> Scatter:
        return Scatter.pooled(self.crowd.points, self.weights)

    @cached_property
    def _noise(self) -> float:
        return float(self.weights @ self.crowd.noise)

    @cached_property
    def _offsets(self) -> Vector:
        """The aᵢ. Their mean over S bounds the squared distance of S's mean from c."""
        return self.level * (1 / (self.crowd.honest * self.weights) - 1 + SUM_ROUNDING)

    @cached_property
    def _variances(self) -> Vector:
        """The τᵢ − aᵢ. Their mean over S is at most S's squared spread."""
        unit = (self.directions / np.linalg.norm(self.directions)).astype(self.crowd.points.dtype)
        along = self._scatter.project(unit).astype(np.float64)
        return np.asarray((along**2).sum(axis=1) - self.crowd.noise - self._offsets)


def largest_quotient(numerators: Vector, denominators: Vector, count: int) -> float:
    """The largest Σ numerators / Σ denominators over sets of `count` entries, or 0 if it is less.

    Every such Σ denominators must be positive. This is Dinkelbach's iteration: the set that most
    exceeds the present quotient gives the next one, until none does.
    """
    best = 0.0
    while True:
        chosen = np.argpartition(best * denominators - numerators, count - 1)[:count]
        quotient = float(numerators[chosen].sum() / denominators[chosen].sum())
        if math.isnan(quotient) or quotient == math.inf:
            return math.inf
        if quotient <= best:
            return best
        best = quotient
