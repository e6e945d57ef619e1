"""What a server may know about its clients, besides their replies."""

from dataclasses import dataclass

import numpy as np

from fedrobust.estimation.arrays import Mask, Vector


@dataclass(frozen=True)
class Knowledge:
    """Each field has one entry per client, or is None if nothing is known.

    Attributes
    ----------
    shares : ndarray
        How much each client should count, such as its number of examples.
    standing : ndarray
        From earlier rounds, in [0, 1]. 1 is neutral, and 0 keeps a client out, as long as such
        clients are a minority.
    vouched : ndarray of bool
        Clients that are known to be honest.
    """

    shares: Vector | None = None
    standing: Vector | None = None
    vouched: Mask | None = None

    def admits(self, clients: int) -> Mask:
        """Which of so many clients are not kept out."""
        return np.ones(clients, bool) if self.standing is None else self.standing > 0
