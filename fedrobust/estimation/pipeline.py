"""From a table to an estimate: cloud → weights → certificate → weighted sum."""

import math
from dataclasses import dataclass, replace

import numpy as np

from fedrobust.estimation.arrays import Vector
from fedrobust.estimation.cloud.embedding import Cloud, solve_in_sound_frame
from fedrobust.estimation.cloud.table import Table
from fedrobust.estimation.estimate import Estimate
from fedrobust.estimation.groups import split
from fedrobust.estimation.problem import Problem, Weighting
from fedrobust.estimation.selection import search, tester
from fedrobust.estimation.selection.alarm import count_suspects
from fedrobust.estimation.solving import Solution, solve
from fedrobust.estimation.sos import sdp
from fedrobust.estimation.sos.paper_bounds import bounds_a, bounds_b, widened_epsilon


@dataclass(frozen=True)
class Plan:
    """An aggregator's settings. A share of None is searched for. System B has no `batch_size`."""

    epsilon: float | None
    alpha: float | None
    solver: str
    sigma: float | None
    batch_size: int | None

    def budgets(self, epsilon: float, alpha: float) -> tuple[float, float]:
        """The shares of clients and of samples that may be dropped."""
        if self.batch_size is None:
            return epsilon, alpha
        return widened_epsilon(epsilon, alpha, self.batch_size) if self.sigma else epsilon, 0.0

    @property
    def largest(self) -> tuple[float, float]:
        epsilon, alpha = (search.LARGEST if x is None else x for x in (self.epsilon, self.alpha))
        return epsilon, alpha


def estimate(plan: Plan, table: Table, shares: Vector | None, trusted: Table | None) -> Estimate:
    if plan.batch_size is not None and plan.sigma is None:
        plan = replace(plan, alpha=0.0)  # The least spread covers any mean shift.
    if plan.solver == "sdp":
        sdp.check_size(table)
    elif plan.solver == "auto" and None not in (plan.epsilon, plan.alpha) and sdp.is_cheap(table):
        plan = replace(plan, solver="sdp")
    notes: list[str] = []
    if trusted is not None and trusted.rows < tester.MIN_SAMPLES:
        notes.append(f"{tester.too_few(trusted.rows)}; went on without them")
        trusted = None

    def run(cloud: Cloud) -> tuple[Vector, tuple[Solution, bool | None]]:
        solution, verified = _search(plan, cloud)
        return solution.weighting.rows, (solution, verified)

    cloud, (solution, verified) = solve_in_sound_frame(
        table, trusted and tester.condensed(trusted), *plan.budgets(*plan.largest), run
    )
    weighting, problem = solution.weighting, solution.problem
    if shares is not None and weighting.clients @ shares > 0:
        clients = weighting.clients * shares / (weighting.clients @ shares)
        weighting = Weighting(problem, clients, weighting.samples)
    notes += solution.notes
    if verified is False:
        notes.append("no estimate passed the test on the trusted samples")
    with np.errstate(all="ignore"):
        suggestion = None if plan.epsilon is None else _suggest_epsilon(weighting, notes)
        certificate = weighting.certificate()
    return Estimate(
        cloud.mean(table, weighting.rows),
        weighting.clients,
        None if plan.batch_size else _sample_weights(weighting),
        cloud.rejected,
        problem.epsilon,
        solution.alpha,
        solution.solver,
        certificate,
        tuple(notes),
        suggestion,
        verified,
    )


def _search(plan: Plan, cloud: Cloud) -> tuple[Solution, bool | None]:
    """Choose α under the largest ε, and then ε. A share that is given is the only guess."""
    epsilon, alpha = plan.largest
    alphas = [alpha] if plan.alpha is not None else search.guesses(cloud.sizes.tolist())
    if plan.batch_size is not None and plan.alpha is None:
        # A mean shift only loosens the bound, so take the least that the data meet.
        for shift in reversed(search.GRID):
            solution, verified = _search(replace(plan, alpha=shift), cloud)
            if solution.meets_bounds:
                break
        return solution, verified
    candidates = _candidates(plan, cloud, [(epsilon, guess) for guess in alphas])
    solution, verified = search.choose(candidates, search.Level.SAMPLES, cloud.trusted)
    if plan.epsilon is not None:
        return solution, verified
    smaller = search.guesses([int(cloud.usable.sum())])[1:]
    candidates = _candidates(plan, cloud, [(guess, solution.alpha) for guess in smaller])
    return search.choose([solution, *candidates], search.Level.CLIENTS, cloud.trusted)


def _candidates(plan: Plan, cloud: Cloud, guesses: list[tuple[float, float]]) -> list[Solution]:
    """A solution for each guess, but for those that the far rows alone refute."""
    solutions = []
    for epsilon, alpha in guesses:
        problem = Problem(cloud, *plan.budgets(epsilon, alpha))
        if problem.live.sum() < problem.honest:
            break
        bounds = None
        if plan.sigma is not None and plan.batch_size is not None:
            bounds = bounds_a(problem, plan.sigma, alpha, plan.batch_size)
        elif plan.sigma is not None:
            bounds = bounds_b(problem, plan.sigma)
        solutions.append(solve(problem, plan.solver == "sdp", bounds, alpha))
    return solutions


def _suggest_epsilon(weighting: Weighting, notes: list[str]) -> float | None:
    problem = weighting.problem
    clients = problem.honest + problem.attackers
    most = (clients - 1) // 2
    if problem.attackers == most:
        return None
    far = clients - int(problem.live.sum())
    suspects = far + count_suspects(weighting.batch_means, problem.live, problem.attackers - far)
    if suspects <= problem.attackers:
        return None
    # One to spare, since attackers that hide are not counted.
    suggestion = min(math.ceil(100 * min(suspects + 1, most) / clients - 1e-9) / 100, 0.499)
    notes.append(
        f"{suspects} of {clients} clients stand apart from the rest: more attackers than "
        f'epsilon={problem.epsilon:.3g} allows; set epsilon={suggestion:g} or "auto"'
    )
    return suggestion


def _sample_weights(weighting: Weighting) -> list[Vector]:
    batches = split(weighting.samples, weighting.problem.cloud.sizes)
    return [each if each.any() else np.full(len(each), 1 / len(each)) for each in batches]
