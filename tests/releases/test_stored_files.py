"""The history files and checkpoints that a release wrote open whole, and the runs go on."""

import json
import shutil

import pytest
from flwr.serverapp.strategy import FedAdam
from typer.testing import CliRunner

from fedrobust import FedRobust, Robust, read_history
from fedrobust.cli import main
from tests.flower.support import (
    MESSAGES,
    ScriptedGrid,
    arrays_of,
    crowd,
    halving,
    record,
    small_model,
)
from tests.releases.stored import HERE, SCENES, assert_same, assert_whole, written

LINES = (HERE / "da29374" / "history.jsonl").read_text(encoding="utf-8").splitlines(keepends=True)
SECOND_RUN = [index for index, line in enumerate(LINES) if '"kind": "run"' in line][1]
each_history = pytest.mark.parametrize("release", ["da29374", *SCENES])


@pytest.mark.parametrize("run", [slice(SECOND_RUN), slice(None)], ids=["simulated", "scripted"])
def test_every_value_of_the_first_releases_history_is_read(tmp_path, run):
    path = tmp_path / "run.jsonl"
    path.write_text("".join(LINES[run]), encoding="utf-8")
    history = read_history(path)
    header, *lines = map(json.loads, LINES[run] if run.stop else LINES[SECOND_RUN:])
    assert (history.strategy, history.aggregator) == (header["strategy"], header["aggregator"])
    by_kind = {kind: {} for kind in ("train", "evaluate", "server-evaluate", "simulation")}
    for line in lines:
        by_kind[line.pop("kind")][str(line.get("server_round"))] = line
    assert len(by_kind["train"]) >= 2
    assert_same(history.reports, by_kind["train"])
    for read, kind in [
        (history.client_evaluations, "evaluate"),
        (history.server_evaluations, "server-evaluate"),
    ]:
        assert_same(read, {key: line["metrics"] for key, line in by_kind[kind].items()})


@pytest.mark.parametrize("release", SCENES)
def test_a_history_gives_the_reports_of_its_run(release):
    stored = written(release, "pickled.json")["fedrobust"]
    assert_same(read_history(HERE / release / "history.jsonl").reports, stored["reports"])


@each_history
def test_the_commands_show_every_node(tmp_path, release):
    path, page = HERE / release / "history.jsonl", tmp_path / "run.html"
    assert CliRunner().invoke(main, ["report", str(path), "--output", str(page)]).exit_code == 0
    table = CliRunner().invoke(main, ["nodes", str(path), "--csv"]).stdout
    reports = read_history(path).reports.values()
    heard = {str(node) for each in reports for node in (*each.weights, *each.rejected)}
    assert heard and heard <= {row.split(",")[0] for row in table.splitlines()}


def test_the_first_releases_page_is_drawn_with_the_true_roles(tmp_path):
    (tmp_path / "run.jsonl").write_text("".join(LINES[:SECOND_RUN]), encoding="utf-8")
    assert CliRunner().invoke(main, ["report", str(tmp_path / "run.jsonl")]).exit_code == 0
    assert "byzantine" in (tmp_path / "run.html").read_text(encoding="utf-8")


@each_history
def test_a_new_run_is_appended_and_changes_no_old_line(tmp_path, release):
    stored = (HERE / release / "history.jsonl").read_text(encoding="utf-8")
    path, model = tmp_path / "run.jsonl", small_model()
    path.write_text(stored, encoding="utf-8")
    MESSAGES.train(FedRobust(report_path=path), crowd(model), model)
    assert path.read_text(encoding="utf-8").startswith(stored)
    assert list(read_history(path).reports) == [1]


def test_a_run_goes_on_from_the_checkpoint_of_23b6546(tmp_path):
    scenes, stored = SCENES["23b6546"], written("23b6546", "checkpointed.json")
    folder = shutil.copytree(HERE / "23b6546" / "checkpoints", tmp_path / "saved")
    strategy, result, rates = scenes.checkpointed(folder, 12, resume=True)
    assert_whole(strategy, stored)
    assert {key: each.numpy().tolist() for key, each in result.arrays.items()} == stored["model"]
    assert (strategy.m_t["w"].tolist(), rates) == (stored["moment"], [])

    strategy, result, rates = scenes.checkpointed(folder, 14, resume=True)
    for name in ("train_metrics_clientapp", "evaluate_metrics_clientapp"):
        metrics = getattr(result, name)
        assert_same({number: metrics[number] for number in range(1, 13)}, stored[name])
    assert list(result.evaluate_metrics_serverapp) == list(range(15))
    assert set(rates) == {2**-12, 2**-13} and strategy.excluded == {scenes.EXCLUDED}
    history = read_history(folder / "history.jsonl")
    assert (history.runs, list(history.reports)) == (1, list(range(1, 15)))
    assert result.arrays["steps"].numpy() == 14


def test_a_run_goes_back_to_an_earlier_checkpoint_of_23b6546(tmp_path):
    folder = shutil.copytree(HERE / "23b6546" / "checkpoints", tmp_path / "saved")
    strategy, result, rates = SCENES["23b6546"].checkpointed(folder, 12, resume=11)
    assert set(rates) == {2**-11} and result.arrays["steps"].numpy() == 12
    assert list(strategy.reports) == list(range(1, 13))


def test_a_run_goes_on_from_the_first_checkpoint_of_version_1(tmp_path):
    folder = shutil.copytree(HERE / "checkpoint-1", tmp_path / "saved")
    stored = written("checkpoint-1", "expected.json")

    def resumed(rounds):
        def answer(message):
            return halving(message.metadata.dst_node_id, arrays_of(message.content["arrays"]))

        strategy = Robust(FedAdam(), checkpoint_dir=folder)
        grid = ScriptedGrid(range(2, 12), answer)
        return strategy, strategy.start(grid, record(small_model()), rounds, resume=True)

    strategy, result = resumed(8)
    assert result.arrays["b"].numpy().tolist() == stored["model"]
    assert strategy.m_t["b"].tolist() == stored["moment"]
    assert set(map(str, strategy.node_summary())) == set(stored["verdicts"])

    resumed(10)
    history = read_history(folder / "history.jsonl")
    assert (history.runs, list(history.reports)) == (1, list(range(1, 11)))
    assert not history.reports[10].skipped
