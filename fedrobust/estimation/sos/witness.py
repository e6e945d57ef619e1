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

_SUM_ROUNDING = 1e-12  # relative: what this module's own sums may be off by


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
        points, change = self.crowd.points, estimate - self.weights
        shift = change.astype(points.dtype) @ points
        nearer = 2 * self._scatter.project(shift[:, None])[:, 0] - float(shift @ shift)
        rounding = 2 * self._noise * float(change @ (change / self.weights))
        return math.sqrt(self.per_variance(self._offsets - nearer + rounding))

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

    @cached_property
    def _scatter(self) -> Scatter:
        return Scatter.pooled(self.crowd.points, self.weights)

    @cached_property
    def _noise(self) -> float:
        return float(self.weights @ self.crowd.noise)

    @cached_property
    def _offsets(self) -> Vector:
        """The aᵢ. Their mean over S bounds the squared distance of S's mean from c."""
        return self.level * (1 / (self.crowd.honest * self.weights) - 1 + _SUM_ROUNDING)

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
