"""Run the code in `docs/guide.md`, and hold `docs/strategies.md` to the code."""

import inspect
import math
import re
import tomllib
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from flwr.app import ArrayRecord

import fedrobust
from fedrobust.lab.grid import InProcessGrid
from fedrobust.reporting.history import read_history
from fedrobust.reporting.report import NodeSummary, RoundReport
from tests.flower.support import LEGACY, crowd

DOCS = Path(__file__).parents[2] / "docs"
ATTACKER = 7


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / "guide.md").read_text(), re.DOTALL)


def names_after(words):
    """What the guide has defined by the end of the first block that holds `words`."""
    names = {}
    for block in blocks("python"):
        exec(block, names)
        if words in block:
            return names
    raise LookupError(words)


def grid_with_attacker(app):
    def attacked(message, context):
        reply = app(message, context)
        if context.node_id == ATTACKER:
            (w,) = reply.content["arrays"].to_numpy_ndarrays()
            reply.content["arrays"] = ArrayRecord([w + 100])
        return reply

    return InProcessGrid(attacked, range(2, 17), {})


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
def test_each_strategy_fits_the_line_despite_an_attacker(words, app):
    strategy = names_after(words)["strategy"]
    getattr(strategy, "strategy", strategy).fraction_evaluate = 0
    grid = grid_with_attacker(names_after("batch_app")[app])
    result = strategy.start(grid, ArrayRecord([np.zeros(10)]), num_rounds=60)
    np.testing.assert_allclose(result.arrays["0"].numpy(), np.linspace(-1, 1, 10), atol=0.1)
    assert next(iter(strategy.node_summary())) == ATTACKER
    assert strategy.reports[1].verified is (True if words == "trusted=" else None)


def test_the_legacy_strategy_aggregates():
    model = {"w": np.linspace(-1, 1, 10)}
    aggregate, _ = LEGACY.train(names_after("legacy.")["strategy"], crowd(model), model)
    np.testing.assert_allclose(aggregate["w"], model["w"], atol=0.02)


def test_the_epsilon_for_sampling_is_the_least_within_the_risk():
    def risk(allowed):
        ways = sum(math.comb(100, k) * math.comb(900, 50 - k) for k in range(allowed + 1, 51))
        return 200 * ways / math.comb(1000, 50)

    epsilon = names_after("hypergeom")["strategy"].aggregator.epsilon
    assert risk(round(50 * epsilon)) <= 0.01 < risk(round(50 * epsilon) - 1)
    assert f"calls for ε = {epsilon:g}." in (DOCS / "guide.md").read_text()


def test_the_last_block_prints_and_files_its_reports(tmp_path, capsys):
    names = names_after("report_path=")
    names["main"](grid_with_attacker(names["app"]), tmp_path / "run.jsonl")
    assert capsys.readouterr().out.splitlines()[1].startswith(f"{ATTACKER} ")
    assert len(read_history(tmp_path / "run.jsonl").reports) == 5


def test_the_dependency_is_given_by_url():
    (settings,) = map(tomllib.loads, blocks("toml"))
    assert settings["project"]["dependencies"][0].startswith("fedrobust @ git+")


def test_the_reference_names_every_option_and_field():
    options = inspect.signature(fedrobust.Robust).parameters.keys() - {"strategy"}
    names = options | {item.name for item in fields(RoundReport) + fields(NodeSummary)}
    assert names <= set(re.findall(r"`(\w+)`", (DOCS / "strategies.md").read_text()))
