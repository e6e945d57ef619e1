import re

import pytest
from typer.testing import CliRunner

from fedrobust.cli import main

QUICK = "simulate --task mean --rounds 2"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "200")


def fedrobust(arguments, status=0):
    result = CliRunner().invoke(main, arguments.split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def results(output):
    rows = re.findall(r"│ (\S.*?) +│ ([\d.]+)%? +│", output)
    return {label: float(number) for label, number in rows}


def test_in_the_default_demo_fedavg_collapses_and_ours_does_not(tmp_path):
    accuracy = results(fedrobust("simulate"))
    assert list(accuracy) == ["SoS-A", "FedAvg", "FedMedian", "MultiKrum", "FedAvg, no attack"]
    assert accuracy["FedAvg"] < 20 and accuracy["FedAvg, no attack"] > 85
    assert accuracy["SoS-A"] >= accuracy["FedAvg, no attack"] - 3
    page = (tmp_path / "fedrobust-report.html").read_text(encoding="utf-8")
    assert page.count("<polyline") == 5 and page.count(">byzantine<") == 4


def test_poison_brings_in_sos_b():
    assert {"SoS-A", "SoS-B"} < results(fedrobust(f"{QUICK} --poison shift")).keys()


def test_options_reach_the_run_and_report_draws_its_history(tmp_path):
    output = fedrobust(
        f"{QUICK} --aggregator sos-b --aggregator fedtrimmedavg --clients 15 --attack alie "
        "--disguise blend --epsilon auto --alpha 0.25 --trusted 30 --seed 4 --output out/a.html"
    )
    assert list(results(output)) == ["SoS-B", "FedTrimmedAvg", "FedAvg, no attack"]
    fedrobust("report out/a.jsonl --output again.html")
    page = (tmp_path / "again.html").read_text(encoding="utf-8")
    assert "epsilon='auto', alpha=0.25" in page and page.count(">byzantine<") == 3
    assert "15 clients, 2 rounds, seed 4. Attackers: 3 (alie, disguised by blend)" in page


def test_too_small_an_epsilon_is_pointed_out():
    assert "more attackers than the 2 that --epsilon" in fedrobust(f"{QUICK} --epsilon 0.1")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("simulate --epsilon 0,2", "epsilon must be from 0 to below 0.5, or auto, not '0,2'"),
        ("simulate --aggregator krum", "aggregator must be one of"),
        ("simulate --trusted 10", "trusted samples need"),
        ("simulate --trusted 10 --epsilon auto --aggregator fedavg", "would use the trusted"),
        ("simulate --output run.jsonl", "would overwrite the history"),
        ("simulate --output .", "Is a directory"),
        ("report missing.jsonl", "No such file"),
        ("report /dev/null", "holds no fedrobust run"),
    ],
)
def test_mistakes_are_named_and_nothing_is_written(tmp_path, arguments, cause):
    assert cause in fedrobust(arguments, status=2)
    assert not list(tmp_path.iterdir())
