"""Who takes part in a round: abstainers, silent nodes, and what the operator knows."""

import numpy as np
import pytest

from fedrobust import SoSA
from tests.flower.support import Sent, crowd, plain_mean, small_model

MODEL = small_model()
TRAINED = MODEL | {"w": MODEL["w"] + 1}
ODD = 99


def claiming(replies, counts):
    for reply, count in zip(replies, counts, strict=True):
        reply.metrics["num-examples"] = count
    return replies


@pytest.mark.parametrize(("working", "idle"), [(10, 10), (1, 19)])
def test_clients_with_no_examples_abstain(api, defend, working, idle):
    empty = [Sent(2 + n, MODEL, {"num-examples": 0, "loss": float("nan")}) for n in range(idle)]
    replies, strategy = empty + crowd(TRAINED, working), defend()
    model, metrics = api.train(strategy, replies, MODEL)
    np.testing.assert_allclose(model["w"], TRAINED["w"], atol=0.05)
    report = strategy.reports[1]
    assert not report.rejected and f"{idle} nodes have no examples" in report.notes[0]
    assert metrics["loss"] == api.evaluate(strategy, replies)["loss"] == 0.5


@pytest.mark.parametrize("claim", [0, 1])
def test_an_app_that_does_not_count_is_not_handed_to_the_one_node_that_does(api, defend, claim):
    attacker = Sent(ODD, MODEL | {"w": MODEL["w"] - 50})
    replies = claiming([attacker, *crowd(TRAINED, 9)], [claim] + [0] * 9)
    np.testing.assert_allclose(api.train(defend(), replies, MODEL)[0]["w"], TRAINED["w"], atol=0.05)


def test_one_answer_among_twenty_silent_nodes_does_not_set_the_model(api, defend, logged):
    strategy, silent = defend(), range(2, 21)
    assert api.train(strategy, [Sent(ODD, TRAINED)], MODEL, silent=silent)[0] is None
    report = strategy.reports[1]
    assert report.failures == 19 and sorted(report.silent) == list(silent)
    assert "too few usable replies: 1 of 20" in logged[0]


def test_far_attackers_lose_their_weight_while_they_are_under_half(api, defend):
    attackers = [Sent(2 + n, MODEL | {"w": MODEL["w"] - 50}) for n in range(4)]
    strategy = defend(memory=False)
    model, _ = api.train(strategy, attackers + crowd(TRAINED, 6), MODEL)
    np.testing.assert_allclose(model["w"], TRAINED["w"], atol=0.05)
    assert strategy.reports[1].epsilon > 0.2


def test_identical_replies_accuse_nobody_and_name_the_likely_cause(api, defend, logged):
    strategy = defend()
    model, _ = api.train(strategy, crowd(TRAINED, 10, noise=0), MODEL)
    np.testing.assert_array_equal(model["w"], TRAINED["w"])
    assert list(strategy.reports[1].weights.values()) == pytest.approx([0.1] * 10)
    assert any("Secure aggregation" in line for line in logged)


def test_a_vouched_count_is_believed_but_not_a_vouched_nan(api, defend):
    replies = [
        *claiming(crowd(MODEL, 4), [10, 10, 10, 70]),
        Sent(ODD, MODEL | {"w": np.nan * MODEL["w"]}),
    ]
    strategy = defend(SoSA(epsilon=0), examples_cap=1, vouched=[replies[3].node, ODD])
    api.train(strategy, replies, MODEL)
    report = strategy.reports[1]
    assert list(report.weights.values()) == pytest.approx([0.1, 0.1, 0.1, 0.7])
    assert "layer" in report.rejected[ODD] and "non-finite" in report.rejected[ODD]


def test_an_excluded_nodes_reply_leaves_no_trace(api, defend):
    honest, strategy = crowd(MODEL), defend(SoSA(epsilon=0))
    strategy.excluded.add(str(ODD))
    model, _ = api.train(strategy, [Sent(ODD, TRAINED), *honest], MODEL)
    np.testing.assert_allclose(model["w"], plain_mean(honest, "w"), atol=1e-6)
    report = strategy.reports[1]
    assert report.excluded == (ODD,) and not report.rejected and not report.failures
