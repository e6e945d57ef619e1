"""Lengths, distances and steps in the cloud."""

import numpy as np

from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.estimation.spectral.anchors import anchor


def lengths(rows: Matrix) -> Vector:
    """The rows' norms, summed in double precision so that a hostile row cannot overflow."""
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", rows, rows, dtype=np.float64)))


def middle(points: Matrix) -> tuple[Vector, Vector]:
    """A centre that no minority moves far, and each point's distance from it."""
    anchored = anchor(points, np.array([len(points)]), np.ones(len(points), dtype=bool))
    return anchored.anchors[0], anchored.distances


def in_radii(distances: Vector) -> Vector:
    """Distances as multiples of their median. If that is zero, any other is infinite."""
    radius = float(np.median(distances))
    return distances / radius if radius else np.where(distances > 0, np.inf, 0.0)


def step_origin(points: Matrix, origins: Matrix | None) -> Vector | None:
    """Where the clients' steps start: the global model if they send models, zero if deltas."""
    if origins is None:
        return None
    finite = origins[np.isfinite(origins).all(axis=1)].astype(points.dtype)
    return min(finite, key=lambda origin: float(np.median(lengths(points - origin))), default=None)
