"""Decide which rows are near enough for the solvers to consider at all.

Outliers at graded scales would otherwise cost the filter a step each, and ruin the SDP's scaling.
"""

import numpy as np

from fedrobust.estimation import tuning
from fedrobust.estimation.arrays import Indices, Mask
from fedrobust.estimation.cloud.cloud import Cloud
from fedrobust.estimation.cloud.middle import majority_bound
from fedrobust.estimation.groups import group_sums, smallest

_RECENTRINGS = 3


def near_rows(cloud: Cloud, allowed: Mask, clean: Indices, honest: int) -> Mask:
    """The rows of `allowed` clients that could belong to the set with the least spread.

    That set has `honest` clients, with `clean[i]` rows each. Fewer clients are left only if fewer
    are allowed or in range, or if ε may be raised and the others are hopelessly far.
    """
    sizes = cloud.sizes
    rows = cloud.in_range & np.repeat(allowed, sizes)
    majority = int(cloud.usable.sum()) // 2 + 1
    if (group_sums(rows, sizes) >= clean).sum() < majority:
        rows = cloud.in_range  # An estimate always rests on a majority.
    if cloud.may_raise_epsilon:
        reach = smallest(np.where(rows, cloud.lengths, np.inf), sizes, clean)
        hopeful = reach <= tuning.HOPELESS_DISTANCE**2 * majority_bound(reach, cloud.usable)
        if hopeful.sum() < honest:
            rows = rows & np.repeat(hopeful, sizes)
    honest = min(honest, int((group_sums(rows, sizes) >= clean).sum()))
    return _drop_far_rows(cloud, rows, clean, honest)


def _drop_far_rows(cloud: Cloud, rows: Mask, clean: Indices, honest: int) -> Mask:
    """Drop rows so far out that any set holding one has a larger spread than the nearest rows."""
    points, sizes, lengths = cloud.points, cloud.sizes, cloud.lengths
    # In squared radii. One row at distance D gives n rows a spread of about D/√n, and two sets of
    # more than half the rows share one.
    limit = (3 + 2 * (honest * int(sizes.max())) ** 0.5) ** 2
    squares = np.where(rows, lengths, np.inf)
    for step in range(_RECENTRINGS + 1):
        reach = smallest(squares, sizes, clean)
        radius = np.sort(reach)[honest - 1]
        nothing_is_far = lengths[rows].max() <= limit * radius / 16
        if nothing_is_far or step == _RECENTRINGS:
            break
        # Move to the mean of the nearest, which, unlike a median, follows rotations.
        core = (squares <= radius) & np.repeat(reach <= radius, sizes)
        middle = (core / core.sum()).astype(points.dtype) @ points
        moved = np.maximum(lengths - 2 * (points @ middle) + middle @ middle, 0)
        # The floor keeps rounding from parting rows that coincide.
        squares = np.where(rows, moved + 1e-6 * float(middle @ middle), np.inf)
    return np.asarray(rows & (squares <= limit * radius))
