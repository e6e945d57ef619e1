"""A rough robust centre for each group of points, and every point's distance from it."""

from dataclasses import dataclass

import numpy as np

from .arrays import Indices, Mask, Matrix, Vector
from .groups import group_means, group_products, group_sums, smallest

_MAX_STEPS = 12
_SETTLED = 0.03  # of the median distance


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
    rounding = float(np.finfo(points.dtype).eps) * lengths
    middle = group_sums(live, sizes).astype(np.intp) // 2 + 1
    weights, previous = live.astype(np.float64), None
    for _ in range(_MAX_STEPS):
        anchors = group_means(points, weights, sizes)
        squares = lengths - 2 * group_products(points, anchors, sizes)
        squares += np.repeat(_squared_norms(anchors), sizes)
        distances = np.where(live, np.sqrt(np.maximum(squares, rounding)), np.inf)
        medians = smallest(distances, sizes, middle)
        if previous is not None:
            moving = np.sqrt(_squared_norms(anchors - previous)) > _SETTLED * medians
            if 2 * moving.sum() < len(sizes):  # A minority of batches cannot slow the round.
                break
        weights, previous = live * shrinkage(distances, np.repeat(medians, sizes)), anchors
    return Anchored(points, sizes, anchors, distances)


def shrinkage(distances: Vector, radius: Vector | float) -> Vector:
    """The factor that brings each point within `radius`."""
    return np.divide(radius, distances, out=np.ones(len(distances)), where=distances > radius)


def _squared_norms(rows: Matrix) -> Vector:
    return np.asarray(np.einsum("ij,ij->i", rows, rows), dtype=np.float64)
