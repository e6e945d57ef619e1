"""Programs written against a release keep working. Each folder here is frozen at its release."""

import inspect
import json
import re
from operator import attrgetter
from pathlib import Path

import numpy as np
import pytest
import typer
from flwr.app import ArrayRecord
from typer.testing import CliRunner

import fedrobust
import fedrobust.lab
from fedrobust.cli import main
from fedrobust.lab.grid import InProcessGrid
from tests.flower.support import LEGACY, crowd

RELEASE = Path(__file__).parent / "da29374"
SURFACE = json.loads((RELEASE / "surface.json").read_text(encoding="utf-8"))
NODES = range(2, 17)


def run_page(page, until=None):
    """The names that a page's programs define, up to the first that holds `until`."""
    names, text = {}, (RELEASE / f"{page}.md").read_text(encoding="utf-8")
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
        if until and until in block:
            break
    return names


def attacked_grid(app):
    """The first two nodes run the attack of the simulations page."""
    mod = run_page("simulations")["on_two_nodes"]
    return InProcessGrid(lambda message, context: mod(message, context, app), NODES, {})


@pytest.mark.parametrize("name", SURFACE["signatures"])
def test_arguments_keep_their_names_places_and_defaults(name):
    now = [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(attrgetter(name)(fedrobust)).parameters.values()
    ]
    released = SURFACE["signatures"][name]
    positional = [each for each in released if each[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(positional)] == positional
    assert [each for each in released if each not in now] == []
    assert [each for each in now if each not in released and each[2] == "required"] == []


@pytest.mark.parametrize("command", SURFACE["flags"])
def test_flags_keep_their_names_and_defaults(command):
    options = typer.main.get_command(main).commands[command].params
    now = {name: str(option.default) for option in options for name in option.opts}
    assert SURFACE["flags"][command].items() <= now.items()


@pytest.mark.parametrize(
    ("flag", "choice"), [(flag, each) for flag, all_ in SURFACE["choices"].items() for each in all_]
)
def test_every_choice_of_simulate_runs(tmp_path, flag, choice):
    page = tmp_path / "page.html"
    quick = ["--task", "mean", "--rounds", "1", "--output", str(page)]
    only_ours = [] if flag == "aggregator" else ["--aggregator", "sos-a"]
    result = CliRunner().invoke(main, ["simulate", *quick, *only_ours, f"--{flag}", choice])
    assert result.exit_code == 0 and page.stat().st_size, result.output


@pytest.mark.parametrize(
    ("words", "app"),
    [
        ("was: FedAvg", "app"),
        ("Robust(FedAdam", "batch_app"),
        ("max_batch=", "batch_app"),
        ('"auto"', "app"),
        ("trusted=", "batch_app"),
    ],
)
def test_the_guides_strategies_fit_the_line_under_attack(words, app):
    strategy = run_page("guide", words)["strategy"]
    getattr(strategy, "strategy", strategy).fraction_evaluate = 0
    grid = attacked_grid(run_page("guide")[app])
    result = strategy.start(grid, ArrayRecord([np.zeros(10)]), num_rounds=60)
    np.testing.assert_allclose(result.arrays["0"].numpy(), np.linspace(-1, 1, 10), atol=0.1)


def test_the_guides_legacy_strategy_aggregates():
    model = {"w": np.linspace(-1, 1, 10)}
    aggregate, _ = LEGACY.train(run_page("guide", "legacy.")["strategy"], crowd(model), model)
    np.testing.assert_allclose(aggregate["w"], model["w"], atol=0.02)


def test_the_guides_report_prints_the_attackers_first(tmp_path, capsys):
    names = run_page("guide")
    names["main"](attacked_grid(names["app"]), tmp_path / "run.jsonl")
    assert {line.split()[0] for line in capsys.readouterr().out.splitlines()[1:3]} == {"2", "3"}


def test_results_keep_their_fields():
    estimate = run_page("api")["estimate"]  # The page's own assertions run too.
    strategy = fedrobust.FedRobust(fraction_evaluate=0)
    strategy.start(attacked_grid(run_page("guide")["app"]), ArrayRecord([np.zeros(10)]), 1)
    results = estimate, estimate.certificate, strategy.reports[1], strategy.node_summary()[2]
    for result, names in zip(results, SURFACE["fields"].values(), strict=True):
        assert [name for name in names if not hasattr(result, name)] == []
