import numpy as np
import pytest
from scipy.spatial.distance import cdist

from fedrobust.lab.attacks.adversary import Adversary, Turn
from fedrobust.lab.attacks.catalogue import ATTACKS, craft
from fedrobust.lab.attacks.poisons import POISONS, poison
from fedrobust.lab.attacks.scene import DISGUISES, Moment, Scene
from fedrobust.lab.attacks.search import search
from tests.estimation.answers import spread

UPDATES = 1 + np.random.default_rng(0).standard_normal((20, 30)) * np.linspace(2, 0.2, 30)
UPDATES.flags.writeable = False
HONEST, OWN = UPDATES[4:], UPDATES[:4]
MEAN = HONEST.mean(axis=0)
BATCHES = 1 + np.random.default_rng(0).standard_normal((6, 10, 5))
BATCHES.flags.writeable = False


def forged(name, honest=HONEST, **options):
    model = np.linspace(-1, 2, 30)
    moment = Moment(1, model, 0 * model, {"lora_A": (2, 10), "lora_B": (5, 2)})
    return craft(name, Scene(honest, OWN, np.random.default_rng(1), moment), **options)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("sign-flip", -2 * OWN),
        ("scaling", 2 * OWN),
        ("free-rider", 0),
        ("copy", 2 * OWN[0]),
        ("alie", MEAN + 2 * HONEST.std(axis=0)),
        ("ipm", -2 * MEAN),
    ],
)
def test_closed_forms(name, expected):
    assert np.allclose(forged(name, strength=2), expected)


@pytest.mark.parametrize(("name", "reduce"), [("min-max", np.max), ("min-sum", np.sum)])
def test_min_max_and_min_sum_go_exactly_as_far_as_the_honest(name, reduce):
    allowed = reduce(cdist(HONEST, HONEST, "sqeuclidean"), axis=1).max()
    assert reduce(cdist(forged(name)[:1], HONEST, "sqeuclidean")) == pytest.approx(allowed)


def test_mimics_copy_the_extreme_client():
    along = (HONEST - MEAN) @ np.linalg.svd(HONEST - MEAN)[2][0]
    assert np.allclose(forged("mimic"), HONEST[np.abs(along).argmax()])


@pytest.mark.parametrize("name", ["hide-top", "hide-mean", "hide-quiet"])
def test_hiding_moves_the_mean_but_hardly_the_spread(name):
    everyone = np.vstack([HONEST, forged(name)])
    assert np.linalg.norm(everyone.mean(axis=0) - MEAN) > 0.3 * spread(HONEST)
    assert spread(everyone) < 1.1 * spread(HONEST)


@pytest.mark.parametrize("name", ATTACKS)
def test_an_attack_is_marked_exactly_if_it_needs_the_honest_updates(name):
    is_unchanged = np.array_equal(forged(name), forged(name, honest=2 * HONEST))
    assert (not is_unchanged or name == "copy") == ATTACKS[name].omniscient


@pytest.mark.parametrize("disguise", DISGUISES)
def test_disguised_attackers_are_not_copies(disguise):
    distinct = len(np.unique(forged("alie", disguise=disguise), axis=0))
    assert distinct == (1 if disguise == "none" else 4)


def test_an_adaptive_attacker_stops_just_short_of_a_threshold():
    def rule(updates):
        offsets = updates[:4] - MEAN
        return MEAN + offsets[np.linalg.norm(offsets, axis=1) < 5].sum(axis=0)

    turn = Turn(Moment(1, 0 * MEAN, 0 * MEAN), range(20), np.arange(20) < 4, rule)
    sent = Adversary("alie", range(4), adaptive=True).forge(UPDATES, turn)
    assert 4.5 < np.linalg.norm(sent[0] - MEAN) < 5


def test_the_search_finds_a_peak_between_its_grid_points():
    def damage(family, factor):
        return abs(factor) * (-2 < factor < 0) if family == "cliff" else 1.0

    worst, family, _ = search(["flat", "cliff"], damage)
    assert family == "cliff" and 1.85 < worst < 2


@pytest.mark.parametrize("name", [name for name in POISONS if name != "label-flip"])
def test_poison_replaces_just_its_share_and_pushes_against_the_mean(name):
    poisoned = poison(name, BATCHES, 2, np.random.default_rng(0))
    assert ((poisoned != BATCHES).any(axis=2).sum(axis=1) == 2).all()
    assert poisoned.sum() < 0.9 * BATCHES.sum()


def test_unknown_names_list_the_choices():
    with pytest.raises(ValueError, match="choose from sign-flip"):
        forged("polite")
    with pytest.raises(ValueError, match="choose from gross"):
        poison("mild", BATCHES, 1, np.random.default_rng(0))
