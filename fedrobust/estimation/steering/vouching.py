"""Clients that the operator knows to be honest, however unusual their data.

1. Before the filter, a vouched client that lies far out is drawn in to an ordinary distance. It
   then neither uses up the filter's budget nor widens the range in which attackers can hide.
2. A client that deviates the same way is drawn in with it, and is judged by what remains. Going
   further than the vouched client is not excused.
3. A client that leans the opposite way, as if to cancel it, is moved further out.
4. After the filter, a vouched client gets the weight of a client that the filter trusts.
"""

import numpy as np

from fedrobust.estimation import tuning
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
    along = (offsets @ directions.T).astype(np.float64)  # (clients, examples)

    # Twice the excess: a look-alike left where its example is would seem to collude with it.
    excuses = np.clip(along, 0, distances[examples]) * np.minimum(2 * excess[examples], 1)
    nearer = excuses * (2 * along - excuses)  # the fall in squared distance from the centre
    opposition = _opposition(along, float(np.median(distances))) * excess[examples]
    moves = _only_best(excuses, nearer) + _only_best(opposition, opposition)
    judged = points - moves.astype(points.dtype) @ directions
    judged[vouched] = points[vouched] - offsets[vouched] * excess[vouched, None]
    return np.asarray(judged)


def _opposition(along: Matrix, radius: float) -> Matrix:
    """How much further out to put each client that leans against a vouched one.

    In one direction that is known beforehand, honest clients differ far less than they do in all
    directions together, so a lean can be plain even though it is well within the radius.
    """
    leans = np.median(along, axis=0) - along
    usual = np.median(np.abs(leans), axis=0)
    least = max(radius / tuning.VOUCH_MAGNIFIED, np.finfo(float).tiny)
    plain = np.maximum(tuning.VOUCH_PLAIN_LEAN * usual, least)
    return np.asarray(np.maximum(leans - usual, 0) * np.maximum(radius / plain - 1, 0))


def _only_best(values: Matrix, merits: Matrix) -> Matrix:
    """In each row, the value of greatest merit, with zeros for the rest."""
    return np.where(np.arange(values.shape[1]) == merits.argmax(axis=1)[:, None], values, 0)


def vouched_floors(weights: Vector, fair: Vector, vouched: Mask) -> Vector:
    """Each vouched client's fair share, plus its part of what the distrusted clients lost."""
    sound = np.where(vouched, fair, np.minimum(weights / tuning.VOUCH_DISTRUSTED, fair))
    return np.asarray(vouched * fair / sound.sum())
