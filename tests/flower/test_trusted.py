"""The server's own samples, and choosing ε and α from the data with and without them."""

import pickle

import numpy as np
import pytest

from fedrobust import FedRobust, SoSA, SoSB, pack_batch
from tests.flower.support import LEGACY, MESSAGES, Sent

ORIGIN = {"x": np.zeros(10), "steps": np.array(0)}
AUTO = SoSA(epsilon="auto")


def draw(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 10))


def as_models(rows):
    return [{"x": row, "steps": np.array(1)} for row in rows]


def replies_of(batches):
    return [Sent(node, dict(pack_batch(as_models(b)))) for node, b in enumerate(batches, 2)]


def under_attack():
    batches = draw(20, 10)
    batches[:6] += 20
    return batches


def test_too_many_attackers_are_logged_with_a_value_to_try(api, logged):
    strategy = api.ours.FedRobust(SoSA(epsilon=0.1))
    api.train(strategy, replies_of(under_attack()), ORIGIN)
    assert strategy.reports[1].suggested_epsilon >= 0.3
    assert sum("more attackers than" in line for line in logged) == 1


@pytest.mark.parametrize("aggregator", [AUTO, SoSB(epsilon="auto", alpha="auto")], ids=["A", "B"])
def test_the_report_has_the_values_chosen(api, aggregator):
    strategy, batches = api.ours.FedRobust(aggregator, memory=False), under_attack()
    model, metrics = api.train(strategy, replies_of(batches), ORIGIN)
    report, estimate = strategy.reports[1], aggregator(batches)
    assert (report.epsilon, report.alpha) == (estimate.epsilon, estimate.alpha)
    assert metrics["fedrobust/epsilon"] == report.epsilon and report.verified is None
    assert np.linalg.norm(model["x"]) < 1


@pytest.mark.parametrize("packed", [False, True])
@pytest.mark.parametrize(("shift", "passes"), [(0, True), (-50, False)])
def test_trusted_samples_give_a_verdict(api, defend, logged, packed, shift, passes):
    samples = [list(model.values()) for model in as_models(draw(40, seed=1) + shift)]
    strategy = defend(AUTO, trusted=pack_batch(samples) if packed else samples)
    _, metrics = api.train(strategy, replies_of(under_attack()), ORIGIN)
    assert strategy.reports[1].verified is passes and metrics["fedrobust/verified"] == passes
    assert ("samples agree" if passes else "samples disagree") in logged[0]


def test_a_function_gets_the_round_and_the_global_model(api, defend):
    def trusted(server_round, model):
        layers = model if api is LEGACY else model.to_numpy_ndarrays()
        calls.append((server_round, layers[1].item()))
        return [[row, np.array(0)] for row in draw(40, seed=1)] if server_round == 1 else None

    calls, strategy = [], defend(AUTO, trusted=trusted)
    model, _ = api.train(strategy, replies_of(under_attack()), ORIGIN, 1)
    api.train(strategy, replies_of(under_attack()), model, 2)
    assert calls == [(1, 0), (2, 1)]
    assert [report.verified for report in strategy.reports.values()] == [True, None]


def test_too_few_trusted_samples_get_a_clear_message(logged):
    strategy = FedRobust(AUTO, trusted=lambda *_: as_models(draw(1)))
    model, _ = MESSAGES.train(strategy, replies_of(under_attack()), ORIGIN)
    assert model is not None and strategy.reports[1].verified is None
    assert any("trusted" in line and "at least" in line for line in logged[1:])


def test_what_clients_can_cause_costs_only_the_test():
    strategy = FedRobust(AUTO, trusted=lambda *_: as_models(draw(40) * np.inf))
    assert MESSAGES.train(strategy, replies_of(draw(8, 3)), ORIGIN)[0] is not None
    assert "not finite" in strategy.reports[1].notes[0]

    strategy = FedRobust(AUTO, trusted=as_models(draw(40)))
    strangers = [Sent(node, {"y": row}) for node, row in enumerate(draw(8), 2)]
    assert MESSAGES.train(strategy, strangers, ORIGIN)[0] is not None
    assert any("went without them" in note for note in strategy.reports[1].notes)


def test_the_users_own_mistakes_raise():
    with pytest.raises(ValueError, match="must be finite"):
        FedRobust(AUTO, trusted=as_models(draw(40) * np.nan))
    with pytest.raises(ValueError, match=r"need a layer 'x' of shape \(10,\)"):
        strategy = FedRobust(AUTO, trusted=as_models(draw(40)[:, :5]))
        MESSAGES.train(strategy, replies_of(draw(8, 3)), ORIGIN)


def clean_models(server_round, model, truth=2.0):
    return [[truth + row, np.array(1)] for row in 0.1 * draw(40, seed=1)]


def error_under_attack(api, strategy, truth=2.0):
    rows = truth + draw(20)
    rows[:4, 0] += 3
    replies = [Sent(node, model) for node, model in enumerate(as_models(rows), 2)]
    return np.linalg.norm(api.train(strategy, replies, ORIGIN)[0]["x"] - truth)


@pytest.mark.parametrize("source", [clean_models, clean_models(1, None)], ids=["function", "fixed"])
def test_samples_steer_with_a_fixed_epsilon_and_survive_pickling(api, source):
    helped = pickle.loads(pickle.dumps(api.ours.FedRobust(trusted=source)))
    assert error_under_attack(api, helped) < 0.8 * error_under_attack(api, api.ours.FedRobust())


def test_samples_help_when_the_model_is_already_right():
    helped, plain = FedRobust(trusted=clean_models(1, None, 0)), FedRobust()
    assert error_under_attack(MESSAGES, helped, 0) < 0.8 * error_under_attack(MESSAGES, plain, 0)


def test_samples_may_hold_the_models_infinite_mask():
    mask = np.array([0, -np.inf])
    strategy = FedRobust(trusted=[{"x": row, "mask": mask} for row in draw(8, seed=1)])
    replies = [Sent(node, {"x": row, "mask": mask}) for node, row in enumerate(draw(8), 2)]
    MESSAGES.train(strategy, replies, {"x": np.zeros(10), "mask": mask})
    assert strategy.reports[1].verified is True
