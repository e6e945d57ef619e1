"""Say when more clients stand apart than a fixed ε allows, and which ε would cover them."""

from dataclasses import dataclass

import numpy as np

from fedrobust.estimation import tuning
from fedrobust.estimation.budget import most_corrupt, share_covering
from fedrobust.estimation.cloud.middle import Products, distances_from_middle, majority_bound
from fedrobust.estimation.plan import Plan
from fedrobust.estimation.problem import Weighting
from fedrobust.estimation.selection.alarm import count_suspects


@dataclass(frozen=True)
class Advice:
    suspects: int
    clients: int
    given: float  # the ε that was too small
    epsilon: float  # one that is large enough

    def note(self, used: float) -> str:
        raised = f" (this round used {used:.3g})" if used > self.given else ""
        return (
            f"{self.suspects} of {self.clients} clients stand apart from the rest, as very "
            "different data or an attack can make them; if they attack, there are more attackers "
            f"than epsilon={self.given:.3g} allows{raised}: "
            f'set epsilon={self.epsilon:g} or "auto"'
        )


def advise(weighting: Weighting, plan: Plan) -> Advice | None:
    if plan.epsilon is None:
        return None
    problem = weighting.problem
    clients = problem.honest + problem.attackers
    given = min(problem.epsilon, plan.budgets(*plan.largest)[0])  # It may have been raised.
    allowed, most = most_corrupt(given, clients), most_corrupt(0.5, clients)
    if allowed == most:
        return None
    dropped = clients - int(problem.live.sum())
    apart = count_suspects(weighting.batch_means, problem.live, allowed - dropped)
    apart = max(apart, _far_camp(weighting))
    if dropped + apart <= allowed:
        return None
    # One to spare, since attackers that hide are not counted.
    epsilon = share_covering(min(dropped + apart + 1, most), clients)
    return Advice(dropped + apart, clients, given, epsilon)


def _far_camp(weighting: Weighting) -> int:
    """The live clients far from the majority, if they are over a third.

    So many draw the alarm's anchor halfway to them, from where nobody looks far.
    """
    live, means = weighting.problem.live, Products.of(weighting.batch_means, is_gram=False)
    squares = distances_from_middle(means, np.ones(len(live), np.intp), live)
    far = int((live & (squares > tuning.CAMP_DISTANCE**2 * majority_bound(squares, live))).sum())
    return far if 3 * far > live.sum() else 0
