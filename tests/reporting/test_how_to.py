"""Run the code in `docs/reports.md`, and hold the tables on reports to the code."""

import re
from pathlib import Path

import typer

from fedrobust import Certificate, FedRobust, RoundReport, read_history
from fedrobust.cli import main
from fedrobust.reporting.evaluations import CHECKS
from fedrobust.reporting.report import METRIC_PREFIX, headline
from fedrobust.reporting.signs import SIGNS
from tests.flower.support import MESSAGES, crowd, halving, small_model

DOCS = Path(__file__).parents[2] / "docs"
PAGE, REFERENCE = ((DOCS / name).read_text(encoding="utf-8") for name in ("reports.md", "api.md"))


def first_column(title, page=REFERENCE):
    table = page.split(f"\n| {title} |")[1].split("\n\n")[0]
    cells = re.findall(r"^\|([^|]*)", table, re.MULTILINE)
    return set(re.findall(r"`([\w-]+)", "".join(cells)))


def test_the_example_vouches_and_excludes_by_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    program, names = re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL)[0], {}
    exec(program, names)
    MESSAGES.run(names["strategy"], small_model(), names["names"], halving, rounds=1)
    report = read_history("run.jsonl").reports[1]
    assert (report.vouched, report.excluded, set(report.weights)) == ((4,), (3,), {2, 4, 5})


def test_every_finding_is_listed():
    only_in_old_files = {"repeat", "tiny-step"}
    findings = {name for name, sign in SIGNS.items() if sign.is_finding}
    assert first_column("Finding", PAGE) == (findings - only_in_old_files) | CHECKS.keys()


def test_every_metric_is_listed():
    _, metrics = MESSAGES.train(FedRobust(), crowd(small_model()), small_model())
    full = RoundReport(1, certificate=Certificate(1, 0, 0), suggested_epsilon=0.3, verified=True)
    ours = {name for name in metrics | headline(full) if name.startswith(METRIC_PREFIX)}
    assert first_column("Metric") == {name.split("/")[1] for name in ours}


def test_every_option_is_listed():
    commands = typer.main.get_command(main).commands
    options = [option for name in ("report", "nodes") for option in commands[name].params]
    assert first_column("Option | Of | Effect") == {
        name for each in options for name in each.opts
    } - {"file"}
