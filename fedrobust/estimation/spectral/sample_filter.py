"""The spectral solver's inner level for system B: weights on the samples inside each batch."""

import math

import numpy as np

from fedrobust.estimation import tuning
from fedrobust.estimation.arrays import Indices, Vector
from fedrobust.estimation.certificate import batch_deficits
from fedrobust.estimation.groups import group_sums, normalised, smallest
from fedrobust.estimation.spectral import filtering
from fedrobust.estimation.spectral.anchors import Anchored, shrinkage
from fedrobust.estimation.spectral.scores import scorer


def filter_samples(
    batches: Anchored, clean: Indices, trust: Vector, honest: int
) -> tuple[Vector, Vector]:
    """Weights inside each batch, and the share of its `trust` that each client keeps.

    Samples are judged along directions found in all batches together, since a batch alone cannot
    see poison that is plain in the pool. What a batch is blamed for beyond its own
    allowance comes off its client, which then shapes the directions less.
    """
    sizes, live = batches.sizes, np.isfinite(batches.distances)
    budgets = sizes - clean
    radii = smallest(batches.distances, sizes, clean)
    own_radius = np.repeat(np.where(budgets > 0, radii, np.inf), sizes)  # No budget: take it whole.
    factors = shrinkage(batches.distances, tuning.SAMPLE_CLIP * own_radius)
    # The more may be poisoned, the less an anchor can be relied on to be among the clean samples.
    fade = np.maximum(tuning.SAMPLE_FADE, tuning.SAMPLE_FADE_GROWTH * (sizes / clean) ** 2)
    reach = np.repeat(fade, sizes) * own_radius
    prior = live * filtering.fading(batches.distances, reach)
    # Wild batches, which few honest clients have, do not set the directions.
    common = float(np.sort(radii)[honest - 1])
    score = scorer(batches, np.minimum(factors, shrinkage(batches.distances, common)))
    least = filtering.least_mass(sizes, budgets)

    mass, standing = live.astype(np.float64), np.ones(len(sizes))
    path, standings, costs = [], [], []
    for _ in range(tuning.SAMPLE_STEPS):
        shares = trust * standing / (trust @ standing)
        weights = normalised(mass * prior, sizes)
        level, scores = score(np.repeat(shares, sizes) * weights)
        overlap = 1 - float(shares @ batch_deficits(weights, sizes, clean))
        path.append(weights)
        standings.append(standing)
        costs.append(
            level / overlap**tuning.SAMPLE_OVERLAP_POWER
            if overlap > filtering.NO_OVERLAP
            else math.inf
        )
        room = np.maximum(group_sums(mass, sizes) - least, 0)
        pooled = shares / sizes
        budget, spare = float(pooled @ budgets), float(pooled @ room)
        if spare <= tuning.SAMPLE_SPARE * budget or not level:
            break
        pooled_mass = np.repeat(pooled, sizes) * mass
        loss = mass * filtering.erosion(pooled_mass, scores**tuning.SAMPLE_TEMPERING, budget, spare)
        blamed = group_sums(loss, sizes)
        mass = mass - loss * np.repeat(shrinkage(blamed, room), sizes)
        standing = standing * np.exp(-np.maximum(blamed - room, 0) / np.maximum(budgets, 1))
        # Relative to the k-th best, or batches of identical samples would come out ahead.
        standing = np.minimum(standing / np.sort(standing[trust > 0])[::-1][:honest][-1], 1)

    odds = filtering.preferences(costs)
    weights = normalised(
        _sharpened(odds @ np.array(path), sizes) * factors**tuning.SAMPLE_SHRINK_POWER, sizes
    )
    return weights, np.minimum(odds @ np.array(standings) / tuning.GOOD_CREDIT, 1)


def _sharpened(weights: Vector, sizes: Indices) -> Vector:
    """Press the light samples down further, as the path's early steps leave poison some weight.

    The heavier half of a batch counts equally, or a tight group near the centre could win it all.
    """
    sound = np.minimum(
        smallest(weights, sizes, (sizes + 1) // 2), tuning.SAMPLE_FULL_WEIGHT / sizes
    )
    return np.asarray(
        np.minimum(weights / np.repeat(np.maximum(sound, 1e-300), sizes), 1)
        ** tuning.SAMPLE_SHARPENING
    )
