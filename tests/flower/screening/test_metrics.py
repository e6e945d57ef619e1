"""Metrics on the train and evaluate paths."""

import numpy as np
import pytest
from scipy.stats import trim_mean

from fedrobust import FedRobust, SoSA
from tests.flower.support import MESSAGES, Sent, crowd, small_model

MODEL = small_model()
ODD = 99


def scored(count=10):
    replies = crowd(MODEL, count)
    for index, reply in enumerate(replies):
        reply.metrics = {"num-examples": 10, "loss": 1 + index**2 / 100, "accuracy": 0.9}
    return replies


@pytest.fixture(params=["train", "evaluate"])
def phase(request):
    return request.param


@pytest.fixture
def run(api, phase):
    if phase == "train":
        return lambda strategy, replies: api.train(strategy, replies, MODEL)[1]
    return api.evaluate


def test_a_metric_is_the_trimmed_mean(run, defend):
    replies = scored()
    replies[3].metrics |= {"loss": 1e30, "accuracy": -5.0, "num-examples": 10**15}
    metrics = run(defend(), replies)
    assert metrics["loss"] == pytest.approx(trim_mean([r.metrics["loss"] for r in replies], 0.2))
    assert metrics["loss"] < 2 and metrics["accuracy"] == pytest.approx(0.9)


def test_one_client_cannot_set_a_metric_even_at_epsilon_zero(run, defend):
    replies = scored(3)
    replies[0].metrics["loss"] = 1e9
    assert run(defend(SoSA(epsilon=0)), replies)["loss"] == pytest.approx(1.04)


FAULTS = {
    "nan": ({"loss": float("nan")}, "not finite"),
    "infinity": ({"accuracy": float("inf")}, "not finite"),
    "overflow": ({"loss": 1e308}, "overflows"),
    "list for a number": ({"accuracy": [0.9]}, "is a list, not a number"),
    "negative count": ({"num-examples": -90}, "is negative"),
    "list for a count": ({"num-examples": [1, 2]}, "is a list"),
    "no count": ({"num-examples": None}, "examples"),
}


@pytest.mark.parametrize("case", FAULTS)
def test_a_users_function_sees_only_well_formed_replies(api, phase, run, defend, logged, case):
    def weighted(each):
        seen.extend(each)
        total = sum(metrics["num-examples"] for metrics in each)
        return {"mine": sum(m["num-examples"] * m["accuracy"] for m in each) / total}

    seen, (changes, reason) = [], FAULTS[case]
    odd = {k: v for k, v in (scored()[0].metrics | changes).items() if v is not None}
    strategy = defend(flower={getattr(api, f"{phase}_fn"): api.metrics_fn(weighted)})
    replies = [Sent(ODD, MODEL, odd), *scored()]
    replies[1].metrics["extra"] = 1
    assert run(strategy, replies)["mine"] == pytest.approx(0.9)
    assert len(seen) == 10 and len({tuple(metrics) for metrics in seen}) == 1
    assert any(f"set aside node {ODD}: metric" in line and reason in line for line in logged)


def test_a_users_function_that_raises_does_not_end_the_run(api, phase, run, defend, logged):
    function = api.metrics_fn(lambda each: {"x": sum(1 / m["num-examples"] for m in each)})
    replies = scored()
    replies[0].metrics["num-examples"] = 0
    metrics = run(defend(flower={getattr(api, f"{phase}_fn"): function}), replies)
    assert metrics["accuracy"] == pytest.approx(0.9) and "ZeroDivisionError" in logged[-1]


def test_lists_are_trimmed_entry_by_entry(logged):
    replies, curves = scored(), np.random.default_rng(0).random((10, 3))
    curves[0] = [1e9, -1e9, 0.5]
    for reply, curve in zip(replies, curves.tolist(), strict=True):
        reply.metrics["curve"] = curve
    expected = trim_mean(curves, 0.2)
    assert MESSAGES.train(FedRobust(), replies, MODEL)[1]["curve"] == pytest.approx(expected)
    replies.append(Sent(ODD, MODEL, replies[1].metrics | {"curve": [0.0] * 50}))
    assert MESSAGES.evaluate(FedRobust(), replies)["curve"] == pytest.approx(expected)
    assert "'curve' has 50 entries, not 3" in logged[-1]


def test_a_missing_metric_costs_an_evaluation_but_not_a_model(api, defend, logged):
    replies, strategy = scored(), defend()
    del replies[0].metrics["accuracy"]
    assert api.train(strategy, replies, MODEL)[1]["fedrobust/usable"] == 10
    assert api.evaluate(strategy, replies)["accuracy"] == pytest.approx(0.9)
    assert "'accuracy' is missing" in logged[-1]


def test_a_metric_that_most_clients_cannot_compute_is_left_out(run, defend):
    replies = scored()
    for reply in replies[:7]:
        reply.metrics["accuracy"] = float("nan")
    metrics = run(defend(), replies)
    assert "accuracy" not in metrics
    assert metrics["loss"] == pytest.approx(trim_mean([r.metrics["loss"] for r in replies], 0.2))


def test_evaluation_survives_errors_duplicates_and_empty_replies(api, defend):
    flood = [Sent(ODD, metrics={"num-examples": 1, "loss": 50.0, "accuracy": 0.0})] * 30
    replies = [Sent(2, error="lost"), Sent(3, metrics={}), *flood, *scored()]
    assert api.evaluate(defend(), replies)["accuracy"] == pytest.approx(0.9)


def test_evaluation_with_nothing_usable_has_no_result(api, defend, logged):
    assert api.evaluate(defend(), []) is None and not logged
    assert api.evaluate(defend(), [Sent(2, error="lost")]) is None
    assert "has no evaluation: too few usable replies: 0 of 1" in logged[0]


def test_clients_cannot_forge_the_headline(api, defend):
    replies = scored()
    for reply in replies:
        reply.metrics["fedrobust/verified"] = 1
    assert "fedrobust/verified" not in api.train(defend(), replies, MODEL)[1]


def test_the_count_follows_weighted_by_key():
    replies = crowd(MODEL, 3)
    for reply, tokens in zip(replies, [1, 2, 3], strict=True):
        reply.metrics = {"tokens": tokens}
    strategy = FedRobust(SoSA(epsilon=0), examples_cap=2, weighted_by_key="tokens")
    MESSAGES.train(strategy, replies, MODEL)
    assert list(strategy.reports[1].weights.values()) == pytest.approx([1 / 6, 2 / 6, 3 / 6])
