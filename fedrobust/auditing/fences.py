"""Where sound values end: the one test behind every flag, and its use on a column.

Natural tails, however heavy, thin out gradually. Faults leave a gap. So a fence goes into the
first gap that the values below it cannot explain, and never at a fixed quantile or number of
standard deviations, which would flag a share of any heavy-tailed column.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fedrobust.estimation.arrays import Mask, Matrix, Vector

MIN_CELLS = 10  # a statistic of fewer values says little, and gives too much of them away
FEW = 5  # cells: fewer hardly show in a figure, and a value that fewer hold is never sent
NOTABLE = 0.05  # share of a site's cells, for one foreign value to be worth a finding
CLIP = 10.0  # units: a cell counts for no more in its row, and is seldom a fault when it is nearer
_NINES = 10.0 ** np.arange(3, 10) - 1  # 999, 9999 and so on: the usual codes for "unknown"
_FALSE_SHARE = 0.004  # of a clean site's rows, that all of its tests together may flag by chance
_RANKS = 1000  # more values are thinned to these, or a few strays would fill every gap
_WINDOW = 50  # values below a gap, at least, that show how fast the tail thins out
_LEAST_SLOPE = 0.15  # no tail is taken to be lighter than about a normal one
_JUMP = 5.0  # a large group may be a population: a tenth must lie e^0.5 times further out
_NEAR = 3.0  # in a column of one sign, a value so many times smaller than the centre is not near it
_TWO_VALUED = 0.95  # share of the cells that the two codes of a yes/no column fill, at least
_SPARSE_REACH = 100.0  # in a column that is mostly one value: times the size of its other values


class Profiles(NamedTuple):
    """What sites tell of their columns. With too few cells, all but their number is NaN."""

    cells: Matrix  # that hold a finite number
    centre: Matrix  # the median
    unit: Matrix  # the median distance from it of the other values; 0 if there are none
    low: Matrix  # the fences
    high: Matrix
    mode: Matrix  # the most common value, if it is 0 or fills a notable share of the cells
    mode_share: Matrix
    second: Matrix  # the other value of a yes/no column


def profile(values: Vector, tests: int = 1) -> tuple[float, ...]:
    """The fields of `Profiles` for a column, which is one of `tests` that may flag a row."""
    values = np.sort(values[np.isfinite(values)])
    if len(values) < MIN_CELLS:
        return len(values), *[math.nan] * (len(Profiles._fields) - 1)
    cells, (distinct, counts) = len(values), np.unique(values, return_counts=True)
    if len(measured := values[~is_code(values)]) >= MIN_CELLS:
        values = measured
    centre = lower_median(values)
    if 2 * np.count_nonzero(values == centre) > len(values):
        unit, low, high = _sparse_fences(distinct[distinct != centre], centre, tests)
    else:
        distances = np.abs(values - centre)
        unit = lower_median(distances[distances > 0])
        radius, (low, high) = reach(distances, unit, tests), _log_fences(values, centre, tests)
        low, high = max(low, centre - radius), min(high, centre + radius)
        # Pixels crowd at 0 and at 1, so the nearer half understates how far sound values go.
        # In a normal column, 80% of the distances are under 1.9 times their median.
        sound = np.sort(distances[(low <= values) & (values <= high)])
        unit = max(unit, sound[len(sound) * 4 // 5] / 1.9)
    order = np.argsort(-counts, kind="stable")[:2]
    (mode, *others), top = distinct[order].tolist(), counts[order]
    mode = mode if top[0] >= FEW and (top[0] >= NOTABLE * cells or mode == 0) else math.nan
    second = others[0] if top[-1] >= FEW and others and top.sum() >= _TWO_VALUED * cells else np.nan
    return cells, centre, unit, low, high, mode, top[0] / cells, second


def is_code(values: Matrix) -> Mask:
    """Infinity, and codes such as −9999, which count even where a heavy tail hides them."""
    found: Mask = values <= -_NINES[0]
    found[found] = (values[found][:, None] == -_NINES).any(axis=1)
    return found | np.isinf(values)


def near(centre: Matrix, unit: Matrix, is_negative: Any) -> Matrix:
    """The top of the values that are seldom a fault, even past a gap. Mirror it for the bottom."""
    return np.fmin(
        centre + CLIP * unit, np.where(is_negative & (centre < 0), centre / _NEAR, np.inf)
    )


def _sparse_fences(others: Vector, centre: float, tests: int) -> tuple[float, float, float]:
    """The unit and fences of a column that is mostly one value, given its other distinct ones.

    A rare category has no tail to go by, only the size of those values. That must not be a
    sentinel's: a lone negative value, or 999, 9999 and so on.
    """
    is_unsigned = centre >= 0 and np.count_nonzero(others < 0) <= 1
    is_nines = np.isin(np.abs(others), _NINES)
    sizes = np.abs(others[~((others < 0) & is_unsigned) & ~is_nines] - centre)
    radius = _SPARSE_REACH * max(lower_median(sizes) if len(sizes) else 0, abs(centre), 1)
    if len(sizes) >= MIN_CELLS:  # an amount that is mostly 0, and may be huge
        radius = max(radius, reach(sizes, lower_median(sizes), tests))
    # The upper median: among zeros, ones and gaps that were filled with the mean, it is 1.
    unit = -lower_median(-sizes[sizes <= radius]) if len(sizes) else 0.0
    return unit, -max(_SPARSE_REACH, unit) if is_unsigned else centre - radius, centre + radius


def _log_fences(values: Vector, centre: float, tests: int) -> tuple[float, float]:
    """Fences on the log scale, for sorted values that are nearly all of one sign.

    Metres among centimetres, or −1 among incomes, are few standard deviations from the centre.
    """
    if centre < 0:
        low, high = _log_fences(-values[::-1], -centre, tests)
        return -high, -low
    positive = values[values > 0]
    if 4 * np.count_nonzero(values < 0) > len(positive):
        return -math.inf, math.inf
    knee = positive[len(positive) // 10] / 10  # below it the scale is linear, and passes through 0
    middle = np.arcsinh(centre / knee)
    distances = np.abs(np.arcsinh(values / knee) - middle)
    if not (unit := lower_median(distances)) > 0:
        return -math.inf, math.inf
    radius = reach(distances, unit, tests)
    low, high = knee * np.sinh([middle - radius, middle + radius])
    low = min(low, 0.0) if 0 in values else low  # "none" is a natural amount
    return min(low, centre), max(high, centre)  # whatever rounding did


def reach(distances: Vector, unit: float, tests: int) -> float:
    """How far the sound ones of these distances may go. At least half of them are sound.

    On the scale log(1 + distance / unit), a power-law tail is exponential. Each spacing between
    neighbours, times the number of values above it, then has the same exponential law, and its
    mean, the slope, can be read from the spacings below.
    """
    total = min(len(distances), _RANKS)
    distances = np.sort(distances)[np.arange(total) * (len(distances) - 1) // (total - 1)]
    levels, chance = np.log1p(distances / unit), min(_FALSE_SHARE * total / tests, 0.05)
    # Codes and counts repeat, and come in steps. Only a gap of over five steps is one.
    steps = np.diff(distances, prepend=0)
    widest = np.maximum.accumulate(steps * np.append(steps[1:] == 0, False))
    beyond_steps = np.log1p((distances + 5 * widest) / unit) - levels
    sound, fence = total, math.inf
    while True:
        at = np.arange(total // 2, sound)  # the gap above each of these; the last one is open
        above = np.maximum(sound - 1 - at, 1)
        sums = np.cumsum(np.diff(levels[:sound], prepend=levels[0]) * np.arange(sound, 0, -1))
        # A faulty group inflates the last spacings below it, so the window is far larger than it.
        window = np.minimum(np.maximum(6 * above, _WINDOW), at)
        slope = np.maximum((sums[at] - sums[at - window]) / window, _LEAST_SLOPE)
        # A false group costs as many rows as it holds, so it gets a smaller chance.
        by_chance = slope * window * ((chance / above**2) ** (-1 / window) - 1) / above
        needed = np.maximum(np.maximum(by_chance, _JUMP * above / total), beyond_steps[at])
        excess = np.diff(levels[at]) / needed[:-1]
        if not (excess > 1).any():
            return float(unit * np.expm1(min(fence, levels[sound - 1] + needed[-1])))
        sound = int(at[np.nanargmax(excess)]) + 1
        fence = (levels[sound - 1] + levels[sound]) / 2


def lower_median(values: Vector) -> float:
    """A median that is one of the values, so that ties with it are exact."""
    middle = (len(values) - 1) // 2
    return float(np.partition(values, middle)[middle])
