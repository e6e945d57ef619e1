"""Weights that sum to 1 and stay within bounds."""

import math

import numpy as np

from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.estimation.cloud.covariance import Scatter, top_eigenvalue_bound

_MAX_STEPS = 40
_E_FOLDS = 4  # the solver stops when its error has shrunk by about e⁻⁴, or 2%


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
    for _ in range(min(math.ceil(_E_FOLDS * root), _MAX_STEPS)):
        miss = ahead.astype(points.dtype) @ points - target
        descent = ease * (points @ miss) + ahead - start
        previous, weights = weights, project(ahead - descent / curvature, ease, low, high)
        ahead = weights + (root - 1) / (root + 1) * (weights - previous)
    return weights
