"""Count the clients that plainly stand apart, so that a too small ε can be reported.

1. Count those that are many median distances from the anchor, a robust centre.
2. Find the direction in which the others vary most, by power iteration.
3. Count those that are many spreads from the median along it. Colluders show up here even when
   each of them is at an ordinary distance.

The count uses no ε and changes no estimate. The rule is the project's own.
"""

import numpy as np

from fedrobust.estimation import tuning
from fedrobust.estimation.arrays import Mask, Matrix
from fedrobust.estimation.cloud.covariance import Scatter, top_eigenvalue_bound
from fedrobust.estimation.spectral.anchors import anchor

_NORMAL_MAD = 0.6745  # a Gaussian's median absolute deviation, in standard deviations


def count_suspects(means: Matrix, live: Mask, allowed: int) -> int:
    """Live clients that are far from the majority, or apart from it along the top direction.

    A count of `allowed` or less raises no alarm, so it is left rough and may be too high.
    """
    anchored = anchor(means, np.array([len(means)]), live)
    ordinary = anchored.distances <= tuning.ALARM_FAR * np.median(anchored.distances[live])
    scatter = Scatter.pooled(means, ordinary / ordinary.sum())
    # The iteration starts toward the outer clients. With equal weights it would start at zero.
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
    # Honest clients with skewed data can stand apart along one direction too. So before raising
    # the alarm, compare with how much the central half varies in its own widest direction.
    core = ordinary & (gaps <= typical)
    spread = top_eigenvalue_bound(Scatter.pooled(means, core / core.sum())) ** 0.5
    return count(max(typical / _NORMAL_MAD, spread))
