"""Check a bound on an estimate's ratio with a few sorts, trusting no solver.

The *ratio* of an estimate μ is the largest ‖μ − mean of S‖ / spread of S, over all sets S of at
least k of the points yᵢ. A witness is any weights w > 0, with mean c and largest variance at most
L, and any directions R of unit Frobenius norm. With

    τᵢ = ‖Rᵀ(yᵢ − c)‖²,    aᵢ = L·(1/(k·wᵢ) − 1),    sᵢ = ‖yᵢ − μ‖² − ‖yᵢ − c‖²,

the squared error for S is at most the mean of a + s over S, and its squared spread at least the
mean of τ − a. docs/method.md proves both.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.estimation.cloud.covariance import Scatter, top_eigenvalue_bound

SUM_ROUNDING = 1e-12  # relative: what the check's own sums may be off by
MIX_MARGIN = 1e-4  # added to the share of the safe weights, so that rounding cannot undo a step


@dataclass(frozen=True)
class Crowd:
    """The points among which the honest set is sought.

    An inner product of points i and j may be off by √(noise[i] · noise[j]) through rounding.
    """

    points: Matrix
    noise: Vector
    honest: int


@dataclass(frozen=True)
class Witness:
    crowd: Crowd
    weights: Vector
    directions: Matrix

    def ratio(self, estimate: Vector) -> float:
        """A bound on the ratio of the mean that has the weights `estimate`."""
        return math.sqrt(self.per_variance(self._squared_errors(estimate)))

    def excesses(self, estimate: Vector, goal: float) -> Vector:
        """A set over which these sum to at most 0 is within `goal` spreads of the estimate."""
        return self._squared_errors(estimate) - goal**2 * self._variances

    def least_mix(self, estimate: Vector, safe: Vector, goal: float) -> Vector:
        """The weights nearest `estimate`, on the way to `safe`, with a ratio within `goal`.

        `safe` itself must be within it. Each set's bound is a parabola in the share of `safe`, so
        the share is raised to where the worst set's parabola crosses the goal, until none is over.
        """
        if not self.least_spread:
            return safe
        start, middle, end = (
            self.excesses(weights, goal) for weights in (estimate, (estimate + safe) / 2, safe)
        )
        parabolas = np.array([2 * (start - 2 * middle + end), 4 * middle - 3 * start - end, start])
        share, honest = 0.0, self.crowd.honest
        while True:
            excesses = np.array([share**2, share, 1]) @ parabolas
            a, b, c = parabolas[:, np.argpartition(-excesses, honest - 1)[:honest]].sum(axis=1)
            if (a * share + b) * share + c <= 0:
                return (1 - share) * estimate + share * safe
            crossing = 2 * c / (math.sqrt(max(b * b - 4 * a * c, 0)) - b)
            share = max(crossing, share) + MIX_MARGIN
            if not share < 1:
                return safe

    def per_variance(self, values: Vector) -> float:
        """A bound on the mean of `values` over S, divided by S's squared spread, for every S."""
        if not self.least_spread:
            return math.inf
        return largest_quotient(values, self._variances, self.crowd.honest)

    @cached_property
    def least_spread(self) -> float:
        """No set has a smaller spread than this."""
        least = float(np.sort(self._variances)[: self.crowd.honest].mean())
        return math.sqrt(least) if least > 0 else 0.0

    @cached_property
    def top_variance(self) -> float:
        """L, with an allowance for rounding."""
        return top_eigenvalue_bound(self._scatter) + 2 * self._noise

    def _squared_errors(self, estimate: Vector) -> Vector:
        """The aᵢ + sᵢ. Their mean over S bounds the estimate's squared distance from S's mean."""
        points, change = self.crowd.points, estimate - self.weights
        shift = change.astype(points.dtype) @ points
        nearer = 2 * self._scatter.project(shift[:, None])[:, 0] - float(shift @ shift)
        return self._offsets - nearer + 2 * self._noise * float(change @ (change / self.weights))

    @cached_property
    def _scatter(self) -> Scatter:
        return Scatter.pooled(self.crowd.points, self.weights)

    @cached_property
    def _noise(self) -> float:
        return float(self.weights @ self.crowd.noise)

    @cached_property
    def _offsets(self) -> Vector:
        """The aᵢ. Their mean over S bounds the squared distance of S's mean from c."""
        return self.top_variance * (1 / (self.crowd.honest * self.weights) - 1 + SUM_ROUNDING)

    @cached_property
    def _variances(self) -> Vector:
        """The τᵢ − aᵢ. Their mean over S is at most S's squared spread."""
        unit = (self.directions / np.linalg.norm(self.directions)).astype(self.crowd.points.dtype)
        along = self._scatter.project(unit).astype(np.float64)
        return np.asarray((along**2).sum(axis=1) - self.crowd.noise - self._offsets)


def largest_quotient(numerators: Vector, denominators: Vector, count: int) -> float:
    """The largest Σ numerators / Σ denominators over sets of `count` entries, or 0 if it is less.

    Every such Σ denominators must be positive. This is Dinkelbach's iteration: the set that most
    exceeds the present quotient gives the next one, until none does.
    """
    best = 0.0
    while True:
        chosen = np.argpartition(best * denominators - numerators, count - 1)[:count]
        quotient = float(numerators[chosen].sum() / denominators[chosen].sum())
        if math.isnan(quotient) or quotient == math.inf:
            return math.inf
        if quotient <= best:
            return best
        best = quotient


# Find a witness whose own mean, the *centre*, has a ratio near the least possible.
#
# It is a stationary point of f·log λ(w) − Σ log wᵢ, where λ(w) is the largest variance under the
# weights w. There the directions R span the top eigenvectors, wᵢ = 1/(k + f·τᵢ/λ), and the bound
# above is exactly ρ = √(f/(N − 2f)). The search alternates two steps:
#
# 1. For fixed R, renew w by that formula, with the variance along R in the place of λ.
# 2. For fixed w, turn R towards the directions of larger variance, with Nesterov's momentum.
#
# It takes only products of the points with a few directions, so it never copies the points.

_DIRECTIONS = 16  # columns of R; the search takes as many steps with more
_SETTLING = 3  # reweightings when R is final
_NEWTON_STEPS, _BALANCED = 6, 1e-3  # for λ in a reweighting: the most, and a negligible one
# For a far point in a direction of its own, half a gradient step is exactly Newton's step.
_STEP = 0.5
_MOST_ODDS = 100.0  # times lighter than a central point that the k-th heaviest may be
_LEAST_WEIGHT = 1e-30  # keeps 1/w finite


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
        along = _projected(points, directions)
        weights = _reweigh(along, weights, budget, crowd.honest)
        if done == due:
            yield Witness(crowd, weights, directions)
            due *= 2
        along -= weights @ along
        variance = float(weights @ _squares(along)) or 1.0
        pull = (along.T * (weights / variance)).astype(points.dtype) @ points
        gradient = pull.T - directions
        age = 0 if np.vdot(gradient, velocity) < 0 else age  # Momentum restarts on overshooting.
        step = _STEP / max(float(np.linalg.norm(gradient)), 1)
        velocity = age / (age + 2) * velocity + step * gradient
        directions = (directions + velocity) / np.linalg.norm(directions + velocity)
        age, done = age + 1, done + 1


def with_budget(witness: Witness, budget: float) -> Witness:
    """The witness that has the same directions, and weights for another number of attackers."""
    along, weights = _projected(witness.crowd.points, witness.directions), witness.weights
    for _ in range(_SETTLING):
        weights = _reweigh(along, weights, budget, witness.crowd.honest)
    return Witness(witness.crowd, weights, witness.directions)


def _reweigh(along: Matrix, weights: Vector, budget: float, honest: int) -> Vector:
    """The next weights, from the points' projections on R about their present weighted mean."""
    squares = _squares(along - weights @ along)
    odds = budget / (len(weights) - budget) * squares / (float(weights @ squares) or 1.0)
    odds = _balanced(odds, budget)
    # If nearly k points coincide, they would take ever more weight, until only rounding is left of
    # the variance. Hence the limits.
    odds /= max(np.partition(odds, honest - 1)[honest - 1] / _MOST_ODDS, 1)
    weights = 1 / (1 + odds) + _LEAST_WEIGHT
    return np.asarray(weights / weights.sum())


def _projected(points: Matrix, directions: Matrix) -> Matrix:
    return np.asarray(points @ directions.astype(points.dtype), dtype=np.float64)


def _squares(rows: Matrix) -> Vector:
    return np.asarray(np.einsum("ij,ij->i", rows, rows))


def _balanced(odds: Vector, budget: float) -> Vector:
    """x·odds, for the x at which the weights 1/(1 + x·odds) fall short of 1 by `budget` in all.

    There, and only there, the variance under the weights is the λ that they were made with. Merely
    repeating the formula would get there too slowly for R, and the two would oscillate.
    """
    for _ in range(_NEWTON_STEPS):
        kept = 1 / (1 + odds)
        slope = float(kept @ (1 - kept))
        step = (kept.sum() + budget - len(kept)) / slope if slope else 0.0  # in log x
        if abs(float(step)) < _BALANCED:
            break
        odds = odds * math.exp(min(max(step, -1), 1))
    return odds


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
