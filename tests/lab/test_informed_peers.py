"""The rivals that know more than a round's updates do what they are known for."""

from types import SimpleNamespace

import numpy as np
import pytest

from fedrobust.lab import compare
from fedrobust.lab.attacks.scene import Moment
from fedrobust.lab.informed_peers import INFORMED_PEERS, centred_clipping, fltrust

RNG = np.random.default_rng(0)
MODEL, STEP = RNG.standard_normal((2, 200))
UPDATES = STEP + 0.3 * RNG.standard_normal((15, 200))
SERVER = SimpleNamespace(moment=Moment(1, MODEL, 0.8 * STEP), server_updates=lambda: STEP[None])


@pytest.mark.parametrize("name", INFORMED_PEERS)
@pytest.mark.parametrize("factor", [1, -3, -1000])
def test_a_fifth_of_reversed_updates_hardly_move_it(name, factor):
    updates = np.vstack([factor * UPDATES[:3], UPDATES[3:]])
    assert np.linalg.norm(INFORMED_PEERS[name](updates, SERVER) - STEP) < 0.25 * np.linalg.norm(
        STEP
    )


def test_centred_clipping_follows_its_definition():
    centre = 0.8 * STEP
    for _ in range(3):
        lengths = [np.linalg.norm(x - centre) for x in UPDATES]
        factors = np.minimum(1, np.median(lengths) / lengths)
        centre = centre + np.mean(
            [c * (x - centre) for c, x in zip(factors, UPDATES, strict=True)], 0
        )
    assert np.allclose(centred_clipping(UPDATES, SERVER), centre)


def test_fltrust_follows_its_formula():
    updates = np.array([[10.0, 0], [3, 4], [-1, 0], [0, 0]])
    server = SimpleNamespace(server_updates=lambda: np.array([[2.0, 0]]))
    expected = 2 * (1 * np.array([1, 0]) + 0.6 * np.array([0.6, 0.8])) / 1.6
    assert fltrust(updates, server) == pytest.approx(expected)


def test_each_is_a_choice_of_the_lab():
    names = ["centred-clipping", "fltrust", "alignins", "flame", "fedavg"]
    scores = compare(names, rounds=12, trusted=10, attack="sign-flip", strength=10)
    ruined = scores.pop("fedavg")[0, -1]
    assert all(each[0, -1] > ruined + 0.2 for each in scores.values())
