"""What users stored with a release opens whole. Each folder here is frozen at its release."""

import json
import math
from pathlib import Path

import pytest
from typer.testing import CliRunner

from fedrobust import FedRobust, read_history
from fedrobust.cli import main
from fedrobust.lab.grid import allow_messages_outside_a_run
from fedrobust.reporting.conduct import summarize_nodes
from tests.flower.support import MESSAGES, crowd, small_model

STORED = (Path(__file__).parent / "da29374" / "history.jsonl").read_text(encoding="utf-8")
SECOND_RELEASE = Path(__file__).parent / "5157d37"
LINES = STORED.splitlines(keepends=True)
SECOND_RUN = [index for index, line in enumerate(LINES) if '"kind": "run"' in line][1]


def assert_same(read, written):
    """`written` is plain JSON, in which ids are strings and null is also NaN."""
    if isinstance(written, dict):
        is_mapping = hasattr(read, "items")
        assert not is_mapping or len(read) == len(written)
        by_name = {str(key): value for key, value in read.items()} if is_mapping else None
        for name, value in written.items():
            assert_same(by_name[name] if is_mapping else getattr(read, name), value)
    elif isinstance(written, list):
        for pair in zip(read, written, strict=True):
            assert_same(*pair)
    elif written is None:
        assert read is None or math.isnan(read)
    else:
        assert (str(read) if isinstance(written, str) else read) == written


@pytest.mark.parametrize("run", [slice(SECOND_RUN), slice(None)], ids=["simulated", "scripted"])
def test_every_value_of_a_version_1_history_is_read(tmp_path, run):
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


def test_the_second_releases_history_gives_its_reports_and_verdicts():
    stored = json.loads((SECOND_RELEASE / "pickled.json").read_text("utf-8"))["fedrobust"]
    history = read_history(SECOND_RELEASE / "history.jsonl")
    assert_same(history.reports, stored["reports"])
    for summary in stored["summaries"].values():
        del summary["evidence"]  # whose words may change
    assert_same(summarize_nodes(history.in_order()), stored["summaries"])


def test_the_first_releases_page_is_drawn_with_the_true_roles(tmp_path):
    (tmp_path / "run.jsonl").write_text("".join(LINES[:SECOND_RUN]), encoding="utf-8")
    assert CliRunner().invoke(main, ["report", str(tmp_path / "run.jsonl")]).exit_code == 0
    assert "byzantine" in (tmp_path / "run.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("release", ["da29374", "5157d37"])
def test_a_new_run_is_appended_and_changes_no_old_line(tmp_path, release):
    stored = (Path(__file__).parent / release / "history.jsonl").read_text(encoding="utf-8")
    allow_messages_outside_a_run()
    path, model = tmp_path / "run.jsonl", small_model()
    path.write_text(stored, encoding="utf-8")
    MESSAGES.train(FedRobust(report_path=path), crowd(model), model)
    assert path.read_text(encoding="utf-8").startswith(stored)
    assert list(read_history(path).reports) == [1]
