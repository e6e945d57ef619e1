"""Attacks that last for many rounds, and the free search."""

import numpy as np
import pytest

from fedrobust.lab.attacks.adversary import Adversary
from fedrobust.lab.attacks.catalogue import craft
from fedrobust.lab.attacks.free import free_search
from fedrobust.lab.attacks.scene import Moment, Scene
from fedrobust.lab.federation import Federation
from fedrobust.lab.tasks.digits import DigitsTask

DIMENSION = 400


def replies(name, models):
    """What one attacker sends on meeting each of these models in turn."""
    rng, notes = np.random.default_rng(0), {}
    for model in models:
        own = rng.standard_normal((1, DIMENSION))
        yield craft(name, Scene(own[:0], own, rng, Moment(0, model, 0 * model), notes))[0]


def walk(rounds):
    return np.random.default_rng(1).standard_normal((rounds, DIMENSION)).cumsum(axis=0)


@pytest.mark.parametrize("name", ["sign-pattern", "poisonedfl"])
def test_the_signs_never_change(name):
    signs = np.sign(list(replies(name, walk(5))))
    assert (signs == signs[0]).all() and 0.4 < (signs[0] > 0).mean() < 0.6


def test_mpaf_aims_at_one_model_from_anywhere():
    models = walk(3)
    aims = models + np.array(list(replies("mpaf", models))) / 10
    assert np.allclose(aims, aims[0], atol=1e-6)


@pytest.mark.parametrize(("follows", "factor"), [(True, 8), (False, 8 * 0.7**2)])
def test_poisonedfl_shrinks_its_push_only_if_the_model_does_not_follow(follows, factor):
    signs = np.sign(next(replies("poisonedfl", walk(1))))
    models = walk(102) + follows * np.arange(102)[:, None] * signs
    *_, last = replies("poisonedfl", models)
    assert np.linalg.norm(last) == pytest.approx(factor * np.linalg.norm(models[-1] - models[-2]))


def test_a_backdoor_opens_under_the_plain_mean_and_leaves_the_accuracy():
    def train(adversary):
        run = Federation(DigitsTask(5), adversary).train(lambda updates: updates.mean(axis=0), 80)
        return run.outcome, run.task.backdoor_success(run.flat_model)

    (clean, by_chance), (accuracy, success) = train(None), train(Adversary("backdoor", [0]))
    assert by_chance < 0.1 and success > 0.8 and accuracy > clean - 0.03


def test_the_free_search_climbs_to_a_peak_that_no_known_attack_aims_at():
    rng = np.random.default_rng(0)
    scene = Scene(rng.standard_normal((8, 4)), rng.standard_normal((2, 4)), rng)
    peak = np.array([[2.0, -1, 0, 1], [-2, 0, 1, 1]])

    def damage(forged):
        return -float(np.linalg.norm(forged - peak))

    found, best, known = free_search(scene, damage, [("hide-top", "none")], 1500)
    assert known < -2 and best == damage(found) > -0.1
