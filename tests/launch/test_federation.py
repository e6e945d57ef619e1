"""`make federation`: the services of docker-compose.yml as real processes."""

import signal
import subprocess
import sys

import pytest

from fedrobust.reporting.history import read_history
from fedrobust.reporting.truth import read_truth

pytestmark = pytest.mark.processes

COMMAND = [sys.executable, "-m", "simulations.launch.federation", "docker-compose.yml"]


def test_the_model_learns_and_the_byzantine_node_gets_no_weight(project, left_running):
    done = subprocess.run(COMMAND, cwd=project, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "ended as finished:completed" in done.stdout
    assert "Round 1: accuracy" in done.stdout and "| byzantine 0.00" in done.stdout
    assert "Audit of 5 sites and 196 columns" in done.stdout
    assert left_running() == []

    path = project / "reports" / "federation.jsonl"
    history, roles = read_history(path), read_truth(path).roles
    assert list(roles.values()) == ["honest", "honest", "shifted", "poisoned", "byzantine"]
    names = [history.reports[1].names[node] for node in roles]
    assert names == ["honest-1", "honest-2", "shifted", "poisoned", "byzantine"]
    assert history.reports[1].weights[list(roles)[-1]] < 0.01
    before, after = (each["accuracy"] for each in history.server_evaluations.values())
    assert after > before + 0.05
    assert ">byzantine<" in path.with_suffix(".html").read_text(encoding="utf-8")


def test_ctrl_c_ends_everything(project, left_running):
    with subprocess.Popen(COMMAND, cwd=project, stdout=subprocess.PIPE, text=True) as launcher:
        started = [launcher.stdout.readline() for _ in range(4)]
        running = left_running()
        launcher.send_signal(signal.SIGINT)
    assert started[0] == "Starting superlink\n" and len(running) >= 4
    assert launcher.returncode != 0
    assert left_running() == []
