"""A rough robust centre for each group of points, and every point's distance from it."""

from dataclasses import dataclass

import numpy as np

from fedrobust.estimation import tuning
from fedrobust.estimation.arrays import Indices, Mask, Matrix, Vector
from fedrobust.estimation.cloud.covariance import Scatter, top_eigenvalue_bound
from fedrobust.estimation.groups import group_means, group_products, group_sums, smallest


@dataclass(frozen=True)
class Anchored:
    """Points in groups. Those that are not live are infinitely far from their group's anchor."""

    points: Matrix
    sizes: Indices
    anchors: Matrix
    distances: Vector


def anchor(points: Matrix, sizes: Indices, live: Mask) -> Anchored:
    """Huber's centre, by reweighting: a point beyond the median distance pulls no harder."""
    lengths = _squared_norms(points)
    weights, previous = live.astype(np.float64), None
    for _ in range(tuning.ANCHOR_STEPS):
        anchors = group_means(points, weights, sizes)
        distances = np.where(live, _distances(points, lengths, anchors, sizes), np.inf)
        medians = _medians(distances, sizes)
        if previous is not None:
            moving = np.sqrt(_squared_norms(anchors - previous)) > tuning.ANCHOR_SETTLED * medians
            if 2 * moving.sum() < len(sizes):  # A minority of batches cannot slow the round.
                break
        weights, previous = live * shrinkage(distances, np.repeat(medians, sizes)), anchors
    return Anchored(points, sizes, anchors, distances)


def pool_anchors(batches: Anchored, trust: Vector) -> Anchored:
    """Draw each anchor to the common centre, as far as its sampling error explains the gap.

    Poison can be shaped to look ordinary from its own batch's noisy centre, and where batches are
    alike the pool knows a better one. This is James and Stein's shrinkage, but it lets go of a
    batch that really differs sooner.
    """
    points, sizes = batches.points, batches.sizes
    anchors = trust.astype(points.dtype) @ batches.anchors - batches.anchors
    sampling = _medians(batches.distances, sizes) ** 2 / sizes
    pull = shrinkage(_squared_norms(anchors), tuning.ANCHOR_POOLING * sampling)
    # A real difference along a few directions is lost in those lengths. Pooling would add it to the
    # spread of the samples, and poison could hide under that.
    by_chance = tuning.ANCHOR_POOLING_SPREAD * float(trust @ sampling) / min(anchors.shape)
    variance = top_eigenvalue_bound(Scatter.pooled(batches.anchors, trust))
    if variance > by_chance:
        pull *= by_chance / variance
    anchors *= pull[:, None] ** tuning.ANCHOR_POOLING_POWER
    anchors += batches.anchors
    distances = _distances(points, _squared_norms(points), anchors, sizes)
    distances[np.isinf(batches.distances)] = np.inf
    return Anchored(points, sizes, anchors, distances)


def shrinkage(distances: Vector, radius: Vector | float) -> Vector:
    """The factor that brings each point within `radius`."""
    return np.divide(radius, distances, out=np.ones(len(distances)), where=distances > radius)


def _distances(points: Matrix, lengths: Vector, anchors: Matrix, sizes: Indices) -> Vector:
    squares = lengths - 2 * group_products(points, anchors, sizes)
    squares += np.repeat(_squared_norms(anchors), sizes)
    return np.asarray(np.sqrt(np.maximum(squares, float(np.finfo(points.dtype).eps) * lengths)))


def _medians(distances: Vector, sizes: Indices) -> Vector:
    """Each group's median distance, among its live points."""
    live = group_sums(np.isfinite(distances), sizes).astype(np.intp)
    return smallest(distances, sizes, live // 2 + 1)


def _squared_norms(rows: Matrix) -> Vector:
    return np.asarray(np.einsum("ij,ij->i", rows, rows), dtype=np.float64)
