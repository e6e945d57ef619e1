"""Say when more clients stand apart than a fixed ε allows, and which ε would cover them.

1. Count those that are many median distances from the middle.
2. Find the direction in which the others vary most, by power iteration.
3. Count those that are many spreads from the median along it. Colluders show up here even when
   each of them is at an ordinary distance.

The count uses no ε. The rule is the project's own.
"""

from dataclasses import dataclass

import numpy as np

from fedrobust.estimation.arrays import NORMAL_MAD, Mask, Matrix
from fedrobust.estimation.budget import most_corrupt, share_covering
from fedrobust.estimation.cloud.covariance import Scatter, top_eigenvalue_bound
from fedrobust.estimation.cloud.middle import (
    Products,
    distances_from_middle,
    majority_bound,
)
from fedrobust.estimation.plan import Plan
from fedrobust.estimation.problem import Weighting

# Clients are counted beyond this many median distances, or spreads along the top direction. At half
# of it false alarms triple, and at twice it most colluders are missed.
_APART = 5.0
_CAMP = 3.0  # the same for over a third of the clients, who draw the middle toward themselves
_ITERATIONS = 6


@dataclass(frozen=True)
class Alarm:
    apart: Mask  # the clients that stand apart
    clients: int
    given: float  # the ε that was too small
    epsilon: float  # one that is large enough

    def note(self, used: float) -> str:
        raised = f" (this round used {used:.3g})" if used > self.given else ""
        return (
            f"{self.apart.sum()} of {self.clients} clients stand apart from the rest, as very "
            "different data or an attack can make them; if they attack, there are more attackers "
            f"than epsilon={self.given:.3g} allows{raised}: "
            f'set epsilon={self.epsilon:g} or "auto"'
        )


def raise_alarm(weighting: Weighting, plan: Plan) -> Alarm | None:
    if plan.epsilon is None:
        return None
    problem = weighting.problem
    clients = problem.honest + problem.attackers
    given = min(problem.epsilon, plan.budgets(*plan.largest)[0])  # It may have been raised.
    allowed, most = most_corrupt(given, clients), most_corrupt(0.5, clients)
    if allowed == most:
        return None
    dropped = problem.cloud.usable & ~problem.live
    left = allowed - int(dropped.sum())
    apart = dropped | _stand_apart(weighting.batch_means, problem.live, left)
    if apart.sum() <= allowed:
        return None
    # One to spare, since attackers that hide are not counted.
    epsilon = share_covering(min(int(apart.sum()) + 1, most), clients)
    return Alarm(apart, clients, given, epsilon)


def _stand_apart(means: Matrix, live: Mask, allowed: int) -> Mask:
    """Live clients that are far from the majority, or apart from it along the top direction.

    Up to `allowed` of them raise no alarm, so such an answer is left rough and may list too many.
    """
    squares = distances_from_middle(Products.of(means, False), np.ones(len(live), np.intp), live)
    median = majority_bound(squares, live)
    is_camp = 3 * (live & (squares > _CAMP**2 * median)).sum() > live.sum()
    ordinary = squares <= (_CAMP if is_camp else _APART) ** 2 * median
    scatter = Scatter.pooled(means, ordinary / ordinary.sum())
    # The iteration starts toward the outer clients. With equal weights it would start at zero.
    along = scatter.deviations(np.where(ordinary, squares, 0)[:, None])
    along /= np.abs(along).max() or 1
    for _ in range(_ITERATIONS):
        direction = scatter.pull_back(along.astype(means.dtype))
        direction /= np.abs(direction).max() or 1
        along = scatter.project(direction / (np.linalg.norm(direction) or 1))
    gaps = np.abs(along[:, 0] - np.median(along[ordinary]))
    typical = float(np.median(gaps[ordinary]))

    def beyond(spread: float) -> Mask:
        return np.asarray(live & ~(ordinary & (gaps <= _APART * spread)))

    if (apart := beyond(typical / NORMAL_MAD)).sum() <= allowed:
        return apart
    # Honest clients with skewed data can stand apart along one direction too. So before raising
    # the alarm, compare with how much the central half varies in its own widest direction.
    core = ordinary & (gaps <= typical)
    spread = top_eigenvalue_bound(Scatter.pooled(means, core / core.sum())) ** 0.5
    return beyond(max(typical / NORMAL_MAD, spread))
