"""Choose the *frame* in which products are taken: a point to subtract, the *pivot*, and a scale.

Models are far larger than their differences, so a point among the honest rows must come off first.
The coordinate-wise median is always good enough, but costs more than the rest of a large round.
Large tables try cheap guesses first, and the caller checks each one.
"""

import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fedrobust.estimation.arrays import Indices, Mask, Matrix, Vector, smallest
from fedrobust.estimation.budget import most_corrupt
from fedrobust.estimation.cloud.covariance import CACHED_VALUES, EXACT_COORDINATES
from fedrobust.estimation.cloud.table import SMALL_TABLE, Block, Table

_PILOT_COLUMNS = 128  # columns by which a row is guessed to be central
_CACHED_COLUMNS = CACHED_VALUES // 8  # leaves room for three rows, the pivot and temporaries
_GUESSES = 2  # Each costs a pass over the data, and the exact median costs about ten.
# Entries of this size leave room in float32 for the squares of their smallest differences, and of
# replies that are far too long to matter.
_SINGLE_RANGE = (1e-10, 1e8)
# In N². The proof's room for error shrinks as (N − 2f)/N, while its allowance for float32 rounding
# can grow as N. Below this N − 2f, the allowance would take up that room.
_LEAST_LEAD = 2.5e-5


@dataclass(frozen=True)
class Frame:
    """Coordinates in which the honest rows are of moderate size: (row − pivot) · scale."""

    pivot: Vector  # whose type is that of the products
    scale: float  # a power of two, so that it is exact
    magnitudes: Vector  # for each layer, the root mean square of pivot · scale

    @classmethod
    def at(cls, table: Table, pivot: Vector, scale: float = 1.0) -> "Frame":
        squares = np.zeros(len(table.layers))
        for block in table.blocks(_CACHED_COLUMNS):
            values = np.multiply(pivot[block.columns], scale, dtype=np.float64)
            squares[block.layer] += np.einsum("i,i", values, values)
        return cls(pivot, scale, np.sqrt(squares / np.maximum(table.widths, 1)))

    @property
    def fits_single(self) -> bool:
        """Whether float32 products resolve every layer, since all share the one scale."""
        sizes, (low, high) = self.magnitudes, _SINGLE_RANGE
        return len(sizes) == 1 or bool(((sizes == 0) | ((low < sizes) & (sizes < high))).all())

    def enter(self, table: Table, block: Block, out: Matrix) -> None:
        """Write one block of the table, in this frame, to the first rows of `out`."""
        pivot, start = self.pivot[block.columns], 0
        for client in table.clients:
            values = client[block.layer][:, block.in_layer]
            target = out[start : (start := start + len(values))]
            if self.scale < 1:  # Shrink first: the difference itself could overflow.
                np.subtract(values * np.float64(self.scale), pivot * self.scale, target)
            else:
                np.subtract(values, pivot, target)
        if self.scale > 1:
            out *= self.scale

    def leave(self, point: Vector, columns: slice = slice(None)) -> Vector:
        """The model's own coordinates of a point in this frame."""
        if self.scale < 1:  # By halves: the offset could overflow, and a scaled pivot underflow.
            return 2 * (self.pivot[columns] / 2 + point / (2 * self.scale))
        return self.pivot[columns] + point / self.scale


def precision(table: Table, epsilon: float) -> type[np.floating]:
    """The type in which products are taken: float32 where it pays and the proof can bear it."""
    clients = len(table)
    lead = clients - 2 * most_corrupt(epsilon, clients)  # of the honest over the attackers
    is_delicate = clients <= EXACT_COORDINATES and lead < _LEAST_LEAD * clients**2
    pays = table.rows * table.dimension > SMALL_TABLE and table.is_single_precision()
    return np.float32 if pays and not is_delicate else np.float64


def guessed_frames(table: Table, dtype: type[np.floating]) -> Iterator[Frame]:
    """Medians of three central-looking rows. Fooling the guess costs time, never accuracy."""
    if table.rows * table.dimension <= SMALL_TABLE:
        return
    layer = int(np.argmax(table.widths))
    stride = max(table.widths[layer] // _PILOT_COLUMNS, 1)
    pilot = np.array([each[layer][-1, ::stride] for each in table.clients], dtype=np.float64)
    median = lower_median(pilot)
    distances = np.abs(pilot - median).sum(axis=1)
    central = np.argsort(distances, kind="stable")[: len(table) // 2 + 1]
    # The seed comes from the data, so the choice is repeatable but attackers cannot plan for it.
    # Signs alone go into it, so that it is the same in any units.
    seed = zlib.crc32((pilot[central] > median).tobytes())
    shuffled = np.random.default_rng(seed).permutation(central)
    for trio in np.resize(shuffled, (_GUESSES, 3)):
        pivot = np.empty(table.dimension, dtype)
        for block in table.blocks(_CACHED_COLUMNS):
            a, b, c = (table.clients[client][block.layer][-1, block.in_layer] for client in trio)
            np.fmax(np.fmin(a, b), np.fmin(np.fmax(a, b), c), out=pivot[block.columns])
        frame = Frame.at(table, pivot)
        if dtype is np.float64 or frame.fits_single:
            yield frame


def exact_frames(
    table: Table, finite: Mask, usable: Mask, kept: Indices, needed: int, dtype: type[np.floating]
) -> Iterator[Frame]:
    """About the median of the usable batches' medians. Client i needs `kept[i]` `finite` rows.

    The first frame has the scale of a typical distance. In the second the `needed` nearest clients
    have moderate norms, however far they are.
    """
    pivot, reach = np.empty(table.dimension), np.zeros(table.rows)
    batches = [slice(*ends) for ends in np.c_[table.starts, table.starts + table.sizes][usable]]
    width = max(CACHED_VALUES // table.rows, 16)
    for start in range(0, table.dimension, width):
        values = table.read(start, start + width)
        values[~finite] = np.nan
        if table.rows > len(table):
            typical = np.array([lower_median(values[rows][finite[rows]]) for rows in batches])
        else:
            typical = values[usable]
        pivot[start : start + width] = median = lower_median(typical)
        reach = np.maximum(reach, np.abs(values / 2 - median / 2).max(axis=1))
    # Where most rows sit exactly on the pivot, the nearest other row sets the scale.
    by_client, others = np.sort(smallest(reach, table.sizes, kept)[usable]), reach[reach > 0]
    unit = by_client[len(by_client) // 2] or (others.min() if len(others) else 1.0)
    frame = Frame.at(table, pivot, _scale_for(unit))
    fits_single = 2**-100 < frame.scale < 2**100 and frame.fits_single
    yield replace(frame, pivot=pivot.astype(dtype)) if fits_single else frame
    yield Frame.at(table, pivot, _scale_for(max(by_client[needed - 1], unit)))


def _scale_for(unit: float) -> float:
    return 2.0 ** int(np.clip(-math.frexp(unit)[1], -1020, 1020))


def lower_median(values: Matrix) -> Vector:
    """Along the first axis. One of the values, not the mean of two, which could overflow."""
    return np.asarray(np.sort(values, axis=0)[(len(values) - 1) // 2])
