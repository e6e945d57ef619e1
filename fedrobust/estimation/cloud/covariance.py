"""A weighted covariance, and its largest eigenvalue."""

import math
import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedrobust.estimation.arrays import Indices, Matrix, Vector, group_means

EXACT_COORDINATES = 2048  # Up to here the certificate's eigenvalue is computed, not bounded.
_SLACK, _RISK = 0.05, 1e-9  # how far too high such a bound may be, and its chance to be too low
HUGE_CLOUD = 2**24  # values; each product with a larger cloud waits for the memory
CACHED_VALUES = 2**19  # values that are worked on at a time, so that they stay in the cache


@dataclass(frozen=True)
class Scatter:
    """Points around the weighted mean of their group. The weights sum to 1 over all groups."""

    points: Matrix
    weights: Vector
    sizes: Indices

    @classmethod
    def pooled(cls, points: Matrix, weights: Vector) -> "Scatter":
        return cls(points, weights, np.array([len(points)]))

    def deviations(self, values: Matrix) -> Matrix:
        """Given one row per point, subtract from each the weighted mean of its group."""
        if len(self.sizes) == 1:
            return np.asarray(values - self.weights.astype(values.dtype) @ values)
        return values - np.repeat(group_means(values, self.weights, self.sizes), self.sizes, 0)

    def project(self, directions: Matrix) -> Matrix:
        return self.deviations(self.points @ directions)

    def pull_back(self, projections: Matrix) -> Matrix:
        """The covariance times the directions that gave these projections."""
        weighted = projections * self.weights.astype(projections.dtype)[:, None]
        return np.asarray((weighted.T @ self.points).T)

    def times(self, direction: Vector) -> Vector:
        """The covariance times one direction. A pool is read once, a few cached rows at a time."""
        direction = direction.astype(self.points.dtype)
        if len(self.sizes) > 1:
            return self.pull_back(self.project(direction[:, None]))[:, 0]
        weights, of_mean = self.weights.astype(direction.dtype), self._mean @ direction
        total, step = np.zeros(len(direction)), max(CACHED_VALUES // len(direction), 1)
        for start in range(0, len(weights), step):
            rows = self.points[start : start + step]
            total += (weights[start : start + step] * (rows @ direction - of_mean)) @ rows
        return total

    @cached_property
    def _mean(self) -> Vector:
        return np.asarray(self.weights.astype(self.points.dtype) @ self.points)

    def covariance(self) -> Matrix:
        width = self.points.shape[1]
        means = group_means(self.points, self.weights, self.sizes)
        owners = np.repeat(np.arange(len(self.sizes)), self.sizes)
        roots = np.sqrt(self.weights).astype(self.points.dtype)[:, None]
        total = np.zeros((width, width))
        step = max(CACHED_VALUES // width, width)
        for start in range(0, len(owners), step):
            rows = slice(start, start + step)
            deviations = self.points[rows] - means[owners[rows]]
            deviations *= roots[rows]
            total += deviations.T @ deviations
        return total


def top_eigenvalue_bound(scatter: Scatter, stretch: Vector | None = None) -> float:
    """The largest eigenvalue, or for a huge matrix a bound that is at most 5% above it.

    `stretch` multiplies the points' coordinates, which saves a copy of them. It is at most 1.
    """
    rows, width = scatter.points.shape
    stretch = np.ones(width) if stretch is None else stretch
    if rows < width and len(scatter.sizes) == 1 and rows <= EXACT_COORDINATES:
        roots = np.sqrt(scatter.weights)[:, None]
        deviations = roots * scatter.deviations(scatter.points * stretch)
        matrix = deviations @ deviations.T  # smaller than the covariance, with its eigenvalues
    elif width <= EXACT_COORDINATES:
        matrix = stretch * scatter.covariance() * stretch[:, None]
    else:
        return _lanczos_bound(scatter, stretch)
    return max(float(np.linalg.eigvalsh(matrix)[-1]), 0.0)


def _lanczos_bound(scatter: Scatter, stretch: Vector) -> float:
    """Lanczos's iteration, until a larger eigenvalue would have shown but for a chance of `_RISK`.

    Its orthonormal vectors are pⱼ(Σ)·start, for polynomials pⱼ. So if the start has the component c
    along an eigenvector with the value λ, then c²·Σ pⱼ(λ)² ≤ 1. In r coordinates a random start has
    |c| ≥ risk/√r, which rules out every λ at which that sum is larger than r/risk².
    """
    # The seed depends on every bit of the weights, so attackers cannot plan to lie at right
    # angles to the start.
    rng = np.random.default_rng(zlib.crc32(np.sort(scatter.weights).tobytes()))
    start = rng.standard_normal((1, len(stretch)))
    basis, diagonal = start / np.linalg.norm(start), []
    beside: list[float] = []
    while True:
        image = stretch * scatter.times(stretch * basis[-1])
        diagonal.append(float(basis[-1] @ image))
        found = float(np.linalg.eigvalsh(np.diag(diagonal) + np.diag(beside, -1))[-1])
        for _ in range(2):  # Orthogonalise twice, as cancellation spoils the first try.
            image = image - basis.T @ (basis @ image)
        beside.append(float(np.linalg.norm(image)))
        bound, values = (1 + _SLACK) * max(found, 0.0), [0.0, 1.0]
        if not beside[-1]:
            return bound
        for own, before, after in zip(diagonal, [0.0, *beside], beside, strict=False):
            values.append(((bound - own) * values[-1] - before * values[-2]) / after)
        if not math.hypot(*values) < len(stretch) ** 0.5 / _RISK:
            return bound
        basis = np.vstack([basis, image / beside[-1]])
