"""The bounded weights, against a general solver."""

import cvxpy as cp
import numpy as np
import pytest

from fedrobust.estimation.pulling import nearest_mix, project, with_floors


def bounded_problem(seed):
    rng = np.random.default_rng(seed)
    start = rng.dirichlet(np.ones(12))
    low, high = start * rng.choice([0, 0.8, 1], 12), start * rng.choice([1, 1.5, 4], 12)
    return rng, start, rng.uniform(0.05, 0.5, 12), low, high


def minimiser(cost, low, high):
    weights = cp.Variable(len(low))
    bounds = [cp.sum(weights) == 1, weights >= low, weights <= high]
    cp.Problem(cp.Minimize(cost(weights)), bounds).solve()
    return weights.value


@pytest.mark.parametrize("seed", range(4))
def test_the_projection_is_the_nearest_point_within_the_bounds(seed):
    rng, start, rates, low, high = bounded_problem(seed)
    start = start + 0.1 * rng.standard_normal(12)
    expected = minimiser(lambda w: cp.square(w - start) @ (1 / rates), low, high)
    assert project(start, rates, low, high) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("seed", range(4))
def test_the_nearest_mix_is_the_minimiser(seed):
    rng, start, ease, low, high = bounded_problem(seed)
    points, target = rng.standard_normal((12, 5)) + 3, rng.standard_normal(5) + 3
    expected = minimiser(
        lambda w: cp.sum_squares(w @ points - target) + cp.square(w - start) @ (1 / ease), low, high
    )
    found = nearest_mix(points, target, start, ease, low, high)
    assert np.linalg.norm(found - expected) < 0.05 * np.linalg.norm(start - expected)


def test_floors_are_paid_for_in_proportion():
    weights = np.array([0, 0.1, 0.3, 0.6, 0])
    floors = np.array([0.3, 0.1, 0, 0, 0])
    assert with_floors(weights, floors) == pytest.approx([0.3, 0.1, 0.2, 0.4, 0])
