"""The steps that both spectral filters share: fade, erode, and average along the path."""

import numpy as np

from fedrobust.estimation import tuning
from fedrobust.estimation.arrays import Indices, Vector
from fedrobust.estimation.spectral.anchors import shrinkage

NO_OVERLAP = 1e-6  # Identical attackers alone have no spread, and an overlap of rounding error.


def fading(distances: Vector, reach: Vector | float) -> Vector:
    """About 1 well within `reach`, and about 0 well beyond it."""
    with np.errstate(all="ignore"):
        ratios = np.where(distances > 0, distances / reach, 0)
        return np.asarray(np.nan_to_num(1 / (1 + ratios**tuning.FADE_POWER)))


def least_mass(total: Indices | int, budget: Indices | int) -> Vector:
    """Where a path ends.

    One honest point is lost per bad one at most, so twice the budget suffices. A little more,
    while a quarter is left, lets the average over the path get rid of the bad ones too.
    """
    deepest = total - tuning.MAX_REMOVED * budget
    return np.asarray(np.clip(tuning.LEAST_LEFT * total, deepest, total - 2.0 * budget))


def erosion(mass: Vector, scores: Vector, budget: float, room: float) -> Vector:
    """The share of its mass that each point loses in one step: at most `room` in all.

    The loss grows with the score, so attackers that raise the level lose more than the honest.
    Scaling by a high score, not the highest, lets no ladder of outliers hold the filter up.
    """
    order = np.argsort(-scores)
    high = float(
        scores[order[np.searchsorted(mass[order].cumsum()[:-1], tuning.HIGH_SCORERS * budget)]]
    )
    most = 1 / tuning.STEP_LOSS
    blame = np.minimum(scores / high, most) if high > 0 else most * (scores > 0)
    total = float(mass @ blame)
    removed = min(room, tuning.STEP_REMOVED * budget)
    return np.asarray(blame * (min(tuning.STEP_LOSS, removed / total) if total else 0))


def preferences(costs: list[float]) -> Vector:
    """How much each step of a path counts: those with a low cost most, but none alone.

    Picking the one best step would throw clients away even with no attack, and would hand an
    attacker a threshold to sit under.
    """
    values = np.array(costs)
    if not np.isfinite(values.min()):
        return np.eye(1, len(values)).ravel()
    odds = shrinkage(values, values.min()) ** tuning.COST_POWER
    return np.asarray(odds / odds.sum())
