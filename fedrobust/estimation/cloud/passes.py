"""The two passes over the data, a block of columns at a time: inner products, and the mean."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import groupby
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.estimation.cloud.frames import Frame
from fedrobust.estimation.cloud.table import Block, Table

Result = TypeVar("Result")

_BLOCK_VALUES = 2**21  # A block stays in the last-level cache between its copy and its product.
_WIDTH_RANGE = (4096, 65536)  # Narrower blocks spend their time in the interpreter.
_ROW_GROUP = 4  # BLAS multiplies so many rows at once: 24 take a quarter less time than 22.
_MAX_THREADS = 4  # Each holds a block and its product.
# On these processors OpenBLAS multiplies small matrices without repacking them, so that a round of
# few clients takes a quarter less time in strips. On others it would take longer.
_FAST_WHEN_SMALL = {"SkylakeX", "Cooperlake", "SapphireRapids"}
_FEW_ROWS, _STRIP = 40, 1024


def layer_grams(table: Table, frame: Frame, layers: Iterable[int]) -> Iterator[tuple[int, Matrix]]:
    """Each of these layers' Gram matrix: multiplied in the frame's type, added up in float64."""
    products = _map_blocks(lambda _, rows: _products(rows), table, frame, layers)
    for layer, parts in groupby(products, key=lambda part: part[0].layer):
        gram = np.zeros((table.rows, table.rows))
        for _, product in parts:
            gram += product[: table.rows, : table.rows]
        yield layer, gram


def _products(rows: Matrix) -> Matrix:
    count, width = rows.shape
    if count > _FEW_ROWS or width < _STRIP or not _is_fast_when_small():
        return np.asarray(rows @ rows.T)  # NumPy sees the symmetry, and does half the work.
    # That routine always repacks, so the upper rows and the lower right corner are multiplied
    # apart. The corner takes one row more than it needs, or NumPy would see a symmetry again.
    whole, rest = np.split(rows, [width - width % _STRIP], axis=1)
    strips, half = whole.reshape(count, -1, _STRIP).swapaxes(0, 1), count // 2
    upper = (strips[:, :half] @ strips.swapaxes(1, 2)).sum(axis=0)
    corner = (strips[:, half:] @ strips[:, half - 1 :].swapaxes(1, 2)).sum(axis=0)
    lower = np.hstack([upper[:, half:].T, corner[:, 1:]])
    return np.asarray(np.vstack([upper, lower]) + rest @ rest.T)


def weighted_mean(table: Table, frame: Frame, row_weights: Vector) -> Vector:
    """Of the rows, in the model's own coordinates. Values on which all agree come back exactly."""
    is_used = np.add.reduceat(row_weights, table.starts) > 0
    weights = row_weights[np.repeat(is_used, table.sizes)].astype(frame.pivot.dtype)
    unused, mean = np.flatnonzero(weights == 0), np.empty_like(frame.pivot)

    def add_up(block: Block, rows: Matrix) -> None:
        rows[unused] = 0  # A zero weight does not silence a NaN.
        mean[block.columns] = frame.leave(weights @ rows[: len(weights)], block.columns)

    list(_map_blocks(add_up, table.of(is_used), frame, range(len(table.layers))))
    return mean


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


@cache
def _is_fast_when_small() -> bool:
    return any(library.get("architecture") in _FAST_WHEN_SMALL for library in _blas().info())


def _map_blocks(
    work: Callable[[Block, Matrix], Result], table: Table, frame: Frame, layers: Iterable[int]
) -> Iterator[tuple[Block, Result]]:
    """`work` on each block in the frame, in order. It gets rows of zeros up to a `_ROW_GROUP`."""
    width = min(int(np.clip(_BLOCK_VALUES // table.rows, *_WIDTH_RANGE)), table.dimension)
    height, own = table.rows + -table.rows % _ROW_GROUP, threading.local()

    def run(block: Block) -> tuple[Block, Result]:
        if not hasattr(own, "buffer"):
            own.buffer = np.empty(height * width, frame.pivot.dtype)
        rows = own.buffer[: height * block.width].reshape(height, block.width)
        rows[table.rows :] = 0
        with np.errstate(all="ignore"):  # Hostile values overflow; their rows are dropped later.
            frame.enter(table, block, rows)
            return block, work(block, rows)

    # BLAS shares out only the products, which take most of the time only if the rows are many.
    threads = 1
    if table.dimension > _MAX_THREADS * width and table.rows**2 < _BLOCK_VALUES:
        threads = min(max((lib["num_threads"] for lib in _blas().info()), default=1), _MAX_THREADS)
    if threads == 1:
        yield from map(run, table.blocks(width, layers))
        return
    with _blas().limit(limits=1), ThreadPoolExecutor(threads) as pool:
        started: deque[Any] = deque()  # Not `pool.map`, whose results could pile up.
        for block in table.blocks(width, layers):
            started.append(pool.submit(run, block))
            if len(started) > 2 * threads:
                yield started.popleft().result()
        yield from (each.result() for each in started)
