"""The units in which each layer is judged, so that a loud layer cannot drown out the others.

1. A layer's unit is its deviation: the clients' median distance from their middle, per entry.
2. That says nothing about a layer that most clients leave alone, or move only by rounding, and too
   little about one that a minority trains far harder. These borrow a unit: the size of their own
   entries, times the share by which the other layers typically deviate.
3. Each layer is divided by its unit, and weighted so that a typical client ends up at distance 1.

Multiplying a layer by a constant multiplies its unit alike. The one exception is a layer in which
most clients send zeros: it has no size of its own, and takes the others' median unit.
"""

import math
from dataclasses import dataclass

import numpy as np

from fedrobust.estimation import tuning
from fedrobust.estimation.arrays import Vector

_ROUNDING = 4 * float(np.finfo(np.float32).eps)  # of a layer's entries: less movement is noise
_LEAST_UNIT = 1e-140  # Its inverse is the largest, so that the squares of both are finite.


@dataclass(frozen=True)
class LayerSizes:
    """One layer's root mean squares per entry."""

    magnitude: float  # of the entries themselves
    deviation: float  # of the median client's distance from the middle
    reach: float  # of the k-th nearest client's, k being the clients that must be honest

    @property
    def moves(self) -> bool:
        return max(_ROUNDING * self.magnitude, _LEAST_UNIT) < self.deviation < 1 / _LEAST_UNIT

    @property
    def stands_alone(self) -> bool:
        """Whether the unit is the deviation, whatever the other layers turn out to be."""
        most = min(self.reach / tuning.UNEVEN_LAYER, tuning.MOST_BORROWED * self.magnitude)
        return self.moves and most <= self.deviation


def layer_units(layers: list[LayerSizes]) -> Vector:
    """A positive unit for each layer."""
    moving = [layer for layer in layers if layer.moves]
    shares = [each.deviation / each.magnitude if each.magnitude else math.inf for each in moving]
    share = min(_lower_median(shares, _ROUNDING), tuning.MOST_BORROWED)

    def unit(layer: LayerSizes) -> float:
        borrowed = share * layer.magnitude
        if layer.moves:
            return max(layer.deviation, min(borrowed, layer.reach / tuning.UNEVEN_LAYER))
        # If more clients move it than may attack, it is not frozen. It may have begun at zero, and
        # then moves by more than its own size.
        return max(
            layer.deviation, borrowed, min(layer.reach, tuning.YOUNG_LAYER * layer.magnitude)
        )

    units = [unit(layer) for layer in layers]
    fallback = _lower_median([unit for unit in units if unit > 0], 1.0)
    return np.clip([unit or fallback for unit in units], _LEAST_UNIT, 1 / _LEAST_UNIT)


def layer_weights(widths: list[int]) -> Vector:
    """What to multiply each layer by, once it is divided by its unit."""
    entries = np.maximum(widths, 1)
    masses = entries**tuning.LAYER_MASS_POWER
    return np.asarray(np.sqrt(masses / masses.sum() / entries))


def _lower_median(values: list[float], default: float) -> float:
    return sorted(values)[(len(values) - 1) // 2] if values else default
