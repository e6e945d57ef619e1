"""`make flower`: a real `flwr run` on Ray."""

import subprocess
import sys
import tomllib
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from flwr.app import Context, RecordDict

from fedrobust import read_history
from fedrobust.lab.grid import InProcessGrid
from fedrobust.lab.scenarios.run import run_in_process
from fedrobust.lab.scenarios.scenario import Scenario
from simulations.launch.engine import run_on_ray
from tests.launch.scaffold import scaffold


@pytest.mark.processes
def test_flwr_run_completes_with_the_model_of_the_same_run_in_process(project, left_running):
    command = [sys.executable, "-m", "simulations.launch.engine", "--clients=15"]
    command += ['--run-config=rounds=3 attack="ipm" poison="label-flip" report="out/ray.html"']
    done = subprocess.run(command, cwd=project, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "ended as finished:completed" in done.stdout
    assert left_running() == []

    expected = run_in_process(Scenario(clients=15, rounds=3, attack="ipm", poison="label-flip"))
    with np.load(project / "out" / "ray.npz") as model:
        assert list(model) == list(expected.model)
        for key, layer in expected.model.items():
            np.testing.assert_allclose(model[key], layer.numpy(), atol=1e-3)
    assert expected.outcome > 0.25
    assert (project / "out" / "ray.html").read_text(encoding="utf-8").count(">byzantine<") == 3


@pytest.mark.processes
@pytest.mark.skipif(not all(map(find_spec, ["torch", "flwr_datasets"])), reason="needs PyTorch")
def test_batchnorm_learns_although_attackers_hide_behind_honest_statistics(project, tmp_path):
    """In raw units the variances drown out the reversed weights, and the model stays at 10%."""
    attack = "clients=15 attackers=3 attack-strength=6 honest-statistics=true"
    path = tmp_path / "run.jsonl"
    run_on_ray(project / "simulations" / "pytorch", 15, [attack, f'rounds=4 report-path="{path}"'])

    history = read_history(path)
    assert history.server_evaluations[4]["accuracy"] > 0.75
    for report in history.reports.values():
        assert len(report.weights) == 15 and sum(sorted(report.weights.values())[:3]) < 0.01
        assert report.scales["0.weight"] > 100 * report.scales["1.running_var"]


def test_scaffold_reaches_the_honest_optimum_despite_a_false_control_variate(tmp_path):
    """In this process, since the two runs above have tried Ray."""
    path = tmp_path / "scaffold.npz"
    project = tomllib.loads(Path(scaffold.__file__).with_name("pyproject.toml").read_text())
    config = project["tool"]["flwr"]["app"]["config"] | {"output": str(path)}
    grid = InProcessGrid(scaffold.client, range(2, 7), config)
    scaffold.server(grid, Context(1, 1, {}, RecordDict(), config))

    curvatures, minima = np.stack([scaffold.problem(site) for site in range(1, 5)], axis=1)
    optimum = np.average(minima, axis=0, weights=curvatures)
    pulls = 1 - (1 - scaffold.RATE * curvatures) ** scaffold.STEPS
    drifted = np.average(minima, axis=0, weights=pulls)  # where FedAvg ends, with no attacker
    with np.load(path) as found:
        assert np.linalg.norm(found["model"] - optimum) < np.linalg.norm(drifted - optimum) / 2
        assert 0 < abs(found["change"]).max() < 0.2
        assert found["weights"].shape == (5, 5) and found["weights"][:, 0].max() < 1e-3
