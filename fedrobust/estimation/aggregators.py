"""The two estimators, as configured callables."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, Literal

from fedrobust.estimation.estimate import Estimate
from fedrobust.estimation.inputs import check_batch_size, check_options, read_clients, read_trusted
from fedrobust.estimation.pipeline import estimate_table
from fedrobust.estimation.plan import System


@dataclass(frozen=True)
class SoSA:
    """The robust mean of clients of which a share is Byzantine, the rest being mean-shifted.

    Parameters
    ----------
    epsilon : float in [0, 0.5) or "auto"
        The largest share of Byzantine clients.
    solver : {"auto", "sdp", "spectral"}
        "sdp" proves a smaller ratio, for up to 40 clients. "auto" is "spectral", which is nearer
        the honest mean under ordinary attacks and under none.
    alpha : float in [0, 0.5) or "auto"
        With `sigma`: an honest client's mean lies within √alpha · sigma of the true one.
    sigma : float, optional
        A bound on the spread of one sample, to use the paper's own constraints.
    batch_size : int, optional
        With `sigma`: the samples behind each update. By default, the smallest batch given.
    """

    epsilon: float | Literal["auto"] = 0.2
    solver: Literal["auto", "sdp", "spectral"] = "auto"
    alpha: float | Literal["auto"] = field(default=0.0, kw_only=True)
    sigma: float | None = field(default=None, kw_only=True)
    batch_size: int | None = field(default=None, kw_only=True)
    _system: ClassVar[System] = System.A

    def __post_init__(self) -> None:
        check_options(self.epsilon, self.alpha, self.solver, self.sigma)
        check_batch_size(self.batch_size)

    def __call__(self, updates: Any, *, trusted: Any = None) -> Estimate:
        """Estimate the honest clients' mean.

        Parameters
        ----------
        updates : array of shape (N, d), N vectors, or N batches of shape (n_i, d)
            A batch counts as its mean.
        trusted : array of shape (m, d), optional
            At least 4 clean samples with the same mean, to test and to steer the estimate.
        """
        table = read_clients(updates, "updates", needs_batches=False)
        return estimate_table(self, table, trusted=read_trusted(trusted, table.dimension))


@dataclass(frozen=True)
class SoSB:
    """The robust mean of batches when a share of each honest batch is poisoned as well.

    Parameters
    ----------
    epsilon : float in [0, 0.5) or "auto"
        The largest share of Byzantine clients.
    alpha : float in [0, 0.5) or "auto"
        The largest share of poisoned samples in an honest client's batch.
    solver : {"auto", "sdp", "spectral"}
        "sdp" proves a smaller ratio, for up to 64 samples in all. "auto" is "spectral".
    sigma : float, optional
        A bound on the spread of the clean samples, to use the paper's own constraints.
    """

    epsilon: float | Literal["auto"] = 0.2
    alpha: float | Literal["auto"] = 0.1
    solver: Literal["auto", "sdp", "spectral"] = "auto"
    sigma: float | None = field(default=None, kw_only=True)
    _system: ClassVar[System] = System.B

    def __post_init__(self) -> None:
        check_options(self.epsilon, self.alpha, self.solver, self.sigma)

    def __call__(self, batches: Any, *, trusted: Any = None) -> Estimate:
        """Estimate the mean of the honest clients' clean samples. Clients count equally.

        Parameters
        ----------
        batches : array of shape (N, n, d), or N arrays of shape (n_i, d)
        trusted : array of shape (m, d), optional
            At least 4 clean samples with the same mean, to test and to steer the estimate.
        """
        table = read_clients(batches, "batches", needs_batches=True)
        return estimate_table(self, table, trusted=read_trusted(trusted, table.dimension))
