"""Eigenvalues and eigenvectors of a weighted covariance."""

import math
import zlib
from dataclasses import dataclass

import numpy as np

from .arrays import Indices, Matrix, Vector

_DENSE_COORDINATES = 256  # Up to here a full decomposition beats iteration.
_DENSE_WORK = 2**28
_BLOCK = 16
_EXACT_COORDINATES = 2048  # Up to here the certificate's eigenvalue is computed, not bounded.
_LANCZOS_STEPS = 64
# After 64 steps from a random start, Lanczos is more than 5% short with probability below
# 1.648·√r·exp(−√0.05·127) < 1e-12·√r (Kuczyński and Woźniakowski, 1992).
_LANCZOS_SHORTFALL = 0.05
_CHUNK_VALUES = 2**20


@dataclass(frozen=True)
class Scatter:
    """Points around the weighted mean of their group. Groups are consecutive runs of rows."""

    points: Matrix
    weights: Vector
    sizes: Indices

    def centre(self, values: Matrix) -> Matrix:
        """Subtract from one row per point the weighted mean of its group."""
        if len(self.sizes) == 1:
            return values - self.weights.astype(values.dtype) @ values
        return values - np.repeat(group_means(values, self.weights, self.sizes), self.sizes, 0)

    def project(self, directions: Matrix) -> Matrix:
        return self.centre(self.points @ directions)

    def pull_back(self, projections: Matrix) -> Matrix:
        """The covariance times the directions that gave these projections."""
        weighted = projections * self.weights.astype(projections.dtype)[:, None]
        return np.asarray((weighted.T @ self.points).T)

    def covariance(self) -> Matrix:
        width = self.points.shape[1]
        means = group_means(self.points, self.weights, self.sizes)
        owners = np.repeat(np.arange(len(self.sizes)), self.sizes)
        roots = np.sqrt(self.weights).astype(self.points.dtype)[:, None]
        total = np.zeros((width, width))
        step = max(_CHUNK_VALUES // width, 1)
        for start in range(0, len(owners), step):
            rows = slice(start, start + step)
            deviations = self.points[rows] - means[owners[rows]]
            deviations *= roots[rows]
            total += deviations.T @ deviations
        return total


def group_means(values: Matrix, weights: Vector, sizes: Indices) -> Matrix:
    """Each group's weighted mean; zero for a group with no weight."""
    starts = np.cumsum(sizes) - sizes
    totals = np.add.reduceat(weights, starts)
    shares = (weights / np.repeat(np.where(totals > 0, totals, 1), sizes)).astype(values.dtype)
    if (sizes == sizes[0]).all():
        stacked = values.reshape(len(sizes), sizes[0], -1)
        return np.asarray((shares.reshape(len(sizes), 1, -1) @ stacked)[:, 0])
    runs = zip(np.split(shares, starts[1:]), np.split(values, starts[1:]), strict=True)
    return np.array([share @ rows for share, rows in runs])


class Tracker:
    """Follows the top eigenvectors as the weights change, starting from the last ones found."""

    def __init__(self) -> None:
        self._directions: Matrix | None = None

    def __call__(self, scatter: Scatter) -> tuple[Vector, Matrix]:
        """Top eigenvalues, ascending, and each point's projections on their eigenvectors."""
        rows, width = scatter.points.shape
        if width <= 2 * _BLOCK or (width <= _DENSE_COORDINATES and rows * width**2 <= _DENSE_WORK):
            values, vectors = np.linalg.eigh(scatter.covariance())
            return values, scatter.project(vectors.astype(scatter.points.dtype))
        steps = 1
        if self._directions is None:
            self._directions, steps = scatter.pull_back(_start(scatter, _BLOCK)), 3
        for _ in range(steps):
            basis = np.linalg.qr(self._directions / np.abs(self._directions).max(initial=1e-30)).Q
            projections = scatter.project(basis)
            self._directions = scatter.pull_back(projections)
        values, rotation = np.linalg.eigh((basis.T @ self._directions).astype(np.float64))
        return values, projections @ rotation.astype(projections.dtype)


def _start(scatter: Scatter, count: int) -> Matrix:
    """Random mixes of the points, dealt by distance from the mean, so that order cannot matter."""
    points = scatter.points
    middle = scatter.weights.astype(points.dtype) @ points
    order = np.argsort(np.einsum("ij,ij->i", points, points) - 2 * (points @ middle))
    mixes = np.empty((len(points), count), dtype=points.dtype)
    mixes[order] = np.random.default_rng(0).standard_normal(mixes.shape)
    return scatter.centre(mixes)


def top_eigenvalue_bound(scatter: Scatter) -> float:
    """The largest eigenvalue, or for a huge matrix an upper bound on it."""
    width = scatter.points.shape[1]
    if width <= _EXACT_COORDINATES:
        return max(float(np.linalg.eigvalsh(scatter.covariance())[-1]), 0.0)
    # The seed depends on every bit of the weights, so no direction is hidden from the start.
    rng = np.random.default_rng(zlib.crc32(np.sort(scatter.weights).tobytes()))
    basis, images = np.zeros((2, _LANCZOS_STEPS, width))
    vector = rng.standard_normal(width)
    for step in range(_LANCZOS_STEPS):
        for _ in range(2):  # Once is not enough after cancellation.
            vector = vector - basis.T @ (basis @ vector)
            vector /= np.linalg.norm(vector) or math.inf
        basis[step] = vector
        direction = vector.astype(scatter.points.dtype)[:, None]
        vector = images[step] = scatter.pull_back(scatter.project(direction))[:, 0]
    return max(float(np.linalg.eigvalsh(basis @ images.T)[-1]), 0.0) / (1 - _LANCZOS_SHORTFALL)
