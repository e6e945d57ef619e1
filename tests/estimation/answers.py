"""Independent answers: brute force and closed forms."""

from itertools import combinations, product

import numpy as np

SOLVERS = ["sdp", "spectral"]


def spread(points, weights=None):
    points = np.asarray(points, float)
    weights = np.full(len(points), 1 / len(points)) if weights is None else weights
    return np.linalg.norm(weights[:, None] ** 0.5 * (points - weights @ points), 2)


def within_spread(batches, client_weights=None, sample_weights=None):
    each = sample_weights or [None] * len(batches)
    covariances = [np.cov(b.T, aweights=p, bias=True) for b, p in zip(batches, each, strict=True)]
    return np.linalg.norm(np.average(covariances, axis=0, weights=client_weights), 2) ** 0.5


def error_in_spreads(mean, honest):
    honest = np.asarray(honest, float)
    return np.linalg.norm(mean - honest.mean(axis=0)) / spread(honest)


def subsets(items, size):
    return (np.array(chosen) for chosen in combinations(items, size))


def clean_choices(batches, honest, clean):
    """Every way to take `honest` clients and `clean[i]` samples from each."""
    for clients in combinations(range(len(batches)), honest):
        yield from product(*(list(subsets(batches[i], clean[i])) for i in clients))


def attacked(seed, clients, attackers, dimension, distance):
    """Gaussian clients, the last of which sit together `distance` honest spreads away."""
    rng = np.random.default_rng(seed)
    updates = rng.standard_normal((clients, dimension))
    honest = updates[: clients - attackers]
    direction = rng.standard_normal(dimension)
    shift = distance * spread(honest) * direction / np.linalg.norm(direction)
    updates[len(honest) :] = honest.mean(axis=0) + shift
    return updates, honest


def best_ratio(clients, honest):
    """ρ = √(f/(N − 2f))."""
    return ((clients - honest) / (2 * honest - clients)) ** 0.5


def true_ratio(mean, points, honest):
    """The largest error in spreads over all sets of at least `honest` points, less its rounding."""
    worst = 0.0
    for size in range(honest, len(points) + 1):
        for subset in subsets(np.asarray(points, float), size):
            error = np.linalg.norm((subset - mean).mean(axis=0)) - 1e-14 * np.abs(subset).max()
            if error > 0:
                own = spread(subset - subset[0])
                worst = max(worst, error / own if own else np.inf)
    return worst
