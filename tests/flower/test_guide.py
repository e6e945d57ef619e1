"""Run the code in `docs/guide.md`, and hold the reference pages to the code."""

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
from tests.flower.support import LEGACY, MESSAGES, Sent, crowd

DOCS = Path(__file__).parents[2] / "docs"
ATTACKER = 7


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / "guide.md").read_text(), re.DOTALL)


def names_in(page):
    return set(re.findall(r"`(\w+)`", (DOCS / page).read_text()))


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
        ("epsilon=0.3", "app"),
        ('"auto"', "app"),
        ("trusted=", "batch_app"),
    ],
)
def test_each_strategy_fits_the_line_despite_an_attacker(words, app):
    strategy = names_after(words)["strategy"]
    strategy.fraction_evaluate = 0
    grid = grid_with_attacker(names_after("batch_app")[app])
    result = strategy.start(grid, ArrayRecord([np.zeros(10)]), num_rounds=60)
    np.testing.assert_allclose(result.arrays["0"].numpy(), np.linspace(-1, 1, 10), atol=0.1)
    assert next(iter(strategy.node_summary())) == ATTACKER
    assert strategy.reports[1].verified is (True if words == "trusted=" else None)


def test_a_vouched_node_keeps_its_share_however_far_it_is():
    model, strategy = {"w": np.zeros(10)}, names_after("vouched=")["strategy"]
    MESSAGES.train(strategy, [Sent(3, {"w": np.ones(10)}), *crowd(model, 9)], model)
    assert strategy.reports[1].weights[3] >= 0.1 - 1e-9


def test_a_large_site_counts_up_to_the_cap():
    model, strategy = {"w": np.zeros(10)}, names_after("examples_cap=")["strategy"]
    large, *others = crowd(model, 10, noise=0)
    large.metrics["num-examples"] = 1000
    MESSAGES.train(strategy, [large, *others], model)
    assert strategy.reports[1].weights[large.node] == pytest.approx(5 / 14)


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


def test_the_reports_are_printed_and_filed(tmp_path, capsys):
    names = names_after("report_path=")
    names["main"](grid_with_attacker(names["app"]), tmp_path / "run.jsonl")
    _, first, *others = capsys.readouterr().out.splitlines()
    assert first.startswith(f"{ATTACKER} suspect ") and len(others) == 14
    assert not [line for line in others if "suspect" in line]
    assert len(read_history(tmp_path / "run.jsonl").reports) == 10


def test_the_suspect_is_excluded_during_the_run_and_nobody_else():
    names = names_after("def train_without_suspects")
    strategy = names["train_without_suspects"](grid_with_attacker(names["app"]))
    assert strategy.excluded == {ATTACKER} and ATTACKER in strategy.reports[1].weights
    last = strategy.reports[15]
    assert last.weights.keys() == set(range(2, 17)) - {ATTACKER} and last.failures == 0


def test_the_dependency_is_given_by_url():
    (settings,) = map(tomllib.loads, blocks("toml"))
    assert settings["project"]["dependencies"][0].startswith("fedrobust @ git+")


def test_the_reference_names_every_option_and_field():
    options = inspect.signature(fedrobust.Robust).parameters.keys() - {"strategy"}
    assert options <= names_in("strategies.md")
    described = {item.name for item in fields(RoundReport) + fields(NodeSummary)}
    assert described <= names_in("strategies.md") | names_in("reports.md")
