"""Two rough, robust locations of some points, both found by reweighting a mean.

From the *middle*, distances are measured. A row beyond the median distance counts as 1/distance²,
so far rows do not pull at all, even if they are nearly half. It needs inner products alone.

From the *anchor*, the filters start. There a row counts as 1/distance, so that honest outliers keep
their say.
"""

from dataclasses import dataclass, replace

import numpy as np

from fedrobust.estimation.arrays import (
    Indices,
    Mask,
    Matrix,
    Vector,
    group_means,
    group_medians,
    group_products,
    group_sums,
    smallest,
    squared_norms,
)

# In median distances, a step so short that it is the last. A middle that starts among the attackers
# moves by at least 1 − 2ε a step, and faster at each, so it gets away for any ε up to 0.498.
_SETTLED, _ANCHORED = 0.003, 0.03
_MAX_STEPS = 12


@dataclass(frozen=True)
class Products:
    """The inner products of some rows, held as their Gram matrix or as the rows themselves.

    A row that is not finite, or that overflowed, has an infinite length and is zero in `matrix`.
    """

    matrix: Matrix
    lengths: Vector  # squared
    is_gram: bool

    @classmethod
    def of(cls, matrix: Matrix, is_gram: bool) -> "Products":
        """Takes `matrix` over, and changes it in place."""
        lengths = matrix.diagonal() if is_gram else np.einsum("ij,ij->i", matrix, matrix)
        products = cls(matrix, lengths.astype(np.float64), is_gram)
        products.discard(~np.isfinite(lengths))
        return products

    def discard(self, rows: Mask) -> None:
        if rows.any():
            self.lengths[rows], self.matrix[rows] = np.inf, 0
            if self.is_gram:
                self.matrix[:, rows] = 0

    def with_row(self, row: int) -> Vector:
        """Each row's inner product with this one."""
        return np.asarray(self.matrix[row] if self.is_gram else self.matrix @ self.matrix[row])

    def with_sum(self, weights: Vector) -> Vector:
        """Each row's inner product with a weighted sum of the first rows."""
        if self.is_gram:
            return np.asarray(weights @ self.matrix[: len(weights)])
        total = weights.astype(self.matrix.dtype) @ self.matrix[: len(weights)]
        return np.asarray(self.matrix @ total, dtype=np.float64)


def distances_from_middle(products: Products, sizes: Indices, usable: Mask) -> Vector:
    """Squared, one per client; a batch counts by its median row. Unusable clients are at ∞."""
    rows = int(sizes.sum())
    lengths = np.where(np.repeat(usable, sizes), products.lengths[:rows], np.inf)
    shares = np.repeat(1 / sizes, sizes)  # A large batch is still one client.
    squares = lengths
    last_weights: Vector = np.zeros(rows)
    last_inner: Vector = np.zeros(rows)
    for _ in range(_MAX_STEPS):
        median = majority_bound(group_medians(squares, sizes), usable)
        if not 0 < median < np.inf:
            break
        weights = shares * median / np.maximum(squares, median)
        weights /= weights.sum()
        inner = products.with_sum(weights)[:rows]
        squares = np.maximum(lengths - 2 * inner + weights @ inner, 0)
        if (weights - last_weights) @ (inner - last_inner) <= _SETTLED**2 * median:
            break
        last_weights, last_inner = weights, inner
    return group_medians(squares, sizes)


def majority_bound(values: Vector, usable: Mask) -> float:
    """The least value that more than half of the usable clients do not exceed."""
    counted = np.sort(values[usable])
    return float(counted[len(counted) // 2])


@dataclass(frozen=True)
class Anchored:
    """Points in groups of these `sizes`, each group's anchor, and each point's distance from it.

    The distance is infinite for a point that is not live, that is, already ruled out.
    """

    points: Matrix
    lengths: Vector  # squared
    sizes: Indices
    anchors: Matrix
    distances: Vector

    @property
    def medians(self) -> Vector:
        """Each group's median distance, among its live points."""
        live = group_sums(np.isfinite(self.distances), self.sizes).astype(np.intp)
        return smallest(self.distances, self.sizes, live // 2 + 1)

    def moved_to(self, anchors: Matrix) -> "Anchored":
        """Distances come from inner products, to save a copy, and never fall below rounding."""
        squares = self.lengths - 2 * group_products(self.points, anchors, self.sizes)
        squares += np.repeat(squared_norms(anchors), self.sizes)
        squares = np.maximum(squares, float(np.finfo(self.points.dtype).eps) * self.lengths)
        distances = np.where(np.isinf(self.distances), np.inf, np.sqrt(squares))
        return replace(self, anchors=anchors, distances=distances)


def anchor(points: Matrix, sizes: Indices, live: Mask) -> Anchored:
    """Huber's estimate of location (1964) for each group's `live` points.

    From the mean on, points are reweighted so that none pulls harder than the median one.
    """
    means = group_means(points, live.astype(np.float64), sizes)
    found = Anchored(points, squared_norms(points), sizes, means, np.where(live, 0, np.inf))
    found = found.moved_to(means)
    for _ in range(_MAX_STEPS - 1):
        weights = live * shrinkage(found.distances, np.repeat(found.medians, sizes))
        previous, found = found.anchors, found.moved_to(group_means(points, weights, sizes))
        moving = np.sqrt(squared_norms(found.anchors - previous)) > _ANCHORED * found.medians
        if 2 * moving.sum() < len(sizes):  # Waiting for all would let one attacker slow us.
            break
    return found


def common_anchor(points: Matrix) -> tuple[Vector, Vector]:
    """The anchor of all points as one group, and each point's distance from it."""
    anchored = anchor(points, np.array([len(points)]), np.ones(len(points), dtype=bool))
    return anchored.anchors[0], anchored.distances


def shrinkage(distances: Vector, radius: Vector | float) -> Vector:
    """min(1, radius / distance): the factor that brings each point within `radius`."""
    return np.divide(radius, distances, out=np.ones(len(distances)), where=distances > radius)
