"""What becomes of each kind of layer in a wrapped strategy's step."""

import numpy as np
import pytest
from flwr.common import parameters_to_ndarrays

from fedrobust import SoSA
from tests.flower.support import MESSAGES, Sent, arrays_of, crowd, halving, record, small_model

WEIGHTS = {"w": small_model()["w"]}
NODES = range(2, 10)
OPTIMISERS = {
    "FedAdam": {"tau": 1e-3},
    "FedYogi": {},
    "FedAdagrad": {"tau": 1e-3},
    "FedAvgM": {"server_momentum": 0.9},
}


def subclass(api, name, model, *, before=None, after=None, **options):
    """A strategy that maps each reply's layers by `before`, and super()'s result by `after`."""

    def named(parameters):
        return dict(zip(model, parameters_to_ndarrays(parameters), strict=True))

    class Mine(getattr(api.flower, name)):
        def aggregate_train(self, server_round, replies):
            for each in replies if before else []:
                each.content["arrays"] = record(before(arrays_of(each.content["arrays"])))
            arrays, metrics = super().aggregate_train(server_round, replies)
            return record(after(arrays_of(arrays))) if after else arrays, metrics

        def aggregate_fit(self, server_round, results, failures):
            for _, each in results if before else []:
                each.parameters = api.parameters(before(named(each.parameters)))
            parameters, metrics = super().aggregate_fit(server_round, results, failures)
            return api.parameters(after(named(parameters))) if after else parameters, metrics

    return Mine(
        **options, **({} if api is MESSAGES else {"initial_parameters": api.parameters(model)})
    )


def test_float16_uploads_leave_a_float32_model_moving(api):
    def nudge(node, model):
        return Sent(node, {"w": (model["w"] + 0.01).astype(np.float16)})

    start = {"w": np.full((4, 5), -2, np.float32) - 0.1}  # where float16's steps are 0.002 apart
    strategy = api.ours.Robust(api.strategy("FedAvgM", start, server_learning_rate=0.03))
    model = api.run(strategy, start, NODES, nudge, rounds=8)
    assert model["w"].dtype == np.float32
    np.testing.assert_allclose(model["w"] - start["w"], 8 * 0.03 * 0.01, rtol=0.1)


@pytest.mark.parametrize("name", OPTIMISERS)
def test_running_statistics_bypass_the_optimiser_also_in_a_checkpoint(api, name):
    measured = {
        "bn.running_mean": np.linspace(-0.01, 0.01, 8, dtype=np.float32),
        "bn.running_var": np.full(8, 0.004, np.float32),
    }
    start = WEIGHTS | {key: np.ones(8, np.float32) for key in measured} | {"bn.n": np.array(0)}

    def train(node, model):
        return Sent(
            node, halving(node, model).layers | measured | {"bn.n": np.array(model["bn.n"] + 5)}
        )

    saved, options = [], OPTIMISERS[name]
    inner = subclass(api, name, start, after=lambda model: saved.append(model) or model, **options)
    model = api.run(api.ours.Robust(inner, SoSA(epsilon=0)), start, NODES, train, rounds=3)
    for number, checkpoint in enumerate(saved, start=1):
        np.testing.assert_array_equal(checkpoint["bn.n"], np.array(5 * number), strict=True)
        for key, layer in measured.items():
            np.testing.assert_allclose(checkpoint[key], layer, rtol=1e-5)
    np.testing.assert_equal(model, saved[2])
    bare = api.run(api.strategy(name, WEIGHTS, **options), WEIGHTS, NODES, halving, rounds=3)
    np.testing.assert_allclose(model["w"], bare["w"], atol=1e-4)


@pytest.mark.parametrize("name", OPTIMISERS)
@pytest.mark.parametrize("keys", [["gamma"], ["3"], ["1", "2"], ["norm/bias", "norm/scale"]])
def test_a_trained_scale_gets_the_optimisers_step(api, name, keys):
    start = WEIGHTS | {key: np.zeros(16, np.float32) for key in keys}
    start[keys[-1]] += 1
    replies = crowd(start | {keys[-1]: 2 * start[keys[-1]]})
    options = OPTIMISERS[name] | ({"server_learning_rate": 0.1} if name == "FedAvgM" else {})
    inner, bare = (api.strategy(name, start, **options) for _ in range(2))
    model, _ = api.train(api.ours.Robust(inner, SoSA(epsilon=0)), replies, start)
    expected = api.train(bare, replies, start)[0][keys[-1]]
    np.testing.assert_allclose(model[keys[-1]], expected, rtol=1e-5)
    assert expected.max() < 1.2


@pytest.mark.parametrize(
    ("name", "when"), [("FedAvg", "before"), ("FedAvg", "after"), ("FedAdam", "before")]
)
@pytest.mark.parametrize("coding", ["deltas", "float16 deltas", "int8"])
def test_a_subclass_that_decodes_replies_gets_what_it_would_unwrapped(api, name, when, coding):
    sent_out = {}

    def train(node, model):
        sent_out.update(model)
        if coding == "int8":
            return Sent(node, {"w": np.round(20 * model["w"]).astype(np.int8)})
        delta = halving(node, model).layers["w"] - model["w"]
        return Sent(node, {"w": delta.astype(np.float32 if coding == "deltas" else np.float16)})

    def decode(layers):
        layer = layers["w"].astype(np.float32)
        return {"w": layer / 37 if coding == "int8" else sent_out["w"] + layer}

    options = OPTIMISERS.get(name, {}) | {when: decode}
    if api is not MESSAGES and name == "FedAvg":
        options["inplace"] = False  # in place, Flower's own mean of integers is zero
    inner, bare = (subclass(api, name, WEIGHTS, **options) for _ in range(2))
    expected = api.run(bare, WEIGHTS, NODES, train, rounds=3)
    model = api.run(api.ours.Robust(inner, SoSA(epsilon=0)), WEIGHTS, NODES, train, rounds=3)
    np.testing.assert_allclose(model["w"], expected["w"], atol=2e-3)
    assert model["w"].dtype == np.float32 and abs(model["w"] - WEIGHTS["w"]).max() > 0.1


def test_a_subclass_may_dequantise_a_model_that_went_out_as_int8_too(api):
    start = {"w": np.arange(-6, 6, dtype=np.int8)}
    inner = subclass(api, "FedAvg", start, after=lambda model: {"w": model["w"] / 8})
    model, _ = api.train(api.ours.Robust(inner), crowd(start), start)
    np.testing.assert_array_equal(model["w"], np.arange(-6, 6) / 8)


def test_a_subclass_may_add_deltas_to_counters(api):
    start = WEIGHTS | {"steps": np.array(7)}
    inner = subclass(api, "FedAvg", start, after=lambda m: {k: start[k] + 1.0 * m[k] for k in m})
    deltas = crowd({"w": np.zeros((4, 5), np.float32), "steps": np.array(3)})
    model, _ = api.train(api.ours.Robust(inner), deltas, start)
    np.testing.assert_array_equal(model["steps"], np.array(10), strict=True)


def test_a_subclasss_own_step_cannot_leave_an_unusable_model(api, logged):
    start = WEIGHTS | {"running_var": np.ones(8, np.float32), "steps": np.array(7)}

    def overshoot(model):
        return {"w": model["w"] * np.nan, "running_var": -model["running_var"], "steps": 7.1}

    strategy = api.ours.Robust(subclass(api, "FedAvg", start, after=overshoot))
    model, _ = api.train(strategy, crowd(start | {"steps": np.array(8)}), start)
    np.testing.assert_array_equal(model["w"], start["w"])
    assert model["running_var"].min() > 0.2 and model["steps"] == 8
    assert any("non-finite; kept the old one" in line for line in logged)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("name", ["FedAvg", "FedAvgM", "FedAdam"])
def test_an_infinite_mask_and_a_complex_layer_pass_through(api, name):
    mask = np.triu(np.full((3, 3), -np.inf, np.float32), 1)
    start = WEIGHTS | {"z": np.full(4, 1 + 1j, np.complex64), "mask": mask}

    def train(node, model):
        return Sent(node, halving(node, model).layers | {"z": model["z"] / 2, "mask": mask})

    strategy = api.ours.Robust(api.strategy(name, start, **OPTIMISERS.get(name, {})))
    model = api.run(strategy, start, NODES, train, rounds=2)
    np.testing.assert_array_equal(model["mask"], mask, strict=True)
    assert model["z"].dtype == np.complex64 and (model["z"] != start["z"]).all()
    assert np.linalg.norm(model["w"]) < np.linalg.norm(start["w"])


def test_flowers_classes_and_their_other_instances_are_left_as_they_were(api):
    hook = vars(api.flower.FedAvg)[api.aggregate_hook]
    counted, others = {"steps": np.array([7, 8])}, []

    def use_another(model):
        others.append(api.train(api.flower.FedAvg(), crowd(counted), counted)[0])
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        strategy = api.ours.Robust(subclass(api, "FedAvg", WEIGHTS, after=use_another))
        api.train(strategy, crowd(WEIGHTS), WEIGHTS)
    assert vars(api.flower.FedAvg)[api.aggregate_hook] is hook
    expected = api.train(api.flower.FedAvg(), crowd(counted), counted)[0]
    np.testing.assert_array_equal(others[0]["steps"], expected["steps"], strict=True)
