"""From the filter's weights to the final ones."""

import numpy as np

from fedrobust.estimation.arrays import Mask, Matrix, Vector


def steer(
    means: Matrix,
    weights: Vector,
    live: Mask,
    attackers: int,
    *,
    shares: Vector | None,
    vouched: Mask | None,
    trusted: Matrix,
    origins: Matrix | None = None,
    standing: Vector | None = None,
) -> Vector:
    """Weigh the clients by their shares, and give each vouched one at least its fair share."""
    fair = live * (1.0 if shares is None else shares)
    fair = fair / fair.sum()
    if shares is not None and weights @ shares > 0:
        weights = weights * shares / (weights @ shares)
    if vouched is None:
        return weights
    floors = fair * vouched
    spare = np.maximum(weights - floors, 0)
    return np.asarray(floors + spare * (1 - floors.sum()) / (spare.sum() or 1))
