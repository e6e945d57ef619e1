from itertools import product

import numpy as np
import pytest

from fedrobust import SoSA, SoSB
from fedrobust.lab.attacks.poisons import poison
from fedrobust.lab.peers import BATCH_PEERS
from tests.estimation.answers import SOLVERS, attacked, error_in_spreads

DISTANCES = [1, 2, 3, 5, 8, 12, 20, 40, 1e3, 1e12]


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("dimension", [1, 3, 100])
@pytest.mark.parametrize("noise", [0, 1])
def test_seven_of_fifteen_collude(solver, dimension, noise):
    for seed, distance in enumerate(DISTANCES):
        updates, honest = attacked(seed, 15, 7, dimension, distance)
        updates[8:] += noise * np.random.default_rng(99).standard_normal((7, dimension))
        assert error_in_spreads(SoSA(7 / 15, solver)(updates).mean, honest) < 3.5


@pytest.mark.parametrize("dimension", [1, 20, 300])
@pytest.mark.parametrize(
    ("clients", "epsilon", "limit"),
    [(100, 0.1, 0.4), (100, 0.3, 1.1), (101, 0.49, 4), (400, 0.2, 0.7)],
)
def test_the_error_is_bounded_at_any_distance(dimension, clients, epsilon, limit):
    for seed, distance in enumerate(DISTANCES):
        updates, honest = attacked(seed, clients, int(epsilon * clients), dimension, distance)
        assert error_in_spreads(SoSA(epsilon)(updates).mean, honest) < limit


def test_three_clients_survive_one_attacker():
    updates = np.array([[1.0, 1.0], [1.1, 0.9], [50.0, -50.0]])
    assert np.allclose(SoSA()(updates).mean, [1.05, 0.95])


@pytest.mark.parametrize("distance", DISTANCES)
def test_b_with_nearly_half_of_each_batch_poisoned(distance):
    batches = np.random.default_rng(0).standard_normal((10, 15, 4))
    batches[:, :7] = [distance, 0, 0, 0]
    assert np.linalg.norm(SoSB(0.1, 7 / 15)(batches).mean) < 3.5


@pytest.mark.parametrize("distance", [0.3, 0.6, 1])
def test_a_tight_group_near_the_centre_does_not_win_a_batch(distance):
    batches = np.random.default_rng(0).standard_normal((20, 20, 20))
    batches[:, :4] = distance * np.eye(20)[0]
    estimate = SoSB(0, 0.48)(batches)
    assert np.mean([weights[:4].sum() for weights in estimate.sample_weights]) < 0.4


def test_b_sees_in_the_pool_what_no_batch_shows():
    batches = np.random.default_rng(0).standard_normal((100, 10, 300))
    clean = batches.mean(axis=(0, 1))
    batches[:, 0, 0] += 12  # less than a sample's own length, 17
    estimate = SoSB(0.1, 0.1)(batches)
    assert abs(estimate.mean[0] - clean[0]) < 0.3  # The plain mean is 1.2 off.
    assert np.mean([weights[0] for weights in estimate.sample_weights]) < 0.025


@pytest.mark.parametrize("scale", [3, 30, 1e6])
def test_wild_clients_do_not_distract_b_from_the_poison(scale):
    rng = np.random.default_rng(0)
    batches = rng.standard_normal((40, 20, 30))
    batches[8:, :2, 0] += 10
    batches[:8, :, 1:9] *= scale
    batches[:8] -= batches[:8].mean(axis=1, keepdims=True)
    estimate = SoSB(0.2, 0.1)(batches)
    assert abs(estimate.mean[0]) < 0.3 and estimate.certificate.within_spread < 3.2


@pytest.mark.parametrize(
    ("shift", "shape", "epsilon", "alpha", "limit"),
    [
        (0, (20, 10, 8), 0.1, 0.1, 1.05),
        (0.5, (20, 10, 8), 0.1, 0.1, 1.05),
        (0, (20, 20, 50), 0.0, 0.2, 1.05),
        (0, (40, 20, 30), 0.05, 0.05, 1.05),
        (0, (20, 100, 4), 0.3, 0.02, 0.85),
        (0.5, (20, 100, 4), 0.3, 0.02, 1.05),  # Shifts do not shrink as batches grow.
    ],
)
def test_b_against_the_best_baseline_over_poison_sizes(shift, shape, epsilon, alpha, limit):
    rng = np.random.default_rng(0)
    clean = rng.standard_normal(shape) + shift * rng.standard_normal((shape[0], 1, shape[2]))
    f, a = round(epsilon * shape[0]), round(alpha * shape[1])
    errors = []
    for size, push in product([1, 2, 3, 5, 8, 100], [0.1, 0.3, 1, 2, 4]):
        batches = clean.copy()
        batches[:, :a, 0] += size
        batches[:f, :, 0] += push
        means = [rule(batches, f, a) for rule in BATCH_PEERS.values()]
        means.append(SoSB(epsilon, alpha)(batches).mean)
        errors.append(np.linalg.norm(means - clean[f:].mean(axis=(0, 1)), axis=1))
    *baselines, ours = np.max(errors, axis=0)
    assert ours <= limit * min(baselines)


def test_b_against_pooled_caf_when_each_batchs_tail_is_mirrored():
    rng = np.random.default_rng(0)
    clean = 1 + rng.standard_normal((15, 16, 150))
    errors = []
    for strength in np.arange(1.5, 3, 0.2):
        batches = poison("erase", clean, 4, rng, strength)
        means = [BATCH_PEERS["CAF pooled"](batches, 0, 4), SoSB(0, 0.25)(batches).mean]
        errors.append(np.linalg.norm(means - clean.mean(axis=(0, 1)), axis=1))
    pooled, ours = np.max(errors, axis=0)
    assert ours <= 1.05 * pooled


@pytest.mark.parametrize(("clients", "attackers", "dimension"), [(20, 4, 1000), (30, 3, 50)])
@pytest.mark.parametrize("distance", [8, 12, 20])
def test_plain_attackers_keep_no_weight(clients, attackers, dimension, distance):
    updates, honest = attacked(0, clients, attackers, dimension, distance)
    estimate = SoSA()(updates)
    assert estimate.weights[-attackers:].sum() < 1e-3
    assert error_in_spreads(estimate.mean, honest) < 0.1


@pytest.mark.parametrize("epsilon", [0.45, 0.48, 0.49])
@pytest.mark.parametrize("distance", [0.3, 0.6, 1, 1.5])
def test_identical_attackers_in_the_middle_never_get_all_the_weight(epsilon, distance):
    updates, _ = attacked(0, 200, 40, 20, distance)
    estimate = SoSA(epsilon)(updates)
    assert estimate.weights[-40:].sum() < 0.6 and estimate.certificate.deficit < 0.9
