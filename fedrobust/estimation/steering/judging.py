"""Take out of the clients' replies the differences that the operator can explain."""

import numpy as np

from fedrobust.estimation.arrays import Mask, Matrix, Vector


def judged_points(
    means: Matrix, live: Mask, *, shares: Vector | None, vouched: Mask | None, origins: Matrix
) -> Matrix:
    """The points by which the clients are judged: `means` itself if nothing is known."""
    origins = origins[np.isfinite(origins).all(axis=1)]
    if shares is None or not len(origins) or not live.any():
        return means
    origin = min(origins, key=lambda at: np.median(np.linalg.norm(means[live] - at, axis=1)))
    steps = means[live] - origin
    lengths = np.linalg.norm(steps, axis=1)
    sizes = np.maximum(shares[live] / np.median(shares[live]), 1)
    judged = means.copy()
    judged[live] = origin + steps / np.clip(lengths / (np.median(lengths) or 1), 1, sizes)[:, None]
    return judged
