"""Choose ε or α from the data, by halving a guess."""

from collections.abc import Iterable
from enum import IntEnum

import numpy as np

from fedrobust.estimation import tuning
from fedrobust.estimation.arrays import Matrix
from fedrobust.estimation.budget import most_corrupt
from fedrobust.estimation.groups import group_sums
from fedrobust.estimation.problem import Weighting
from fedrobust.estimation.selection.tester import judge
from fedrobust.estimation.solving import Solution

LARGEST = 0.48
GRID = (*(LARGEST / 2**halvings for halvings in range(7)), 0.0)


class Level(IntEnum):
    CLIENTS = 0
    SAMPLES = 1


def guesses(totals: Iterable[int]) -> list[float]:
    """The grid, largest first, without guesses that give the same counts as a larger one."""
    distinct = set(totals)
    by_counts: dict[tuple[int, ...], float] = {}
    for share in GRID:
        by_counts.setdefault(tuple(most_corrupt(share, total) for total in distinct), share)
    return [share if any(counts) else 0.0 for counts, share in by_counts.items()]


def choose(
    candidates: list[Solution], level: Level, trusted: Matrix
) -> tuple[Solution, bool | None]:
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
    def variance(weighting: Weighting) -> float:
        return weighting.within if level else weighting.between

    def radius(weighting: Weighting) -> float:
        ball_b = tuning.BALL_B_SAMPLES if level else tuning.BALL_B_CLIENTS
        ball = ball_b if weighting.problem.cloud.sizes.max() > 1 else tuning.BALL_A
        # Near α = ½ filtering skewed samples has a large bias, and the costs grow to match.
        odds = (weighting.problem.costs if level else weighting.problem.odds)[level]
        return float(ball * (odds * variance(weighting)) ** 0.5)

    is_inside = all(np.linalg.norm(smaller.mean - each.mean) <= radius(each) for each in larger)
    return is_inside and _keeps_budget(smaller, level)


def _keeps_budget(weighting: Weighting, level: Level) -> bool:
    """Whether no more was thrown away than the guess calls bad. If so, it refutes itself."""
    problem, sizes = weighting.problem, weighting.problem.cloud.sizes
    if level is Level.CLIENTS:
        kept = weighting.clients >= tuning.DROPPED_WEIGHT / problem.honest
        return bool(kept.sum() >= problem.honest)
    kept_samples = group_sums(
        weighting.samples * np.repeat(problem.clean, sizes) >= tuning.DROPPED_WEIGHT, sizes
    )
    return bool(weighting.clients @ (kept_samples >= problem.clean) >= 0.5)
