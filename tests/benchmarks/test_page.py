"""The tables in the docs are those of the stored results."""

import pytest

from simulations.benchmarks import page
from simulations.benchmarks.contest import table
from simulations.benchmarks.headline import headline, lead


@pytest.mark.parametrize("path", page.PAGES, ids=lambda path: path.name)
def test_the_tables_are_up_to_date(path):
    pytest.importorskip("peft")
    text = path.read_text(encoding="utf-8")
    emptied = text.replace("| --- |", "| stale |")
    assert emptied != text
    assert page.filled(emptied) == text, "run python -m simulations.benchmarks.page"


def test_a_cell_is_the_mean_of_each_seeds_worst_attack():
    accuracy = {("none", 0): 90, ("a", 0): 50, ("b", 0): 60, ("a", 1): 80, ("b", 1): 54}
    rows = [
        {"share": 0.2, "rule": "CAF", "attack": attack, "seed": seed, "accuracy": value}
        for (attack, seed), value in accuracy.items()
    ]
    header, body = table(rows, {"a": "A", "b": "B"})
    assert header == ["Rule", "20% attack", "Seeds"]
    assert body == [["CAF, no attack", "90.0", "1"], ["CAF", "52.0 ± 2.0 (B)", "2"]]


def runs(rule, accuracies, attack="a"):
    return [
        {"rule": rule, "attack": attack, "seed": seed, "accuracy": accuracy}
        for seed, accuracy in enumerate(accuracies)
    ]


def test_a_lead_is_claimed_only_beyond_the_error_of_the_paired_differences():
    theirs = runs("CAF", [50, 70, 90])
    # The differences 2, 3, 4 have the standard error 0.577, and t is 4.30 for three seeds.
    assert lead(runs("SoS-A", [52, 73, 94, 0]), theirs) == "+3.0"
    assert lead(runs("SoS-A", [51, 72, 93]), theirs) == "within the error"
    assert lead(theirs, runs("SoS-A", [52, 73, 94])) == "-3.0"


def test_the_headline_counts_the_stored_attacks_and_seeds():
    rows = [*runs("SoS-A", [80, 82, 84]), *runs("CAF", [70, 72]), *runs("CAF", [90, 90], "b")]
    rows += runs("FedMedian", [60, 60])
    (line,) = headline(lambda name: rows if name == "lora" else []).splitlines()[2:]
    assert line.endswith("transformer | – | – | 82.0 ± 1.2 | 71.0 ± 1.0 | +10.0 | 2 | 2 to 3 |")
