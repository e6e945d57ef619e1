"""The two passes over the data: inner products, and the weighted sum."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from fedrobust.estimation.arrays import Indices, Matrix, Vector
from fedrobust.estimation.cloud.table import Block, Table

Result = TypeVar("Result")

_BLOCK_VALUES = 2**21  # A block stays in the last-level cache between its copy and its product.
_WIDTH_RANGE = (4096, 32768)  # Narrower blocks spend their time in the interpreter.
_FEW_ROWS, _STRIP = range(2, 41), 1024
_MAX_THREADS = 4  # Each holds a block and a Gram matrix of its own.
_MAX_THREADED_ROWS = 1024  # Above this BLAS shares one product among threads well enough.


@dataclass(frozen=True)
class Frame:
    """Coordinates in which the honest rows are of moderate size: (row − centre) · scale.

    The centre's dtype is the precision of the products. The scale is a power of two, so it is
    exact.
    """

    centre: Vector
    scale: float = 1.0

    def fill(self, out: Matrix, table: Table, block: Block, clients: Indices) -> Matrix:
        """Write one block of these clients' rows, in this frame, to the start of `out`."""
        sizes = table.sizes[clients]
        ends = np.cumsum(sizes)
        rows = list(zip(clients.tolist(), (ends - sizes).tolist(), ends.tolist(), strict=True))
        filled = out.reshape(-1)[: ends[-1] * block.width].reshape(-1, block.width)
        for piece in block.pieces:
            centre, target = self.centre[block.columns][piece.target], filled[:, piece.target]
            for client, start, stop in rows:
                values = table.clients[client][piece.layer][:, piece.source]
                if self.scale < 1:  # Shrink first: the difference itself could overflow.
                    values = values * np.float64(self.scale)
                    np.subtract(values, centre * self.scale, out=target[start:stop])
                else:
                    np.subtract(values, centre, out=target[start:stop])
        if self.scale > 1:
            filled *= self.scale
        return filled


def centred_rows(table: Table, frame: Frame) -> Matrix:
    """All rows in the frame: a copy, for tables whose Gram matrix would be no smaller."""
    rows = np.empty((table.rows, table.dimension), dtype=frame.centre.dtype)
    for block in table.blocks(table.dimension):
        frame.fill(rows, table, block, np.arange(len(table)))
    return rows


def gram_matrix(table: Table, frame: Frame) -> Matrix:
    """Inner products of all rows: multiplied in the frame's precision, added up in float64."""
    clients = np.arange(len(table))

    def add_up(blocks: list[Block], buffer: Matrix) -> Matrix:
        total = np.zeros((table.rows, table.rows))
        for block in blocks:
            total += _products(frame.fill(buffer, table, block, clients))
        return total

    gram, *others = _over_blocks(table, frame, add_up)
    for other in others:
        gram += other
    return gram


def _products(rows: Matrix) -> Matrix:
    count, width = rows.shape
    if count not in _FEW_ROWS or width % _STRIP:
        return rows @ rows.T  # NumPy sees the symmetry and calls a rank-k update.
    # With few rows that update spends its time on repacking them, which BLAS skips for small,
    # unsymmetric products. The spare row in the second one keeps it unsymmetric.
    strips, half = rows.reshape(count, -1, _STRIP).swapaxes(0, 1), count // 2
    upper = (strips[:, :half] @ strips.swapaxes(1, 2)).sum(axis=0)
    corner = (strips[:, half:] @ strips[:, half - 1 :].swapaxes(1, 2)).sum(axis=0)
    return np.block([[upper], [upper[:, half:].T, corner[:, 1:]]])


def weighted_sum(table: Table, frame: Frame, row_weights: Vector) -> Vector:
    """The weighted mean of the rows. Values on which all agree come back exactly."""
    used = np.add.reduceat(row_weights, table.starts) > 0
    weights = row_weights[np.repeat(used, table.sizes)].astype(frame.centre.dtype)
    mean = np.empty_like(frame.centre)

    def add_up(blocks: list[Block], buffer: Matrix) -> None:
        for block in blocks:
            rows = frame.fill(buffer, table, block, np.flatnonzero(used))
            rows[weights == 0] = 0  # A zero weight does not silence a NaN.
            mean[block.columns] = leave_frame(weights @ rows, frame, block.columns)

    _over_blocks(table, frame, add_up)
    return mean


def leave_frame(offset: Vector, frame: Frame, columns: slice = slice(None)) -> Vector:
    """The original coordinates of a point given in the frame."""
    if frame.scale < 1:  # By halves: the offset could overflow, and a scaled centre underflow.
        return 2 * (frame.centre[columns] / 2 + offset / (2 * frame.scale))
    return frame.centre[columns] + offset / frame.scale


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def _over_blocks(
    table: Table, frame: Frame, work: Callable[[list[Block], Matrix], Result]
) -> list[Result]:
    """Deal the blocks out to as many threads as BLAS may use, each with a buffer of its own."""
    width = min(int(np.clip(_BLOCK_VALUES // table.rows, *_WIDTH_RANGE)), table.dimension)
    blocks = list(table.blocks(width))
    threads = 1
    if len(blocks) >= 2 * _MAX_THREADS and table.rows <= _MAX_THREADED_ROWS:
        allowed = max((library["num_threads"] for library in _blas().info()), default=1)
        threads = min(allowed, _MAX_THREADS)

    def share(thread: int) -> Result:
        with np.errstate(all="ignore"):  # Hostile values overflow; their rows are dropped later.
            return work(blocks[thread::threads], np.empty((table.rows, width), frame.centre.dtype))

    if threads == 1:
        return [share(0)]
    with _blas().limit(limits=1), ThreadPoolExecutor(threads) as pool:
        return list(pool.map(share, range(threads)))
