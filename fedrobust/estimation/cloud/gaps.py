"""How far each client is from each landmark, such as the model that was sent out, by layer."""

import numpy as np

from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.estimation.cloud.middle import Products
from fedrobust.estimation.cloud.table import Table
from fedrobust.estimation.groups import group_medians

# ‖x‖² + ‖y‖² − 2⟨x, y⟩ keeps three digits in float32 down to this share of its first two terms.
_CANCELLED = 1e-3
_CHUNK_VALUES = 2**18  # values that are subtracted at a time, to bound the memory


def layer_gaps(
    table: Table, landmarks: Table, layer: int, products: Products, scale: float
) -> Matrix:
    """Squared distances in the model's own units, of shape (landmarks, clients).

    The clients are the first rows of `products`, and the landmarks the last. A batch counts by its
    median row.
    """
    marks = [row for each in landmarks.clients for row in each[layer]]
    gaps = np.empty((len(marks), len(table)))
    for index, mark in enumerate(marks):
        row = len(products.lengths) - len(marks) + index
        inner = products.with_row(row)[: table.rows]
        lengths = products.lengths[: table.rows] + products.lengths[row]
        squares = lengths - 2 * inner
        inexact = (squares < _CANCELLED * lengths) | np.isinf(products.lengths[row])
        gaps[index] = group_medians(squares, table.sizes) / scale / scale
        for client in np.flatnonzero(np.logical_or.reduceat(inexact, table.starts)).tolist():
            exact = np.sort(_by_subtraction(table.clients[client][layer], mark))
            gaps[index, client] = exact[(len(exact) - 1) // 2]
    return np.where(np.isnan(gaps), np.inf, gaps)


def _by_subtraction(rows: Matrix, mark: Vector) -> Vector:
    squares, step = np.zeros(len(rows)), max(_CHUNK_VALUES // len(rows), 1)
    for start in range(0, len(mark), step):
        columns = slice(start, start + step)
        differences = np.subtract(rows[:, columns], mark[columns], dtype=np.float64)
        squares += np.einsum("ij,ij->i", differences, differences)
    return squares
