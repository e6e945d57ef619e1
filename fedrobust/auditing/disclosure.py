"""How figures are coarsened before they leave a site, so that none gives away a cell.

The promise has two halves. The server cannot choose what a figure is taken over, so asking again
tells it nothing new (see `site`). And each figure passes through this file.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from fedrobust.auditing.fences import FEW, MIN_CELLS, Profiles, is_code, lower_median
from fedrobust.estimation.arrays import Matrix, Vector

_DOMINANCE = 3.0  # no cell counts as so many times further out than the FEW-th furthest


class Moments(NamedTuple):
    """Of each column, over the rows that the site counts."""

    cells: Matrix
    mean: Matrix
    deviation: Matrix
    rest_mean: Matrix  # the same without the mode, in case the server finds that it means "unknown"
    rest_deviation: Matrix


def power_below(values: Any) -> Any:
    """The largest power of two that is not above each value. NaN for a negative one."""
    return np.exp2(np.floor(np.log2(values)))


def _rounded(values: Any, step: Any) -> Any:
    return np.where(step > 0, np.round(values / step) * step, values)


def blurred(column: Vector) -> Vector:
    """The column with whatever is particular to a few cells taken out.

    The furthest cells are pulled in, so one that is constant but for four cells becomes constant.
    Where only two values are left, their counts are rounded to multiples of `FEW`.
    """
    is_value = np.isfinite(column) & ~is_code(column)
    is_value = is_value if is_value.sum() >= MIN_CELLS else np.isfinite(column)  # as `profile` does
    if len(cells := column[is_value]) < MIN_CELLS:
        return column
    centre = lower_median(cells)
    furthest = _DOMINANCE * np.partition(np.abs(cells - centre), -FEW)[-FEW]
    cells = np.clip(cells, centre - furthest, centre + furthest)
    others = cells[cells != centre]
    if len(others) and others.min() == others.max():
        others_first = np.argsort(cells == centre, kind="stable")
        cells[:] = centre
        cells[others_first[: FEW * round(len(others) / FEW)]] = others[0]
    result = column.copy()
    result[is_value] = cells
    return result


def coarse_centre(exact: Profiles) -> Vector:
    """The median, to between half a unit and a whole one, unless many cells hold that value."""
    rounded = _rounded(exact.centre, power_below(exact.unit))
    return np.where((exact.centre == exact.mode) & (exact.mode_share >= 0.5), exact.mode, rounded)


def within(centre: Vector, low: Vector, high: Vector) -> tuple[Vector, Vector]:
    """Limits moved inwards to the site's grid: its coarse centre ± a power of two."""
    return centre - power_below(centre - low), centre + power_below(high - centre)


def coarse_profiles(exact: Profiles) -> Profiles:
    """What a site says of its `blurred` columns."""
    # To the nearest power of √2, or of 2 where most cells are equal and one of the rest sets it.
    power = np.where(exact.mode_share < 0.5, 2, 1)
    centre, unit = coarse_centre(exact), power_below(exact.unit**power * 2**0.5) ** (1 / power)
    low, high = within(centre, np.minimum(exact.low, centre), np.maximum(exact.high, centre))
    # The other cells are counted, so that a constant column's share stays 1.
    others = _rounded(np.round((1 - exact.mode_share) * exact.cells), FEW)
    share = np.maximum(1 - others / exact.cells, 0)
    return exact._replace(centre=centre, unit=unit, low=low, high=high, mode_share=share)


def coarse_moments(column: Vector, mode: float) -> tuple[float, ...]:
    """The fields of `Moments` for one column."""
    cells = column[np.isfinite(column)]
    rest = _mean_and_deviation(cells[cells != mode]) if math.isfinite(mode) else (math.nan,) * 2
    return len(cells), *_mean_and_deviation(cells), *rest


def _mean_and_deviation(cells: Vector) -> tuple[float, float]:
    """Each is rounded to a step that is larger than what any one cell adds to it.

    So the difference between the answers before and after a row was added does not give the row.
    """
    if len(cells) < MIN_CELLS:
        return math.nan, math.nan
    cells = blurred(cells)
    if cells.min() == cells.max():
        return cells[0], 0.0
    mean, deviation = cells.mean(), cells.std()
    furthest = np.abs(cells - mean).max()
    influences = np.array([furthest, furthest * (furthest / deviation / 2)]) / len(cells)
    mean, deviation = _rounded(np.array([mean, deviation]), 2 * power_below(influences))
    return mean, deviation
