"""Allow for sites of unequal size, whose example counts are claims.

A site that trains for whole epochs takes more local steps the more data it has, so a large honest
site lies far from the rest. Before the filter:

1. Each step is scaled toward the median length, as far as its site's size explains its own.
2. A small site's step is noisier, so it is drawn toward the middle as far as that explains.

After the filter:

3. Weights are multiplied by the sizes. A client that the filter doubts counts as of median size.
4. Small sites that are not far keep their share, with which they can do little harm.
"""

import numpy as np

from fedrobust.estimation import tuning
from fedrobust.estimation.arrays import Mask, Matrix, Vector
from fedrobust.estimation.steering.geometry import in_radii, lengths, middle


def at_equal_size(points: Matrix, shares: Vector, origin: Vector | None) -> Matrix:
    """The replies as they might be if every site had the median size."""
    sizes = np.maximum(shares / np.median(shares), tuning.SIZE_SMALLEST)
    if origin is not None:
        steps = points - origin
        stretch = _explained_stretch(steps, sizes, float(np.median(middle(points)[1])))
        stretched = stretch != 1
        points = points.copy()
        points[stretched] = origin + steps[stretched] / stretch[stretched, None]
    centre, distances = middle(points)
    noise = np.clip(in_radii(distances), 1, np.maximum(sizes**-0.5, 1))
    return np.asarray(points - (1 - 1 / noise)[:, None].astype(points.dtype) * (points - centre))


def _explained_stretch(steps: Matrix, sizes: Vector, radius: float) -> Vector:
    """For each step, the part of its length, in median lengths, that its site's size explains."""
    norms = lengths(steps)
    typical = float(np.median(norms))
    if not typical or radius < tuning.SIZE_LEAST_SCATTER * typical:
        return np.ones(len(steps))
    stretch = np.maximum(norms / typical, tuning.SIZE_SMALLEST)
    power = tuning.SIZE_POWER + tuning.SIZE_POWER_SLOPE * _agreement(steps, norms)
    unusual = np.abs(np.log(sizes)) >= np.log(tuning.SIZE_UNUSUAL)
    if unusual.any():  # Where all sites take equally many local steps, size explains nothing.
        seen = np.median(np.log(stretch[unusual]) / np.log(sizes[unusual]))
        power = np.minimum(power, tuning.SIZE_POWER_MARGIN * seen)
    limit = sizes ** np.clip(power, 0, 1)
    return np.asarray(np.clip(stretch, np.minimum(limit, 1), np.maximum(limit, 1)))


def _agreement(steps: Matrix, norms: Vector) -> Vector:
    """The cosine between each step and the sum of the other steps' directions."""
    directions = steps / np.where(norms > 0, norms, 1).astype(steps.dtype)[:, None]
    total = directions.sum(axis=0)
    along = directions @ total
    rest = np.sqrt(np.maximum(total @ total - 2 * along + 1, 1e-6))
    return np.asarray(np.clip((along - 1) / rest, -1, 1), dtype=np.float64)


def weigh_by_size(weights: Vector, shares: Vector, vouched: Mask) -> Vector:
    """Multiply the filter's weights by the shares, as far as it believes each client."""
    belief = np.where(vouched, 1, np.interp(weights * len(weights), tuning.SIZE_BELIEVED, (0, 1)))
    believed = shares * np.maximum(shares / np.median(shares), 1) ** (belief - 1)
    return np.asarray(weights * believed / (weights @ believed))


def small_site_floors(weights: Vector, fair: Vector, radii: Vector) -> Vector:
    """The least weight of each site: nearly its fair share if it is small and near, else none."""
    smallness = np.maximum(1 - fair / (tuning.SIZE_SMALL * (weights @ fair)), 0)
    return np.asarray(fair * smallness * np.interp(radii, tuning.SIZE_SMALL_REACH, (1, 0)))
