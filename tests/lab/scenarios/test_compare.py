"""The Python entry, with the user's own rule, attack, model and data."""

import re
from pathlib import Path

import numpy as np
import pytest

from fedrobust.lab import compare

DOCS = Path(__file__).parents[3] / "docs" / "simulations.md"
MEAN = {"task": "mean", "rounds": 2}
# Client i moves the model by i, and the score is the model itself.
OWN = {
    "model": {"w": np.zeros((2, 2), np.float64), "steps": np.array(7)},
    "train": lambda model, client, rng: model | {"w": model["w"] + client},
    "evaluate": lambda model: model["w"][0, 0],
    "clients": 5,
    "rounds": 2,
}


def test_an_own_rule_meets_the_same_rounds_as_a_built_in_one():
    def median(updates, f):
        assert updates.shape == (20, 16) and f == 4
        return np.median(updates, axis=0)

    errors = compare([median, "fedmedian"], seeds=2, attack="alie", adaptive=True, **MEAN)
    np.testing.assert_allclose(errors[median], errors["fedmedian"], atol=1e-4)
    assert errors[median].shape == (2, 2) and errors[median][0, 0] != errors[median][1, 0]


def test_an_own_attack_does_what_the_built_in_one_does():
    def ipm(honest, own, rng):
        return -6 * honest.mean(axis=0)

    mine, theirs = (compare(["fedavg"], attack=a, **MEAN)["fedavg"] for a in (ipm, "ipm"))
    np.testing.assert_allclose(mine, theirs, atol=1e-4)


def test_an_own_model_is_trained_by_its_own_clients():
    scores = compare(["fedavg", "fedmedian"], attack="sign-flip", **OWN)
    np.testing.assert_allclose(scores["fedavg"], [[0.4, 0.8]], atol=1e-6)  # of 0, 1, 2, 3 and −4
    np.testing.assert_allclose(scores["fedmedian"], [[1, 2]])


def test_the_user_gets_the_model_back_in_its_own_types():
    seen = []
    compare(["sos-a"], **OWN | {"evaluate": lambda model: seen.append(model) or 0})
    assert seen[-1]["w"].dtype == np.float64 and seen[-1]["steps"] == 7


def test_rounds_after_a_crash_hold_nan():
    errors = compare(["fedavg"], attack="garbage", attack_from=2, **MEAN)["fedavg"]
    assert np.isnan(errors).tolist() == [[False, True]]


@pytest.mark.parametrize(
    ("rules", "options", "cause"),
    [
        ([lambda updates, f: updates], MEAN, r"must return numbers of shape \(16,\), not shape"),
        (["caf"], MEAN | {"attack": lambda honest, own, rng: None}, "not NoneType"),
        (["caf"], {"round": 3}, "no option round"),
        (["caf"], {"seeds": 0}, "seeds must be"),
        (["caf"], {"model": OWN["model"]}, "go together"),
        (["caf"], OWN | {"attack": "label-flip"}, "label-flip works on the built-in"),
        (["sos-b"], OWN, "sos-b works on the built-in"),
        (["caf"], OWN | {"model": [np.zeros(2)]}, "model must be a dict"),
        (["caf"], OWN | {"train": lambda *_: None}, "train must return a dict"),
        (["caf"], OWN | {"train": lambda *_: {"w": np.zeros(3)}}, "layer 'w' of shape"),
    ],
)
def test_mistakes_are_named(rules, options, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        compare(rules, **options)


def test_the_example_in_the_docs_learns_under_attack():
    blocks = re.findall(r"```python\n(.*?)```", DOCS.read_text(encoding="utf-8"), re.DOTALL)
    names = {}
    exec(next(block for block in blocks if "compare(" in block), names)
    assert names["scores"]["sos-a"][:, -1].max() < 0.1 < names["scores"]["fedavg"][:, -1].min()


def test_the_backdoor_guard_is_an_option():
    options = {"rounds": 8, "attack": "none", "dirichlet": 0.1}
    plain, guarded = (compare(["sos-a"], backdoor_guard=on, **options) for on in (False, True))
    assert not np.array_equal(plain["sos-a"], guarded["sos-a"])
