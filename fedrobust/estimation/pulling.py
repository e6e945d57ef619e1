"""Move the clients' weights so that their mean comes nearer to that of the server's own samples.

The samples are never averaged in: they only choose among the clients.

1. Bring the samples' step to the length of the clients', who may train for longer or shorter.
2. Find the weights whose mean is nearest the samples' mean, at a price for leaving the filter's.
3. Go no further than the clients' mean can be off, unless the gap is plainly more than noise. Do
   not go at all if it is wider than attackers could have made it: clean data can still be skewed.

Using the server's data as a root of trust follows FLTrust (Cao, Fang, Liu and Gong, 2021); the rule
is this project's own.
"""

import math

import numpy as np

from fedrobust.estimation.arrays import Matrix, Vector, norms
from fedrobust.estimation.cloud.covariance import Scatter, top_eigenvalue_bound
from fedrobust.estimation.cloud.middle import common_anchor
from fedrobust.estimation.sos.proof import PROVEN_RATIO

_STIFFNESS = 0.4  # in squared spreads: along a direction of this variance, half the gap closes
_NOISE_STIFFNESS = 5.0  # but it is at least this many variances of the samples' mean
_PLAUSIBLE_GAP = (1.2, 2.0)  # in spreads: from the first to the second, the pull fades out
_MOST_OPPOSED = 0.75  # share of the clients: samples that step against more are skewed or wrong
_NEAR = (3.0, 6.0)  # in radii: likewise a client's freedom to move, so that no far one is revived
# An unusual client may hold a kind of data that the samples lack. Between these radii, the share of
# its weight that it is sure to keep rises from nothing to `_KEPT`.
_UNUSUAL, _KEPT = (0.7, 1.1), 0.8
_MAX_STEPS = 40


def pull(
    points: Matrix,
    weights: Vector,
    samples: Matrix,
    origins: Matrix,
    *,
    fair: Vector,
    floors: Vector,
    attackers: int,
) -> Vector:
    """The clients' weights, moved toward the mean of two or more `samples`.

    Each stays above its floor, and gains at most two `fair` shares. At most `attackers` are bad.
    `origins` is as in `step_origin`.
    """
    origin, radii = step_origin(points, origins), in_radii(common_anchor(points)[1])
    mean = weights.astype(points.dtype) @ points
    offsets = points - mean
    spread = top_eigenvalue_bound(Scatter.pooled(offsets, weights)) ** 0.5
    if not spread or not np.isfinite(samples).all():
        return weights
    samples = samples.astype(np.float64)
    if origin is not None:
        steps, own = points - origin, samples - origin
        length, usual = float(np.linalg.norm(own.mean(axis=0))), float(np.median(norms(steps)))
        if length and usual:
            along = steps @ (own.mean(axis=0) / length).astype(steps.dtype)
            if (along < 0).mean() > _MOST_OPPOSED:
                return weights
            # As far as the clients go in that direction, and no further than a usual whole step.
            reach = max(min(length, usual), float(np.median(along)), float(weights @ along))
            samples = origin + own * (reach / length)
    if norms(samples - mean).max() > 1e6 * spread:  # They are of no use, and could overflow.
        return weights
    offsets /= spread
    samples = ((samples - mean) / spread).astype(points.dtype)
    gap, noise, belief = _judge_gap(offsets, weights, samples)
    ease = fair * np.interp(radii, _NEAR, (1, 0)) / max(_STIFFNESS, _NOISE_STIFFNESS * noise)
    if not (ease.any() and belief):
        return weights
    low = np.maximum(np.interp(radii, _UNUSUAL, (0, _KEPT)) * weights, floors)
    high = np.maximum(fair + 2 * np.minimum(fair, 1 / len(fair)), weights)
    pulled = nearest_mix(
        offsets, samples.mean(axis=0), weights, ease, np.minimum(low, weights), high
    )
    # The clients' mean is off by at most the proven ratio, and by its sampling error. In a crowd
    # with few attackers that is far less than the samples' noise, which must not get in.
    bias = PROVEN_RATIO**2 * attackers / max(len(weights) - 2 * attackers, 1)
    error = bias + float(weights**2 @ norms(offsets) ** 2)
    shift = (pulled - weights).astype(offsets.dtype) @ offsets
    possible = error / max(float(shift @ shift), error)
    plain = 1 - noise / gap if gap > noise else 0.0  # James and Stein's shrinkage
    return np.asarray(weights + belief * max(plain, possible) * (pulled - weights))


def in_radii(distances: Vector) -> Vector:
    """Distances as multiples of their median, the *radius*. If that is 0, any other is infinite."""
    radius = float(np.median(distances))
    return distances / radius if radius else np.where(distances > 0, np.inf, 0.0)


def step_origin(points: Matrix, origins: Matrix) -> Vector | None:
    """The origin that the clients' steps start from: a model if they send models, else zero."""
    finite = origins[np.isfinite(origins).all(axis=1)].astype(points.dtype)
    return min(finite, key=lambda origin: float(np.median(norms(points - origin))), default=None)


def _judge_gap(offsets: Matrix, weights: Vector, samples: Matrix) -> tuple[float, ...]:
    """Along a usual client's offset, the gap's square and its variance; and how plausible it is."""
    products = (offsets @ samples.T).astype(np.float64)
    gaps = products.mean(axis=1)
    square, noise = weights @ gaps**2, weights @ products.var(axis=1, ddof=1) / len(samples)
    total = float(weights @ norms(offsets) ** 2)
    # The gap that is surely there, in the direction in which it would move the clients' mean.
    direction = (weights * gaps).astype(offsets.dtype) @ offsets
    along = samples @ (direction / (norms(direction[None])[0] or 1))
    sure = along.mean() - 2 * along.std(ddof=1) / len(along) ** 0.5
    return (
        float(square) / total,
        float(noise) / total,
        float(np.interp(sure, _PLAUSIBLE_GAP, (1, 0))),
    )


def with_floors(weights: Vector, floors: Vector) -> Vector:
    """Raise weights to their `floors`, and scale the others down together to pay for it."""
    if (weights >= floors).all():
        return weights
    return project(np.zeros(len(weights)), weights, floors, np.maximum(weights, floors))


def project(start: Vector, rates: Vector, low: Vector, high: Vector) -> Vector:
    """clip(start + t·rates, low, high), for the t at which that sums to 1.

    The sum is piecewise linear in t, with a bend wherever an entry meets a bound.
    """
    moving = rates > 1e-12 * rates.max()
    if not moving.any():
        return np.asarray(low / low.sum())
    fixed = np.where(moving, low, np.clip(start, low, high))
    bends = np.concatenate([(bound - start)[moving] / rates[moving] for bound in (low, high)])
    order = np.argsort(bends)
    slopes = np.concatenate([rates[moving], -rates[moving]])[order].cumsum()
    rises = np.maximum(slopes[:-1], 0) * np.diff(bends[order])
    t = np.interp(1, fixed.sum() + np.append(0, rises.cumsum()), bends[order])
    weights = np.clip(start + t * rates * moving, low, high)
    return np.asarray(weights / weights.sum())


def nearest_mix(
    points: Matrix, target: Vector, start: Vector, ease: Vector, low: Vector, high: Vector
) -> Vector:
    """Minimise ‖Σ wᵢ·pointsᵢ − target‖² + Σ (wᵢ − startᵢ)²/easeᵢ within the bounds.

    This is projected gradient descent with Nesterov's momentum. Each step reads the points twice.
    """
    total = float(ease.sum())
    curvature = 1 + total * top_eigenvalue_bound(Scatter.pooled(points, ease / total))
    root = math.sqrt(curvature)
    weights = ahead = start
    for _ in range(min(math.ceil(4 * root), _MAX_STEPS)):  # until the error is about e⁻⁴
        miss = ahead.astype(points.dtype) @ points - target
        descent = ease * (points @ miss) + ahead - start
        previous, weights = weights, project(ahead - descent / curvature, ease, low, high)
        ahead = weights + (root - 1) / (root + 1) * (weights - previous)
    return weights
