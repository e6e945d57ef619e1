"""Run what `docs/monitoring.md` shows, and read the result with TensorBoard itself."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from fedrobust import FedRobust
from fedrobust.cli import main
from tests.flower.support import ScriptedGrid, arrays_of, halving, record

PAGE = (Path(__file__).parents[2] / "docs" / "monitoring.md").read_text(encoding="utf-8")
HUNGARY, START = 3, {"w": np.ones(20)}


def block(language):
    return re.search(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)[1]


def grid(factor):
    """Five sites, of which Hungary multiplies its model by `factor`."""

    def answer(message):
        node, number = message.metadata.dst_node_id, message.content["config"]["server-round"]
        sent = halving(node, arrays_of(message.content["arrays"]))
        sent.layers["w"] *= factor if node == HUNGARY else 1
        shift = 0.25 * (message.metadata.message_type == "evaluate")
        sent.metrics |= {"loss": node / 16 + 1 / number + shift, "odd/../key": 1.0}
        return sent

    return ScriptedGrid(range(2, 7), answer)


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_log_is_as_shown(logged):
    FedRobust(names={HUNGARY: "Hungary"}).start(grid(np.nan), record(START), 2)
    for line, shown in zip(logged, block("text").splitlines(), strict=True):
        assert line.startswith(shown[:-1]) if shown.endswith("…") else line == shown


@pytest.mark.parametrize(("factor", "status"), [(1, 0), (1000, 1)])
def test_the_check_fails_for_a_broken_site_alone(factor, status):
    FedRobust(report_path="run.jsonl").start(grid(factor), record(START), 6)
    assert CliRunner().invoke(main, shlex.split(block("sh"))[1:]).exit_code == status


def test_tensorboard_reads_each_sites_weight_verdict_and_metrics():
    pytest.importorskip("torch")
    reading = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    exec(block("python"), names := {"grid": grid(1000), "arrays": record(START)})
    events = reading.EventAccumulator("tensorboard").Reload()
    curves = {
        tag: {event.step: event.value for event in events.Scalars(tag)}
        for tag in events.Tags()["scalars"]
    }
    groups, sites = ("weight", "verdict", "train-loss", "evaluate-loss"), ("Cleveland", "Hungary")
    assert set(curves) == {f"{group}/{site}" for group in groups for site in (*sites, 4, 5, 6)}
    reports = names["strategy"].reports
    assert curves["weight/4"] == pytest.approx({n: reports[n].weights[4] for n in range(1, 11)})
    assert curves["weight/Hungary"][10] == 0
    assert (curves["verdict/Hungary"][10], curves["verdict/Cleveland"][10]) == (2, 0)
    losses = {number: 2 / 16 + 1 / number for number in range(1, 11)}
    assert curves["train-loss/Cleveland"] == pytest.approx(losses)
    assert curves["evaluate-loss/Cleveland"] == pytest.approx({n: losses[n] + 0.25 for n in losses})
