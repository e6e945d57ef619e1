"""The paper's own bounds on the variances, for a user who knows the noise scale σ."""

import math
from typing import NamedTuple

from fedrobust.estimation.problem import Problem, Weighting

# The paper puts a dropped point at the mean and divides by the number of all points. We divide by
# the number kept, so each of its bounds grows by the ratio of the two.


class Bounds(NamedTuple):
    """On the variance of the batch means and of all samples, in the cloud's units."""

    between: float
    pooled: float = math.inf

    def admit(self, weighting: Weighting) -> bool:
        return weighting.between <= self.between and (
            self.pooled == math.inf or weighting.pooled <= self.pooled
        )


def widened_epsilon(epsilon: float, shift: float, batch_size: int) -> float:
    """System A's ε′ = min(max(ε, nα), 0.1), but never below ε, which may exceed 0.1 here."""
    return max(epsilon, min(batch_size * shift, 0.1))


def bounds_a(problem: Problem, sigma: float, shift: float, batch_size: int) -> Bounds:
    """2(1/n + α)σ², where α·σ² bounds the squared shift of an honest client's mean."""
    return Bounds(2 * (1 / batch_size + shift) * _variance(problem, sigma))


def bounds_b(problem: Problem, sigma: float) -> Bounds:
    """(1/n + τ)σ² with τ = α/ε between the batches, and 2σ² on all samples."""
    sizes, clean = problem.cloud.sizes[problem.live], problem.clean[problem.live]
    tau = problem.alpha / problem.epsilon if problem.epsilon else math.inf
    variance = _variance(problem, sigma)
    between = (float((1 / sizes).mean()) + tau) * variance if problem.epsilon else math.inf
    return Bounds(between, 2 * variance * float((sizes / clean).mean()))


def _variance(problem: Problem, sigma: float) -> float:
    scaled = sigma * problem.cloud.frame.scale
    return scaled * scaled * (1 + problem.attackers / problem.honest)
