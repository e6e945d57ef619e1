"""Find steps that point too much alike, or like no other, in time about linear in their number."""

import numpy as np
from numpy.random import default_rng

from fedrobust.estimation.arrays import Indices, Mask, Matrix, Vector

MIN_NODES = 3  # among fewer, nothing is usual
MIN_ENTRIES = 8  # with fewer, two steps can point alike by chance

_REFERENCES = 64  # steps that stand in for all, when there are more
_SKETCH = 24  # random coordinates, which keep distances to within about 15%
_CHUNK_VALUES = 2**18  # of the steps, copied at a time
# Steps are in lockstep if nearer than this share of the usual distance to a nearest neighbour.
_LOCKSTEP = 0.05
# A step's kinship is its mean squared cosine with the others, in units of what chance would give.
_UNRELATED = 3.0  # noise stays below this kinship in 99 cases of 100
_CLEARLY_RELATED = 12.0  # the median kinship from which the lack of it means anything


def summarise(points: Matrix, rows: Indices, start: Vector) -> tuple[Matrix, Matrix]:
    """A few random coordinates of each step's direction, and its cosines with the references.

    The steps go from `start` to these `rows` of `points`. They are formed a few at a time, since
    all of them would be as large as the replies.
    """
    width = points.shape[1]
    mix = np.eye(width) if width <= _SKETCH else default_rng(0).standard_normal((width, _SKETCH))
    references = unit_rows(points[rows[_references(len(rows))]] - start)
    onto = np.hstack([mix, references.T], dtype=references.dtype)
    found = np.vstack([unit_rows(points[part] - start) @ onto for part in chunks(rows, width)])
    return found[:, : mix.shape[1]], found[:, mix.shape[1] :]


def chunks(rows: Indices, width: int) -> list[Indices]:
    """Runs of `rows` that are cheap to copy."""
    return np.array_split(rows, min(len(rows) * width // _CHUNK_VALUES + 1, len(rows)))


def unit_rows(rows: Matrix) -> Matrix:
    """The rows at length 1. One that is zero or not finite becomes NaN."""
    rows = rows / np.abs(rows).max(axis=1, keepdims=True)  # or the squares could overflow
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    return np.asarray(rows)


def lockstep_groups(sketches: Matrix) -> Vector:
    """The number of each direction's group of near copies, or NaN for one that is on its own.

    If most rows are copies, as under secure aggregation, that is the norm and there are no groups.
    """
    from scipy.spatial import KDTree, distance  # here, since clients import this package too

    count, points = len(sketches), sketches.astype(np.float64)
    nearest = np.partition(distance.cdist(points[_references(count)], points), 1, axis=1)[:, 1]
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


def unrelated_rows(cosines: Matrix, by_layer: Matrix, widths: Vector) -> Mask:
    """Which steps agree and disagree with the others no more than noise would.

    Steps that come from training one model share a few directions, however different the data.
    `by_layer` holds each step's squared length in each layer, and `widths` the layers' sizes.
    """
    references = _references(len(cosines))
    shares = by_layer / by_layer.sum(axis=1, keepdims=True)
    # The mean squared cosine of two steps that point at random within each layer.
    chance = (shares / np.maximum(widths, 1)) @ shares[references].T
    ratios = cosines**2 / chance
    ratios[references, np.arange(len(references))] = np.nan  # a step and itself
    is_known = np.isfinite(ratios)  # not for steps that have no layer in common
    kinship = np.where(is_known, ratios, 0).sum(axis=1) / is_known.sum(axis=1)
    usual = np.median(np.nan_to_num(kinship))
    return np.asarray((kinship < _UNRELATED) & (usual > _CLEARLY_RELATED))


def _references(count: int) -> Indices:
    return default_rng(0).permutation(count)[:_REFERENCES]
