import numpy as np
from .spectrum import Scatter, Tracker, group_means


def filter_clients(points, mass, f):
    track, path = Tracker(), []
    floor = len(mass) - 2 * f
    mass = mass.astype(float)
    for _ in range(40):
        w = mass / mass.sum()
        values, proj = track(Scatter(points, w, np.array([len(w)])))
        path.append((values[-1], w))
        if values[-1] <= 0:
            break
        scores = np.where(mass > 0, proj**2 @ np.exp(12 * (values / values[-1] - 1)), 0)
        mass = mass * (1 - 0.5 * scores / scores.max())
        if mass.sum() < floor:
            break
    least = min(v for v, _ in path)
    return next(w for v, w in path if v <= 1.2 * least or v <= 0)
