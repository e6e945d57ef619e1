"""Clients that the operator knows to be honest, however unusual their data.

1. Before the filter, a vouched client that lies far out is drawn in to an ordinary distance. It
   then neither uses up the filter's budget nor widens the range in which attackers can hide.
2. A client that deviates the same way is drawn in with it, and is judged by what remains. One
   that goes further, or the opposite way to cancel it, is not excused for that.
3. After the filter, a vouched client gets the weight of a client that the filter trusts.
"""

import numpy as np

from fedrobust.estimation.arrays import Mask, Matrix, Vector
from fedrobust.estimation.steering.geometry import in_radii, middle

_MOST_EXAMPLES = 64  # vouched clients that excuse others; the furthest, to bound the time


def excused(points: Matrix, vouched: Mask) -> Matrix:
    """The replies without the deviations that the vouched clients show to be honest."""
    centre, distances = middle(points)
    excess = 1 - 1 / np.maximum(in_radii(distances), 1)  # the share of an offset that is unusual
    outlying = np.flatnonzero(vouched & (excess > 0))
    if not len(outlying):
        return points
    offsets = points - centre
    examples = outlying[np.argsort(-distances[outlying])[:_MOST_EXAMPLES]]
    directions = offsets[examples] / distances[examples, None].astype(points.dtype)
    along = offsets @ directions.T
    excuse = np.clip(along, 0, distances[examples]) * excess[examples]
    best = (excuse * (2 * along - excuse)).argmax(axis=1)  # by the fall in squared distance
    moves = (
        np.take_along_axis(excuse, best[:, None], axis=1).astype(points.dtype) * directions[best]
    )
    judged = points - moves
    judged[outlying] = centre + offsets[outlying] * (1 - excess[outlying, None])
    return np.asarray(judged)


def vouched_floors(weights: Vector, fair: Vector, vouched: Mask) -> Vector:
    """Each vouched client's fair share, plus its part of what the distrusted clients lost."""
    sound = float(np.minimum(weights, fair)[~vouched].sum() + fair[vouched].sum())
    return np.asarray(vouched * fair / sound)
