"""The first pass over the data: inner products, and each client's distance from each landmark."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedrobust.estimation.arrays import Mask, Matrix, Vector, group_medians, squared_norms
from fedrobust.estimation.cloud.covariance import CACHED_VALUES, EXACT_COORDINATES
from fedrobust.estimation.cloud.frames import Frame, lower_median
from fedrobust.estimation.cloud.middle import Products, distances_from_middle, majority_bound
from fedrobust.estimation.cloud.passes import layer_grams
from fedrobust.estimation.cloud.table import Table
from fedrobust.estimation.cloud.units import Units

# How far a guessed pivot may be from most clients, in their median distances from the middle. The
# first costs two of float32's seven digits. The second costs four, which is enough to find a unit.
_OFF_PIVOT, _LAYER_OFF_PIVOT = 10.0, 100.0
# ‖x‖² + ‖y‖² − 2⟨x, y⟩ keeps three digits in float32 down to this share of its first two terms.
_CANCELLED = 1e-3


@dataclass(frozen=True)
class Source:
    """The clients' rows, and the server's own rows that are measured along with them."""

    table: Table
    trusted: Table | None = None
    landmarks: Table | None = None  # such as the global model: rows to measure distances from
    smallest_batch: int = 1  # before batches were replaced by their means, if they were

    @cached_property
    def joined(self) -> Table:
        own = [each for part in (self.trusted, self.landmarks) if part for each in part.clients]
        return Table(self.table.clients + own) if own else self.table

    @property
    def suits_gram(self) -> bool:
        """Whether the Gram matrix is small, or much smaller than the data."""
        rows, dimension = self.table.rows, self.table.dimension
        return rows < dimension and (rows <= EXACT_COORDINATES or 8 * rows <= dimension)


class Measurement:
    """One pass in one frame. Rows come in the order of `Source.joined`.

    `judged` holds the products with each layer in its own unit, and `raw_…` those without. With
    `by_layer`, the usable clients set the units. Otherwise all `factors` are 1.
    """

    def __init__(
        self, source: Source, frame: Frame, usable: Mask, epsilon: float, by_layer: bool
    ) -> None:
        self.source, self.frame, self._usable, table = source, frame, usable, source.table
        self._units = Units(table, frame.magnitudes, usable, epsilon) if by_layer else None
        self._is_pivot_near_in_layers = True
        self.factors: Vector = np.ones(len(table.layers))  # from the frame's units to the judged
        self.raw_lengths = np.zeros(source.joined.rows)  # squared, in the frame's units
        self.raw_gram: Matrix | None = None
        marks = source.landmarks.rows if source.landmarks else 0
        self.gaps = np.zeros((marks, len(table), len(table.layers)))
        self.judged = self._as_gram() if source.suits_gram else self._as_rows()
        self.judged.discard(np.isinf(self.raw_lengths))

    def is_pivot_good(self, usable: Mask) -> bool:
        """Whether it is near enough to the clients for rounding not to hide their differences."""
        squares = distances_from_middle(self.judged, self.source.table.sizes, usable)
        is_near = self._is_pivot_near(self.judged, squares, usable, _OFF_PIVOT)
        return is_near and self._is_pivot_near_in_layers

    def _is_pivot_near(self, rows: Products, squares: Vector, usable: Mask, limit: float) -> bool:
        table, median = self.source.table, majority_bound(squares, usable)
        lengths = group_medians(rows.lengths[: table.rows], table.sizes)
        return majority_bound(lengths, usable) <= limit**2 * median < math.inf

    def _note(self, layer: int, products: Products) -> float | None:
        """Take in one layer. Returns its factor, if that does not depend on the other layers."""
        table, landmarks = self.source.table, self.source.landmarks
        self.raw_lengths += products.lengths
        if landmarks:
            self.gaps[..., layer] = _gaps(table, landmarks, layer, products, self.frame.scale)
        if self._units is None:
            return None
        squares = distances_from_middle(products, table.sizes, self._usable)
        is_near = self._is_pivot_near(products, squares, self._usable, _LAYER_OFF_PIVOT)
        self._is_pivot_near_in_layers &= is_near
        return self._units.learn(layer, squares)

    def _as_rows(self) -> Products:
        """A copy of the rows, for tables whose Gram matrix would be no smaller."""
        joined = self.source.joined
        rows = np.empty((joined.rows, joined.dimension), self.frame.pivot.dtype)
        for block in joined.blocks(joined.dimension):  # one for each layer
            self.frame.enter(joined, block, rows[:, block.columns])
            self._note(block.layer, Products.of(rows[:, block.columns], is_gram=False))
        if self._units is None:
            return Products(rows, self.raw_lengths.copy(), is_gram=False)
        self.factors = self._units.factors()
        for columns, factor in zip(joined.layers, self.factors, strict=True):
            rows[:, columns] *= factor
        return Products.of(rows, is_gram=False)

    def _as_gram(self) -> Products:
        """Adds the layers up as they come. Those that borrow a unit are read again at the end."""
        table, joined = self.source.table, self.source.joined
        self.raw_gram = np.zeros((joined.rows, joined.rows))
        judged = np.zeros(self.raw_gram.shape)
        # By the first client to read. Of a frozen layer, only the server's rows are not zero.
        again: dict[int, list[int]] = {}
        for layer, gram in layer_grams(joined, self.frame, range(len(table.layers))):
            factor = self._note(layer, Products.of(gram, is_gram=True))
            self.raw_gram += gram
            if factor is not None:
                judged += np.multiply(gram, factor**2, out=gram)
            elif self._units and gram.any():
                again.setdefault(0 if gram[: table.rows].any() else len(table), []).append(layer)
        if self._units is None:
            return Products.of(self.raw_gram, is_gram=True)
        self.factors = self._units.factors()
        for first, layers in again.items():
            corner = judged[joined.starts[first] :, joined.starts[first] :]
            for layer, gram in layer_grams(Table(joined.clients[first:]), self.frame, layers):
                corner += self.factors[layer] ** 2 * Products.of(gram, is_gram=True).matrix
        return Products.of(judged, is_gram=True)


def _gaps(table: Table, landmarks: Table, layer: int, products: Products, scale: float) -> Matrix:
    """Squared distances in the model's own units, of shape (landmarks, clients).

    The landmarks are the last rows of `products`. A batch counts by its median row.
    """
    marks = [row for each in landmarks.clients for row in each[layer]]
    gaps = np.empty((len(marks), len(table)))
    for index, mark in enumerate(marks):
        row = index - len(marks)
        lengths = products.lengths[: table.rows] + products.lengths[row]
        squares = lengths - 2 * products.with_row(row)[: table.rows]
        inexact = (squares < _CANCELLED * lengths) | np.isinf(products.lengths[row])
        gaps[index] = group_medians(squares, table.sizes) / scale / scale
        for client in np.flatnonzero(np.logical_or.reduceat(inexact, table.starts)).tolist():
            gaps[index, client] = lower_median(_by_subtraction(table.clients[client][layer], mark))
    return np.where(np.isnan(gaps), np.inf, gaps)


def _by_subtraction(rows: Matrix, mark: Vector) -> Vector:
    squares, step = np.zeros(len(rows)), max(CACHED_VALUES // len(rows), 1)
    for start in range(0, len(mark), step):
        columns = slice(start, start + step)
        squares += squared_norms(np.subtract(rows[:, columns], mark[columns], dtype=np.float64))
    return squares
