import csv
import json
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


def test_own_functions_are_found_in_the_current_folder_and_seeds_are_averaged(tmp_path):
    (tmp_path / "my_lab.py").write_text(
        "def mean(updates, f): return updates.mean(axis=0)\n"
        "def far(honest, own, rng): return own + 100\n"
    )
    output = fedrobust(
        f"{QUICK} --aggregator my_lab:mean --aggregator caf --attack my_lab:far "
        "--seed 3 --seeds 2 --csv out/scores.csv"
    )
    with (tmp_path / "out" / "scores.csv").open() as file:
        rows = list(csv.DictReader(file))
    mine = [row for row in rows if row["aggregator"] == "my_lab:mean"]
    assert [row["seed"] + row["round"] for row in mine] == ["31", "32", "41", "42"]
    mean = sum(float(row["error"]) for row in mine) / 4
    assert mean == pytest.approx(0.2 * 100 * 16**0.5, rel=0.01) and f"{mean:.3g} ± " in output
    assert max(float(row["error"]) for row in rows if row["aggregator"] == "CAF") < 1


def test_a_fraction_is_sampled_and_some_of_it_drops_out(tmp_path):
    fedrobust("simulate --task mean --rounds 5 --aggregator sos-a --fraction 0.5 --dropout 0.3")
    lines = map(json.loads, (tmp_path / "fedrobust-report.jsonl").read_text().splitlines())
    rounds = [line for line in lines if "weights" in line]
    answered = [len(line["weights"]) + len(line["rejected"]) for line in rounds]
    assert len(answered) == 5 and max(answered) <= 10 and 25 < sum(answered) < 50


def test_a_backdoors_success_stands_beside_the_accuracy():
    assert "Backdoor success" in fedrobust("simulate --attack backdoor --rounds 1")


def test_too_small_an_epsilon_is_pointed_out():
    assert "more attackers than the 2 that --epsilon" in fedrobust(f"{QUICK} --epsilon 0.1")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("simulate --epsilon 0,2", "epsilon must be from 0 to below 0.5, or auto, not '0,2'"),
        ("simulate --aggregator krum", "aggregator must be one of"),
        ("simulate --aggregator absent:rule", "cannot load absent:rule"),
        ("simulate --attack math:absent", "has no function absent"),
        ("simulate --seeds 0", "seeds must be"),
        ("simulate --csv fedrobust-report.html", "would overwrite the page"),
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


def test_it_ends_by_naming_the_attackers_and_says_why():
    common = "simulate --aggregator sos-a --clients 10 --rounds 10 --attack"
    _, named = fedrobust(f"{common} scaling").split("SoS-A named 2 of the 10 clients.")
    _, first, second = named.split("\nClient ")
    assert first.startswith("8 (suspect") and second.startswith("9 (suspect")
    assert "huge-step" in first and "truly byzantine): " in first and "×" in first
    assert fedrobust(f"{common} none").endswith("SoS-A named 0 of the 10 clients.\n")


def test_each_mode_reaches_the_strategy():
    def errors(mode, attack):
        both = "--aggregator sos-a --aggregator fedavg"
        found = results(fedrobust(f"{QUICK} {both} --mode {mode} --attack {attack}"))
        return found["SoS-A"], found["FedAvg"]

    ours, theirs = errors("observe", "scaling")
    assert ours == theirs > 10 * errors("lenient", "scaling")[0]
    ours, theirs = errors("lenient", "alie --strength 5")
    assert ours == theirs > 1.5 * errors("strict", "alie --strength 5")[0]


def test_a_mode_must_exist_and_have_a_strategy_to_apply_to():
    assert "mode must be one of vote, strict, lenient, observe" in fedrobust(
        f"{QUICK} --mode lax", 2
    )
    assert "has a mode" in fedrobust(f"{QUICK} --mode lenient --aggregator caf", 2)
