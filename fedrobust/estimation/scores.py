"""How much each point adds to the largest eigenvalues of a weighted covariance Σ.

A point's score is xᵀΣ⁸x, and the level is the 9-norm of Σ's eigenvalues: a soft maximum, so that
a decoy along the top direction does not hide an attack along the next.
"""

from collections.abc import Callable

import numpy as np

from .anchors import Anchored
from .arrays import Matrix, Vector
from .groups import group_sums
from .spectrum import Scatter

# Weights that sum to 1 → the level, and the scores up to a common factor.
Scorer = Callable[[Vector], tuple[float, Vector]]

_POWER = 9
_DENSE_WORK = 2**25  # rows · coordinates²; up to here whole matrix powers beat iteration
_BLOCK = 16
_FIRST_STEPS = 3


def scorer(cloud: Anchored, factors: Vector) -> Scorer:
    """Scores the points as if each one's offset from its anchor were times its factor."""
    rows, width = cloud.points.shape
    if rows * width * min(rows, width) <= _DENSE_WORK or width <= _BLOCK:
        return _Dense(cloud, factors)
    return _Tracked(cloud, factors)


class _Dense:
    def __init__(self, cloud: Anchored, factors: Vector) -> None:
        self._sizes = cloud.sizes
        self._points = factors[:, None] * (cloud.points - np.repeat(cloud.anchors, cloud.sizes, 0))
        if len(self._points) < self._points.shape[1]:
            values, vectors = np.linalg.eigh(self._points @ self._points.T)
            self._points = vectors * np.sqrt(np.maximum(values, 0))

    def __call__(self, weights: Vector) -> tuple[float, Vector]:
        deviations = Scatter(self._points, weights, self._sizes).centre(self._points)
        power = (deviations.T * weights) @ deviations
        trace = float(power.trace())
        if trace <= 0:
            return 0.0, np.zeros(len(weights))
        power /= trace
        for _ in range(2):
            power = power @ power
        images = deviations @ power
        scores = np.einsum("ij,ij->i", images, images) / trace
        return trace * float(weights @ scores) ** (1 / _POWER), scores


class _Tracked:
    """Follows the top eigenvectors as the weights change. It never copies the points."""

    def __init__(self, cloud: Anchored, factors: Vector) -> None:
        self._cloud, self._factors = cloud, factors.astype(cloud.points.dtype)[:, None]
        self._directions: Matrix | None = None

    def __call__(self, weights: Vector) -> tuple[float, Vector]:
        cloud, steps = self._cloud, 1
        scatter = Scatter(cloud.points, weights, cloud.sizes)
        if self._directions is None:
            self._directions = self._pull_back(scatter, scatter.centre(self._random_mixes()))
            steps = _FIRST_STEPS
        for _ in range(steps):
            basis = np.linalg.qr(self._directions / np.abs(self._directions).max(initial=1e-30))[0]
            projections = cloud.points @ basis
            projections -= np.repeat(cloud.anchors @ basis, cloud.sizes, 0)
            projections *= self._factors
            projections = scatter.centre(projections)
            self._directions = self._pull_back(scatter, projections)
        values, rotation = np.linalg.eigh((basis.T @ self._directions).astype(np.float64))
        if values[-1] <= 0:
            return 0.0, np.zeros(len(weights))
        ratios = np.maximum(values / values[-1], 0)
        images = projections @ (rotation * ratios**4 / values[-1] ** 0.5).astype(basis.dtype)
        level = float(values[-1] * (ratios**_POWER).sum() ** (1 / _POWER))
        return level, np.einsum("ij,ij->i", images, images).astype(np.float64)

    def _pull_back(self, scatter: Scatter, projections: Matrix) -> Matrix:
        cloud = self._cloud
        weighted = projections * (self._factors * scatter.weights[:, None]).astype(
            projections.dtype
        )
        return (weighted.T @ cloud.points - group_sums(weighted, cloud.sizes).T @ cloud.anchors).T

    def _random_mixes(self) -> Matrix:
        """Dealt out by distance, so that neither order nor coordinates matter."""
        mixes = np.empty((len(self._factors), _BLOCK), dtype=self._factors.dtype)
        draws = np.random.default_rng(0).random(mixes.shape, dtype=np.float32) - 0.5
        mixes[np.argsort(self._cloud.distances)] = draws
        return mixes
