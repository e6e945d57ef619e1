"""Find a witness whose own mean, the *centre*, has a ratio near the least possible.

It is a stationary point of f·log λ(w) − Σ log wᵢ, where λ(w) is the largest variance under the
weights w. There the directions R span the top eigenvectors, wᵢ = 1/(k + f·τᵢ/λ), and the bound in
`witness` is exactly ρ = √(f/(N − 2f)). The search alternates two steps:

1. For fixed R, renew w by that formula, with the variance along R in the place of λ.
2. For fixed w, turn R towards the directions of larger variance, with Nesterov's momentum.

It takes only products of the points with a few directions, so it never copies the points.
"""

from collections.abc import Iterator

import numpy as np

from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.estimation.sos.witness import Crowd, Witness

_DIRECTIONS = 16  # columns of R; the search takes as many steps with more
_REWEIGHTINGS = 2  # for each turn of R, as they cost no product with the points
_SETTLING = 12  # reweightings when R is final
# For a far point in a direction of its own, half a gradient step is exactly Newton's step.
_STEP = 0.5
_LEAST_WEIGHT = 1e-30  # Keeps 1/w finite if most points coincide and take all the weight.


def witnesses(crowd: Crowd, budget: float, squares: Vector, first: int) -> Iterator[Witness]:
    """Ever better witnesses for `budget` attackers: after `first` steps, then twice as many, …

    `squares` are the points' squared distances from any robust estimate, to start from.
    """
    points = crowd.points
    radius = np.sort(squares)[crowd.honest - 1]
    weights = radius / np.maximum(squares, radius)
    weights /= weights.sum()
    directions = _first_directions(points, weights, squares)
    velocity, age, done, due = np.zeros_like(directions), 0, 0, first
    while True:
        along = points @ directions.astype(points.dtype)
        weights, along, variance = _reweigh(along, weights, budget, _REWEIGHTINGS)
        if done == due:
            yield Witness(crowd, weights, directions)
            due *= 2
        pull = (along.T * (weights / variance)).astype(points.dtype) @ points
        gradient = pull.T - directions
        age = 0 if np.vdot(gradient, velocity) < 0 else age  # Momentum restarts on overshooting.
        step = _STEP / max(float(np.linalg.norm(gradient)), 1)
        velocity = age / (age + 2) * velocity + step * gradient
        directions = (directions + velocity) / np.linalg.norm(directions + velocity)
        age, done = age + 1, done + 1


def with_budget(witness: Witness, budget: float) -> Witness:
    """The witness that has the same directions, and weights for another number of attackers."""
    points = witness.crowd.points
    along = points @ witness.directions.astype(points.dtype)
    weights = _reweigh(along, witness.weights, budget, _SETTLING)[0]
    return Witness(witness.crowd, weights, witness.directions)


def _reweigh(
    along: Matrix, weights: Vector, budget: float, times: int
) -> tuple[Vector, Matrix, float]:
    """The new weights, the projections about their mean, and the variance of these."""
    along = along.astype(np.float64)
    for step in range(times + 1):
        along -= weights @ along
        squares = np.einsum("ij,ij->i", along, along)
        variance = float(weights @ squares) or 1.0
        if step < times:
            weights = 1 / (len(weights) - budget + budget / variance * squares) + _LEAST_WEIGHT
            weights /= weights.sum()
    return weights, along, variance


def _first_directions(points: Matrix, weights: Vector, squares: Vector) -> Matrix:
    count, width = points.shape
    if count <= _DIRECTIONS:
        mixes = np.eye(count)
    elif width <= _DIRECTIONS:
        return np.asarray(np.eye(width) / width**0.5)
    else:  # Random mixes of the points, dealt out by distance so that their order does not matter.
        mixes = np.empty((count, _DIRECTIONS))
        mixes[np.argsort(squares)] = np.random.default_rng(0).standard_normal(mixes.shape)
    mixes *= np.sqrt(weights)[:, None]
    mixes -= np.outer(weights, mixes.sum(axis=0))
    directions = (mixes.T.astype(points.dtype) @ points).T.astype(np.float64)
    return np.asarray(directions / np.linalg.norm(directions))
