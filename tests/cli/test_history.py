"""`fedrobust nodes` and `fedrobust report`."""

import csv
import io
import sys
from dataclasses import replace
from pathlib import Path

import pytest
from typer.testing import CliRunner

from fedrobust import RoundReport
from fedrobust.cli import main
from fedrobust.reporting.history import HistoryWriter

RELEASED = Path(__file__).parents[1] / "releases" / "da29374" / "history.jsonl"


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fedrobust(*words, code=0):
    result = CliRunner().invoke(main, list(map(str, words)))
    assert result.exit_code == code, result.output
    return result


def write(reports, path="run.jsonl"):
    writer = HistoryWriter(path, "FedRobust", "SoSA()")
    for report in reports:
        writer.write_round(report)


def attacked(rounds=6, until=6):
    """Node 1 has rare data, and node 3 gets its full weight for doing nothing."""
    return [
        RoundReport(
            n,
            {1: 0.0, 2: 0.5, 3: 0.5},
            distrusted=(1,),
            observations={"unchanged": {3: 1.0}} if n <= until else {},
        )
        for n in range(1, rounds + 1)
    ]


def rows(*options):
    return list(csv.DictReader(io.StringIO(fedrobust("nodes", *options, "--csv").stdout)))


def test_nodes_lists_suspects_first_with_their_evidence():
    write(attacked())
    assert fedrobust("nodes", "run.jsonl").stdout.splitlines() == [
        "3 nodes in rounds 1 to 6: 1 suspect, 1 unusual, 1 ok",
        "node  verdict  rounds  trust  evidence",
        "3     suspect       6   1.50  returned the model unchanged in 6 of its last 6 rounds "
        "(first bad round: 1): check that it has data, and trains [unchanged]",
        "1     unusual       6   0.00  got under half of its share of the weight in 6 of its last "
        "6 rounds",
        "2     ok            6   1.50  showed nothing unusual in its last 6 rounds",
    ]


def test_names_stand_for_ids_and_the_csv_has_both():
    figures = {"gains": {3: -0.25}, "node_metrics": {"loss": {3: 0.5}, "auc": {3: 0.75}}}
    known = {"names": {1: "Lyon", 2: "Lyon", 3: "=Oslo\x1b"}, "vouched": (1,), "mode": "observe"}
    write([replace(report, **known, **figures) for report in attacked()])
    *_, oslo, first, second, remark = fedrobust("nodes", "run.jsonl").stdout.splitlines()
    assert oslo.startswith("=Oslo\\x1b  suspect") and second.startswith("Lyon (2) ")
    assert first.startswith("Lyon (1) ") and first.endswith("[vouched]")
    assert '"strict" would have given' in remark
    row = rows("run.jsonl")[0]
    assert [row[column] for column in ("node", "name", "findings", "gain", "metrics")] == [
        "3",
        "'=Oslo\\x1b",
        "unchanged",
        "-0.2500",
        "loss: 0.5, auc: 0.75",
    ]


@pytest.mark.parametrize(
    ("words", "shown"),
    [(["report"], "\\u75c5\\u9662.html"), (["nodes"], "\\u014c"), (["nodes", "--csv"], "\\u014c")],
)
def test_a_console_that_lacks_a_letter_gets_its_code(monkeypatch, words, shown):
    write([RoundReport(1, {2: 1.0}, names={2: "Ōsaka"})], "病院.jsonl")
    console = io.TextIOWrapper(io.BytesIO(), encoding="cp1252", write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    main([*words, "病院.jsonl"], standalone_mode=False)
    assert shown in console.buffer.getvalue().decode("cp1252")


def test_check_fails_only_for_a_suspect_that_is_shown_and_not_excluded():
    write(attacked(rounds=10))
    assert "1 suspect" in fedrobust("nodes", "run.jsonl", "--check", code=1).stdout
    fedrobust("nodes", "run.jsonl", "--check", "--csv", code=1)
    fedrobust("nodes", "run.jsonl", "--check", "--node", 1, "--node", 2)
    fedrobust("nodes", "run.jsonl", "--check", "--last", 4)
    fedrobust("nodes", "missing.jsonl", "--check", code=2)
    write([*attacked(), RoundReport(7, {1: 0.5, 2: 0.5}, excluded=(3,))])
    assert "1 suspect" in fedrobust("nodes", "run.jsonl", "--check").stdout


def test_a_long_id_is_shown_short_and_can_be_typed_back():
    first, twin, other, named = 11111111 * 10**12, 11111111 * 10**12 + 1, 2 * 10**18, 3 * 10**18
    write([RoundReport(1, dict.fromkeys([first, twin, other, named], 0.25), names={named: "Oslo"})])
    shown = {line.split()[0] for line in fedrobust("nodes", "run.jsonl").stdout.splitlines()[2:]}
    assert shown == {str(first), str(twin), "20000000", "Oslo"}
    for typed, node in [(twin, twin), (20000000, other), ("Oslo", named), (30000000, named)]:
        assert [row["node"] for row in rows("run.jsonl", "--node", typed)] == [str(node)]
    assert str(twin) in fedrobust("nodes", "run.jsonl", "--node", 11111111, code=2).stderr
    assert "no node" in fedrobust("nodes", "run.jsonl", "--node", 2, code=2).stderr


def test_the_page_is_as_private_as_the_history():
    write(attacked())
    fedrobust("report", "run.jsonl")
    assert Path("run.html").stat().st_mode & 0o777 == 0o600


def test_last_judges_by_those_rounds_alone():
    write(attacked(rounds=10))
    assert rows("run.jsonl")[0]["node"] == "3"
    recent = {
        row["node"]: (row["verdict"], row["rounds"]) for row in rows("run.jsonl", "--last", 4)
    }
    assert recent == {"1": ("unusual", "4"), "2": ("ok", "4"), "3": ("ok", "4")}
    fedrobust("nodes", "run.jsonl", "--last", 0, code=2)


@pytest.mark.parametrize(
    ("text", "cell"),
    [
        ("=1+1", "'=1+1"),
        ("+1", "'+1"),
        ("-1", "'-1"),
        ("@SUM(A1)", "'@SUM(A1)"),
        ("  =1", "'  =1"),
        ("\t=1", "\\t=1"),
        ("a\r\n=1", "a\\r\\n=1"),
        ("a;=1", "a;'=1"),
        ('a","=1', 'a","=1'),
    ],
)
def test_a_clients_text_never_becomes_a_formula(text, cell):
    write([RoundReport(1, {2: 1.0}, {text: text})])
    row = rows("run.jsonl")[0]
    assert (row["node"], row["last_reason"]) == (cell, cell)


def test_a_clients_text_cannot_steer_the_terminal():
    write([RoundReport(1, {2: 1.0}, {"\x1b[2J\ud800": "\n\u202e"})])
    lines = fedrobust("nodes", "run.jsonl").stdout.splitlines()
    assert len(lines) == 4 and all(line.isprintable() for line in lines)


def test_a_file_of_the_first_release_accuses_nobody_for_a_low_weight():
    found = rows(RELEASED, "--run", 1)
    assert len(found) == 6 and "suspect" not in {row["verdict"] for row in found}
    assert found[0]["evidence"].startswith("got under half of its share")


@pytest.mark.parametrize("command", ["nodes", "report"])
def test_other_runs_and_damaged_lines_are_mentioned(command):
    write(attacked())
    write(attacked(rounds=3))
    lines = Path("run.jsonl").read_text().splitlines()
    lines[9] = lines[9][:30]
    Path("run.jsonl").write_text("\n".join(lines))
    notes = fedrobust(command, "run.jsonl").stderr
    assert "last of 2 runs" in notes and "line 10 is damaged" in notes and "of round 2" in notes
    assert fedrobust(command, "run.jsonl", "--run", 1).stderr == ""
    assert "numbered 1 to 2" in fedrobust(command, "run.jsonl", "--run", 3, code=2).stderr
    if command == "report":
        assert "line 10 is damaged" in Path("run.html").read_text(encoding="utf-8")
        assert "6 rounds, 3 nodes" in Path("run-run1.html").read_text(encoding="utf-8")


def test_report_replaces_only_its_own_page_unasked():
    write(attacked())
    Path("run.html").write_text("<!DOCTYPE html><title>fedrobust simulation</title>")
    assert "kept run.html" in fedrobust("report", "run.jsonl").stderr
    assert "replaced the earlier run-history.html" in fedrobust("report", "run.jsonl").stderr
    assert "simulation" in Path("run.html").read_text()
    assert sorted(path.name for path in Path().glob("*.html")) == ["run-history.html", "run.html"]


@pytest.mark.parametrize("output", ["run.jsonl", "other.jsonl"])
def test_report_never_overwrites_a_history(output):
    write(attacked())
    write(attacked(), "other.jsonl")
    before = Path(output).read_bytes()
    assert "would overwrite" in fedrobust("report", "run.jsonl", "--output", output, code=2).stderr
    assert Path(output).read_bytes() == before
