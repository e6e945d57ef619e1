"""`make flower`: a real `flwr run` on Ray."""

import subprocess
import sys

import numpy as np
import pytest

from fedrobust.lab.scenarios.run import run_in_process
from fedrobust.lab.scenarios.scenario import Scenario


@pytest.mark.processes
def test_flwr_run_completes_with_the_model_of_the_same_run_in_process(project, left_running):
    command = [sys.executable, "-m", "simulations.launch.engine", "--clients=15"]
    command += ['--run-config=rounds=6 attack="ipm" poison="label-flip" report="out/ray.html"']
    done = subprocess.run(command, cwd=project, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "ended as finished:completed" in done.stdout
    assert left_running() == []

    expected = run_in_process(Scenario(clients=15, rounds=6, attack="ipm", poison="label-flip"))
    with np.load(project / "out" / "ray.npz") as model:
        assert list(model) == list(expected.model)
        for key, layer in expected.model.items():
            np.testing.assert_allclose(model[key], layer.numpy(), atol=1e-3)
    assert expected.outcome > 0.4
    assert (project / "out" / "ray.html").read_text(encoding="utf-8").count(">byzantine<") == 3
