"""A strategy over whole runs: copies, second runs, and Flower's wrappers around it."""

import copy
import json
import pickle

import numpy as np
import pytest
from flwr.serverapp.strategy import FedAdam

from fedrobust import Robust, read_history
from tests.flower.support import (
    MESSAGES,
    ScriptedGrid,
    Sent,
    arrays_of,
    halving,
    record,
    small_model,
)

MODEL = small_model()
FLOATS = {key: MODEL[key] for key in ("w", "b")}
NODES = range(2, 10)
copiers = pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda each: pickle.loads(pickle.dumps(each))], ids=["copy", "pickle"]
)


def next_round(api, strategy, model, number):
    return api.train(strategy, [halving(node, model) for node in NODES], model, number)[0]


@copiers
def test_a_copy_goes_on_as_the_original_does(api, defend, clone, tmp_path):
    strategy = clone(defend(excluded=[2], vouched=[3], report_path=tmp_path / "run.jsonl"))
    model = api.run(strategy, MODEL, NODES, halving, rounds=2)
    twin = clone(strategy)
    assert (twin.excluded, twin.vouched) == ({2}, {3})
    expected = next_round(api, strategy, model, 3)
    assert list(twin.reports) == [1, 2]
    np.testing.assert_equal(next_round(api, twin, model, 3), expected)
    assert twin.node_summary() == strategy.node_summary()


@copiers
@pytest.mark.parametrize("momentum", [0, 0.5])
def test_a_wrapped_fedavgm_can_be_copied_after_its_model_was_sent(api, clone, momentum):
    strategy = api.ours.Robust(api.strategy("FedAvgM", FLOATS, server_momentum=momentum))
    model = api.run(strategy, FLOATS, NODES, halving, rounds=2)
    twin = clone(strategy)
    np.testing.assert_equal(next_round(api, twin, model, 3), next_round(api, strategy, model, 3))


@copiers
def test_a_wrapper_saved_in_the_middle_of_its_run_resumes_and_can_be_unwrapped(clone):
    strategy, saved = Robust(FedAdam()), {}
    start = {"w": MODEL["w"], "running_var": np.ones(8, np.float32)}

    def checkpoint(server_round, arrays):
        saved[server_round] = clone(strategy), clone(strategy.strategy), arrays_of(arrays)

    grid = ScriptedGrid(
        NODES, lambda m: halving(m.metadata.dst_node_id, arrays_of(m.content["arrays"]))
    )
    strategy.start(grid, record(start), num_rounds=3, evaluate_fn=checkpoint)
    (twin, bare, model), expected = saved[2], saved[3][2]
    for key, layer in next_round(MESSAGES, twin, model, 3).items():
        np.testing.assert_allclose(layer, expected[key], atol=1e-4)
    _, metrics = MESSAGES.train(bare, [halving(node, model) for node in NODES], model, 3)
    assert metrics == {"loss": 0.5}


def test_a_second_run_starts_afresh_but_keeps_what_the_user_set(api, defend, tmp_path):
    path = tmp_path / "runs.jsonl"
    strategy = defend(report_path=path)
    api.run(strategy, MODEL, NODES, halving, rounds=4)
    first = strategy.reports
    strategy.excluded.add(20)
    large = {**MODEL, "w": 100 * MODEL["w"]}
    model = api.run(strategy, large, range(20, 28), halving, rounds=2)

    np.testing.assert_allclose(model["w"], large["w"] / 4, atol=0.01)
    assert list(first) == [1, 2, 3, 4] and list(strategy.reports) == [1, 2]
    assert set(strategy.node_summary()) - {20} == set(range(21, 28))
    assert [json.loads(line)["kind"] for line in path.read_text().splitlines()].count("run") == 2
    assert list(read_history(path).reports) == [1, 2]


def test_a_second_run_of_an_optimiser_steps_from_its_own_first_model(api):
    strategy = api.ours.Robust(api.strategy("FedAvgM", FLOATS, server_learning_rate=0.5))
    first = api.run(strategy, FLOATS, NODES, halving, rounds=2)
    second = api.run(strategy, FLOATS, NODES, halving, rounds=2)
    np.testing.assert_allclose(first["w"], 0.75**2 * FLOATS["w"], atol=0.01)
    np.testing.assert_allclose(second["w"], first["w"], atol=1e-3)


def private(api, inner, side="ServerSideFixed"):
    """Flower's wrapper for ten nodes, without its noise. It clips each update to 0.5."""
    if api is not MESSAGES:
        inner.initial_parameters = api.parameters({"w": np.zeros(4)})
    wrapper = getattr(api.flower, f"DifferentialPrivacy{side}Clipping")
    return wrapper(inner, 0.0, 10) if "Adaptive" in side else wrapper(inner, 0.0, 0.5, 10)


@pytest.mark.parametrize(
    ("mode", "side"),
    [("vote", "ServerSideFixed"), ("strict", "ClientSideFixed"), ("lenient", "ServerSideAdaptive")],
)
def test_inside_a_privacy_wrapper_a_defence_is_refused_before_anything_is_sent(
    api, defend, mode, side
):
    asked, strategy = [], private(api, defend(mode=mode), side)
    with pytest.raises(ValueError, match=f"'{mode}' cannot run inside Flower's differential-priv"):
        api.run(strategy, {"w": np.zeros(4)}, range(2, 12), lambda *args: asked.append(args), 1)
    assert not asked


@pytest.mark.parametrize("others", [50, 0], ids=["small sites", "empty sites"])
def test_inside_a_privacy_wrapper_no_site_moves_the_model_more_than_the_noise_allows(
    api, defend, others
):
    def answer(node, model):
        step, count = (1, 1500) if node == 2 else (1e-12, others if node > 5 else 50)
        return Sent(node, {"w": model["w"] + step}, {"num-examples": count, "loss": 0.5})

    def moved(inner):
        model = api.run(private(api, inner), {"w": np.zeros(4)}, range(2, 12), answer, 1)
        return np.linalg.norm(model["w"])

    assert moved(api.flower.FedAvg()) == pytest.approx(0.5 * 1500 / (1650 + 6 * others))
    assert moved(defend(mode="observe")) == pytest.approx(0.5 / 10)
