"""A witness cut to fit one estimate, for when the centre's witness cannot certify it.

The centre's witness is loose by up to half of ρ away from the centre. Weights that are moved only
to satisfy it let in attackers whom the filter had found, round after round. This witness has more
freedom: weights w for the variance, other weights p for its centre c, and the directions R. With
Q = I + r²·R·Rᵀ, and L the largest variance of the points Q^½·yᵢ under w, let

    bᵢ = (1/k − 2pᵢ)/wᵢ + Σ p²/w,
    eᵢ = L·bᵢ + ‖yᵢ − μ‖² − ‖yᵢ − c‖² − r²·‖Rᵀ(yᵢ − c)‖².

If the k largest eᵢ sum to at most 0, the ratio of μ is at most r. docs/method.md proves it. A few
steps of L-BFGS seek such w, p and R in the main directions, and the check then uses all.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.estimation.cloud.covariance import Scatter, top_eigenvalue_bound
from fedrobust.estimation.sos.witness import SUM_ROUNDING, Witness

_MOST_VALUES = 2**22  # points times coordinates, since the check copies them
_AXES = 24  # main directions in which the search works
_STEPS = 60
_LEAST_LOG = -80.0  # of a weight, so that a wild step of the search cannot divide by zero
_STARTS = (0.0, 0.5)  # shares of the safe weights at which a witness is sought
_SHARES = np.linspace(0, 1, 33)[:-1]  # and those that each is then checked on
# The search needs slopes, so it rounds the two maxima: over sets (in units of the largest variance)
# and over eigenvalues (as a norm of this order). Sharper values converge more slowly.
_SOFTNESS, _POWER = 0.02, 48


def least_share(witness: Witness, estimate: Vector, safe: Vector, goal: float) -> float:
    """How much of the weights `safe` must be mixed into `estimate` for a ratio within `goal`.

    It is 1 if no smaller share can be proved.
    """
    crowd, least = witness.crowd, 1.0
    if crowd.points.size > _MOST_VALUES:
        return least
    points, noise = crowd.points.astype(np.float64), crowd.noise / witness.level
    points -= estimate @ points
    points /= witness.level**0.5
    axes, way = _main_axes(points, witness), safe @ points
    logs = np.log(witness.weights)
    found = np.concatenate([[0.0], logs, 0 * logs, (axes.T @ witness.directions).ravel()])
    # What rounding may have added to a set's squared spread, and taken from its squared error.
    allowance = (2 + goal**2) * noise + 2 * max(estimate @ noise, safe @ noise)

    for start in _STARTS:
        if least <= start:
            break
        found = _Search(points - start * way, axes, crowd.honest, goal).run(found)
        weights, centring, within_axes = _unpack(found, len(points), axes.shape[1])
        excesses = _excesses(points, weights, centring, axes @ within_axes, crowd.honest, goal)
        # Moving μ changes only the terms ‖yᵢ − μ‖².
        moved = excesses + allowance - 2 * np.outer(_SHARES, points @ way)
        worst = np.sort(moved)[:, -crowd.honest :].mean(axis=1) + _SHARES**2 * (way @ way)
        least = float(_SHARES[worst <= 0].min(initial=least))
    return least


def _excesses(
    points: Matrix, weights: Vector, centring: Vector, directions: Matrix, honest: int, goal: float
) -> Vector:
    """The eᵢ for μ = 0, in all coordinates."""
    centre = centring @ points
    axes, lengths, _ = np.linalg.svd(directions, full_matrices=False)
    stretched = points + (points @ axes * (np.hypot(1, goal * lengths) - 1)) @ axes.T
    level = top_eigenvalue_bound(Scatter.pooled(stretched, weights))
    common = centring @ (centring / weights)
    margins = SUM_ROUNDING * ((1 / honest + 2 * centring) / weights + common)
    offsets = (1 / honest - 2 * centring) / weights + common + margins
    along = ((points @ directions - centre @ directions) ** 2).sum(axis=1)
    nearer = 2 * points @ centre - centre @ centre
    return np.asarray(level * offsets + nearer - (1 - SUM_ROUNDING) * goal**2 * along)


def _main_axes(points: Matrix, witness: Witness) -> Matrix:
    """Orthonormal columns near the directions of largest variance."""
    if points.shape[1] <= _AXES:
        return np.eye(points.shape[1])
    weights = witness.weights
    deviations = np.sqrt(weights)[:, None] * (points - weights @ points)
    furthest = np.argsort(-np.einsum("ij,ij->i", deviations, deviations))
    axes = np.hstack([witness.directions, deviations[furthest[:_AXES]].T])
    axes = np.linalg.qr(deviations.T @ (deviations @ axes))[0]
    return np.asarray(axes @ np.linalg.svd(deviations @ axes, full_matrices=False)[2][:_AXES].T)


def _unpack(values: Vector, count: int, width: int) -> tuple[Vector, Vector, Matrix]:
    """w, p and R from the search's vector: a threshold, log w, log(p/w), and R at any length."""
    logs, tilts, directions = np.split(values[1:], [count, 2 * count])
    weights, centring = (np.exp(np.maximum(x - x.max(), _LEAST_LOG)) for x in (logs, logs + tilts))
    directions = directions.reshape(width, -1) / np.linalg.norm(directions)
    return weights / weights.sum(), centring / centring.sum(), directions


@dataclass(frozen=True)
class _Search:
    """Minimises a smooth bound on the mean of the k largest eᵢ, for μ = 0."""

    points: Matrix
    axes: Matrix
    honest: int
    goal: float

    def run(self, start: Vector) -> Vector:
        from scipy.optimize import minimize  # here, since clients import this package too

        def stop_once_proved(intermediate_result: Any) -> None:
            if intermediate_result.fun < 0:
                raise StopIteration

        options = {"maxiter": _STEPS, "maxfun": 2 * _STEPS}
        flat, stop = self.points @ self.axes, stop_once_proved
        found = minimize(
            self.value_and_slope, start, (flat,), "L-BFGS-B", True, callback=stop, options=options
        )
        return np.asarray(found.x if np.isfinite(found.x).all() else start)

    def value_and_slope(self, values: Vector, flat: Matrix) -> tuple[float, Vector]:
        """`flat` holds the points' coordinates along the axes."""
        points, k, square = self.points, self.honest, self.goal**2
        weights, centring, directions = _unpack(values, *flat.shape)
        level, by_weight, by_direction = _soft_level(flat, weights, directions, square)
        centre, offsets = centring @ points, flat - centring @ flat
        along, odds = offsets @ directions, centring / weights
        own = (1 / k - 2 * centring) / weights
        sizes = own + centring @ odds
        excesses = level * sizes + 2 * points @ centre - centre @ centre
        excesses -= square * (along**2).sum(axis=1)

        # The mean of the k largest is the least of t + Σ max(e − t, 0)/k over thresholds t.
        over = (excesses - values[0]) / _SOFTNESS
        value = values[0] + _SOFTNESS * np.logaddexp(0, over).sum() / k
        counts = (1 + np.tanh(over / 2)) / (2 * k)  # the slope in each eᵢ
        total, size = counts.sum(), counts @ sizes

        of_centring = 2 * level * (total * odds - counts / weights)
        of_centring += 2 * points @ (counts @ points - total * centre)
        of_centring += 2 * square * flat @ (directions @ (counts @ along))
        of_weights = size * by_weight - level * (counts * own / weights + total * odds**2)
        of_directions = size * by_direction - 2 * square * (offsets.T * counts) @ along
        # Back through the normalisations of `_unpack`.
        of_tilts = centring * (of_centring - centring @ of_centring)
        of_logs = weights * (of_weights - weights @ of_weights) + of_tilts
        of_directions -= directions * np.vdot(directions, of_directions)
        of_directions /= np.linalg.norm(values[-directions.size :])
        return float(value), np.concatenate([[1 - total], of_logs, of_tilts, of_directions.ravel()])


def _soft_level(
    flat: Matrix, weights: Vector, directions: Matrix, square: float
) -> tuple[float, Vector, Matrix]:
    """A smooth bound on L, and its slopes in w and in R."""
    root = np.linalg.cholesky(np.eye(len(directions)) + square * directions @ directions.T)
    deviations = (flat - weights @ flat) @ root
    values, vectors = np.linalg.eigh((deviations.T * weights) @ deviations)
    top = max(float(values[-1]), SUM_ROUNDING)
    level = top * max(float(np.linalg.norm(values / top, _POWER)), 1)
    slopes = (np.maximum(values, 0) / level) ** (_POWER - 1)
    duals = np.linalg.solve(root.T, vectors)
    by_direction = 2 * square * (duals * (slopes * values)) @ (duals.T @ directions)
    return level, (deviations @ vectors) ** 2 @ slopes, by_direction
