"""The attacks that aim at one rule, one client, one entry, or the record of gain and response."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from fedrobust.lab.attacks.adversary import Adversary, Turn
from fedrobust.lab.attacks.catalogue import craft
from fedrobust.lab.attacks.scene import Moment, Scene

UPDATES = 1 + np.random.default_rng(0).standard_normal((16, 30))
OWN, HONEST = UPDATES[:6], UPDATES[6:]


def scene(own=OWN, honest=HONEST, server_round=1, model=None, shapes=None, notes=None, victim=0):
    model = np.zeros(own.shape[1]) if model is None else model
    moment = Moment(server_round, model, 0 * model, shapes or {})
    return Scene(honest, own, np.random.default_rng(1), moment, notes, victim)


def krum_picks_an_attacker(forged):
    everyone = np.vstack([HONEST, forged])
    gaps = np.sort(cdist(everyone, everyone, "sqeuclidean"), axis=1)
    return gaps[:, 1 : len(everyone) - len(forged) - 1].sum(axis=1).argmin() >= len(HONEST)


@pytest.mark.parametrize("attackers", [5, 6])
def test_fang_goes_against_the_means_signs_as_far_as_krum_still_selects_it(attackers):
    forged = craft("fang", scene(OWN[:attackers]))
    size = np.abs(forged).max()
    assert np.allclose(forged, -size * np.sign(HONEST.mean(axis=0)))
    assert krum_picks_an_attacker(forged) and not krum_picks_an_attacker(1.2 * forged)


def test_one_canceller_undoes_what_the_victim_adds():
    forged = craft("cancel", scene(OWN[:1], victim=3))
    assert np.allclose((forged[0] + HONEST[3]) / 2, HONEST.mean(axis=0))


def test_the_victim_is_the_same_client_whoever_else_is_sampled():
    adversary = Adversary("cancel", [0], victim=7)

    def sent(clients):
        turn = Turn(Moment(1, *np.zeros((2, 30))), clients, np.equal(clients, 0), None)
        return adversary.forge(UPDATES[clients], turn)[0]

    for clients in ([0, 2, 5, 7], [0, 7, 8, 9]):
        assert np.allclose(sent(clients) + UPDATES[7], 2 * UPDATES[clients[1:]].mean(axis=0))
    assert np.array_equal(sent([0, 1, 2]), UPDATES[0])


def test_framers_turn_the_mean_along_the_victims_update():
    mean = np.vstack([HONEST, craft("frame", scene(OWN[:2], victim=3))]).mean(axis=0)
    assert np.allclose(mean / np.linalg.norm(mean), HONEST[3] / np.linalg.norm(HONEST[3]))


def test_adaptive_framers_seek_the_victims_direction_and_not_the_largest_error():
    turn = Turn(Moment(1, *np.zeros((2, 30))), range(16), np.arange(16) < 6, lambda u: u.mean(0))
    sent = Adversary("frame", range(6), adaptive=True).forge(UPDATES, turn)
    assert np.allclose(sent[:6], craft("frame", scene()))


def test_copiers_take_turns():
    rounds = np.array([craft("take-turns", scene(server_round=r, victim=2)) for r in range(6)])
    is_copy = (rounds == HONEST[2]).all(axis=2)
    assert (is_copy.sum(axis=0) == 1).all() and (is_copy.sum(axis=1) == 1).all()
    assert ((rounds == OWN).all(axis=2) == ~is_copy).all()


def test_the_frozen_walk_lowers_one_variance_of_a_frozen_layer():
    shapes = {"fc": (20,), "bn.running_mean": (5,), "bn.running_var": (5,)}
    own = OWN * (np.arange(30) < 20)
    change = craft("frozen-walk", scene(own, shapes=shapes), 0.25) - own
    assert np.array_equal(change, np.tile(-0.25 * np.eye(30)[25], (6, 1)))


def replies_over_rounds(attack, strength=1.0):
    """One node on a quadratic loss, while the others move the model down it with some noise."""
    rng, notes = np.random.default_rng(2), {}
    curvature, models = np.linspace(0.05, 0.3, 30), [np.ones(30)]
    for _ in range(11):
        models.append((1 - curvature) * models[-1] + 0.05 * rng.standard_normal(30))
    own, sent = -curvature * np.array(models), []
    for model, step in zip(models, own, strict=True):
        now = scene(step[None], model=model, notes=notes)
        craft(attack, now, 7.0)  # as a search would, which must leave no trace
        sent.append(craft(attack, now, strength)[0])
    return np.diff(models, axis=0), own, np.array(sent)


def gains_and_responses(moves, steps):
    gains = ((steps[1:] + steps[:-1]) * moves).sum(axis=1) / 2
    return gains, -(np.diff(steps, axis=0) * moves).sum(axis=1)


def test_plain_reversal_makes_both_figures_negative():
    moves, _, sent = replies_over_rounds("sign-flip")
    assert all(figure.sum() < 0 for figure in gains_and_responses(moves, sent))


def test_reversal_that_keeps_the_gain():
    moves, own, sent = replies_over_rounds("flip-keep-gain", 2.0)
    assert gains_and_responses(moves, sent)[0].min() > -1e-12
    changes = (sent + 2 * own)[1:]  # They lie along the moves, and all else is reversed.
    along = (changes * moves).sum(axis=1) / np.linalg.norm(moves, axis=1)
    assert np.allclose(along, np.linalg.norm(changes, axis=1))


def test_reversal_that_keeps_the_response():
    moves, own, sent = replies_over_rounds("flip-keep-response", 2.0)
    assert np.allclose(*(gains_and_responses(moves, steps)[1] for steps in (own, sent)))
    assert ((own * sent).sum(axis=1) < 0).all()


def test_reversal_in_every_third_round():
    _, own, sent = replies_over_rounds("flip-sometimes", 3.0)
    assert np.allclose(sent / own, np.tile([1, 1, -3], 4)[:, None])
