"""`mode="observe"` ends each round as Flower's own strategy would on the readable replies."""

import pickle

import numpy as np
import pytest

from tests.flower.support import LEGACY, MESSAGES, Sent, small_model

START = {
    "conv.weight": small_model()["w"],
    "bn.weight": np.ones(8, np.float32),
    "bn.bias": np.zeros(8, np.float32),
    "bn.running_mean": np.zeros(8, np.float32),
    "bn.running_var": np.full(8, 0.05, np.float32),
    "bn.num_batches_tracked": np.array(0),
    "mask": np.array([True, False, True]),
}
READABLE = range(2, 9)
STRATEGIES = {
    "FedAvg": {},
    "FedProx": {"proximal_mu": 0.1},
    "FedAvgM": {"server_momentum": 0.9, "server_learning_rate": 0.7},
    "FedAdam": {"tau": 1e-3},
    "FedYogi": {},
    "FedAdagrad": {"tau": 1e-3},
}


def answer(node, model):
    """Unequal sites that load the model as PyTorch does. Node 2 attacks, and node 3 is empty."""
    rng, layers = np.random.default_rng(node), {}
    for key, like in START.items():
        layer = model[key].astype(like.dtype)
        if like.dtype.kind == "f":
            layer = 0.3 * layer + 0.001 * rng.standard_normal(like.shape)
        layers[key] = np.asarray(-40 * layer if node == 2 and like.ndim else layer, like.dtype)
    layers["bn.num_batches_tracked"] += node
    layers["mask"] = rng.random(3) < 0.5
    faults = {20: b"junk", 21: np.full((4, 5), np.nan, np.float32), 22: np.zeros(3, np.float32)}
    layers["conv.weight"] = faults.get(node, layers["conv.weight"])
    return Sent(node, layers, {"num-examples": 0 if node == 3 else node**2 + 1, "loss": 0.5})


def flowers(api, name):
    strategy = api.strategy(name, START, **STRATEGIES[name])
    strategy.inplace = False  # in place, the legacy FedAvg's own mean of integers is zero
    return strategy


def assert_same_run(api, strategy, name, rounds=3):
    model = api.run(strategy, START, [*READABLE, 20, 21, 22], answer, rounds)
    expected = api.run(flowers(api, name), START, READABLE, answer, rounds)
    assert list(model) == list(expected)
    for key, layer in expected.items():
        np.testing.assert_allclose(model[key], layer, rtol=2e-5, atol=2e-6)
        assert (model[key].shape, model[key].dtype) == (layer.shape, layer.dtype)
    assert set(strategy.reports[rounds].rejected) == {20, 21, 22}
    assert 2 in strategy.reports[1].distrusted


def test_all_four_strategies_give_fedavgs_model(api, defend):
    options = {"examples_cap": 1, "vouched": [5], "backdoor_guard": True}
    assert_same_run(api, defend(mode="observe", **options), "FedAvg")


@pytest.mark.parametrize("name", [name for name in STRATEGIES if name != "FedAvg"])
def test_a_wrapped_strategy_steps_as_it_would_alone(api, name):
    strategy = api.ours.Robust(flowers(api, name), mode="observe")
    assert_same_run(api, strategy, name)
    assert pickle.loads(pickle.dumps(strategy)).reports.keys() == {1, 2, 3}


def test_so_does_a_second_base_class(api):
    class Both(api.ours.FedRobust, api.flower.FedAdam):
        pass

    options = {"initial_parameters": api.parameters(START)} if api is LEGACY else {}
    assert_same_run(api, Both(mode="observe", tau=1e-3, **options), "FedAdam")


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
@pytest.mark.parametrize("size", [0.0, 1e-3, 1e4, 1e30])
def test_a_reply_of_any_size_counts_in_full(api, dtype, size):
    start = {"w": np.ones(50, dtype)}
    replies = [Sent(node, {"w": start["w"] * node}) for node in READABLE]
    replies[0].layers["w"] *= min(size, float(np.finfo(dtype).max) / 100)
    model, _ = api.train(api.ours.FedRobust(mode="observe"), replies, start)
    expected = np.mean([each.layers["w"] for each in replies], axis=0, dtype=np.float64)
    np.testing.assert_allclose(model["w"], expected, rtol=4 * np.finfo(dtype).eps)


def test_a_wrapped_strategy_is_told_all_the_examples():
    class Counting(MESSAGES.flower.FedAvg):
        def aggregate_train(self, server_round, replies):
            return None, replies[0].content["metrics"]

    strategy = MESSAGES.ours.Robust(Counting(), mode="observe")
    replies = [answer(node, START) for node in (4, 5, 9)]
    assert MESSAGES.train(strategy, replies, START)[1]["num-examples"] == 17 + 26 + 82


@pytest.mark.parametrize("floats", [{}, {"w": np.ones(12)}], ids=["alone", "beside floats"])
def test_lenient_averages_a_histogram_as_fedavg_does_too(api, defend, logged, floats):
    bins, counts = [150, 51, 40, 60, 45], [4200, 300, 250, 350, 280]
    replies = [
        Sent(node, {k: v + node / 100 for k, v in floats.items()}, {"num-examples": count})
        for node, count in enumerate(counts, start=2)
    ]
    for reply, count in zip(replies, bins, strict=True):
        reply.layers["histogram"] = np.array([count, 7, 2 * count])
    model, _ = api.train(defend(mode="lenient"), replies, floats | {"histogram": np.zeros(3, int)})
    mean = np.average(bins, weights=counts)
    np.testing.assert_allclose(model["histogram"], [mean, 7, 2 * mean])
    assert not any("decode" in line for line in logged)
