"""The units in which each layer is judged, so that a layer of large steps cannot hide the others.

1. A layer's unit is its deviation: the clients' median distance from their middle, per entry.
2. That says nothing about a layer that most clients leave alone or move by rounding, and too little
   about one that a minority trains far harder. These borrow a unit: the size of their own entries,
   times the share by which the other layers typically deviate.
3. Each layer is divided by its unit, and weighted so that a typical client ends up at distance 1.

Multiplying a layer by a constant multiplies its unit alike. The one exception is a layer in which
most clients send zeros: it has no size of its own, and takes the others' median unit.
"""

import numpy as np

from fedrobust.estimation.arrays import Mask, Vector
from fedrobust.estimation.budget import most_corrupt
from fedrobust.estimation.cloud.frames import lower_median
from fedrobust.estimation.cloud.middle import majority_bound
from fedrobust.estimation.cloud.table import Table

_ROUNDING = 4 * float(np.finfo(np.float32).eps)  # of a layer's entries: less movement is noise
# In deviations: if more clients than may attack are further out, only some clients train the layer,
# and its unit grows towards theirs.
_UNEVEN_LAYER = 3.0
_MOST_BORROWED = 0.1  # the largest borrowed unit, as a share of the size of the layer's entries
# Likewise for a layer that most leave alone, but over f train. One that began at zero, such as
# LoRA's B, moves by about 1/ε times its size in its second round.
_YOUNG_LAYER = 3.0
_LEAST_UNIT = 1e-140  # Its inverse is the largest, so that the squares of both are finite.


class Units:
    """Learns the layers' sizes one by one. All sizes are root mean squares per entry."""

    def __init__(self, table: Table, magnitudes: Vector, usable: Mask, epsilon: float) -> None:
        self._usable, self._entries = usable, np.maximum(table.widths, 1)
        self._honest = int(usable.sum()) - most_corrupt(epsilon, int(usable.sum()))
        self._magnitudes = magnitudes  # of the entries themselves
        # The distance from the middle of the median client, and of the last that must be honest.
        self._deviations, self._reaches = np.zeros((2, len(magnitudes)))
        self._moves = np.zeros(len(magnitudes), bool)
        # A layer counts by the root of its entries. If each entry counted the same, a small layer
        # could be pushed far unnoticed.
        masses = np.sqrt(self._entries)
        self._weights = np.sqrt(masses / masses.sum() / self._entries)

    def learn(self, layer: int, squares: Vector) -> float | None:
        """From the clients' squared distances, the layer's factor. None if it may borrow a unit."""
        squares, magnitude = squares / self._entries[layer], self._magnitudes[layer]
        self._deviations[layer] = deviation = majority_bound(squares, self._usable) ** 0.5
        self._reaches[layer] = reach = np.sort(squares)[self._honest - 1] ** 0.5
        self._moves[layer] = max(_ROUNDING * magnitude, _LEAST_UNIT) < deviation < 1 / _LEAST_UNIT
        is_even = min(reach / _UNEVEN_LAYER, _MOST_BORROWED * magnitude) <= deviation
        return float(self._weights[layer] / deviation) if self._moves[layer] and is_even else None

    def factors(self) -> Vector:
        """What to multiply each layer by, once all have been seen."""
        moves, magnitudes = self._moves, self._magnitudes
        share = (
            lower_median(self._deviations[moves] / magnitudes[moves]) if moves.any() else _ROUNDING
        )
        borrowed = np.minimum(share, _MOST_BORROWED) * magnitudes
        if_moving = np.fmin(borrowed, self._reaches / _UNEVEN_LAYER)
        if_still = np.fmax(borrowed, np.fmin(self._reaches, _YOUNG_LAYER * magnitudes))
        units = np.fmax(self._deviations, np.where(moves, if_moving, if_still))
        units[units == 0] = lower_median(units[units > 0]) if units.any() else 1.0
        return np.asarray(self._weights / np.clip(units, _LEAST_UNIT, 1 / _LEAST_UNIT))
