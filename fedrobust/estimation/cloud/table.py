"""The clients' samples as one matrix that is never assembled: views, read in column blocks."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fedrobust.estimation.arrays import Indices, Mask, Matrix

SMALL_TABLE = 2**19  # values; up to here the exact median and float64 cost next to nothing


class NoUsableRows(ValueError):
    """Every client was rejected."""

    def __init__(self, rejected: dict[int, str]) -> None:
        super().__init__("no usable client: every one holds non-finite values")
        self.rejected = rejected


class Block(NamedTuple):
    """Some columns of one layer, counted within that layer and within the table."""

    layer: int
    in_layer: slice
    columns: slice
    width: int


class Table:
    """One row per sample, grouped by client; one column per parameter, grouped by layer.

    `clients[i][l]` holds client i's layer l, with shape (n_i, *layer_shape). `layers[l]` is the run
    of columns that layer l takes up.
    """

    def __init__(self, clients: Sequence[Sequence[NDArray[Any]]]) -> None:
        self.clients = [
            [layer if layer.ndim == 2 else layer.reshape(len(layer), -1) for layer in each]
            for each in clients
        ]
        self.sizes: Indices = np.array([len(each[0]) for each in self.clients], dtype=np.intp)
        self.starts: Indices = np.cumsum(self.sizes) - self.sizes
        self.rows = int(self.sizes.sum())
        self.widths = [layer.shape[1] for layer in self.clients[0]]
        self.dimension = sum(self.widths)
        ends = np.cumsum(self.widths).tolist()
        self.layers = [
            slice(end - width, end) for end, width in zip(ends, self.widths, strict=True)
        ]

    def __len__(self) -> int:
        return len(self.clients)

    def of(self, clients: Mask) -> "Table":
        return self if clients.all() else Table(list(compress(self.clients, clients)))

    def of_means(self) -> "Table":
        """One row per client: the mean of its batch."""
        if self.rows == len(self):
            return self
        is_large = len(self) * self.dimension > SMALL_TABLE
        dtype = np.float32 if is_large and self.is_single_precision() else np.float64
        with np.errstate(all="ignore"):  # A hostile batch has no finite mean, and is rejected.
            means = ([one.mean(axis=0, dtype=np.float64) for one in each] for each in self.clients)
            return Table([[layer.astype(dtype)[None] for layer in each] for each in means])

    def is_single_precision(self) -> bool:
        """Whether most clients sent float32 or less. A few wider replies must not slow a round."""
        narrow = sum(
            all(layer.dtype.kind == "f" and layer.itemsize <= 4 for layer in each)
            for each in self.clients
        )
        return 2 * narrow > len(self)

    def blocks(self, width: int, layers: Iterable[int] | None = None) -> Iterator[Block]:
        """Cut each layer into blocks of `width`. Even an empty layer has one."""
        for layer in range(len(self.layers)) if layers is None else layers:
            first, entries = self.layers[layer].start, self.widths[layer]
            for start in range(0, entries or 1, width):
                stop = min(start + width, entries)
                columns = slice(first + start, first + stop)
                yield Block(layer, slice(start, stop), columns, stop - start)

    def read(self, start: int, stop: int) -> Matrix:
        """A copy of these columns in float64, whichever layers they belong to."""
        parts = [
            [each[layer][:, max(start - run.start, 0) : stop - run.start] for each in self.clients]
            for layer, run in enumerate(self.layers)
            if start < run.stop and run.start < stop
        ]
        return np.hstack([np.vstack(part) for part in parts], dtype=np.float64)

    def finite_rows(self, client: int) -> Mask:
        """Which of a client's samples hold finite values only."""
        finite = np.ones(self.sizes[client], dtype=bool)
        for layer in self.clients[client]:
            if layer.size:  # The extremes show any NaN or infinity, with no temporary.
                finite &= np.isfinite(layer.max(axis=1)) & np.isfinite(layer.min(axis=1))
        return finite
