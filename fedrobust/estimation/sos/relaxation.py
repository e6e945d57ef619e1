"""The moment relaxation of the paper's systems A and B, which bounds the covariances.

W_j says that row j is kept, and U_i = Σ_{j in batch i} W_j / m_i that client i is. The variable
is M = Ẽ[W Wᵀ]. System A is the case of one row per client, where U = W. docs/solvers.md derives it.
"""

import cvxpy
import numpy as np

from fedrobust.estimation.arrays import Indices, Matrix, Vector
from fedrobust.estimation.sos.conic import ROUGH_TOLERANCE, cp, solve_accurately, solve_roughly

_ACCURATE_ROWS = 30  # Up to here the accurate solver takes seconds at most.
_DIGITS = 5  # SCS would blow rounding noise in its input up to its tolerance.


class Relaxation:
    """The program for some points, in batches of `sizes` rows of which `clean` are kept."""

    def __init__(
        self, points: Matrix, sizes: Indices, clean: Indices, honest: int, pooled: bool
    ) -> None:
        """With `pooled`, the second bound is on within plus between, as in the paper."""
        points = points.round(_DIGITS)
        rows, width = points.shape
        member = np.repeat(np.eye(len(sizes)), sizes, axis=1)  # (clients, rows)
        average = member / clean[:, None]
        self._share = share = average.sum(axis=0) / honest  # of the estimate, for a kept row

        self.moments = moments = cp.Variable((rows, rows), PSD=True)
        kept = cp.diag(moments)
        constraints = moment_constraints(moments, member, average, honest)

        # The covariances are Xᵀ L X for these L, which are linear in M.
        of_means = cp.multiply(average.T @ average / honest, moments)
        of_mean = cp.multiply(np.outer(share, share), moments)
        of_rows = cp.diag(cp.multiply(share, kept))
        forms = [of_means - of_mean]
        if rows > len(sizes):
            forms.append(of_rows - (of_mean if pooled else of_means))
        self._bounds = bounds = cp.Variable(len(forms))
        for index, form in enumerate(forms):
            half = cp.Variable((rows, width))  # One factor at a time keeps the constraints sparse.
            constraints += [half == form @ points, points.T @ half << bounds[index] * np.eye(width)]

        # Both steps are one problem, so that SCS starts the second from the first one's solution.
        self._prices, self._limited = cp.Parameter(len(forms)), cp.Parameter((2, len(forms)))
        self._limits, self._pull = cp.Parameter(2), cp.Parameter(rows)
        self._stiffness = cp.Parameter(nonneg=True)
        # No weight may exceed 1/k, so the target's excess must go somewhere. Near weights alone
        # would deal it out evenly, to attackers too, so the mean has to stay near as well.
        drift = cp.Variable(width)
        constraints.append(drift == points.T @ cp.multiply(share / share.mean(), kept))
        squares = cp.sum_squares(kept) + cp.sum_squares(drift)
        distance = self._stiffness * squares - 2 * self._pull @ kept
        self._problem = cp.Problem(
            cp.Minimize(self._prices @ bounds + distance),
            [*constraints, self._limited @ bounds <= self._limits],
        )
        self._is_solved = False

    def least(self, prices: Vector) -> float:
        """The least value of prices · (the bounds on the covariances)."""
        self._prices.value, self._stiffness.value = prices.round(_DIGITS), 0.0
        self._pull.value = np.zeros(len(self._share))
        if not self._solve(np.zeros((2, len(prices))), np.ones(2)):
            raise cp.SolverError(f"status {self._problem.status}")
        return float(prices @ self._bounds.value)

    def nearest(self, target: Vector, limited: Matrix, limits: Vector) -> Vector | None:
        """The row weights nearest `target` for which limited · bounds ≤ limits, if any."""
        self._prices.value, self._stiffness.value = np.zeros(self._bounds.size), 1.0
        self._pull.value = (target / self._share).round(_DIGITS)
        if not self._solve(np.resize(limited, self._limited.shape), np.resize(limits, 2)):
            return None
        kept = np.asarray(self.moments.value.diagonal())
        return np.asarray(
            np.where(kept > 5 * ROUGH_TOLERANCE, np.minimum(kept, 1), 0) * self._share
        )

    def _solve(self, limited: Matrix, limits: Vector) -> bool:
        self._limited.value, self._limits.value = limited.round(_DIGITS), limits.round(_DIGITS)
        if len(self._share) <= _ACCURATE_ROWS:
            return solve_accurately(self._problem)
        self._is_solved = solve_roughly(self._problem, is_warm=self._is_solved)
        return self._is_solved


def moment_constraints(
    moments: cvxpy.Variable, member: Matrix, average: Matrix, honest: int
) -> list[cvxpy.Constraint]:
    """What W² = W, U·W = W and Σ U = k imply for M."""
    clients, rows = member.shape
    kept = cp.diag(moments)
    count = average.sum(axis=0)
    constraints = [count @ kept == honest, moments @ count == honest * kept]
    # Events: a row is kept, a client is dropped, and a row is dropped from a kept client.
    # Each is linear in (1, W), and any two happen together with probability ≥ 0. That implies
    # U·W = W: pairing a kept row with its dropped client gives ≤, and with its own dropping ≥.
    events = [np.eye(rows, rows + 1, 1), np.hstack([np.ones((clients, 1)), -average])]
    if rows > clients:
        events.append(np.hstack([np.zeros((rows, 1)), member.T @ average - np.eye(rows)]))
    column = cp.reshape(kept, (rows, 1), order="F")
    extended = cp.bmat([[np.ones((1, 1)), column.T], [column, moments]])
    stacked = np.vstack(events)
    return [*constraints, cp.upper_tri(stacked @ extended @ stacked.T) >= 0]
