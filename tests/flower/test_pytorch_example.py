"""The app in `simulations/pytorch`, with its own run config, in this process."""

import tomllib
from pathlib import Path

import pytest
from flwr.app import Context, RecordDict

from fedrobust.lab.grid import InProcessGrid
from fedrobust.reporting.history import read_history

torch = pytest.importorskip("torch")
pytest.importorskip("flwr_datasets")

from simulations.pytorch.torch_digits import client_app, server_app, task  # noqa: E402

PROJECT = Path(server_app.__file__).parents[1] / "pyproject.toml"
NODES = range(100, 110)


def set_up(changes):
    config = tomllib.loads(PROJECT.read_text())["tool"]["flwr"]["app"]["config"] | changes
    return InProcessGrid(client_app.app, NODES, config), Context(1, 1, {}, RecordDict(), config)


@pytest.mark.parametrize("aggregator", ["sos-a", "sos-b"])
def test_it_learns_under_attack_and_keeps_its_buffers_sound(aggregator):
    grid, context = set_up({"aggregator": aggregator})
    strategy, rounds = server_app.make_strategy(context), context.run_config["rounds"]
    result = server_app.train(grid, strategy, rounds)

    assert result.evaluate_metrics_serverapp[rounds]["accuracy"] > 0.85
    assert set(list(strategy.node_summary())[:2]) == set(NODES[:2])
    state, fresh = result.arrays.to_torch_state_dict(), task.network().state_dict()
    assert [(k, v.dtype, v.shape) for k, v in state.items()] == [
        (k, v.dtype, v.shape) for k, v in fresh.items()
    ]
    assert (state["1.running_var"] > 0).all()
    steps = context.run_config["steps"] if aggregator == "sos-a" else 1
    assert state["1.num_batches_tracked"] == rounds * steps


def test_the_attack_ruins_fedavg():
    grid, context = set_up({"aggregator": "fedavg"})
    result = server_app.train(grid, server_app.make_strategy(context), 5)
    assert result.evaluate_metrics_serverapp[5]["accuracy"] < 0.3


def test_the_server_app_files_its_accuracy(tmp_path):
    server_app.app(*set_up({"rounds": 1, "report-path": str(tmp_path / "run.jsonl")}))
    assert list(read_history(tmp_path / "run.jsonl").server_evaluations) == [0, 1]
