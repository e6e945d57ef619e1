"""What an aggregator returns."""

from dataclasses import dataclass

from fedrobust.estimation.arrays import Vector
from fedrobust.estimation.certificate import Certificate


@dataclass(frozen=True, eq=False)
class Estimate:
    """A robust mean, with the weights that made it and its certificate.

    Attributes
    ----------
    mean : ndarray of shape (d,)
    weights : ndarray of shape (N,)
        One weight per client; they sum to 1.
    sample_weights : list of ndarray, or None
        SoS-B: for each client, the weights of its samples, which sum to 1.
    rejected : dict of int to str
        Clients that could not be used, with the reason. They have weight 0.
    epsilon, alpha : float
        The shares that were used, also when they were chosen from the data.
    solver : str
        ``"sdp"`` or ``"spectral"``: the one that produced the weights.
    certificate : Certificate
    notes : tuple of str
        Warnings, such as a fallback or a bound that the data cannot meet.
    suggested_epsilon : float or None
        Set when the data show more attackers than a fixed `epsilon` allows.
    verified : bool or None
        Whether the estimate passed the test on trusted samples; None if there was no test.
    """

    mean: Vector
    weights: Vector
    sample_weights: list[Vector] | None
    rejected: dict[int, str]
    epsilon: float
    alpha: float
    solver: str
    certificate: Certificate
    notes: tuple[str, ...] = ()
    suggested_epsilon: float | None = None
    verified: bool | None = None
