"""Choose ε or α from the data, by halving a guess.

This follows the paper's section on unknown shares. Each guess on a grid gives an estimate, and a
ball around it that should hold the true mean if the guess is large enough. Going down the grid,
the search stops before the first estimate that leaves a larger guess's ball. SoS-B chooses α under
the largest ε, and then ε.
"""

from collections.abc import Iterable
from dataclasses import replace
from enum import IntEnum

import numpy as np

from fedrobust.estimation.arrays import Mask, Matrix, group_sums
from fedrobust.estimation.budget import AUTO_SHARE, most_corrupt
from fedrobust.estimation.cloud.table import Table
from fedrobust.estimation.plan import Plan, System
from fedrobust.estimation.problem import Problem, Weighting
from fedrobust.estimation.solving import Candidate, Fit, solve

GRID = (*(AUTO_SHARE / 2**halvings for halvings in range(7)), 0.0)
# A ball's radius, as a share of the certified error. All of it would let attackers have a low guess
# accepted, and too little mistakes the bias of filtering skewed data for an attack. That bias is
# least for SoS-B's cleaned means, and most for its single samples.
_BALL_A, _BALL_B_CLIENTS, _BALL_B_SAMPLES = 0.32, 0.15, 0.4
_DROPPED_WEIGHT = 0.2  # in fair shares: a lighter point counts as thrown away


class Level(IntEnum):
    """What a share is a share of. It indexes `Problem.odds` and `Problem.costs`."""

    CLIENTS = 0
    SAMPLES = 1


def choose_shares(plan: Plan, widest: Problem) -> tuple[Candidate, bool | None]:
    """The chosen candidate, and whether any passed the test on the trusted samples.

    `widest` has the largest budgets. A share that the plan fixes is the only guess for it.
    """
    if plan.system is System.A and plan.alpha is None:
        # Here α is a shift of the means, which only loosens the paper's bound. Take the least
        # that the data meet.
        for shift in reversed(GRID):
            candidate, verified = _search(replace(plan, alpha=shift), widest)
            if candidate.fit is Fit.MEETS_BOUNDS:
                break
        return candidate, verified
    return _search(plan, widest)


def _search(plan: Plan, widest: Problem) -> tuple[Candidate, bool | None]:
    cloud, (epsilon, alpha) = widest.cloud, plan.largest
    alphas = [alpha] if plan.alpha is not None else _guesses(cloud.sizes.tolist())
    candidates = _candidates(plan, widest, [(epsilon, guess) for guess in alphas])
    best, verified = _choose(candidates, Level.SAMPLES, cloud.trusted)
    if plan.epsilon is not None:
        return best, verified
    smaller = _guesses([int(cloud.usable.sum())])[1:]
    candidates = _candidates(plan, widest, [(guess, best.alpha) for guess in smaller])
    return _choose([best, *candidates], Level.CLIENTS, cloud.trusted)


def _candidates(plan: Plan, widest: Problem, guesses: list[tuple[float, float]]) -> list[Candidate]:
    """A candidate for each guess of (ε, α), up to the first that leaves too few clients live."""
    candidates = []
    for epsilon, alpha in guesses:
        clients, samples = plan.budgets(epsilon, alpha)
        problem = replace(widest, epsilon=clients, alpha=samples)
        if (epsilon, alpha) == (plan.largest[0], guesses[0][1]):
            problem = problem.covering_the_dropped()  # The first guess must stand.
        if problem.live.sum() < problem.honest:
            break
        candidates.append(solve(plan, problem, alpha))
    return candidates


def _guesses(totals: Iterable[int]) -> list[float]:
    """The grid, largest first, without guesses that give the same counts as a larger one."""
    distinct = set(totals)
    by_counts: dict[tuple[int, ...], float] = {}
    for share in GRID:
        by_counts.setdefault(tuple(most_corrupt(share, total) for total in distinct), share)
    return [share if any(counts) else 0.0 for counts, share in by_counts.items()]


def _choose(
    candidates: list[Candidate], level: Level, trusted: Matrix
) -> tuple[Candidate, bool | None]:
    """The last candidate that agrees with all before it, and the verdict of `trusted`.

    Candidates that the trusted samples speak against take no part, unless all fail.
    """
    verified = None
    if len(trusted):
        passed, unbeaten = judge([each.weighting for each in candidates], trusted)
        verified = bool(passed.any())
        if verified:
            eligible = passed & unbeaten if (passed & unbeaten).any() else passed
            candidates = [candidates[index] for index in np.flatnonzero(eligible)]
    accepted = [candidates[0]]
    for candidate in candidates[1:]:
        if not _agrees(candidate.weighting, [each.weighting for each in accepted], level):
            break
        accepted.append(candidate)
    return accepted[-1], verified


def _agrees(smaller: Weighting, larger: list[Weighting], level: Level) -> bool:
    """Whether a smaller guess's estimate lies in all larger guesses' balls, within its budget."""

    def variance(weighting: Weighting) -> float:
        return weighting.within if level else weighting.between

    def radius(weighting: Weighting) -> float:
        ball_b = _BALL_B_SAMPLES if level else _BALL_B_CLIENTS
        ball = ball_b if weighting.problem.cloud.has_batches else _BALL_A
        # Near α = ½, filtering skewed samples has a large bias. `costs` grows there; `odds` not.
        odds = (weighting.problem.costs if level else weighting.problem.odds)[level]
        return float(ball * (odds * variance(weighting)) ** 0.5)

    is_inside = all(np.linalg.norm(smaller.mean - each.mean) <= radius(each) for each in larger)
    return is_inside and _keeps_budget(smaller, level)


def _keeps_budget(weighting: Weighting, level: Level) -> bool:
    """Whether no more was thrown away than the guess calls bad. If so, it refutes itself."""
    problem, sizes = weighting.problem, weighting.problem.cloud.sizes
    if level is Level.CLIENTS:
        kept = weighting.clients >= _DROPPED_WEIGHT / problem.honest
        return bool(kept.sum() >= problem.honest)
    kept_samples = group_sums(
        weighting.samples * np.repeat(problem.clean, sizes) >= _DROPPED_WEIGHT, sizes
    )
    return bool(weighting.clients @ (kept_samples >= problem.clean) >= 0.5)


# Judge candidate estimates by a few samples that the server trusts.
#
# 1. For each candidate μ̂, average ⟨x − μ̂, y − μ̂⟩ over all pairs of trusted samples x and y. This
#    estimates the squared distance from μ̂ to the true mean, without bias.
# 2. A candidate *fails* if that is surely more than sampling and its own ε and α allow.
# 3. A candidate is *beaten* if another is surely nearer. In such a difference all noise cancels but
#    that along the line through the two, so this needs no more samples as the dimension grows.
#
# Steps 1 and 2 are the tolerant tester of Aliakbarpour, Braverman, Liu and Yin.

MIN_SAMPLES = 4
_GROUPS = 16  # more samples than this are averaged into this many
# The chances of failing a sound candidate, and of wrongly calling another nearer, which costs less.
_FAIL_RISK, _BEATEN_RISK = 0.01, 0.05
_TOLERANCE = 2.0  # each term of the error that a candidate may have, in its own spreads


def too_few(count: int) -> str:
    return f"the test needs at least {MIN_SAMPLES} trusted samples, got {count}"


def condensed(trusted: Table) -> Table:
    """The means of a few groups of the samples, which test as well and cost less to survey."""
    if trusted.rows <= _GROUPS:
        return trusted
    # Shuffled, since samples often come sorted by class or in a repeating order.
    groups = np.array_split(np.random.default_rng(0).permutation(trusted.rows), _GROUPS)
    layers = [
        np.array([layer[group].mean(axis=0, dtype=np.float64) for group in groups])
        for layer in trusted.clients[0]
    ]
    return Table([layers])


def judge(candidates: list[Weighting], trusted: Matrix) -> tuple[Mask, Mask]:
    """Which candidates pass, and which are unbeaten. The first must have the largest ε and α."""
    count = len(trusted)
    if not np.isfinite(trusted).all():  # Samples too far out to measure confirm nothing.
        return np.zeros(len(candidates), dtype=bool), np.ones(len(candidates), dtype=bool)
    offsets = trusted.astype(np.float64) - np.array([each.mean for each in candidates])[:, None]
    others = (offsets.sum(axis=1, keepdims=True) - offsets) / (count - 1)
    evidence = (offsets * others).sum(axis=2)  # (candidates, samples)
    tolerances = np.array([_tolerance(each, candidates[0]) for each in candidates])
    passed = _lower_limit(evidence, 1 - _FAIL_RISK) <= tolerances**2
    margins = _lower_limit(evidence[:, None] - evidence, 1 - _BEATEN_RISK)
    return passed, (margins <= 1e-6 * tolerances[:, None] ** 2).all(axis=1)


def _lower_limit(evidence: Matrix, confidence: float) -> Matrix:
    """A lower confidence limit for the all-pairs mean, with the jackknife's standard error."""
    from scipy.special import stdtrit  # slow to import

    count = evidence.shape[-1]
    error = 2 * (count - 1) / (count - 2) * evidence.std(axis=-1, ddof=1) / count**0.5
    return np.asarray(evidence.mean(axis=-1) - stdtrit(count - 1, confidence) * error)


def _tolerance(candidate: Weighting, cautious: Weighting) -> float:
    """How far a sound candidate can be: sampling error, plus the bias that its ε and α allow.

    The spreads are the `cautious` candidate's. Attackers may have inflated the candidate's own.
    """
    problem = candidate.problem
    deviations = cautious.batch_means - cautious.mean
    variance = float(cautious.clients @ np.einsum("ij,ij->i", deviations, deviations))
    effective = float(candidate.clients @ candidate.clients)  # 1 / the number that count
    between, within = problem.odds
    along_top = (
        (effective * cautious.between) ** 0.5
        + (between * cautious.between) ** 0.5
        + (within * cautious.within) ** 0.5
    )
    return float((variance * effective) ** 0.5 + _TOLERANCE * along_top)
