"""The spectral solver for system A: weights on the clients' means with a small spread."""

import math

import numpy as np

from . import filtering
from .anchors import anchor
from .arrays import Matrix, Vector
from .certificate import overlap_deficit
from .scores import scorer


def filter_clients(means: Matrix, prior: Vector, honest: int, attackers: int) -> list[Vector]:
    """Weights for `means`, shape (N, r): the best guess, then the path's step of least spread.

    `prior` lies in [0, 1], and is positive for at least `honest` clients.
    """
    live = prior > 0
    if not attackers:
        return [live / live.sum()]
    anchored = anchor(means, np.array([len(means)]), live)
    radius = float(np.sort(anchored.distances)[honest - 1])
    factors = filtering.softening(anchored.distances, radius)
    prior = prior * filtering.fading(anchored.distances, radius)
    score = scorer(anchored, factors)

    mass, path, costs = live.astype(np.float64), [], []
    for _ in range(filtering.MAX_STEPS):
        weights = mass * prior / (mass @ prior)
        level, scores = score(weights)
        # Dividing by the overlap stops a tight group of attackers from looking best.
        overlap = 1 - overlap_deficit(weights[live], honest)
        path.append(weights)
        costs.append(level / overlap if overlap > 0 else math.inf)
        # At most one honest client is lost per attacker, so no more than 2f need go.
        room = float(mass.sum()) - (honest - attackers)
        if room < 1e-6 or not level:
            break
        mass = mass * (1 - filtering.erosion(mass, scores * (prior > 0), attackers, room))
        if not mass @ prior:
            break

    choices = filtering.preferences(costs) @ np.array(path), path[int(np.argmin(costs))]
    return [weights * factors / (weights @ factors) for weights in choices]
