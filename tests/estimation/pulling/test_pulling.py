"""Trusted samples move the weights as far as they are precise and believable."""

import numpy as np
import pytest

from fedrobust import SoSA, SoSB
from fedrobust.estimation.pulling import pull

SEEDS = range(6)


def attacked(seed, shift=3.0, shape=(20, 5)):
    """Unit Gaussians around zero, of which a fifth are moved along the first axis."""
    rng = np.random.default_rng(seed)
    updates = rng.standard_normal(shape)
    updates[: len(updates) // 5, ..., 0] += shift
    return updates, rng


def mean_error(aggregator, samples, **scene):
    errors = []
    for seed in SEEDS:
        updates, rng = attacked(seed, **scene)
        errors.append(np.linalg.norm(aggregator(updates, trusted=samples(rng)).mean))
    return np.mean(errors)


@pytest.mark.parametrize(
    ("aggregator", "scene", "noise"),
    [
        (SoSA(0.2), {}, 0.3),
        (SoSA(0), {"shift": 2.0}, 0.3),
        (SoSB(0.2, 0.1), {"shift": 1.0, "shape": (20, 10, 5)}, 0.1),
    ],
    ids=["A", "ε = 0", "B"],
)
def test_precise_samples_bring_the_estimate_nearer(aggregator, scene, noise):
    helped = mean_error(aggregator, lambda rng: noise * rng.standard_normal((40, 5)), **scene)
    assert helped < 0.75 * mean_error(aggregator, lambda rng: None, **scene)


def test_noisy_samples_do_next_to_nothing():
    noisy = mean_error(SoSA(), lambda rng: 20 * rng.standard_normal((8, 5)))
    assert noisy == pytest.approx(mean_error(SoSA(), lambda rng: None), rel=0.1)


@pytest.mark.parametrize("epsilon", [0, 0.02])
def test_a_few_samples_do_not_spoil_the_mean_of_a_crowd(epsilon):
    scene = {"shift": 0.0, "shape": (600, 30)}
    helped = mean_error(SoSA(epsilon), lambda rng: rng.standard_normal((16, 30)), **scene)
    assert helped < 1.25 * mean_error(SoSA(epsilon), lambda rng: None, **scene)


def test_samples_from_another_population_are_ignored():
    updates, rng = attacked(0)
    skewed = 0.3 * rng.standard_normal((40, 5)) + [0, 6, 0, 0, 0]
    assert SoSA()(updates, trusted=skewed).weights == pytest.approx(SoSA()(updates).weights)


def steered(updates, weights, trusted, origins=None):
    count, width = updates.shape
    origins = np.zeros((0, width)) if origins is None else origins
    equal = np.full(count, 1 / count)
    return pull(updates, weights, trusted, origins, fair=equal, floors=0 * equal, attackers=4)


def test_a_far_client_is_not_revived_though_it_would_close_the_gap():
    updates, rng = attacked(0, shift=30)
    weights = np.where(np.arange(20) < 4, 0, 1 / 16)
    trusted = 0.1 * rng.standard_normal((16, 5)) + [0.8, 0, 0, 0, 0]
    after = steered(updates, weights, trusted)
    assert not after[:4].any() and (after - weights) @ updates[:, 0] > 0.1


def training_round():
    """Twenty noisy steps along the first axis, of which four are reversed, and clean samples."""
    rng = np.random.default_rng(0)
    step = np.eye(30)[0]
    updates = step + 0.4 * rng.standard_normal((20, 30))
    updates[:4] = -1.5 * step
    return updates, step + 0.4 * rng.standard_normal((100, 30))


@pytest.mark.parametrize("length", [0.01, 1, 100])
def test_samples_of_any_length_expose_reversed_steps(length):
    updates, samples = training_round()
    after = steered(updates, np.full(20, 0.05), length * samples, origins=np.zeros((1, 30)))
    assert after[:4].sum() < 0.17  # from 0.2


def test_samples_that_oppose_most_clients_are_ignored():
    updates, samples = training_round()
    weights = np.full(20, 0.05)
    assert steered(updates, weights, -samples, origins=np.zeros((1, 30))) == pytest.approx(weights)


def test_an_unusual_client_keeps_most_of_its_weight_when_the_samples_lack_its_kind():
    updates, rng = attacked(0, shift=0)
    updates[0, 0] = 8
    after = steered(updates, np.full(20, 0.05), 0.1 * rng.standard_normal((16, 5)))
    assert after[0] == pytest.approx(0.8 * 0.05, rel=0.01)
