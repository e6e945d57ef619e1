"""Solve one problem with the chosen solver, and fall back on the filter where the SDP fails."""

from dataclasses import dataclass, replace
from enum import Enum, auto

from fedrobust.estimation.plan import Bounds, Plan, System, bounds_a, bounds_b
from fedrobust.estimation.problem import Problem, Weighting
from fedrobust.estimation.sos.sdp import SolverFailed, solve_sdp
from fedrobust.estimation.spectral import solve_spectral, uniform

# The SDP bounds the sets' own variances. The variance under its weights also counts how the sets'
# means differ, so it may be this many times the bound.
_RELAXED = 1.5


class Fit(Enum):
    """How weights stand to the paper's bounds on the variances, which need `sigma`."""

    NO_BOUNDS = auto()
    MEETS_BOUNDS = auto()
    MISSES_BOUNDS = auto()


@dataclass(frozen=True)
class Candidate:
    """The weights for one guess of ε and α, before the proof."""

    weighting: Weighting
    alpha: float  # as guessed: for system A, the shift of the means behind the bounds
    fit: Fit
    sdp_failure: str | None = None


def solve(plan: Plan, problem: Problem, alpha: float) -> Candidate:
    """Weights that meet the paper's bounds if there are any, and else ones with a small spread."""
    choices, bounds = solve_spectral(problem), _bounds(plan, problem, alpha)
    candidate = Candidate(choices[0], alpha, Fit.MISSES_BOUNDS if bounds else Fit.NO_BOUNDS)
    if bounds and (admitted := next(filter(bounds.admit, [uniform(problem), *choices]), None)):
        candidate = Candidate(admitted, alpha, Fit.MEETS_BOUNDS)
    return _relaxed(candidate, bounds) if plan.wants_sdp else candidate


def _bounds(plan: Plan, problem: Problem, alpha: float) -> Bounds | None:
    if plan.sigma is None:
        return None
    if plan.system is System.A:
        return bounds_a(problem, plan.sigma, alpha, plan.batch_size)
    return bounds_b(problem, plan.sigma)


def _relaxed(guess: Candidate, bounds: Bounds | None) -> Candidate:
    """The moment relaxation's weights, where it has a job: bounds to meet, or samples to drop."""
    if bounds:
        try:
            answer = solve_sdp(guess.weighting, bounds)
        except SolverFailed:
            pass  # Most likely infeasible. If the solver is at fault, it will fail again.
        else:
            loose = Bounds(*(_RELAXED * bound for bound in bounds))
            if guess.fit is Fit.MEETS_BOUNDS or loose.admit(answer):
                return replace(guess, weighting=answer, fit=Fit.MEETS_BOUNDS)
    if not guess.weighting.problem.cloud.has_batches and guess.fit is not Fit.MEETS_BOUNDS:
        return guess
    try:
        return replace(guess, weighting=solve_sdp(guess.weighting))
    except SolverFailed as error:
        return replace(guess, sdp_failure=str(error))
