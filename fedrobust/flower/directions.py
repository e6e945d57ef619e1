"""Find steps that point too much alike, or like no other, in time about linear in their number."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from fedrobust.estimation.arrays import Indices, Mask, Matrix, Vector

_REFERENCES = 64  # steps that stand in for all, when there are more
_SKETCH = 24  # random coordinates, which keep distances to within about 15%
# Steps are in lockstep if nearer than this share of the usual distance to a nearest neighbour.
_LOCKSTEP = 0.05
# A step's kinship is its squared cosine with the others, in units of what chance would give.
_KINSHIP_QUANTILE = 0.6  # over the others, so that a minority of accomplices cannot lift it
_CHANCE = 4.0  # two standard deviations
_CLEARLY_RELATED = 25.0  # what the median step must reach for the lack of kinship to mean anything


def unit_rows(rows: Matrix) -> Matrix:
    """The rows at length 1. One that is zero or not finite becomes NaN."""
    rows = rows / np.abs(rows).max(axis=1, keepdims=True)  # or the squares could overflow
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return rows


def lockstep_groups(directions: Matrix) -> Vector:
    """The number of each unit row's group of near copies, or NaN for a row that is on its own.

    If most rows are copies, as under secure aggregation, that is the norm and there are no groups.
    """
    count, width = directions.shape
    if width > _SKETCH:
        mix = np.random.default_rng(0).standard_normal((width, _SKETCH))
        directions = directions @ mix.astype(directions.dtype)
    points = directions.astype(np.float64)
    nearest = np.partition(cdist(points[_references(count)], points), 1, axis=1)[:, 1]
    radius = _LOCKSTEP * np.quantile(nearest, 0.75)
    groups = np.full(count, np.nan)
    if (nearest <= radius).mean() > 0.5:
        return groups
    distances, _ = KDTree(points).query(points, k=[2], distance_upper_bound=radius)
    waiting, number = np.flatnonzero(np.isfinite(distances[:, 0])), 0
    while len(waiting):
        is_member = np.linalg.norm(points[waiting] - points[waiting[0]], axis=1) <= 3 * radius
        if is_member.sum() > 1:
            number += 1
            groups[waiting[is_member]] = number
        waiting = waiting[~is_member]
    return groups


def unrelated_rows(directions: Matrix, by_layer: Matrix, widths: Vector) -> Mask:
    """Which unit rows agree and disagree with the others no more than noise would.

    Steps that come from training one model share a few directions, however different the data.
    `by_layer` holds each step's squared length in each layer, and `widths` the layers' sizes.
    """
    references = _references(len(directions))
    shares = by_layer / by_layer.sum(axis=1, keepdims=True)
    # The mean squared cosine of two steps that point at random within each layer.
    chance = (shares / np.maximum(widths, 1)) @ shares[references].T
    ratios = np.nan_to_num((directions @ directions[references].T) ** 2 / chance, nan=np.inf)
    kinship = np.quantile(ratios, _KINSHIP_QUANTILE, axis=1, method="lower")
    return np.asarray((kinship < _CHANCE) & (np.median(kinship) > _CLEARLY_RELATED))


def _references(count: int) -> Indices:
    return np.random.default_rng(0).permutation(count)[:_REFERENCES]
