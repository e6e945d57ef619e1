"""The spectral solver for system A: weights on the clients' means with a small spread."""

import math

import numpy as np

from fedrobust.estimation import tuning
from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.estimation.certificate import overlap_deficit
from fedrobust.estimation.spectral import filtering
from fedrobust.estimation.spectral.anchors import anchor, shrinkage
from fedrobust.estimation.spectral.scores import scorer


def filter_clients(means: Matrix, prior: Vector, honest: int, attackers: int) -> list[Vector]:
    """Weights for `means`, shape (N, r): the best guess, then the path's step of least spread.

    `prior` lies in [0, 1], and is positive for at least `honest` clients.
    """
    live = prior > 0
    if not attackers:
        return [live / live.sum()]
    anchored = anchor(means, np.array([len(means)]), live)
    radius = float(np.sort(anchored.distances)[honest - 1])
    prior = prior * filtering.fading(anchored.distances, tuning.CLIENT_FADE * radius)
    # The filter sees offsets clipped, so it judges agreement in direction more than distance:
    # colluders have that, and honest outliers do not. It takes many to agree, so with few
    # attackers the clipping is mild. Distance is paid for by shrinking the final weights.
    share = attackers / (honest + attackers)
    clip = max(1 - tuning.CLIENT_CLIP_SLOPE * share, tuning.CLIENT_CLIP_FLOOR)
    score = scorer(anchored, shrinkage(anchored.distances, clip * radius))
    factors = shrinkage(
        anchored.distances, (tuning.SHRINK_BASE + tuning.SHRINK_SLOPE * share) * radius
    )
    least = float(filtering.least_mass(honest + attackers, attackers))

    mass, path, costs = live.astype(np.float64), [], []
    for _ in range(tuning.CLIENT_STEPS):
        weights = mass * prior / (mass @ prior)
        level, scores = score(weights)
        # Dividing by the overlap stops a tight group of attackers from looking best.
        overlap = 1 - overlap_deficit(weights[live], honest)
        path.append(weights)
        costs.append(level / overlap if overlap > filtering.NO_OVERLAP else math.inf)
        room = float(mass.sum()) - least
        if room < 1e-6 or not level:
            break
        mass = mass * (1 - filtering.erosion(mass, scores * (prior > 0), attackers, room))
        if not mass @ prior:
            break

    choices = filtering.preferences(costs) @ np.array(path), path[int(np.argmin(costs))]
    return [_cut_at_gap(weights * factors / (weights @ factors), attackers) for weights in choices]


def _cut_at_gap(weights: Vector, attackers: int) -> Vector:
    """Drop the lightest clients, as far as a clear gap parts them from sound weights.

    The average leaves plain attackers a little weight. It leaves honest outliers as little, and
    they need it, but with skewed data the weights fall off gradually and there is no gap.
    """
    order = np.argsort(weights)[: attackers + 1]
    below, above = weights[order[:-1]], weights[order[1:]]
    ramp = np.array([-tuning.CUT_RAMP, tuning.CUT_RAMP])
    is_sound = np.interp(above * len(weights), tuning.CUT_ABOVE + ramp, (0, 1))
    is_apart = np.interp(below / np.maximum(above, 1e-300), tuning.CUT_RATIO + ramp, (1, 0))
    kept = weights.copy()
    kept[order[:-1]] *= 1 - np.maximum.accumulate((is_sound * is_apart)[::-1])[::-1]
    return np.asarray(kept / kept.sum())
