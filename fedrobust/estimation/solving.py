"""Solve one problem with the chosen solver, and fall back where it fails."""

from dataclasses import dataclass

from fedrobust.estimation.problem import Problem, Weighting
from fedrobust.estimation.sos.paper_bounds import Bounds
from fedrobust.estimation.sos.sdp import SolverFailed, solve_sdp
from fedrobust.estimation.spectral.solver import solve_spectral, uniform

_RELAXED = 1.5  # The variance under the weights also counts how the pseudo-distribution varies.
_UNMET = (
    "no weights were found that meet the paper's bound for this sigma, so the least spread was "
    "sought instead; sigma, alpha or epsilon is too small, or there are too few clients for the "
    "dimension"
)


@dataclass(frozen=True)
class Solution:
    weighting: Weighting
    solver: str
    notes: tuple[str, ...]
    alpha: float

    @property
    def problem(self) -> Problem:
        return self.weighting.problem

    @property
    def meets_bounds(self) -> bool:
        return _UNMET not in self.notes


def solve(problem: Problem, use_sdp: bool, bounds: Bounds | None, alpha: float) -> Solution:
    """`alpha` is only reported: for system A it is the mean shift behind the `bounds`."""
    choices = solve_spectral(problem)
    admitted = next(filter(bounds.admit, [uniform(problem), *choices]), None) if bounds else None
    guess = admitted or choices[0]
    notes = (_UNMET,) if bounds and not admitted else ()
    if not use_sdp:
        return Solution(guess, "spectral", notes, alpha)
    if bounds:
        try:
            answer = solve_sdp(guess, bounds)
        except SolverFailed:
            pass  # Most likely infeasible. If SCS is at fault, it will fail again below.
        else:
            if admitted or Bounds(*(_RELAXED * bound for bound in bounds)).admit(answer):
                return Solution(answer, "sdp", (), alpha)
    try:
        return Solution(solve_sdp(guess), "sdp", notes, alpha)
    except SolverFailed as error:
        return Solution(guess, "spectral", (*notes, f"{error}; used the spectral solver"), alpha)
