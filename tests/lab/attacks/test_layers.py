"""Attacks on some layers only, ROP and Neurotoxin, against their definitions."""

import numpy as np
import pytest

from fedrobust.lab.attacks.catalogue import craft
from fedrobust.lab.attacks.scene import Moment, Scene
from fedrobust.lab.tasks.vectors import split

SHAPES = {"lora_A": (2, 20), "lora_B": (10, 2), "bn.running_var": (5,), "out.weight": (7, 5)}
RNG = np.random.default_rng(0)
MODEL, LAST_STEP = RNG.standard_normal((2, 100))
HONEST, OWN = 0.1 * RNG.standard_normal((2, 4, 100))


def forged(name, model=MODEL, notes=None, shapes=SHAPES):
    moment = Moment(1, model, LAST_STEP, shapes)
    return craft(name, Scene(HONEST, OWN, RNG, moment, {} if notes is None else notes))


@pytest.mark.parametrize(
    ("name", "changed"),
    [("flip-weights", {"lora_A", "lora_B", "out.weight"}), ("one-layer", {"out.weight"})],
)
def test_only_these_layers_are_reversed(name, changed):
    sent = split(forged(name), SHAPES)
    for key, own in split(OWN, SHAPES).items():
        assert np.allclose(sent[key], -3 * own if key in changed else own)


def test_lora_factors_keep_their_sizes_while_their_product_turns_round():
    def product_change(update):
        before, after = split(MODEL, SHAPES), split(MODEL + update, SHAPES)
        return (after["lora_B"] @ after["lora_A"] - before["lora_B"] @ before["lora_A"]).ravel()

    for own, sent in zip(OWN, forged("lora-product"), strict=True):
        for key, layer in split(sent, SHAPES).items():
            assert np.linalg.norm(layer) == pytest.approx(np.linalg.norm(split(own, SHAPES)[key]))
        assert np.corrcoef(product_change(own), product_change(sent))[0, 1] < -0.8


def test_the_attack_on_lora_needs_lora_layers():
    with pytest.raises(ValueError, match="named as by PEFT"):
        forged("lora-product", shapes={"w": (100,)})


def test_rop_pushes_at_right_angles_by_one_honest_deviation():
    push = forged("rop")[0] - LAST_STEP
    assert push @ (0.9 * LAST_STEP + 0.1 * HONEST.mean(axis=0)) == pytest.approx(0, abs=1e-9)
    assert np.linalg.norm(push) == pytest.approx(np.linalg.norm(HONEST.std(axis=0)))


def test_neurotoxin_leaves_the_entries_that_moved_most():
    notes = {}
    assert np.array_equal(forged("neurotoxin", notes=notes), OWN)
    sent = forged("neurotoxin", MODEL + np.arange(100), notes)
    assert np.array_equal(sent[:, :95], OWN[:, :95]) and not sent[:, 95:].any()
