"""An audit's line in the history file, and its part of the page."""

import json
from pathlib import Path

import numpy as np
import pytest

from fedrobust.estimation.certificate import Certificate
from fedrobust.reporting.audit import Audit, SiteAudit, audit_line, audit_of
from fedrobust.reporting.history import AUDIT, HistoryWriter, read_history
from fedrobust.reporting.pages.history_page import history_page

FOUND = Audit(
    columns=["<b>chol", 7],
    mean=np.array([240.0, 0.5]),
    std=np.array([50.0, 0.1]),
    certificate=Certificate(3, 1.0, 2.0, 3.0),
    sites={
        2**64 - 1: SiteAudit(
            "Zürich\x1b",
            123,
            4,
            0,
            {"<b>chol": "is 0", 7: "is 9"},
            {"<b>chol": 0.25, 7: 0.0},
            0.5,
            2,
        )
    },
    rejected={5: "it did not answer"},
    notes=("A note.",),
    pooled_mean=np.array([200.0, np.nan]),
    pooled_std=np.array([90.0, np.nan]),
)


def write(path, *steps):
    for step in steps:
        writer = HistoryWriter(path, step, "")
        if step == AUDIT:
            writer.write_audit(audit_line(FOUND))
        else:
            writer.write_server_evaluation(0, {"accuracy": 0.5})
    return path


def test_it_comes_back_as_it_was_written(tmp_path):
    read = audit_of(read_history(write(tmp_path / "run.jsonl", AUDIT)))
    assert (read.columns, read.sites) == (FOUND.columns, FOUND.sites)
    assert (read.certificate, read.rejected) == (FOUND.certificate, FOUND.rejected)
    assert (read.mean.tolist(), read.std.tolist()) == ([240, 0.5], [50, 0.1])
    np.testing.assert_equal([read.pooled_mean, read.pooled_std], [[200, np.nan], [90, np.nan]])
    assert str(read) == str(FOUND) and "\x1b" not in str(read)


def test_an_audit_that_release_23b6546_stored_prints_as_it_did():
    stored = Path(__file__).with_name("audit-23b6546.jsonl")
    found = audit_of(history := read_history(stored))
    assert f"{found}\n" == stored.with_suffix(".txt").read_text(encoding="utf-8")
    assert np.isnan(found.pooled_mean).all() and len(found.pooled_std) == len(found.columns)
    assert "is 0 in every row" in history_page(history)


def test_only_the_training_right_after_an_audit_continues_its_run(tmp_path):
    path = write(tmp_path / "run.jsonl", AUDIT, AUDIT, "first", "second", AUDIT)
    runs = [read_history(path, run) for run in range(1, read_history(path).runs + 1)]
    assert [(run.strategy, bool(audit_of(run)), len(run.server_evaluations)) for run in runs] == [
        (AUDIT, True, 0),
        ("first", True, 1),
        ("second", False, 1),
        (AUDIT, True, 0),
    ]


def test_the_page_shows_the_sites_words_as_text(tmp_path):
    page = history_page(read_history(write(tmp_path / "run.jsonl", AUDIT, "FedRobust")))
    assert "`&lt;b&gt;chol` is 0" in page and "<b>" not in page
    assert "4 of 123 rows flagged" in page and ">240 ± 50<" in page and ">200 ± 90<" in page
    assert "Missing values" in page and ">25%<" in page


@pytest.mark.parametrize("change", [{"version": 2}, {"sites": 3}, {"mean": [1]}])
def test_a_damaged_or_later_line_is_named_on_the_page(tmp_path, change):
    path = write(tmp_path / "run.jsonl", AUDIT)
    header, line = path.read_text().splitlines()
    path.write_text(f"{header}\n{json.dumps(json.loads(line) | change)}\n")
    assert "damaged, or from a later release" in history_page(read_history(path))
