"""An aggregator's settings, in the form that the pipeline works with."""

from dataclasses import dataclass
from enum import Enum
from typing import ClassVar, Protocol

from fedrobust.estimation.sos.paper_bounds import widened_epsilon

LARGEST_GUESS = 0.48  # where the search for an unknown share starts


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
        epsilon, alpha = (LARGEST_GUESS if x is None else x for x in (self.epsilon, self.alpha))
        return epsilon, alpha

    def budgets(self, epsilon: float, alpha: float) -> tuple[float, float]:
        """The shares of clients and of samples that may be dropped, for this ε and α."""
        if self.system is System.B:
            return epsilon, alpha
        return widened_epsilon(epsilon, alpha, self.batch_size) if self.sigma else epsilon, 0.0
