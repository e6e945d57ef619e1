"""`Defence` by itself, and what each mode makes of a round."""

import subprocess
import sys

import numpy as np
import pytest

from fedrobust import Defence
from tests.defence.bowls import Bowls, flipping
from tests.defence.scripted import Scripted

MODEL = {"w": np.full(30, 100.0)}
EXAMPLES = {node: 100 + node for node in range(9)}


def one_round(mode, factor):
    """The step that is taken, and the steps that were sent. Node 0's is `factor` usual ones."""
    steps = np.random.default_rng(0).standard_normal((9, 30))
    steps /= np.linalg.norm(steps, axis=1, keepdims=True)
    steps[0] *= factor
    defence, replies = Defence(mode=mode), {n: {"w": MODEL["w"] + s} for n, s in enumerate(steps)}
    return defence.aggregate(MODEL, replies, examples=EXAMPLES)["w"] - MODEL["w"], steps, defence


@pytest.mark.parametrize(("factor", "kept", "counted"), [(3, 1, 1), (6, 4 / 6, 1), (50, 0, 0)])
def test_lenient_is_fedavg_but_for_long_steps(factor, kept, counted):
    step, steps, _ = one_round("lenient", factor)
    steps[0] *= kept
    counts = np.array([*EXAMPLES.values()]) * [counted, *[1] * 8]
    np.testing.assert_allclose(step, np.average(steps, axis=0, weights=counts), atol=1e-9)


def test_observe_applies_fedavg_and_reports_the_weights_of_strict():
    step, steps, defence = one_round("observe", 50)
    np.testing.assert_allclose(step, np.average(steps, 0, [*EXAMPLES.values()]), atol=1e-9)
    assert defence.reports[1].weights == one_round("strict", 50)[2].reports[1].weights
    assert defence.reports[1].weights[0] == 0


def test_lenient_keeps_a_rare_site_and_leaves_out_a_suspect():
    run = Bowls(skew=0.1, mode="lenient")
    run.bottoms[9] += 0.3 * run.rng.standard_normal(run.first.shape)
    run.play(flipping([0]), 8)
    assert list(run.report.weights.values()) == pytest.approx([0] + [1 / 9] * 9)


def test_the_rounds_metrics_count_suspects_and_findings(api, defend):
    run = Scripted(api, defend(), nodes=10)
    for _ in range(3):
        run.play({0: 100} | dict.fromkeys(range(1, 10), 1))
    assert (run.metrics["fedrobust/suspects"], run.metrics["fedrobust/findings"]) == (1, 1)


@pytest.mark.parametrize(
    "reply", ["text", {}, {1: 2}, {"w": "text"}, {"w": np.zeros(3)}, {"w": np.full(30, np.nan)}]
)
def test_a_bad_reply_is_set_aside(reply):
    defence = Defence()
    model = defence.aggregate(MODEL, {n: {"w": MODEL["w"] + 1} for n in "abc"} | {"d": reply})
    assert list(defence.reports[1].rejected) == ["d"] and (model["w"] == 101).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"mode": "lax"}, "mode must be"),
        ({"names": ["a"]}, "names must be"),
        ({"vouched": 3.5}, "vouched"),
    ],
)
def test_a_users_mistake_is_named_at_once(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        Defence(**options)


def test_the_defence_imports_no_flower():
    """The package's own `__init__` does, for the strategies, and so is left out."""
    program = (
        "import importlib.util, sys;"
        "sys.modules['fedrobust'] = importlib.util.module_from_spec("
        "importlib.util.find_spec('fedrobust'));"
        "import fedrobust.defence.defence;"
        "sys.exit('flwr' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0
