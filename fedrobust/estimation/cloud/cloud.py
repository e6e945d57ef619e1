"""Reduce a round's replies to a *cloud*: one point for each row that a client sent.

The points have the same distances as the rows, once each layer is put into its own unit, but at
most as many coordinates as there are rows, and no hostile values. So the filters and the proof can
work on them in place of the models.

1. Take inner products about a guessed pivot, and check the guess. If it was bad, use the
   coordinate-wise median, and if many rows are astronomically far from that, a coarser scale.
2. Set aside the rows that are not finite, or so far out that later products could overflow.
3. Factor the Gram matrix into points, unless the rows are their own smallest description.
"""

from dataclasses import dataclass, replace

import numpy as np

from fedrobust.estimation.arrays import (
    Indices,
    Mask,
    Matrix,
    Vector,
    group_sums,
    smallest,
    squared_norms,
)
from fedrobust.estimation.budget import clean_samples, most_corrupt
from fedrobust.estimation.cloud.frames import Frame, exact_frames, guessed_frames, precision
from fedrobust.estimation.cloud.measuring import Measurement, Source
from fedrobust.estimation.cloud.passes import weighted_mean
from fedrobust.estimation.cloud.table import NoUsableRows, Table

RANGE = 1e30  # The largest squared length in a cloud, which leaves float32 room for sums.
# Squared lengths that the clients who must be kept may have. The upper end is far enough below
# RANGE that rows out of range cannot matter to them.
_MODERATE = (1e-20, 1e14)
_NOT_FINITE = "holds non-finite values"


@dataclass(frozen=True)
class RawView:
    """The points without the layers' units: `points` × `stretch` × `unit` are the model's own."""

    points: Matrix
    stretch: Vector | None  # per coordinate, at most 1
    unit: float
    lengths: Vector  # squared, of the stretched points


@dataclass(frozen=True)
class Cloud:
    """N clients' rows in r coordinates, from a model of L layers and K landmarks."""

    source: Source
    frame: Frame
    points: Matrix  # (rows, r), about an origin among the majority; zero where not `in_range`
    lengths: Vector  # the points' squared norms
    in_range: Mask  # rows that are finite, and not so far out that their products could overflow
    usable: Mask  # clients with enough finite rows; ε is a share of these
    trusted: Matrix  # the server's own samples as points; infinite if out of range
    landmarks: Matrix  # likewise
    gaps: Matrix  # (K, N, L): squared distances from the landmarks, in the model's own units
    scales: Vector  # (L,): from the model's own units to the points', up to one common factor
    raw: RawView | None  # None if all scales are equal, so that `points` serve for both
    may_raise_epsilon: bool  # whether any minority may lose its weight, even one larger than ε

    @property
    def sizes(self) -> Indices:
        """Rows per client."""
        return self.source.table.sizes

    @property
    def has_batches(self) -> bool:
        return len(self.points) > len(self.sizes)

    @property
    def rejected(self) -> dict[int, str]:
        return dict.fromkeys(np.flatnonzero(~self.usable).tolist(), _NOT_FINITE)

    @property
    def rounding(self) -> float:
        """How far an inner product may be off, relative to the two rows' norms."""
        return 16 * float(np.finfo(self.frame.pivot.dtype).eps)

    @property
    def point_scales(self) -> Vector:
        """For each layer, the factor from its own units to those of `points`."""
        return self.scales * (self.frame.scale if self.raw is None else 1)

    def with_points(self, points: Matrix) -> "Cloud":
        """The same clients, moved to other places."""
        if points is self.points:
            return self
        return replace(self, points=points, lengths=squared_norms(points))

    def of(self, clients: Mask) -> "Cloud":
        """Some of the clients, in the same coordinates."""
        if clients.all():
            return self
        rows, raw = np.repeat(clients, self.sizes), self.raw
        points = self.points[rows]
        if raw is not None:
            own = points if raw.points is self.points else raw.points[rows]
            raw = replace(raw, points=own, lengths=raw.lengths[rows])
        return replace(
            self,
            source=replace(self.source, table=self.source.table.of(clients)),
            points=points,
            lengths=self.lengths[rows],
            in_range=self.in_range[rows],
            usable=self.usable[clients],
            gaps=self.gaps[:, clients],
            raw=raw,
        )

    def mean(self, row_weights: Vector) -> Vector:
        """The weighted mean of the rows, in the model's own coordinates."""
        table = self.source.table
        if self.source.suits_gram or row_weights[~self.in_range].any():
            return weighted_mean(table, self.frame, row_weights)
        offset = row_weights.astype(self.points.dtype) @ self.points
        if self.raw is not None:
            offset *= np.repeat(self.frame.scale / self.scales, table.widths)
        return self.frame.leave(offset)


@dataclass(frozen=True)
class Budgets:
    """The largest ε and α that will be tried. The rows that they must keep set the scale."""

    epsilon: float
    alpha: float
    may_raise_epsilon: bool


def embed(source: Source, budgets: Budgets, by_layer: bool) -> Cloud:
    """Raises `NoUsableRows` if no client has enough finite rows."""
    table, epsilon = source.table, budgets.epsilon
    clean, dtype = clean_samples(budgets.alpha, table.sizes), precision(table, epsilon)
    by_layer = by_layer and len(table.layers) > 1

    def needed(usable: Mask) -> int:
        """The fewest clients that an estimate will rest on."""
        count = int(usable.sum())
        return count - most_corrupt(0.5 if budgets.may_raise_epsilon else epsilon, count)

    def reach(found: Measurement, usable: Mask) -> float:
        """The squared distance from the pivot within which those clients lie."""
        by_client = smallest(found.judged.lengths[: table.rows], table.sizes, clean)
        return float(np.sort(by_client[usable])[needed(usable) - 1])

    for frame in guessed_frames(table, dtype):
        found = Measurement(source, frame, np.ones(len(table), bool), epsilon, by_layer)
        usable = _usable(table, _finite_rows(table, np.isfinite(found.raw_lengths)), clean)
        if by_layer and not usable.all():  # Rejected clients must have no say in the units.
            del found  # It may be as large as the replies.
            found = Measurement(source, frame, usable, epsilon, by_layer)
        if _MODERATE[0] < reach(found, usable) < _MODERATE[1] and found.is_pivot_good(usable):
            return _cloud(found, usable, budgets)
        del found

    finite = _finite_rows(table, np.zeros(table.rows, bool))
    usable = _usable(table, finite, clean)
    frames = exact_frames(table, finite, usable, clean, needed(usable), dtype)
    found = Measurement(source, next(frames), usable, epsilon, by_layer)
    if reach(found, usable) >= _MODERATE[1]:
        # Some of the far rows must be kept. Beside them, the majority's units mean nothing.
        del found
        found = Measurement(source, next(frames), usable, epsilon, by_layer=False)
    return _cloud(found, usable, budgets)


def _finite_rows(table: Table, known: Mask) -> Mask:
    """Reads only the clients that have a row which is not `known` to be finite."""
    finite = known[: table.rows]
    for client in np.flatnonzero(~np.logical_and.reduceat(finite, table.starts)).tolist():
        start = table.starts[client]
        finite[start : start + table.sizes[client]] = table.finite_rows(client)
    return finite


def _usable(table: Table, finite: Mask, clean: Indices) -> Mask:
    usable: Mask = group_sums(finite, table.sizes) >= clean
    if not usable.any():
        raise NoUsableRows(dict.fromkeys(range(len(table)), _NOT_FINITE))
    return usable


def _cloud(found: Measurement, usable: Mask, budgets: Budgets) -> Cloud:
    table, frame, judged = found.source.table, found.frame, found.judged
    in_range = judged.lengths <= RANGE
    in_range[: table.rows] &= np.repeat(usable, table.sizes)
    judged.discard(~in_range)
    points = _factor(judged.matrix, in_range, frame) if judged.is_gram else judged.matrix
    own = np.where(in_range[table.rows :, None], points[table.rows :], np.inf)
    trusted, landmarks = np.split(own, [len(own) - len(found.gaps)])
    points, in_range = points[: table.rows], in_range[: table.rows]
    raw = _raw_view(found, points, in_range)
    return Cloud(
        found.source,
        frame,
        points,
        np.where(in_range, judged.lengths[: table.rows], 0),
        in_range,
        usable,
        trusted,
        landmarks,
        found.gaps,
        found.factors * (1.0 if raw is None else frame.scale),
        raw,
        budgets.may_raise_epsilon,
    )


def _raw_view(found: Measurement, points: Matrix, in_range: Mask) -> RawView | None:
    if (found.factors == 1).all():
        return None
    table, least = found.source.table, float(found.factors.min())  # so that no row grows
    lengths = np.where(in_range, found.raw_lengths[: table.rows], 0) * least**2
    unit = 1 / least / found.frame.scale
    if found.raw_gram is None:
        return RawView(points, np.repeat(least / found.factors, table.widths), unit, lengths)
    gram = found.raw_gram[: table.rows, : table.rows]
    gram *= least**2
    return RawView(_factor(gram, in_range, found.frame), None, unit, lengths)


def _factor(gram: Matrix, kept: Mask, frame: Frame) -> Matrix:
    """Points with these inner products, by Cholesky, which keeps each row's own precision."""
    gram[~kept], gram[:, ~kept] = 0, 0
    norms = np.sqrt(gram.diagonal())
    gram /= np.where(norms > 0, norms, 1)
    gram /= np.where(norms > 0, norms, 1)[:, None]
    jitter = float(np.finfo(frame.pivot.dtype).eps)  # Rounding can leave it slightly indefinite.
    while True:  # Ends by jitter = rows at the latest: the diagonal then dominates.
        np.fill_diagonal(gram, 1 + jitter)
        try:
            factor = np.linalg.cholesky(gram)
        except np.linalg.LinAlgError:
            jitter *= 8
        else:
            factor *= norms[:, None]
            return factor.astype(frame.pivot.dtype, copy=False)
