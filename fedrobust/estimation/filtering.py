"""The steps that both spectral filters share: soften, erode, and average along the path."""

import numpy as np

from .anchors import shrinkage
from .arrays import Vector

CLIP = 0.85  # of the radius that holds the honest number of points
MAX_STEPS = 40
_FAR = 6.0  # radii; from here a point's weight fades before any filtering
_STRIDE = 0.3  # of the budget: the most mass that one step takes
_TOP = 0.1  # of the budget: the mass whose scores count as the highest
_SHARPNESS = 1.5


def fading(distances: Vector, radius: Vector | float) -> Vector:
    """About 1 for points within a few radii, and 0 for the far ones."""
    with np.errstate(invalid="ignore"):
        ratios = np.where(distances > 0, distances / (_FAR * radius), 0)
    return np.nan_to_num(1 / (1 + ratios**4))


def softening(distances: Vector, radius: Vector | float) -> Vector:
    """Shrinks a suspect point instead of dropping it."""
    return shrinkage(distances, CLIP * radius)


def erosion(mass: Vector, scores: Vector, budget: float, room: float) -> Vector:
    """The share of its mass that each point loses in one step: at most `room` in all.

    The loss grows with the score, so attackers that raise the level lose more than the honest.
    Scaling by a high score, not the highest, lets no ladder of outliers hold the filter up.
    """
    order = np.argsort(-scores)
    high = scores[order[min(np.searchsorted(mass[order].cumsum(), _TOP * budget), len(mass) - 1)]]
    blame = np.minimum(scores / high, 2) if high > 0 else 2.0 * (scores > 0)
    total = float(mass @ blame)
    return blame * min(0.5, min(room, _STRIDE * budget) / total) if total else 0 * blame


def preferences(costs: list[float]) -> Vector:
    """How much each step of a path counts: those with a low cost most, but none alone.

    Picking the one best step would throw clients away even with no attack, and would hand an
    attacker a threshold to sit under.
    """
    values = np.array(costs)
    if not np.isfinite(values.min()):
        return np.eye(len(values))[0]
    odds = shrinkage(values, values.min()) ** _SHARPNESS
    return np.asarray(odds / odds.sum())
