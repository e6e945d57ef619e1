"""Among few clients, check the sets that a witness cannot clear one by one.

A witness covers all sets with one inequality, and pays for that with about a quarter of ρ. Weights
that are moved only to satisfy it let in attackers whom the filter had found.

1. List the sets of at least k points that the witness does not clear.
2. Bound each one's variance from below: along a few directions, and exactly where that fails.
3. Move the weights only as far as the worst of these sets demands.
"""

import numpy as np

from fedrobust.estimation.arrays import Mask, Matrix, Vector
from fedrobust.estimation.sos.witness import MIX_MARGIN, Witness

_MOST_POINTS = 64  # A set is listed as the bits of one integer.
_MOST_SETS = 20_000  # keeps a census to some tens of milliseconds
_DIRECTIONS = 4  # of largest variance, under each of two weightings
_MOST_EXACT = 128  # sets whose largest variance is computed exactly
# A direction with less of the variance has no reliable length. Others' are right to this share.
_FAINT = 1e-6


def least_share(witness: Witness, estimate: Vector, safe: Vector, goal: float) -> float | None:
    """How much of the weights `safe` must be mixed into `estimate` for a ratio within `goal`.

    The ratio of `safe` must be within it. A set's error is convex in the share, so a set that
    passes at some share passes at every larger one. None if the doubtful sets are too many.
    """
    if len(estimate) > _MOST_POINTS:
        return None
    sets = sets_above_zero(witness.excesses(estimate, goal), witness.crowd.honest)
    if sets is None:
        return None
    return _share_for(sets, witness, estimate, safe, goal) if len(sets) else 0.0


def sets_above_zero(values: Vector, least: int) -> Mask | None:
    """A row for each set of at least `least` values with a positive sum; None if too many."""
    if not np.isfinite(values).all():
        return None
    order = np.argsort(values)
    negatives, tails = int((values < 0).sum()), np.append(values[order][::-1].cumsum()[::-1], 0)
    bits, sums, spare = np.zeros(1, np.uint64), np.zeros(1), np.array([len(values) - least])
    # Take or leave each value in turn, and go on only where the best completion is positive.
    for done, index in enumerate(order.tolist(), start=1):
        bits = np.concatenate([bits | np.uint64(1 << index), bits])
        sums = np.concatenate([sums + values[index], sums])
        spare = np.concatenate([spare, spare - 1])
        best = sums + tails[np.clip(done + spare, done, max(negatives, done))]
        bits, sums, spare = (each[(spare >= 0) & (best > 0)] for each in (bits, sums, spare))
        if len(bits) > _MOST_SETS:
            return None
    return np.asarray(bits[:, None] >> np.arange(len(values), dtype=np.uint64) & np.uint64(1) > 0)


def _share_for(sets: Mask, witness: Witness, estimate: Vector, safe: Vector, goal: float) -> float:
    """The least share of `safe` with which these sets are within the goal."""
    crowd = witness.crowd
    members = sets / sets.sum(axis=1, keepdims=True)
    points = crowd.points.astype(np.float64)
    points -= estimate @ points
    gram = points @ points.T

    noise = members @ crowd.noise  # what rounding may have done to a set's squares
    errors = ((members @ gram) * members).sum(axis=1)
    errors += 2 * (noise + max(estimate @ crowd.noise, safe @ crowd.noise))
    along = np.hstack([_along_top_axes(gram, each) for each in (estimate, witness.weights)])
    variances = (members @ along**2 - (members @ along) ** 2).max(axis=1)
    variances = (1 - _FAINT) * variances - noise
    worst = np.argsort(goal**2 * variances - errors)[:_MOST_EXACT]
    worst = worst[errors[worst] > goal**2 * variances[worst]]
    exact = np.linalg.eigvalsh(_weighted_gram(gram, members[worst]))[:, -1]
    variances[worst] = exact - noise[worst]

    # At a share t, a set exceeds the goal by a·t² − 2·b·t + c.
    c = errors - goal**2 * variances
    if (c <= 0).all():
        return 0.0
    a, b, c = safe @ gram @ safe, members[~(c <= 0)] @ (gram @ safe), c[~(c <= 0)]
    if not ((b > 0) & (b * b > a * c)).all():
        return 1.0
    return min(float((c / (b + np.sqrt(b * b - a * c))).max()) + MIX_MARGIN, 1.0)


def _weighted_gram(gram: Matrix, weights: Matrix) -> Matrix:
    """For each row of `weights`, a matrix with the eigenvalues of the covariance under them."""
    with_mean = weights @ gram
    of_mean = (with_mean * weights).sum(axis=1)[:, None, None]
    centred = gram - with_mean[:, None] - with_mean[:, :, None] + of_mean
    roots = np.sqrt(weights)
    return np.asarray(roots[:, None] * centred * roots[:, :, None])


def _along_top_axes(gram: Matrix, weights: Vector) -> Matrix:
    """The points' coordinates along the unit directions of largest variance under `weights`."""
    values, vectors = np.linalg.eigh(_weighted_gram(gram, weights[None])[0])
    top = np.flatnonzero(values > _FAINT * np.abs(gram).max())[-_DIRECTIONS:]
    mixes = np.sqrt(weights)[:, None] * vectors[:, top] / np.sqrt(values[top])
    along = gram @ (mixes - np.outer(weights, mixes.sum(axis=0)))
    return np.column_stack([along, np.zeros(len(gram))])
