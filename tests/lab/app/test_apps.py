"""The ServerApp and the ClientApp, on a grid in this process."""

from dataclasses import replace

import numpy as np
import pytest
from flwr.app import Context, RecordDict

from fedrobust.lab.app import client, server
from fedrobust.lab.app.remote import RemoteFederation
from fedrobust.lab.grid import InProcessGrid
from fedrobust.lab.scenarios.run import run_in_process, run_on
from fedrobust.lab.scenarios.scenario import Scenario, ScenarioError

SMALL = Scenario(clients=10, rounds=3, aggregator="fedtrimmedavg")


@pytest.mark.parametrize(
    "options",
    [
        {"attack": "noise", "poison": "label-flip", "local_steps": 2},
        {"attack": "label-flip", "attack_from": 2, "dropout": 0.3},
        {"attack": "scaling", "strength": -3, "fraction": 0.5},
        {"attack": "alie", "poison": "shift", "poisoned": 0.5, "fraction": 0.7, "dropout": 0.2},
        {"attack": "poisonedfl", "fraction": 0.8},
        {"attack": "backdoor", "strength": 3},
        {"attack": "transposed", "claim": 5000, "aggregator": "sos-a"},
        {"attack": "frame", "claim": 5000, "vote": "for", "aggregator": "sos-a", "dropout": 0.2},
        {"attack": "garbage", "task": "mean", "aggregator": "sos-b", "poison": "erase"},
    ],
    ids=lambda options: options["attack"],
)
def test_nodes_with_any_ids_end_at_the_model_of_the_run_in_process(options):
    scenario = replace(SMALL, **options)
    nodes = np.random.default_rng(0).permutation(np.arange(2, 12)).tolist()
    grid = InProcessGrid(client.app, nodes, scenario.to_config())
    grid.get_node_ids = lambda: sorted(nodes)  # Flower lists them in no useful order
    remote = run_on(RemoteFederation(grid, scenario), scenario)
    local = run_in_process(scenario)
    np.testing.assert_allclose(remote.flat_model, local.flat_model, atol=1e-4)
    assert remote.evaluations == local.evaluations >= 30 * bool(scenario.claim)
    assert np.abs(remote.flat_model - remote.task.initial).max() > 0.01


def start(nodes, config):
    grid = InProcessGrid(client.app, range(nodes), config)
    server.app(grid, Context(1, 1, {}, RecordDict(), config))


@pytest.mark.parametrize("options", [{"attack": "hide-top"}, {"poison": "shift"}, {"vote": "for"}])
def test_a_deployment_refuses_what_it_could_not_really_suffer(options):
    with pytest.raises(ScenarioError, match="cannot run in a deployment"):
        start(10, replace(SMALL, **{"attack": "scaling", **options}).to_config())


def test_the_server_app_names_a_wrong_number_of_nodes(tmp_path):
    config = replace(SMALL, attack="noise").to_config() | {"report": str(tmp_path / "r.html")}
    with pytest.raises(ScenarioError, match="clients=10, but 11 nodes"):
        start(11, config)
