"""An aggregator's settings, in the form that the pipeline works with."""

import math
from dataclasses import dataclass
from enum import Enum
from typing import ClassVar, NamedTuple, Protocol

from fedrobust.estimation.budget import AUTO_SHARE
from fedrobust.estimation.problem import Problem, Weighting


class System(Enum):
    """The paper's two systems of constraints, and what each may throw away."""

    A = "whole clients"
    B = "whole clients, and samples within the other clients' batches"


class Options(Protocol):
    """What `SoSA` and `SoSB` have in common."""

    _system: ClassVar[System]

    @property
    def epsilon(self) -> float | str: ...
    @property
    def alpha(self) -> float | str: ...
    @property
    def solver(self) -> str: ...
    @property
    def sigma(self) -> float | None: ...


@dataclass(frozen=True)
class Plan:
    """A share of None is searched for. In system A, α is a shift of the mean and not a share."""

    system: System
    epsilon: float | None
    alpha: float | None
    wants_sdp: bool
    sigma: float | None
    batch_size: int  # system A: the samples behind each row

    @classmethod
    def of(cls, options: Options, smallest_batch: int) -> "Plan":
        epsilon, alpha = (
            None if isinstance(share, str) else float(share)
            for share in (options.epsilon, options.alpha)
        )
        if options._system is System.A and options.sigma is None:
            alpha = 0.0  # The least spread is sought, and that covers any shift of the means.
        size = int(getattr(options, "batch_size", None) or smallest_batch)
        return cls(options._system, epsilon, alpha, options.solver == "sdp", options.sigma, size)

    @property
    def largest(self) -> tuple[float, float]:
        """The largest ε and α that will be tried."""
        epsilon, alpha = (AUTO_SHARE if x is None else x for x in (self.epsilon, self.alpha))
        return epsilon, alpha

    def budgets(self, epsilon: float, alpha: float) -> tuple[float, float]:
        """The shares of clients and of samples that may be dropped, for this ε and α."""
        if self.system is System.B:
            return epsilon, alpha
        return widened_epsilon(epsilon, alpha, self.batch_size) if self.sigma else epsilon, 0.0


# The paper's own bounds on the variances, for a user who knows the noise scale σ.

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
