"""Choose ε or α from the data, by halving a guess."""

from collections.abc import Callable, Iterable

import numpy as np

from .arrays import Matrix
from .budget import most_corrupt
from .solving import Solution
from .tester import judge
from .weights import Weighting

LARGEST = 0.48
GRID = (*(LARGEST / 2**halvings for halvings in range(7)), 0.0)
# The share of the certificate's radius that is used. The whole radius would hold for certain,
# but would let an attacker have a guess accepted at several times the error.
_BALL = 0.25


def guesses(totals: Iterable[int]) -> list[float]:
    """The grid, largest first, without guesses that give the same counts as a larger one."""
    distinct, by_counts = set(totals), {}
    for share in GRID:
        by_counts.setdefault(tuple(most_corrupt(share, total) for total in distinct), share)
    return [share if any(counts) else 0.0 for counts, share in by_counts.items()]


def choose(
    candidates: list[Solution], radius: Callable[[Weighting], float], trusted: Matrix
) -> tuple[Solution, bool | None]:
    """The last candidate inside the balls of all before it, and the verdict of `trusted`.

    Candidates that the trusted samples speak against take no part, unless all fail.
    """
    verified = None
    if len(trusted):
        passed, unbeaten = judge([each.weighting for each in candidates], trusted)
        verified = bool(passed.any())
        if verified:
            eligible = passed & unbeaten if (passed & unbeaten).any() else passed
            candidates = [candidates[index] for index in np.flatnonzero(eligible)]
    chosen = 0
    for index in range(1, len(candidates)):
        mean = candidates[index].weighting.mean
        larger = [each.weighting for each in candidates[:index]]
        if any(np.linalg.norm(mean - each.mean) > radius(each) for each in larger):
            break
        chosen = index
    return candidates[chosen], verified


def client_radius(weighting: Weighting) -> float:
    return float(_BALL * (weighting.problem.odds[0] * weighting.between) ** 0.5)


def sample_radius(weighting: Weighting) -> float:
    return float(_BALL * (weighting.problem.odds[1] * weighting.within) ** 0.5)
