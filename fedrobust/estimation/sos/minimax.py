"""The sum-of-squares estimate across clients: the SDP whose answer has the least provable ratio.

Let Wᵢ say that client i is in the honest set, and let M = Ẽ[W Wᵀ] be the moments of a
pseudo-distribution over sets of k clients. The program seeks the one whose means vary most,
relative to the sets' own spread:

    maximise  Ẽ‖μ_W‖² − ‖Ẽ μ_W‖²   subject to  Ẽ[covariance of the set] ⪯ I,

with the total probability s left free, which takes the place of dividing by the spread. By the
minimax theorem, Ẽ μ_W under the maximiser is the estimate that is best against all pseudo-sets,
and the optimum, at most ρ², is its squared ratio. docs/method.md derives this.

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
    pairs: Matrix  # for the probabilities of pairs of `_events`


def solve_minimax(witness: Witness) -> tuple[Vector, float]:
    """The clients' weights, and a checked bound on their ratio. `witness` sets the scales."""
    honest = witness.crowd.honest
    points = _principal_coordinates(witness)
    # A far client is in few sets. Its moments are scaled up to the size of the others'.
    sizes = np.sqrt(honest * witness.weights)
    weights, multipliers = _solve(points, sizes, honest)
    return weights, _checked_ratio(points - weights @ points, sizes, multipliers, witness, weights)


def _principal_coordinates(witness: Witness) -> Matrix:
    """The points about the centre, in spreads, with as few coordinates as hold them."""
    points = witness.crowd.points.astype(np.float64)
    points = (points - witness.weights @ points) / math.sqrt(witness.level)
    axes = np.linalg.svd(points * np.sqrt(witness.weights)[:, None], full_matrices=False)[2]
    return np.asarray(points @ axes[: len(points) - 1].T)


def _events(count: int, honest: int) -> Matrix:
    """ "Client i is in" and "client i is out", as linear forms in W. The constant 1 is ΣW/k."""
    return np.vstack([np.eye(count), 1 / honest - np.eye(count)])


def _solve(points: Matrix, sizes: Vector, honest: int) -> tuple[Vector, Multipliers]:
    count, width = points.shape
    scaled_points = sizes[:, None] * points
    scaled = cp.Variable((count, count), PSD=True)
    moments = cp.multiply(np.outer(sizes, sizes), scaled)
    kept, total = cp.diag(moments), cp.Variable()

    # The joint probabilities of all pairs of events. They equal E M Eᵀ for E = `_events`, but
    # written this way each depends on four variables instead of all.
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
    solve_accurately(cp.Problem(cp.Maximize(variance), constraints))

    weights = np.maximum(kept.value, 0)
    pairs = np.zeros((2 * count, 2 * count))
    pairs[:count, :count][upper] = both_in.dual_value
    pairs[:count, count:] = only_first.dual_value
    pairs[count:, count:][upper] = both_out.dual_value
    return weights / weights.sum(), Multipliers(has_spread.dual_value, have_size.dual_value, pairs)


def _checked_ratio(
    offsets: Matrix, sizes: Vector, multipliers: Multipliers, witness: Witness, weights: Vector
) -> float:
    """A true bound, whatever the multipliers. `offsets` are the points less the estimate.

    For a set with indicator vector x, xᵀ·slack·x is at most Q's variance of the set less its
    squared error. What `slack` lacks of being positive semidefinite is added to the error.
    """
    honest, count = witness.crowd.honest, len(offsets)
    values, vectors = np.linalg.eigh(multipliers.directions + multipliers.directions.T)
    along = offsets @ vectors * np.sqrt(np.maximum(values / 2, 0))
    trace = float(np.maximum(values / 2, 0).sum())
    products, events = along @ along.T, _events(count, honest)
    slack = np.diag(products.diagonal()) / honest - (products + offsets @ offsets.T) / honest**2
    slack -= events.T @ np.maximum(multipliers.pairs, 0) @ events
    slack += multipliers.sizes[:, None] - honest * np.diag(multipliers.sizes)  # 0 for every set
    least = np.linalg.eigvalsh((slack + slack.T) / 2 * np.outer(sizes, sizes))[0]
    lacking = max(-least, 0) * honest / sizes**2 * witness.level
    noise = witness.crowd.noise
    rounding = (2 + trace) * noise + 2 * float(weights @ noise)
    return math.sqrt(trace + witness.per_variance(lacking + rounding))
