"""Count the clients that plainly stand apart, with no use of ε."""

import numpy as np

from fedrobust.estimation import tuning
from fedrobust.estimation.arrays import Mask, Matrix
from fedrobust.estimation.cloud.covariance import Scatter, top_eigenvalue_bound
from fedrobust.estimation.spectral.anchors import anchor

_NORMAL_MAD = 0.6745


def count_suspects(means: Matrix, live: Mask, allowed: int) -> int:
    """Live clients that are far from the majority, or apart from it along the top direction.

    A count of `allowed` or less may be too high: it is not worth refining.
    """
    anchored = anchor(means, np.array([len(means)]), live)
    ordinary = anchored.distances <= tuning.ALARM_FAR * np.median(anchored.distances[live])
    scatter = Scatter.pooled(means, ordinary / ordinary.sum())
    # Start from the side on which the outer clients lie; a plain sum could cancel.
    along = scatter.centre((np.where(ordinary, anchored.distances, 0) ** 2)[:, None])
    along /= np.abs(along).max() or 1
    for _ in range(tuning.ALARM_ITERATIONS):
        direction = scatter.pull_back(along.astype(means.dtype))
        direction /= np.abs(direction).max() or 1
        along = scatter.project(direction / (np.linalg.norm(direction) or 1))
    gaps = np.abs(along[:, 0] - np.median(along[ordinary]))
    typical = float(np.median(gaps[ordinary]))

    def count(spread: float) -> int:
        return int((live & ~(ordinary & (gaps <= tuning.ALARM_APART * spread))).sum())

    if count(typical / _NORMAL_MAD) <= allowed:
        return count(typical / _NORMAL_MAD)
    # Skewed honest clients stand apart too, but no further than others do in other directions.
    core = ordinary & (gaps <= typical)
    spread = top_eigenvalue_bound(Scatter.pooled(means, core / core.sum())) ** 0.5
    return count(max(typical / _NORMAL_MAD, spread))
