"""The sum-of-squares estimate across clients: the SDP whose answer has the least provable ratio.

Let Wᵢ say that client i is in the honest set, and let M = Ẽ[W Wᵀ] be the moments of a
pseudo-distribution over sets of k clients. The program seeks the one whose means vary most,
relative to the sets' own spread:

    maximise  Ẽ‖μ_W‖² − ‖Ẽ μ_W‖²   subject to  Ẽ[covariance of the set] ⪯ I,

with the total probability s left free, which takes the place of dividing by the spread. By the
minimax theorem, Ẽ μ_W under the maximiser is the estimate that is best against all pseudo-sets,
and the optimum, at most ρ², is its squared ratio. docs/solvers.md derives this.

The solver's objective value is no evidence. Its dual variables are, once they are checked here.
"""

import math
from dataclasses import dataclass

import numpy as np

from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.estimation.sos.conic import cp, solve_accurately
from fedrobust.estimation.sos.witness import Witness


@dataclass(frozen=True)
class Multipliers:
    """A claimed proof that Q's variance of every set is at least its squared error."""

    directions: Matrix  # Q, for the bound on the covariance
    sizes: Vector  # for the constraints that each set has k clients
    # For the probabilities, which cannot be negative, that of clients i and j:
    both_in: Matrix
    only_first: Matrix
    both_out: Matrix


def solve_minimax(witness: Witness) -> tuple[Vector, float]:
    """The clients' weights, and a checked bound on their ratio. `witness` sets the scales."""
    honest = witness.crowd.honest
    points = _principal_coordinates(witness)
    # A far client is in few sets. Its moments are scaled up to the size of the others'.
    scales = np.sqrt(honest * witness.weights)
    weights, multipliers = _solve(points, scales, honest)
    return weights, _checked_ratio(points, scales, multipliers, witness, weights)


def _principal_coordinates(witness: Witness) -> Matrix:
    """The points about the centre, in spreads, with as few coordinates as hold them."""
    points = witness.crowd.points.astype(np.float64)
    points = (points - witness.weights @ points) / math.sqrt(witness.level)
    axes = np.linalg.svd(points * np.sqrt(witness.weights)[:, None], full_matrices=False)[2]
    return np.asarray(points @ axes[: len(points) - 1].T)


def _solve(points: Matrix, scales: Vector, honest: int) -> tuple[Vector, Multipliers]:
    count, width = points.shape
    scaled_points = scales[:, None] * points
    scaled = cp.Variable((count, count), PSD=True)
    moments = cp.multiply(np.outer(scales, scales), scaled)
    kept, total = cp.diag(moments), cp.Variable()

    rows = cp.reshape(kept, (count, 1), order="F") @ np.ones((1, count))
    upper = np.triu_indices(count, 1)
    both_in, only_first = moments[upper] >= 0, rows - moments >= 0
    both_out = (total - rows - rows.T + moments)[upper] >= 0
    have_size = cp.sum(moments, axis=1) - honest * kept == 0
    half = cp.Variable((count, width))  # One factor at a time keeps the constraints sparse.
    has_spread = scaled_points.T @ half << np.eye(width)
    constraints = [
        *(both_in, only_first, both_out, have_size, has_spread),
        cp.sum(kept) == honest * total,
        half == (cp.diag(cp.diag(scaled)) / honest - scaled / honest**2) @ scaled_points,
    ]
    squares = cp.sum(cp.multiply(scaled_points @ scaled_points.T, scaled)) / honest**2
    variance = squares - cp.quad_over_lin(points.T @ kept / honest, total)
    if not solve_accurately(cp.Problem(cp.Maximize(variance), constraints)):
        raise cp.SolverError("no solution")

    weights = np.maximum(kept.value, 0)
    pairs = np.zeros((3, count, count))
    pairs[0][upper], pairs[2][upper] = both_in.dual_value, both_out.dual_value
    pairs[1] = only_first.dual_value
    return weights / weights.sum(), Multipliers(has_spread.dual_value, have_size.dual_value, *pairs)


def _checked_ratio(
    points: Matrix, scales: Vector, multipliers: Multipliers, witness: Witness, weights: Vector
) -> float:
    """A true bound, whatever the multipliers.

    For a set with indicator vector x, xᵀ·slack·x is at most Q's variance of the set less its
    squared error. What `slack` lacks of being positive semidefinite is added to the error. Terms
    that are linear in x go on the diagonal, as xᵢ² = xᵢ, and a constant is Σxᵢ/k.
    """
    honest, mean = witness.crowd.honest, weights @ points
    values, vectors = np.linalg.eigh((multipliers.directions + multipliers.directions.T) / 2)
    values = np.maximum(values, 0)
    along = points @ vectors * np.sqrt(values)
    variance = np.diag((along**2).sum(axis=1)) / honest - along @ along.T / honest**2
    error = points @ points.T / honest**2 + np.diag(mean @ mean - 2 * points @ mean) / honest

    both_in, first, both_out = (
        np.maximum(each, 0)
        for each in (multipliers.both_in, multipliers.only_first, multipliers.both_out)
    )
    linear = first.sum(axis=1) + both_out.sum() / honest - (both_out + both_out.T).sum(axis=1)
    never_negative = both_in - first + both_out + np.diag(linear)
    always_zero = multipliers.sizes[:, None] - honest * np.diag(multipliers.sizes)

    slack = variance - error - never_negative + always_zero
    least = np.linalg.eigvalsh((slack + slack.T) / 2 * np.outer(scales, scales))[0]
    lacking = max(-least, 0) * honest / scales**2 * witness.level
    noise, trace = witness.crowd.noise, float(values.sum())
    rounding = (2 + trace) * noise + 2 * float(weights @ noise)
    return math.sqrt(trace + witness.per_variance(lacking + rounding))
