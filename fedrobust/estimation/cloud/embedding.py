"""Reduce a table to a cloud: few coordinates, the same inner products, no hostile values."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from fedrobust.estimation.arrays import Indices, Mask, Matrix, Vector
from fedrobust.estimation.budget import clean_samples, most_corrupt
from fedrobust.estimation.cloud.centre import exact_frame, guessed_frames
from fedrobust.estimation.cloud.passes import (
    Frame,
    centred_rows,
    gram_matrix,
    leave_frame,
    weighted_sum,
)
from fedrobust.estimation.cloud.table import NoUsableRows, Table
from fedrobust.estimation.groups import smallest

Solution = TypeVar("Solution")

_ALWAYS_GRAM = 2048  # rows; above this only where the Gram matrix is smaller than the data
_ASTRONOMICAL = 1e20  # Squared distances beyond this, relative to the bulk's, could overflow.


@dataclass(frozen=True)
class Cloud:
    """A table's rows in min(rows, d) coordinates.

    Attributes
    ----------
    points : ndarray of shape (rows, r)
        In the frame's units. Rows that are not `near` are zero.
    sizes : ndarray of shape (N,)
        Rows per client.
    near : ndarray of shape (rows,)
        Rows that are finite and close enough to be in a subset of small spread.
    usable : ndarray of shape (N,)
        Clients with enough finite rows. ε is a share of these.
    lengths : ndarray of shape (rows,)
        The points' squared norms.
    trusted : ndarray of shape (m, r)
        The server's own samples, if any; infinite where one is out of range.
    """

    points: Matrix
    sizes: Indices
    near: Mask
    usable: Mask
    lengths: Vector
    trusted: Matrix
    frame: Frame
    is_embedded: bool

    @property
    def rejected(self) -> dict[int, str]:
        return dict.fromkeys(np.flatnonzero(~self.usable).tolist(), "holds non-finite values")

    def rounding(self, row_weights: Vector) -> float:
        """An allowance for what rounding in the products may have taken off a variance."""
        return 16 * float(np.finfo(self.frame.centre.dtype).eps) * float(row_weights @ self.lengths)

    def mean(self, table: Table, row_weights: Vector) -> Vector:
        """The weighted mean of the table's rows, in the table's own coordinates."""
        if self.is_embedded:
            return weighted_sum(table, self.frame, row_weights)
        return leave_frame(row_weights.astype(self.points.dtype) @ self.points, self.frame)


def solve_in_sound_frame(
    table: Table,
    trusted: Table | None,
    epsilon: float,
    alpha: float,
    solve: Callable[[Cloud], tuple[Vector, Solution]],
) -> tuple[Cloud, Solution]:
    """Run `solve`, which returns row weights first, in the cheapest frame that proves sound.

    `epsilon` and `alpha` are the largest shares that `solve` may use.
    """
    kept = clean_samples(alpha, table.sizes)
    with np.errstate(all="ignore"):  # Hostile values overflow; their rows are dropped.
        for frame in guessed_frames(table):
            cloud = _embed(table, trusted, frame, epsilon, kept)
            if cloud is not None:
                row_weights, solution = solve(cloud)
                if _is_well_centred(cloud, row_weights):
                    return cloud, solution
            del cloud
        finite = np.concatenate([table.finite_rows(client) for client in range(len(table))])
        cloud = _embed(table, trusted, exact_frame(table, finite, kept), epsilon, kept, finite)
        assert cloud is not None
        return cloud, solve(cloud)[1]


def _is_well_centred(cloud: Cloud, row_weights: Vector) -> bool:
    """Whether the centre lies within ten radii of the mean, so that few digits were lost."""
    offset = row_weights.astype(cloud.points.dtype) @ cloud.points
    return bool(offset @ offset <= 0.99 * (row_weights @ cloud.lengths))


def _embed(
    table: Table,
    trusted: Table | None,
    frame: Frame,
    epsilon: float,
    kept: Indices,
    finite: Mask | None = None,
) -> Cloud | None:
    """The cloud. Without `finite` the frame is a guess, and None says that it was out of range."""
    rows, dimension = table.rows, table.dimension
    is_embedded = rows < dimension and (rows <= _ALWAYS_GRAM or 8 * rows <= dimension)
    joined = table if trusted is None else Table(table.clients + trusted.clients)
    if is_embedded:
        gram = gram_matrix(joined, frame)
        lengths = gram.diagonal().copy()
    else:
        points = centred_rows(joined, frame)
        lengths = np.einsum("ij,ij->i", points, points).astype(np.float64)
    lengths, in_range = lengths[:rows], lengths[rows:] <= _ASTRONOMICAL**1.5
    is_guess = finite is None
    if finite is None:
        finite = _finite_rows(table, lengths)
    usable = np.add.reduceat(finite, table.starts) >= kept
    if not usable.any():
        raise NoUsableRows(dict.fromkeys(range(len(table)), "holds non-finite values"))
    lengths[~(np.isfinite(lengths) & finite & np.repeat(usable, table.sizes))] = np.inf

    count = int(usable.sum())
    honest = count - most_corrupt(epsilon, count)
    reach = np.sort(smallest(lengths, table.sizes, kept))
    if not 1 / _ASTRONOMICAL < reach[honest - 1] < _ASTRONOMICAL:
        if is_guess:
            return None
        if reach[honest - 1] > 1:  # So many rows are far that some must be kept: zoom out.
            frame = _zoom_out(table, frame, finite, kept, honest)
            return _embed(table, trusted, frame, epsilon, kept, finite)
    near = lengths <= min(reach[honest - 1] * _ASTRONOMICAL, _ASTRONOMICAL**1.5)
    if is_embedded:
        points = _factor(gram, np.append(near, in_range), float(np.finfo(frame.centre.dtype).eps))
    points, own = points[:rows], np.where(in_range[:, None], points[rows:], np.inf)
    points[~near], lengths[~near] = 0, 0
    near = _drop_far_rows(points, lengths, near, table.sizes, kept, honest)
    points[~near], lengths[~near] = 0, 0
    points = points.astype(frame.centre.dtype, copy=False)
    return Cloud(points, table.sizes, near, usable, lengths, own, frame, is_embedded)


def _zoom_out(table: Table, frame: Frame, finite: Mask, kept: Indices, honest: int) -> Frame:
    """A frame in which the `honest` nearest clients have moderate norms, however large they are."""
    sizes = np.concatenate(
        [
            np.max([np.abs(layer, dtype=np.float64).max(axis=1, initial=0) for layer in each], 0)
            for each in table.clients
        ]
    )
    sizes[~finite] = np.inf
    unit = max(np.sort(smallest(sizes, table.sizes, kept))[honest - 1], 2 / frame.scale)
    return Frame(frame.centre.astype(np.float64), 2.0 ** -min(np.frexp(unit)[1].item(), 1020))


def _finite_rows(table: Table, lengths: Vector) -> Mask:
    """A finite norm vouches for its row, so only the others' clients are read again."""
    finite = np.isfinite(lengths)
    for client in np.flatnonzero(~np.logical_and.reduceat(finite, table.starts)).tolist():
        start = table.starts[client]
        finite[start : start + table.sizes[client]] = table.finite_rows(client)
    return finite


def _factor(gram: Matrix, near: Mask, jitter: float) -> Matrix:
    """Points with these inner products, by Cholesky, which keeps each row's own precision."""
    gram[~near], gram[:, ~near] = 0, 0
    norms = np.sqrt(gram.diagonal())
    gram /= np.where(norms > 0, norms, 1)
    gram /= np.where(norms > 0, norms, 1)[:, None]
    while True:  # Ends by jitter = rows at the latest: the diagonal then dominates.
        np.fill_diagonal(gram, 1 + jitter)
        try:
            factor = np.linalg.cholesky(gram)
        except np.linalg.LinAlgError:
            jitter *= 8
        else:
            factor *= norms[:, None]
            return factor


def _drop_far_rows(
    points: Matrix, lengths: Vector, near: Mask, sizes: Indices, kept: Indices, honest: int
) -> Mask:
    """Drop rows so far out that any subset holding one has a larger spread than the nearest has.

    Outliers at graded scales would otherwise cost the filter a step each, and ruin SCS's scaling.
    """
    limit = (3 + 2 * (honest * int(sizes.max())) ** 0.5) ** 2
    squares = np.where(near, lengths, np.inf)
    for step in range(4):
        reach = smallest(squares, sizes, kept)
        radius = np.sort(reach)[honest - 1]
        if step == 3 or lengths.max() <= limit * radius / 16:
            break
        # Move to the mean of the nearest, which, unlike a median, follows rotations.
        core = (squares <= radius) & np.repeat(reach <= radius, sizes)
        middle = (core / core.sum()).astype(points.dtype) @ points
        moved = np.maximum(lengths - 2 * (points @ middle) + middle @ middle, 0)
        squares = np.where(near, moved + 1e-6 * float(middle @ middle), np.inf)
    return np.asarray(near & (squares <= limit * radius))
