"""The steps that the filters on clients and on samples share.

Bad points cannot move a mean far without stretching the covariance. So:

1. Give every point a mass of 1, and score it by how much it adds to the largest eigenvalues.
2. Take some mass from each point in proportion to its score (`erosion`), and score again.
3. Stop at `least_mass`, and average the weights of all steps (`average_path`).

Steps 1 and 2 are the soft filter of the robust-statistics literature, which CAF also uses (Allouah
et al., 2025). CAF returns its one best step; the average is the project's own.
"""

import math

import numpy as np

from fedrobust.estimation import tuning
from fedrobust.estimation.arrays import Indices, Vector
from fedrobust.estimation.spectral.anchors import shrinkage

_NO_OVERLAP = 1e-6  # An overlap below this is rounding error.


def fading(distances: Vector, reach: float) -> Vector:
    """A factor that is about 1 well within `reach`, ½ at it, and about 0 well beyond it."""
    with np.errstate(all="ignore"):
        ratios = np.where(distances > 0, distances / reach, 0)
        return np.asarray(np.nan_to_num(1 / (1 + ratios**tuning.FADE_POWER)))


def least_mass(total: Indices | int, budget: Indices | int) -> Vector:
    """The mass at which the filter stops, for `total` points of which `budget` may be bad.

    At worst one honest point is lost for each bad one, so removing twice the budget suffices for
    the last step. Going a little further gets the bad points out of the average as well.
    """
    deepest = total - tuning.MAX_REMOVED * budget
    return np.asarray(np.clip(tuning.LEAST_LEFT * total, deepest, total - 2.0 * budget))


def erosion(mass: Vector, scores: Vector, budget: float, room: float) -> Vector:
    """The share of its mass that each point loses in one step. At most `room` is lost in all.

    The loss grows with the score, so attackers that stretch the covariance lose more than the
    honest. It is relative to a high score and not to the highest, or outliers at ever larger
    distances could each take up a whole step.
    """
    order = np.argsort(-scores)
    rank = np.searchsorted(mass[order].cumsum()[:-1], tuning.HIGH_SCORERS * budget)
    high, most = float(scores[order[rank]]), 1 / tuning.STEP_LOSS
    blame = np.minimum(scores / high, most) if high > 0 else most * (scores > 0)
    total = float(mass @ blame)
    removed = min(room, tuning.STEP_REMOVED * budget)
    return np.asarray(blame * (min(tuning.STEP_LOSS, removed / total) if total else 0))


def cost(variance: float, deficit: float) -> float:
    """How poor a step's weights are: their top variance, over their overlap with any honest set.

    The overlap is 1 − `deficit`. Without it a tight group of attackers, having no variance, would
    look best.
    """
    return variance / (1 - deficit) if 1 - deficit > _NO_OVERLAP else math.inf


def average_path(path: list[Vector], costs: list[float]) -> Vector:
    """The average of all steps' weights, in which those with a low cost count most.

    Picking the one best step would throw clients away even with no attack, and would hand an
    attacker a threshold to sit under.
    """
    if not math.isfinite(min(costs)):
        return path[0]
    odds = shrinkage(np.array(costs), min(costs)) ** tuning.COST_POWER
    return np.asarray(odds / odds.sum() @ np.array(path))
