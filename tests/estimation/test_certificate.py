import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedrobust import SoSA, SoSB
from fedrobust.estimation.budget import most_corrupt
from fedrobust.estimation.certificate import Certificate, overlap_deficit
from tests.estimation.answers import (
    SOLVERS,
    attacked,
    clean_choices,
    spread,
    subsets,
    within_spread,
)


def assert_holds_for_every_subset(estimate, updates):
    for subset in subsets(updates, estimate.certificate.honest):
        error = np.linalg.norm(estimate.mean - subset.mean(axis=0))
        assert error <= estimate.certificate.error_bound(spread(subset)) + 1e-9


@pytest.mark.parametrize("solver", SOLVERS)
@settings(max_examples=25, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 999),
    attackers=st.integers(1, 3),
    dimension=st.sampled_from([1, 3, 20]),
    distance=st.sampled_from([0, 1, 3, 8, 1e4]),
)
def test_a_holds_for_every_subset(solver, seed, attackers, dimension, distance):
    updates, _ = attacked(seed, 8, attackers, dimension, distance)
    estimate = SoSA(attackers / 8, solver)(updates)
    assert estimate.solver == solver and estimate.certificate.honest == 8 - attackers
    assert estimate.certificate.spread == pytest.approx(spread(updates, estimate.weights))
    assert math.isfinite(estimate.certificate.error_bound(1.0))
    assert_holds_for_every_subset(estimate, updates)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("dimension", [2, 30])
@pytest.mark.parametrize("poison", [0, 3, 1e3])
def test_b_holds_for_every_choice_of_clients_and_samples(solver, dimension, poison):
    rng = np.random.default_rng(dimension)
    batches = [rng.standard_normal((size, dimension)) for size in (4, 3, 5, 4)]
    for batch in batches:
        batch += rng.standard_normal(dimension) / 2
        batch[0] += poison
    batches[3] -= 2
    estimate = SoSB(0.25, 0.2, solver)(batches)
    certificate, weights, inner = estimate.certificate, estimate.weights, estimate.sample_weights
    means = np.array([p @ batch for p, batch in zip(inner, batches, strict=True)])
    assert estimate.solver == solver and np.allclose([p.sum() for p in inner], 1)
    assert np.allclose(estimate.mean, weights @ means)
    assert certificate.spread == pytest.approx(spread(means, weights))
    assert certificate.within_spread == pytest.approx(within_spread(batches, weights, inner))
    for choice in clean_choices(batches, 3, [3, 2, 4, 3]):
        centres = np.array([batch.mean(axis=0) for batch in choice])
        bound = certificate.error_bound(spread(centres), within_spread(choice))
        assert np.linalg.norm(estimate.mean - centres.mean(axis=0)) <= bound < math.inf


def test_it_is_tight():
    points, weights = np.array([[0.0], [0.0], [0.0], [1.0]]), np.full(4, 0.25)
    certificate = Certificate(3, overlap_deficit(weights, 3), spread(points))
    assert certificate.error_bound(0.0) == pytest.approx(0.25)


def test_so_is_its_term_for_samples():
    batch = np.array([[0.0], [0.0], [0.0], [1.0]])
    certificate = Certificate(1, 0.0, 0.0, overlap_deficit(np.full(4, 0.25), 3), spread(batch))
    assert certificate.error_bound(0.0, 0.0) == pytest.approx(0.25)


def test_both_deficits_widen_the_term_for_samples():
    bound = Certificate(8, 0.5, 0.0, 0.2, 1.0).error_bound(0.0, 2.0)
    assert bound == pytest.approx(3 * math.sqrt(0.2 / (0.8 * 0.5)))


@pytest.mark.parametrize("shape", [(300, 400), (2100, 2100)])
def test_large_single_precision_rounds_do_not_understate_the_spread(shape):
    rng = np.random.default_rng(0)
    rank = rng.standard_normal((shape[0], 5)), rng.standard_normal((5, shape[1]))
    updates = (rank[0] @ rank[1] + 50).astype(np.float32)
    estimate = SoSA()(updates)
    exact = spread(rank[0] @ np.linalg.cholesky(rank[1] @ rank[1].T), estimate.weights)
    assert exact * (1 - 1e-6) <= estimate.certificate.spread <= 1.03 * exact


def test_a_negative_spread_is_refused():
    with pytest.raises(ValueError, match="non-negative"):
        Certificate(3, 0.1, 1.0).error_bound(-1)


@pytest.mark.parametrize(
    ("share", "total", "count"),
    [(0.2, 3, 1), (0.1, 30, 3), (0.07, 100, 7), (0.49, 4, 1), (0, 9, 0)],
)
def test_budgets_round_up_and_stay_below_half(share, total, count):
    assert most_corrupt(share, total) == count
