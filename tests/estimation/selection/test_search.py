import numpy as np
import pytest

from fedrobust import SoSA, SoSB
from tests.estimation.answers import attacked, error_in_spreads


@pytest.mark.parametrize("attackers", [0, 2, 8, 14])
@pytest.mark.parametrize("distance", [10, 1e6])
def test_epsilon_covers_plain_attackers_without_going_far_above(attackers, distance):
    updates, honest = attacked(0, 40, attackers, 50, distance)
    estimate = SoSA("auto")(updates)
    assert attackers <= 40 - estimate.certificate.honest <= 2 * attackers + 1
    assert error_in_spreads(estimate.mean, honest) < 0.6 and estimate.verified is None


@pytest.mark.parametrize(("attackers", "poisoned"), [(0, 0), (4, 0), (0, 4), (2, 2)])
def test_b_finds_both_shares(attackers, poisoned):
    batches = np.random.default_rng(0).standard_normal((20, 20, 10))
    batches[:, :poisoned, 0] += 15
    batches[:attackers, :, 1] += 10
    estimate = SoSB("auto", "auto")(batches)
    assert attackers <= np.ceil(20 * estimate.epsilon) <= 2.5 * attackers + 2
    assert poisoned <= np.ceil(20 * estimate.alpha) <= 2.5 * poisoned + 2
    assert np.linalg.norm(estimate.mean) < 0.4


@pytest.mark.parametrize("samples", [8, 100])
@pytest.mark.parametrize("dimension", [5, 2000])
def test_few_trusted_samples_tell_a_sound_round_from_a_captured_one(samples, dimension):
    verdicts = []
    for seed in range(10):
        trusted = np.random.default_rng(seed + 99).standard_normal((samples, dimension))
        for attackers in (6, 21):
            updates, _ = attacked(seed, 30, attackers, dimension, 10)
            estimate = SoSA("auto")(updates, trusted=trusted)
            verdicts.append(estimate.verified)
            assert estimate.verified or "no estimate passed" in estimate.notes[0]
    assert verdicts == [True, False] * 10


def test_trusted_samples_vouch_for_an_honest_minority():
    def draw(count, rng):
        return rng.standard_normal((count, 500)) + 2 * (np.arange(count) % 5 == 0)[:, None]

    rng = np.random.default_rng(0)
    updates, trusted = draw(40, rng), draw(200, rng)
    alone, helped = SoSA("auto")(updates), SoSA("auto")(updates, trusted=trusted)
    assert helped.verified and helped.epsilon < alone.epsilon
    assert np.linalg.norm(helped.mean - 0.4) < 0.7 * np.linalg.norm(alone.mean - 0.4)


def test_trusted_samples_out_of_range_fail_the_test_and_nothing_else():
    updates, _ = attacked(0, 20, 3, 50, 10)
    estimate = SoSA("auto")(updates, trusted=np.full((5, 50), 1e300))
    assert estimate.verified is False and np.allclose(estimate.mean, SoSA("auto")(updates).mean)


@pytest.mark.parametrize("dimension", [3, 1000])
@pytest.mark.parametrize("distance", [10, 1e9])
def test_too_many_attackers_bring_a_suggestion_that_works(dimension, distance):
    updates, honest = attacked(0, 40, 12, dimension, distance)
    estimate = SoSA(0.1)(updates)
    assert 0.3 <= estimate.suggested_epsilon <= 0.4 and "12 of 40" in estimate.notes[0]
    again = SoSA(estimate.suggested_epsilon)(updates)
    assert again.suggested_epsilon is None and error_in_spreads(again.mean, honest) < 1


def test_honest_skewed_rounds_rarely_bring_one():
    rounds = np.random.default_rng(0).lognormal(size=(200, 20, 10))
    assert sum(SoSA(0.1)(updates).suggested_epsilon is not None for updates in rounds) <= 6


def test_the_search_keeps_the_tail_of_a_large_skewed_crowd():
    rounds = np.random.default_rng(0).lognormal(size=(10, 1000, 10))
    told, auto, cautious = (
        np.mean([np.linalg.norm(SoSA(epsilon)(each).mean - np.exp(0.5)) for each in rounds])
        for epsilon in (0, "auto", 0.45)
    )
    assert auto < 1.5 * told < cautious
