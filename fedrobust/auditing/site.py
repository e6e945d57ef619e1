"""A site's part: describe its columns, and judge its rows.

The server is not trusted. So the site finds its doubtful rows by its own limits, and the server's
can only give such rows back. They are first moved to the site's grid, so that counts at chosen
limits say no more than in which octave a cell lies. Nor can the server pick the rows behind the
moments: those are the undoubted ones, with or without each of two groups that the site has fixed.
"""

import math
from typing import NamedTuple

import numpy as np

from fedrobust.auditing import disclosure, fences
from fedrobust.auditing.fences import CLIP, FEW, MIN_CELLS, Profiles, lower_median, near, profile
from fedrobust.auditing.table import Table
from fedrobust.estimation.arrays import Indices, Mask, Matrix, Vector
from fedrobust.estimation.budget import most_corrupt

SAMPLE = 500  # rows that set the whitening, and that a site sends if it has agreed to send any
_PROFILED = 20_000  # rows that stand for a larger table in its profiles
_DIRECTIONS = 32  # that are whitened, and the most numbers in a sketch
_ROW_TESTS = 8  # the test of whole rows gets one part in so many of the allowance for false flags
_CORE = 0.8  # share of the rows, the nearer ones, that set the whitening


class Norms(NamedTuple):
    """What the server says of each of the site's own columns. NaN stands for "nothing"."""

    low: Vector  # what is sound at other sites; infinite for a column that is not audited
    high: Vector
    # The rest serves only a site that shares rows or sketches.
    centre: Vector
    unit: Vector
    place: Vector  # among the federation's columns
    direction: Vector  # in which SoS-B removed weight


class Flags(NamedTuple):
    """The flagged rows, worst first, each with the column most to blame and its value there."""

    rows: Indices  # positions in what `load_rows` returned
    columns: Indices  # −1 for a row that is no record
    values: Vector
    kept: Mask
    excess: int  # further rows that stand out, and that alpha did not allow to be flagged
    outside: Vector  # for each column, the cells that are beyond all limits
    counted: Mask  # of the records: those over which the moments are taken
    modes: Vector


def describe(table: Table) -> Profiles:
    sample = table.take(table.sample(_PROFILED))
    for column in sample.T:
        column[:] = disclosure.blurred(column)
    return disclosure.coarse_profiles(_profiles(sample, table))


def _profiles(sample: Matrix, table: Table) -> Profiles:
    """A `profile` of each column. Each has two tests: on the linear and the log scale."""
    columns = int(table.is_measured.sum())
    found = Profiles(*np.array([profile(column, 2 * columns) for column in sample.T]).T)
    # A row that is wrong throughout fills the tail of every column, and takes sound cells with it.
    strays = ((sample < found.low) | (sample > found.high)).sum(axis=1)
    if (is_wrong := strays > max(columns / 4, 2)).any():
        sound = Profiles(*np.array([profile(each, 2 * columns) for each in sample[~is_wrong].T]).T)
        low, high = np.fmin(found.low, sound.low), np.fmax(found.high, sound.high)
        found = found._replace(low=low, high=high)
    return found


def flag(
    table: Table, alpha: float, norms: Norms | None = None, variety: float = 0, lead: float = np.inf
) -> Flags:
    """Flag the rows that are no records, have a cell outside the fences, or are far as a whole.

    `variety` is how far a sound row may lie from the centre for being of another site's kind.
    `lead` is the bound on a sound row along `norms.direction`.
    """
    norms = norms or Norms(*np.full((len(Norms._fields), len(table.names)), np.nan))
    own = _profiles(table.take(table.sample(_PROFILED)), table)
    low = np.minimum(own.low, -near(-own.centre, own.unit, -own.low < own.unit))
    high = np.maximum(own.high, near(own.centre, own.unit, own.high < own.unit))
    usual_low, usual_high = disclosure.within(disclosure.coarse_centre(own), norms.low, norms.high)
    if len(table) < MIN_CELLS:  # it has no limits of its own, and will tell no count
        low, high = -_power_of_ten(-norms.low), _power_of_ten(norms.high)
    is_audited = norms.low != -np.inf
    # A code that fills most of a column is the column's fault, and not the rows'.
    filler = np.where(own.mode_share >= 0.5, own.mode, np.nan)

    directions, usual = _whitening(table, own)
    overshoot, distance, lean, values = np.zeros((4, len(table)))
    blamed, outside = np.zeros(len(table), np.intp), np.zeros(len(table.names))
    is_doubtful = np.zeros(len(table), bool)
    for rows, block in table.blocks():
        points = _standardised(block, own.centre, own.unit)
        rest = points - (points @ directions.T) @ directions
        # The furthest cell is left out: alone it may be a rare code, and it has a test of its own.
        squares = rest**2
        distance[rows] = np.sqrt(np.maximum(squares.sum(axis=1) - squares.max(axis=1), 0))
        blamed[rows] = np.abs(rest * points).argmax(axis=1)
        if lead < np.inf:
            lean[rows] = _standardised(block, norms.centre, norms.unit) @ norms.direction
        is_code, is_past = fences.is_code(block), (block < low) | (block > high)
        is_doubtful[rows] = ((is_code | is_past) & (block != filler)).any(axis=1)
        is_past &= ~((usual_low <= block) & (block <= usual_high))
        is_outside = (is_code | is_past) & (block != filler) & is_audited
        outside += is_outside.sum(axis=0)
        bad = np.flatnonzero(is_outside.any(axis=1))
        past = np.abs(block[bad] - np.nan_to_num(own.centre)) / np.where(own.unit > 0, own.unit, 1)
        past = np.where(is_outside[bad], 1 + past, 0)
        overshoot[rows][bad], blamed[rows][bad] = past.max(axis=1), past.argmax(axis=1)
        values[rows] = block[np.arange(len(block)), blamed[rows]]

    is_far = _beyond_gap(distance, ~is_doubtful, usual)
    is_bad = is_far & (distance > np.hypot(usual, np.sqrt(disclosure.power_below(variety**2))))
    is_bad |= overshoot > 0
    is_leaning = _beyond_gap(lean, ~is_bad, lead)
    found = np.flatnonzero(is_bad | is_leaning)
    found = found[np.lexsort((-distance[found], -overshoot[found]))]
    worst = found[: max(most_corrupt(alpha, len(table)), 0)]
    kept = np.zeros(len(table.values), bool)
    kept[table.records] = True
    others = np.flatnonzero(~kept)  # alpha is a share of the records, and spares none of these
    kept[table.records[worst]] = False
    listed = np.r_[table.records[worst], others], np.r_[blamed[worst], np.full(len(others), -1)]
    values = np.r_[values[worst], np.full(len(others), np.nan)]
    counted = ~(is_doubtful | is_far | is_leaning)
    for group in (is_doubtful, is_far & ~is_doubtful):
        if group.sum() >= FEW and not group[found].any():
            counted |= group
    return Flags(*listed, values, kept, len(found) - len(worst), outside, counted, own.mode)


def _power_of_ten(limits: Vector) -> Vector:
    return np.asarray(10 ** np.ceil(np.log10(np.maximum(limits, 10))))


def moments(table: Table, flags: Flags) -> Matrix:
    """For each column: its gaps, and the fields of `Moments`."""
    found = []
    for index, mode in enumerate(flags.modes):
        cells = table.take(slice(None), slice(index, index + 1))[:, 0]
        found.append(
            (np.isnan(cells).sum(), *disclosure.coarse_moments(cells[flags.counted], mode))
        )
    return np.array(found).T


def shared_rows(table: Table, norms: Norms) -> Matrix:
    """A sample of the rows, standardised as at every other site."""
    return _standardised(table.take(table.sample(SAMPLE)), norms.centre, norms.unit)


def sketcher(columns: int) -> Matrix:
    """The same projection at every site: RandomState's stream is fixed across releases.

    It keeps at most half of the dimensions, or a sketch would be the row in disguise.
    """
    shape = columns, min(_DIRECTIONS, max(columns // 2, 1))
    return np.asarray(np.random.RandomState(0).standard_normal(shape) / math.sqrt(columns))


def _standardised(block: Matrix, centre: Vector, unit: Vector) -> Matrix:
    points = np.clip((block - centre) / unit, -CLIP, CLIP)
    points[np.isnan(points)] = 0
    return np.asarray(points)


def _whitening(table: Table, own: Profiles) -> tuple[Matrix, float]:
    """The main directions D of the site's nearer rows, and the usual length of a row.

    Ordinary rows are long along a few directions, which hides a row that is long in another.
    x − DᵀDx shrinks a direction of variance v by √(1 + v).
    """
    if len(table) < MIN_CELLS:
        return np.zeros((0, len(table.names))), math.inf
    points = _standardised(table.take(table.sample(SAMPLE)), own.centre, own.unit)
    lengths = np.linalg.norm(points, axis=1)
    core = points[np.argsort(lengths)[: int(len(points) * _CORE)]]
    _, singular, directions = np.linalg.svd(core, full_matrices=False)
    # With few rows, more directions would fit these rows alone, and set the others apart.
    count = min(_DIRECTIONS, len(core) // MIN_CELLS)
    shrinkage = 1 - (1 + singular[:count] ** 2 / len(core)) ** -0.5
    return np.sqrt(shrinkage)[:, None] * directions[:count], lower_median(lengths)


def _beyond_gap(scores: Vector, among: Mask, least: float) -> Mask:
    """Which scores exceed both `least` and the fence of those marked by `among`."""
    fence = math.inf
    if among.sum() >= MIN_CELLS:
        centre = lower_median(scores[among])
        distances = np.abs(scores[among] - centre)
        if (unit := lower_median(distances)) > 0:
            fence = centre + fences.reach(distances, unit, _ROW_TESTS)
    return scores > max(fence, least)
