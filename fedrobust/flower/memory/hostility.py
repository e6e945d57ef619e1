"""How squarely a reply pulls against the other nodes' step.

It is measured on the whole model, and again without the running statistics, and the worse counts.
All nodes move their statistics much the same way, so an attacker that leaves them honest would
otherwise seem to agree with everybody while it reverses the weights.
"""

import numpy as np

from fedrobust.estimation.arrays import Indices, Mask, Matrix, Vector
from fedrobust.estimation.problem import Weighting

_MOST_COMPARED = 32  # replies a round; comparing all pairs of thousands would be slow
_LOCKSTEP = 0.9  # cosine between two steps that honest training on different data rarely reaches
_ALONG = 0.5  # cosine with the others' step from which twins merely agree with everybody
_BLOCK_VALUES = 2**20  # copied at once
_RESOLVED = 1e-4  # share of a squared length: less may be what rounding left of the statistics


def hostilities(weighting: Weighting, examined: Mask, origin: int, statistics: Mask) -> Vector:
    """The hostility of the first few examined clients, from −1 to 1, and NaN for all others.

    It is minus the cosine between a client's step and the others', or 1 if it goes its own way in
    lockstep with another. Steps start at the landmark `origin`. `statistics` marks those layers.
    """
    found, rows = np.full(len(examined), np.nan), np.flatnonzero(examined)[:_MOST_COMPARED]
    ends = np.vstack([weighting.batch_means[rows], weighting.mean])
    steps = (ends - weighting.problem.cloud.landmarks[origin]).astype(np.float64)
    whole, weights = steps @ steps.T, weighting.clients[rows]
    found[rows] = _from_products(whole, weights)
    if len(rows) and 0 < statistics.sum() < len(statistics):
        trained = whole - _products_in(np.flatnonzero(statistics), weighting, rows, origin)
        is_resolved = trained.diagonal() > _RESOLVED * whole.diagonal()
        trained *= np.outer(is_resolved, is_resolved)
        again = np.where(is_resolved[:-1] & is_resolved[-1], _from_products(trained, weights), -1)
        found[rows] = np.maximum(found[rows], again)
    return found


def _from_products(products: Matrix, weights: Vector) -> Vector:
    """Hostilities from the inner products of some clients' steps and, last, the estimate's."""
    own, with_estimate = products.diagonal()[:-1], products[-1, :-1]
    # The others' step is the estimate's without the client's own part in it.
    with_others = with_estimate - weights * own
    of_others = products[-1, -1] - weights * (with_estimate + with_others)
    cosines = np.nan_to_num(with_others / np.sqrt(own * of_others), posinf=0, neginf=0)
    has_twin = (products[:-1, :-1] > _LOCKSTEP * np.sqrt(np.outer(own, own))).sum(axis=1) > 1
    return np.where(has_twin & (cosines < _ALONG), 1.0, -np.clip(cosines, -1, 1))


def _products_in(layers: Indices, weighting: Weighting, rows: Indices, origin: int) -> Matrix:
    """These layers' part of those inner products, from the replies, which the cloud has merged."""
    cloud = weighting.problem.cloud
    table, landmarks = cloud.source.table, cloud.source.landmarks
    assert landmarks is not None
    # Each step is a mix of the table's rows: a client's own samples, or for the estimate all.
    owners = np.repeat(np.arange(len(table)), table.sizes)
    mixes = np.vstack([(owners == rows[:, None]) * weighting.samples, weighting.rows])
    products = np.zeros((len(mixes), len(mixes)))
    width, scales = max(_BLOCK_VALUES // table.rows, 1), cloud.point_scales
    for layer in layers.tolist():
        for block in table.blocks(width, table.layers[layer]):
            columns = block.pieces[0].source  # A block inside one layer has one piece.
            sent = [each[layer][:, columns] for each in table.clients]
            offsets = np.concatenate(sent, dtype=np.float64)
            offsets -= landmarks.clients[origin][layer][:, columns]
            offsets[~cloud.in_range] = 0  # A zero weight does not silence a NaN.
            steps = mixes @ offsets * scales[layer]
            products += steps @ steps.T
    return products
