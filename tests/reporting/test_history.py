"""The JSON Lines file at `report_path`."""

import errno
import json
import math
import os
import tracemalloc
from dataclasses import fields

import numpy as np
import pytest
from flwr.app import MetricRecord
from flwr.serverapp.strategy import FedAvg

from fedrobust import FedRobust, Robust
from fedrobust.estimation.certificate import Certificate
from fedrobust.reporting import history as history_file
from fedrobust.reporting.history import HistoryWriter, read_history
from fedrobust.reporting.report import Evaluation, RoundReport, Vote
from tests.flower.support import (
    FIRST_NODE,
    LEGACY,
    MESSAGES,
    ScriptedGrid,
    Sent,
    crowd,
    record,
    small_model,
)

MODEL = small_model()
REPLIES = [Sent(2, error='a "quote"\nand \ud800'), Sent(3, {**MODEL, "b": MODEL["b"] + 9})]
REPLIES += crowd(MODEL)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "new folder" / "run.jsonl"


def strict_lines(path):
    return [json.loads(line, parse_constant=pytest.fail) for line in path.read_text().splitlines()]


def test_each_round_is_on_disk_when_it_ends(api, defend, path):
    strategy = defend(report_path=path)
    for number, replies in enumerate([REPLIES, [], REPLIES], start=1):
        api.train(strategy, replies, MODEL, number)
        assert read_history(path).reports == strategy.reports
    api.evaluate(strategy, REPLIES)
    assert read_history(path).client_evaluations == {1: {"loss": 0.5, "fedrobust/robust/loss": 0.5}}


def test_version_1_of_the_format(path):
    MESSAGES.train(FedRobust(report_path=path), REPLIES, MODEL)
    run, *_, train = strict_lines(path)
    assert (run["kind"], run["format"], run["version"]) == ("run", "fedrobust-history", 1)
    assert " ".join(train) == (
        "kind server_round weights rejected distrusted failures skipped certificate epsilon "
        "alpha solver suggested_epsilon verified mended notes metrics "
        "scales silent memory observations vouched excluded "
        "mode names gains node_metrics places vote undefended"
    )
    assert str(FIRST_NODE) in train["weights"] and train["distrusted"][0] == "3"


@pytest.mark.parametrize("wrap", [False, True])
def test_the_servers_evaluation_is_filed(path, wrap):
    strategy = Robust(FedAvg(), report_path=path) if wrap else FedRobust(report_path=path)
    grid = ScriptedGrid([2, 3], lambda message: Sent(message.metadata.dst_node_id, MODEL))
    strategy.start(grid, record(MODEL), 1, evaluate_fn=lambda n, _: MetricRecord({"n": [n, 5]}))
    assert read_history(path).server_evaluations == {0: {"n": [0, 5]}, 1: {"n": [1, 5]}}


@pytest.mark.parametrize("api", [LEGACY])
def test_the_legacy_servers_evaluation_is_filed(api, defend, path):
    answer = (np.float32(2), {"accuracy": np.float32(0.5), "name": "text"})
    strategy = defend(report_path=path, flower={"evaluate_fn": lambda *_: answer})
    assert strategy.evaluate(0, api.parameters(MODEL)) == answer
    assert read_history(path).server_evaluations == {0: {"accuracy": 0.5, "loss": 2}}


def test_infinities_numpy_scalars_and_odd_ids_survive(path):
    certificate = Certificate(np.int64(3), np.float32(0.5), math.inf)
    report = RoundReport(1, {"007": 0.5, 7: 0.5}, certificate=certificate, verified=np.True_)
    HistoryWriter(path, "", "").write_round(report)
    assert strict_lines(path)[1]["certificate"]["spread"] is None
    assert read_history(path).reports == {1: report}


def test_a_vote_and_an_evaluation_survive_with_their_ids_as_text(path):
    report = RoundReport(
        1, vote=Vote((FIRST_NODE, 3), ("a",), 2, "offer", (FIRST_NODE,), 0.5), undefended="why"
    )
    evaluation = Evaluation(
        1, {"loss": 1.0}, {"loss": {3: 1.0}}, {3: 9.0}, {"a": "x"}, (FIRST_NODE,), "y", "z", ("n",)
    )
    writer = HistoryWriter(path, "", "")
    writer.write_round(report)
    writer.write_client_evaluation(evaluation)
    history, (_, train, evaluate) = read_history(path), strict_lines(path)
    assert (history.reports, history.evaluations) == ({1: report}, {1: evaluation})
    assert train["vote"]["large"] == evaluate["silent"] == [str(FIRST_NODE)]


def test_a_crash_loses_only_the_torn_line_and_the_next_run_appends(path):
    strategy = FedRobust(report_path=path)
    for number in (1, 2):
        MESSAGES.train(strategy, REPLIES, MODEL, number)
    torn = path.read_bytes()[:-40]
    path.write_bytes(torn)
    with pytest.warns(UserWarning, match="is damaged"):
        assert list(read_history(path).reports) == [1]
    MESSAGES.train(FedRobust(report_path=path), REPLIES, MODEL, 7)
    assert list(read_history(path).reports) == [7] and path.read_bytes().startswith(torn)


def test_a_full_disk_costs_the_record_but_not_the_round(path, monkeypatch, logged):
    def refuse(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    strategy = FedRobust(report_path=path)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", refuse)
        assert MESSAGES.train(strategy, REPLIES, MODEL, 1)[0] is not None
    assert "could not write to report_path" in logged[-1]
    MESSAGES.train(strategy, REPLIES, MODEL, 2)
    assert read_history(path).reports[2] == strategy.reports[2]


def test_a_bad_path_fails_at_construction(defend, tmp_path):
    precious = tmp_path / "model.pt"
    precious.write_text("weights")
    for bad in (tmp_path, precious / "run.jsonl"):
        with pytest.raises(OSError):
            defend(report_path=bad)
    with pytest.raises(ValueError, match="not a fedrobust history"):
        defend(report_path=precious)
    assert precious.read_text() == "weights"


@pytest.mark.parametrize(
    ("row", "change", "words"),
    [
        (0, {"version": 2}, "format version '2'"),
        (0, {"format": "other"}, "holds no fedrobust run"),
    ],
)
def test_the_reader_says_what_is_wrong(path, row, change, words):
    MESSAGES.train(FedRobust(report_path=path), REPLIES, MODEL)
    lines = strict_lines(path)
    lines[row] |= change
    path.write_text("\n".join(map(json.dumps, lines)))
    with pytest.raises(ValueError, match=words):
        read_history(path)


@pytest.mark.parametrize("version", ["1.0", '"1"'])
def test_a_version_that_a_tool_has_respelled_is_read(path, version):
    write_runs(path, 1)
    path.write_text(path.read_text().replace('"version": 1', f'"version": {version}'))
    assert version in path.read_text() and list(read_history(path).reports) == [1]


def test_the_reader_passes_over_later_additions(path):
    strategy = FedRobust(report_path=path)
    MESSAGES.train(strategy, REPLIES, MODEL)
    *opening, train = strict_lines(path)
    path.write_text("\n".join(map(json.dumps, [*opening, {"kind": "new"}, train | {"new": 1}])))
    assert read_history(path).reports == strategy.reports


def write_runs(path, *lengths):
    """Runs of so many rounds. Each round's only node is named after its run."""
    for run, length in enumerate(lengths, start=1):
        writer = HistoryWriter(path, f"strategy {run}", "")
        for number in range(1, length + 1):
            writer.write_round(RoundReport(number, {run: 1.0}))


@pytest.mark.parametrize(
    "change",
    [
        {"weights": [1]},
        {"weights": {"1": math.nan}},
        {"weights": {"1": -1}},
        {"epsilon": "<b>"},
        {"server_round": math.inf},
        {"observations": {"lockstep": 3}},
        {"kind": None},
        {"kind": "Train"},
    ],
    ids=str,
)
def test_a_damaged_record_is_named_and_costs_only_its_round(path, change):
    write_runs(path, 3)
    lines = strict_lines(path)
    lines[2] |= change
    path.write_text("\n".join(map(json.dumps, lines)))
    with pytest.warns(UserWarning, match="line 3 .* left out"):
        history = read_history(path)
    assert list(history.reports) == [1, 3]
    assert history.omissions()[1:] == ["the file has no record of round 2"]


def test_any_run_of_a_file_can_be_read(path):
    write_runs(path, 3, 1, 2)
    for run, length in [(1, 3), (2, 1), (3, 2), (None, 2)]:
        history = read_history(path, run)
        assert (history.run, history.runs, history.damaged) == (run or 3, 3, [])
        assert [report.weights for report in history.in_order()] == [{run or 3: 1}] * length
    for run in (0, 4):
        with pytest.raises(ValueError, match="numbered 1 to 3"):
            read_history(path, run)


@pytest.mark.parametrize("header", [0, 4])
def test_a_damaged_header_neither_loses_nor_merges_a_run(path, header):
    write_runs(path, 3, 2)
    lines = path.read_text().splitlines()
    lines[header] = lines[header][:20]
    path.write_text("\n".join(lines))
    with pytest.warns(UserWarning, match=f"line {header + 1} is damaged"):
        assert list(read_history(path, 1).reports) == [1, 2, 3]
    assert [report.weights for report in read_history(path).in_order()] == [{2: 1}] * 2


def test_a_file_that_is_moved_away_during_the_run_starts_again_with_a_header(path):
    writer = HistoryWriter(path, "FedRobust", "")
    writer.write_round(RoundReport(1))
    path.unlink()
    writer.write_round(RoundReport(2))
    assert read_history(path).strategy == "FedRobust"


def test_the_new_fields_survive_and_an_infinite_ratio_is_null(path):
    report = RoundReport(
        1,
        {FIRST_NODE: 1.0},
        certificate=Certificate(3, 0.1, 2.0, ratio=math.inf, shortened=0.5),
        scales={"w": 0.1 + 0.2, "b": 1e140},
        silent=(2**64 - 1, "phone"),
        memory=("shortened the step",),
        observations={"huge-step": {FIRST_NODE: 50.0}},
        vouched=(FIRST_NODE,),
        excluded=(7,),
        mode="observe",
        names={FIRST_NODE: "Zürich", "phone": "7"},
        gains={FIRST_NODE: -0.5},
        node_metrics={"loss": {FIRST_NODE: -2.5}, "auc": {}},
        places={FIRST_NODE: "'fc.weight', input 0"},
    )
    HistoryWriter(path, "", "").write_round(report)
    assert strict_lines(path)[-1]["certificate"]["ratio"] is None
    assert read_history(path).reports == {1: report}


def test_the_reader_sets_every_field_of_a_report(path, monkeypatch):
    """So that a new field cannot be written and then forgotten."""
    HistoryWriter(path, "", "").write_round(RoundReport(1))
    given = {}
    monkeypatch.setattr(
        history_file, "RoundReport", lambda **read: given.update(read) or RoundReport(1)
    )
    read_history(path)
    assert given.keys() == {item.name for item in fields(RoundReport)}


def test_a_nodes_figure_that_is_not_finite_does_not_cost_the_round(path):
    HistoryWriter(path, "", "").write_round(RoundReport(1, node_metrics={"loss": {2: math.inf}}))
    assert math.isnan(read_history(path).reports[1].node_metrics["loss"][2])


def test_a_long_tail_of_zeros_is_one_damaged_line_and_is_never_held(path, monkeypatch):
    monkeypatch.setattr(history_file, "_LONGEST_LINE", 2**16)
    write_runs(path, 2)
    os.truncate(path, 2**25)
    tracemalloc.start()
    try:
        with pytest.warns(UserWarning, match="line 4 is damaged and was left out$"):
            assert list(read_history(path).reports) == [1, 2]
        write_runs(path, 3)
        later = read_history(path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert (later.run, list(later.reports), later.damaged) == (2, [1, 2, 3], [])
    assert peak < 2**21


@pytest.mark.parametrize("excess", [0, 1, 2])
def test_a_line_beyond_the_limit_does_not_take_the_next_with_it(path, monkeypatch, excess):
    writer = HistoryWriter(path, "", "")
    for number, note in enumerate(["", "long" * 100, ""], start=1):
        writer.write_round(RoundReport(number, notes=(note,)))
    longest = max(map(len, path.read_text().splitlines(keepends=True)))
    monkeypatch.setattr(history_file, "_LONGEST_LINE", longest - excess)
    assert list(history_file.read_quietly(path).reports) == ([1, 3] if excess else [1, 2, 3])


def test_layers_are_named_only_when_they_change(path):
    writer = HistoryWriter(path, "", "")
    scales = [{"first": 1.0, "b": 2.0}, {}, {"first": 3.0, "b": 4.0}, {"b": 5.0, "c": 6.0}]
    for number, each in enumerate(scales, start=1):
        writer.write_round(RoundReport(number, scales=each))
    assert path.read_text().count("first") == 1
    assert [report.scales for report in read_history(path).in_order()] == scales
    writer.restart()
    writer.write_round(RoundReport(1, scales=scales[-1]))
    assert read_history(path).reports[1].scales == scales[-1]
