"""Choose the centre and scale in which products are taken.

Models are far larger than their differences, so a centre among the honest rows must come off
first. The coordinate-wise median is always good enough, but costs more than the rest of a large
round. Large tables try cheap guesses first, and the caller checks each one.
"""

import math
import zlib
from collections.abc import Iterator

import numpy as np

from fedrobust.estimation.arrays import Indices, Mask, Matrix, Vector
from fedrobust.estimation.cloud.passes import Frame
from fedrobust.estimation.cloud.table import SMALL_TABLE, Block, NoUsableRows, Table
from fedrobust.estimation.groups import smallest

_PILOT_COLUMNS = 128
_GUESSES = 2
_MEDIAN_BLOCK = 2**20


def precision(table: Table) -> type[np.floating]:
    is_large = table.rows * table.dimension > SMALL_TABLE
    return np.float32 if is_large and table.is_single_precision() else np.float64


def guessed_frames(table: Table) -> Iterator[Frame]:
    """Medians of three central-looking rows. Fooling the guess costs time, never accuracy."""
    if table.rows * table.dimension <= SMALL_TABLE:
        return
    layer = int(np.argmax(table.widths))
    stride = max(table.widths[layer] // _PILOT_COLUMNS, 1)
    pilot = np.array([each[layer][-1, ::stride] for each in table.clients], dtype=np.float64)
    distances = np.abs(pilot - _lower_median(pilot)).sum(axis=1)
    central = np.argsort(distances, kind="stable")[: len(table) // 2 + 1]
    # Seeded by the data, so that the choice is repeatable yet is no place to aim for.
    shuffled = np.random.default_rng(zlib.crc32(distances[central].tobytes())).permutation(central)
    for trio in np.resize(shuffled, (_GUESSES, 3)):
        yield Frame(_median_of_three(table, trio))


def _median_of_three(table: Table, trio: Indices) -> Vector:
    centre = np.empty(table.dimension, dtype=precision(table))
    for block in table.blocks(2**16):
        for piece in block.pieces:
            a, b, c = (table.clients[client][piece.layer][-1, piece.source] for client in trio)
            out = centre[block.columns][piece.target]
            np.fmax(np.fmin(a, b), np.fmin(np.fmax(a, b), c), out=out)
    return centre


def exact_frame(table: Table, finite: Mask, kept: Indices) -> Frame:
    """The median of the batches' medians, and the scale of a typical distance from it.

    `finite` marks the finite rows; client i counts if it has `kept[i]` of them.
    """
    clients = np.flatnonzero(np.add.reduceat(finite, table.starts) >= kept)
    if not len(clients):
        raise NoUsableRows(dict.fromkeys(range(len(table)), "holds non-finite values"))
    centre = np.empty(table.dimension)
    reach = np.zeros(table.rows)
    for block in table.blocks(max(_MEDIAN_BLOCK // table.rows, 16)):
        values = _read(table, block)
        values[~finite] = np.nan
        typical = values
        if table.rows > len(table):
            batches = np.split(values, table.starts[1:])
            masks = np.split(finite, table.starts[1:])
            typical = np.zeros((len(table), block.width))
            typical[clients] = [_lower_median(batches[i][masks[i]]) for i in clients]
        centre[block.columns] = median = _lower_median(typical[clients])
        reach = np.maximum(reach, np.abs(values / 2 - median / 2).max(axis=1))
    # Where most rows sit exactly on the centre, the nearest other row sets the scale.
    by_client = np.sort(smallest(reach, table.sizes, kept)[clients])
    others = reach[reach > 0]
    unit = by_client[len(clients) // 2] or (others.min() if len(others) else 1.0)
    scale = math.ldexp(1.0, int(np.clip(-math.frexp(unit)[1], -1020, 1020)))
    fits_single = precision(table) is np.float32 and 2**-100 < scale < 2**100
    return Frame(centre.astype(np.float32) if fits_single else centre, scale)


def _read(table: Table, block: Block) -> Matrix:
    return np.hstack(
        [
            np.vstack([each[piece.layer][:, piece.source] for each in table.clients])
            for piece in block.pieces
        ],
        dtype=np.float64,
    )


def _lower_median(rows: Matrix) -> Vector:
    # One of the values, not the mean of two, which could overflow.
    return np.asarray(np.sort(rows, axis=0)[(len(rows) - 1) // 2])
