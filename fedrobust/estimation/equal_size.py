"""Show the filter each update as it might be if its site had the median number of examples.

A site that trains for whole epochs takes more local steps the more data it has, so a large honest
site lies far from the rest. This serves `examples_cap`, which believes counts without a vote.

1. Each step is scaled toward the median length, as far as its site's size explains its own.
2. A small site's step is noisier, so it is drawn toward the others as far as that explains.
"""

import numpy as np

from fedrobust.estimation.arrays import Matrix, Vector, norms
from fedrobust.estimation.cloud.cloud import Cloud
from fedrobust.estimation.cloud.middle import common_anchor
from fedrobust.estimation.pulling import in_radii, step_origin

# A site of s median sizes may take a step of sᵖ median lengths. Over many local steps noise adds up
# like √s, and only progress, on which sites agree, like s. So p is this base, plus this slope times
# the cosine between the site's step and the others'.
_POWER = (0.4, 0.65)
# But p is at most this many times what is seen of the sites whose size is this far from the median.
_POWER_MARGIN, _UNUSUAL = 2.5, 1.5
_SMALLEST = 0.01  # in median sizes: claiming still fewer examples explains nothing more
_LEAST_SCATTER = 0.05  # in step lengths: replies that are closer together are not training steps


def at_equal_size(cloud: Cloud, shares: Vector) -> Cloud:
    """`shares` are in proportion to the believed counts. Batches are left as they are."""
    rows = cloud.in_range
    if cloud.has_batches or not np.ptp(shares[rows]):
        return cloud
    points, sizes = (
        cloud.points[rows],
        np.maximum(shares[rows] / np.median(shares[rows]), _SMALLEST),
    )
    if (origin := step_origin(points, cloud.landmarks)) is not None:
        steps = points - origin
        stretch = _explained_stretch(steps, sizes, float(np.median(common_anchor(points)[1])))
        points -= (1 - 1 / stretch)[:, None].astype(points.dtype) * steps
    anchor, distances = common_anchor(points)
    noise = np.clip(in_radii(distances), 1, np.maximum(sizes**-0.5, 1))
    judged = cloud.points.copy()
    judged[rows] = points - (1 - 1 / noise)[:, None].astype(points.dtype) * (points - anchor)
    return cloud.with_points(judged)


def _explained_stretch(steps: Matrix, sizes: Vector, radius: float) -> Vector:
    """For each step, the part of its length, in median lengths, that its site's size explains."""
    lengths = norms(steps)
    typical = float(np.median(lengths))
    if not typical or radius < _LEAST_SCATTER * typical:
        return np.ones(len(steps))
    stretch = np.maximum(lengths / typical, _SMALLEST)
    directions = steps / np.where(lengths > 0, lengths, 1).astype(steps.dtype)[:, None]
    others = directions.sum(axis=0) - directions
    cosines = np.einsum("ij,ij->i", directions, others) / np.maximum(norms(others), 1e-3)
    power = _POWER[0] + _POWER[1] * cosines
    unusual = np.abs(np.log(sizes)) >= np.log(_UNUSUAL)
    if unusual.any():  # Where all sites take equally many local steps, size explains nothing.
        seen = np.median(np.log(stretch[unusual]) / np.log(sizes[unusual]))
        power = np.minimum(power, _POWER_MARGIN * seen)
    limit = sizes ** np.clip(power, 0, 1)
    return np.asarray(np.clip(stretch, np.minimum(limit, 1), np.maximum(limit, 1)))
