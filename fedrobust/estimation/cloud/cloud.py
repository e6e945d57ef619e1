"""A round's replies in few coordinates, with the same distances and no hostile values."""

from dataclasses import dataclass, replace

import numpy as np

from fedrobust.estimation.arrays import Indices, Mask, Matrix, Vector
from fedrobust.estimation.cloud.measuring import Source
from fedrobust.estimation.cloud.passes import Frame, leave_frame, weighted_sum


@dataclass(frozen=True)
class RawView:
    """The rows with all layers in one unit: `points` × `stretch` × `unit` are the model's own."""

    points: Matrix
    stretch: Vector | None  # per coordinate, at most 1
    unit: float
    lengths: Vector  # squared, of the stretched points


@dataclass(frozen=True)
class Cloud:
    """A table's rows in about min(rows, d) coordinates, in the units in which they are judged.

    Attributes
    ----------
    points : ndarray of shape (rows, r)
        Zero where a row is not `in_range`.
    lengths : ndarray of shape (rows,)
        The points' squared norms. The origin lies among the majority.
    in_range : ndarray of shape (rows,)
        Rows that are finite, and not so far out that their products could overflow.
    usable : ndarray of shape (N,)
        Clients with enough finite rows. ε is a share of these.
    trusted, landmarks : ndarray of shape (m, r) and (K, r)
        The server's own rows; infinite where one is out of range.
    gaps : ndarray of shape (K, N, L)
        Each client's squared distance from each landmark, by layer, in the model's own units.
    scales : ndarray of shape (L,)
        Multiplying each layer by its scale gives the judged units, up to one common factor.
    raw : RawView or None
        None if all scales are equal, so that `points` serve for the model's own units too.
    may_raise_epsilon : bool
        Whether more clients may be given up than ε allows, as long as they are a minority.
    """

    source: Source
    frame: Frame
    points: Matrix
    lengths: Vector
    in_range: Mask
    usable: Mask
    trusted: Matrix
    landmarks: Matrix
    gaps: Matrix
    scales: Vector
    raw: RawView | None
    may_raise_epsilon: bool

    @property
    def sizes(self) -> Indices:
        """Rows per client."""
        return self.source.table.sizes

    @property
    def has_batches(self) -> bool:
        return len(self.points) > len(self.sizes)

    @property
    def rejected(self) -> dict[int, str]:
        return dict.fromkeys(np.flatnonzero(~self.usable).tolist(), "holds non-finite values")

    @property
    def rounding(self) -> float:
        """How far an inner product may be off, relative to the two rows' norms."""
        return 16 * float(np.finfo(self.frame.centre.dtype).eps)

    @property
    def point_scales(self) -> Vector:
        """For each layer, the factor from its own units to those of `points`."""
        return self.scales * (self.frame.scale if self.raw is None else 1)

    def with_points(self, points: Matrix) -> "Cloud":
        """The same clients, moved to other places."""
        if points is self.points:
            return self
        lengths = np.einsum("ij,ij->i", points, points).astype(np.float64)
        return replace(self, points=points, lengths=lengths)

    def mean(self, row_weights: Vector) -> Vector:
        """The weighted mean of the rows, in the model's own coordinates."""
        table = self.source.table
        if self.source.suits_gram:
            return weighted_sum(table, self.frame, row_weights)
        offset = row_weights.astype(self.points.dtype) @ self.points
        if self.raw is not None:
            offset *= np.repeat(self.frame.scale / self.scales, table.widths)
        return leave_frame(offset, self.frame)
