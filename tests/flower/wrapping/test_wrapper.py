"""`Robust` keeps the behaviour of the strategy inside it."""

import numpy as np
import pytest
from flwr.app import ConfigRecord, MetricRecord
from flwr.server import strategy as legacy_strategies
from flwr.serverapp import strategy as strategies

from fedrobust import FedRobust, Robust, SoSA, legacy
from tests.flower.support import (
    LEGACY,
    MESSAGES,
    ScriptedGrid,
    Sent,
    arrays_of,
    crowd,
    halving,
    record,
    small_model,
)

MODEL = small_model()
FLOATS = {key: MODEL[key] for key in ("w", "b")}
STRATEGIES = {
    "FedAvgM": {"server_momentum": 0.9, "server_learning_rate": 0.7},
    "FedAdam": {"tau": 1e-3},
    "FedYogi": {},
    "FedAdagrad": {"tau": 1e-3},
    "FedProx": {"proximal_mu": 0.1},
}


def run(api, strategy, start, clients, rounds=4):
    """The model after each round. `clients` maps the model and round to replies."""
    models = [start]
    for number in range(1, rounds + 1):
        model, _ = api.train(strategy, clients(models[-1], number), models[-1], number)
        models.append(model or models[-1])
    return models[1:]


def shrink(model, number):
    floats = {k: np.asarray(0.8 * v, v.dtype) for k, v in model.items() if v.dtype.kind == "f"}
    return crowd(model | floats, noise=1e-3, seed=number)


@pytest.mark.parametrize("name", STRATEGIES)
def test_with_no_attackers_it_follows_flowers_own_strategy(api, name):
    bare, inner = (api.strategy(name, FLOATS, **STRATEGIES[name]) for _ in range(2))
    expected = run(api, bare, FLOATS, shrink)[-1]
    model = run(api, api.ours.Robust(inner, SoSA(epsilon=0)), FLOATS, shrink)[-1]
    for key in FLOATS:
        np.testing.assert_allclose(model[key], expected[key], atol=1e-4)


@pytest.mark.parametrize("name", STRATEGIES)
def test_under_attack_it_follows_the_unattacked_strategy(api, name):
    def attacked(model, number):
        far = {key: -50 * layer for key, layer in model.items()}
        return [Sent(2, far), Sent(3, {"w": b"junk"}), *shrink(model, number)]

    bare, inner = (api.strategy(name, FLOATS, **STRATEGIES[name]) for _ in range(2))
    expected = run(api, bare, FLOATS, shrink)[-1]
    model = run(api, api.ours.Robust(inner), FLOATS, attacked)[-1]
    np.testing.assert_allclose(model["w"], expected["w"], atol=0.02)


@pytest.mark.parametrize("name", STRATEGIES)
def test_an_optimiser_spoils_no_dtype_counter_or_variance(api, name):
    start = {
        "w": MODEL["w"].astype(np.float16),
        "scale": np.array(-3, np.float32),
        "var": np.full(3, 0.05, np.float32),
        "none": np.zeros(0, np.float32),
        "mask": np.array([True, False]),
        "steps": np.array(2**60),
    }

    def clients(model, number):
        replies = shrink(model, number)
        for reply in replies:
            reply.layers["var"] = model["var"] * np.float32(0.3)
            reply.layers["steps"] = np.array(model["steps"] + 1)
        return replies

    strategy = api.ours.Robust(api.strategy(name, start, **STRATEGIES[name]))
    for number, model in enumerate(run(api, strategy, start, clients), start=1):
        assert [(v.dtype, v.shape) for v in model.values()] == [
            (v.dtype, v.shape) for v in start.values()
        ]
        assert model["steps"] == 2**60 + number and model["mask"].tolist() == [True, False]
        assert (model["var"] > 0).all() and np.isfinite(model["w"]).all()


@pytest.mark.parametrize("name", STRATEGIES)
def test_placeholders_skipped_rounds_and_a_change_of_layers_do_not_trip_it(api, name):
    script = {1: [], 2: crowd(MODEL), 3: crowd(MODEL), 4: crowd({"b": MODEL["b"]})}
    start = {"placeholder": np.zeros(1)}
    strategy = api.ours.Robust(api.strategy(name, start, **STRATEGIES[name]))
    models = run(api, strategy, start, lambda _, number: script[number])
    assert [list(model) for model in models] == [list(start), list(MODEL), list(MODEL), ["b"]]
    np.testing.assert_allclose(models[1]["w"], MODEL["w"], atol=0.05)


@pytest.mark.parametrize("kind", ["train", "evaluate"])
def test_the_strategy_steers_by_robust_metrics_while_the_run_reports_fedavgs(api, kind):
    hook, seen = api.aggregate_hook if kind == "train" else "aggregate_evaluate", []

    def aggregate(self, server_round, replies, *failures):
        (one,) = replies
        if api is MESSAGES:
            seen.append(one.content["metrics"]["loss"])
        else:
            seen.append(one[1].metrics["loss"] if kind == "train" else one[1].loss)
        return getattr(api.flower.FedAvg, hook)(self, server_round, replies, *failures)

    strategy = api.ours.Robust(type("Steering", (api.flower.FedAvg,), {hook: aggregate})())
    replies = crowd(MODEL, 10)
    replies[0].metrics = {"num-examples": 10, "loss": 1000.5}
    if kind == "train":
        metrics = api.train(strategy, replies, MODEL)[1]
    else:
        metrics = api.evaluate(strategy, replies)
    assert metrics["loss"] == pytest.approx(100.5)
    assert seen == [metrics["fedrobust/robust/loss"]] and seen[0] < 0.6


def test_fedprox_still_sends_its_config():
    strategy = Robust(strategies.FedProx(proximal_mu=0.3))
    sent = strategy.configure_train(1, record(MODEL), ConfigRecord(), ScriptedGrid([2, 3]))
    assert [each.content["config"]["proximal-mu"] for each in sent] == [0.3, 0.3]
    assert strategy.proximal_mu == 0.3


def test_a_users_subclass_keeps_its_hooks_and_its_own_start():
    class Checkpointing(strategies.FedAvg):
        def start(self, grid, initial_arrays, folder, **kwargs):
            self.folder, self.saved = folder, []
            return super().start(grid, initial_arrays, **kwargs)

        def aggregate_train(self, server_round, replies):
            arrays, metrics = super().aggregate_train(server_round, replies)
            self.saved.append(arrays["w"].numpy())
            return arrays, MetricRecord({**metrics, "saved": len(self.saved)})

    replies = {each.node: each for each in [Sent(2, {"w": b"junk"}), *crowd(MODEL)]}
    grid = ScriptedGrid(replies, lambda message: replies[message.metadata.dst_node_id])
    inner = Checkpointing()
    strategy = Robust(inner)
    result = strategy.start(grid, record(MODEL), "here", num_rounds=2)

    np.testing.assert_array_equal(arrays_of(result.arrays)["w"], inner.saved[-1])
    assert result.train_metrics_clientapp[2]["saved"] == 2 and inner.folder == "here"
    assert result.evaluate_metrics_clientapp[2] == {"loss": 0.5, "fedrobust/robust/loss": 0.5}
    assert list(strategy.reports[2].rejected) == [2] and "aggregate_train" not in vars(inner)


def test_a_users_legacy_subclass_keeps_its_hooks():
    class Counting(legacy_strategies.FedAvg):
        def aggregate_fit(self, server_round, results, failures):
            parameters, metrics = super().aggregate_fit(server_round, results, failures)
            return parameters, {**metrics, "examples": results[0][1].num_examples}

    replies = crowd(MODEL)
    replies[0].metrics["num-examples"] = 10**9
    assert LEGACY.train(legacy.Robust(Counting()), replies, MODEL)[1]["examples"] == 80


@pytest.mark.parametrize("kind", ["train", "evaluate"])
def test_a_subclass_reads_the_config_record_of_most_replies_and_never_an_outliers(kind):
    read = []

    class Reading(strategies.FedAvg):
        def _check_and_log_replies(self, replies, *args, **kwargs):
            read.extend(dict(reply.content["about"]) for reply in replies)
            return super()._check_and_log_replies(replies, *args, **kwargs)

    strategy = Robust(Reading())
    sent = [Sent(2, {**MODEL, "w": MODEL["w"] + 9}), *crowd(MODEL)]
    for phase in dict.fromkeys(["train", kind]):
        replies = MESSAGES.replies(sent, phase)
        for index, reply in enumerate(replies):
            reply.content["about"] = ConfigRecord({"tags": ["a"], "timing": bytes([index])})
        replies[0].content["about"].update({"tags": ["forged"], "extra": 1})
        getattr(strategy, f"aggregate_{phase}")(1, replies)
    assert read[-1].keys() == {"tags", "timing"}
    assert read[-1]["tags"] == ["a"] and read[-1]["timing"] != bytes([0])


def test_a_legacy_subclass_reads_text_metrics_and_a_trusted_clients_proxy():
    class Reading(legacy_strategies.FedAvg):
        def aggregate_fit(self, server_round, results, failures):
            ((proxy, result),) = results
            return result.parameters, {"cid": proxy.cid, "site": result.metrics["site"]}

    replies = [Sent(2, {**MODEL, "w": MODEL["w"] + 9}), *crowd(MODEL)]
    for reply in replies:
        reply.metrics["site"] = f"site {reply.node}"
    _, metrics = LEGACY.train(legacy.Robust(Reading()), replies, MODEL)
    assert metrics["site"] == f"site {metrics['cid']}" != "site 2"


def test_setting_an_attribute_sets_the_strategys(api):
    strategy = api.ours.Robust(api.strategy("FedAdam", FLOATS))
    strategy.eta, strategy.folder, strategy.excluded = 0.0, "here", [5]
    np.testing.assert_array_equal(run(api, strategy, FLOATS, shrink)[-1]["w"], FLOATS["w"])
    assert strategy.strategy.folder == "here" and "excluded" not in vars(strategy.strategy)
    del strategy.folder
    assert not hasattr(strategy.strategy, "folder")


class Delegating(strategies.Strategy):
    """Passes each hook on to a strategy that it holds."""

    def __init__(self, inner):
        self.inner = inner

    def configure_train(self, *args):
        return self.inner.configure_train(*args)

    def aggregate_train(self, *args):
        return self.inner.aggregate_train(*args)

    def configure_evaluate(self, *args):
        return self.inner.configure_evaluate(*args)

    def aggregate_evaluate(self, *args):
        return self.inner.aggregate_evaluate(*args)

    def summary(self):
        self.inner.summary()


def test_an_optimiser_that_the_strategy_holds_is_guarded_too():
    start = {"w": MODEL["w"], "running_var": np.ones(8, np.float32)}
    strategy = Robust(Delegating(strategies.FedAdam(min_available_nodes=8)), excluded=[2])
    model = MESSAGES.run(strategy, start, range(2, 10), halving, rounds=3)
    np.testing.assert_allclose(model["running_var"], 1 / 8, atol=0.01)
    assert len(strategy.reports[3].weights) == 7


@pytest.mark.parametrize("held", [True, False])
def test_a_start_that_runs_another_strategy_is_refused(held):
    class Outer(Delegating):
        def start(self, *args):
            return (self.inner if held else strategies.FedAvg()).start(*args)

    asked, outer = [], Outer(strategies.FedAvg())
    with pytest.raises(TypeError, match=r"Outer\.start .* cannot defend .* wrap that one"):
        MESSAGES.run(Robust(outer), MODEL, [2, 3], lambda n, m: asked.append(n) or halving(n, m), 1)
    assert (asked == []) is held and "start" not in vars(outer.inner)


@pytest.mark.parametrize("name", ["FedMedian", "FedTrimmedAvg", "Krum", "Bulyan", "FedXgbBagging"])
def test_a_strategy_that_needs_each_reply_is_refused(api, name):
    class Mine(getattr(api.flower, name)):
        pass

    with pytest.raises(ValueError, match=r"cannot wrap Mine: .*each client's"):
        api.ours.Robust(Mine())


def test_other_things_that_cannot_be_wrapped_say_why():
    private = strategies.DifferentialPrivacyServerSideFixedClipping(strategies.FedAvg(), 1, 1, 5)
    for strategy, error, words in [
        (private, ValueError, "privacy guarantee"),
        (strategies.QFedAvg(0.1), ValueError, "loss it claims"),
        (FedRobust(), ValueError, "already robust"),
        (strategies.FedAdam, TypeError, "instance of a strategy"),
        (legacy_strategies.FedAvg(), TypeError, "fedrobust.legacy.Robust"),
    ]:
        with pytest.raises(error, match=words):
            Robust(strategy)
    with pytest.raises(TypeError, match=r"wrap it with fedrobust\.Robust"):
        legacy.Robust(strategies.FedAvg())
