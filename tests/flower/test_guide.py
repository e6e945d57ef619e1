"""Run the code of the quick start and the how-to pages, and hold the reference to the code."""

import math
import re
import shlex
import tomllib
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from flwr.app import ArrayRecord, Message, MetricRecord, RecordDict
from flwr.serverapp.strategy import FedAvg
from typer.testing import CliRunner

import fedrobust
from fedrobust.cli import main
from fedrobust.lab.grid import InProcessGrid
from fedrobust.reporting.report import NodeSummary, RoundReport
from fedrobust.screening.settings import OPTIONS
from tests.flower.support import LEGACY, MESSAGES, Sent, crowd

DOCS = Path(__file__).parents[2] / "docs"
ATTACKER, LINE = 7, np.linspace(-1, 1, 10)


def blocks(page, language="python"):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)


def names_after(page, words, **names):
    """What a page has defined by the end of the first block that holds `words`."""
    for block in blocks(page):
        exec(block, names)
        if words in block:
            return names
    raise LookupError(words)


def points(seed, count=40):
    x = np.random.default_rng(seed).standard_normal((count, 10))
    return x, x @ LINE


def train(arrays, part):
    (w,), (x, y) = arrays.to_numpy_ndarrays(), part
    return [w - 0.1 * x.T @ (x @ w - y) / len(y)]


def fit_line(strategy, rounds, **more):
    def app(message, context):
        (w,) = train(message.content["arrays"], points(context.node_id))
        arrays = ArrayRecord([w + 100 * (context.node_id == ATTACKER)])
        content = {"arrays": arrays, "metrics": MetricRecord({"num-examples": 40})}
        return Message(RecordDict(content), reply_to=message)

    strategy.fraction_evaluate, grid = 0, InProcessGrid(app, range(2, 17), {})
    return strategy.start(grid, ArrayRecord([np.zeros(10)]), rounds, **more).arrays["0"].numpy()


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_an_observer_has_fedavgs_model_and_names_the_attacker(capsys):
    names = names_after("guide.md", "def show")
    np.testing.assert_allclose(fit_line(names["strategy"], 3), fit_line(FedAvg(), 3))
    capsys.readouterr()
    names["show"](names["strategy"])
    first, *others = capsys.readouterr().out.splitlines()
    assert first.startswith(f"{ATTACKER} suspect ") and len(others) == 14
    assert not [line for line in others if "suspect" in line]
    for command in blocks("guide.md", "sh")[0].splitlines():
        assert CliRunner().invoke(main, shlex.split(command, comments=True)[1:]).exit_code == 0
    assert Path("run.html").exists()


@pytest.mark.parametrize(
    ("page", "words"),
    [
        ("../README.md", "FedRobust"),
        ("guide.md", "lenient"),
        ("guide.md", "epsilon=0.3"),
        ("guide.md", "Robust(FedAdam"),
        ("guarantees.md", "backdoor_guard"),
        ("sampling.md", '"auto"'),
        ("knowledge.md", "trusted="),
    ],
)
def test_each_strategy_fits_the_line_despite_an_attacker(page, words):
    parts = [points(seed, 20) for seed in range(100, 112)]
    strategy = names_after(page, words, train=train, parts=parts)["strategy"]
    np.testing.assert_allclose(fit_line(strategy, 60), LINE, atol=0.1)
    assert [n for n, s in strategy.node_summary().items() if s.verdict == "suspect"] == [ATTACKER]
    assert strategy.reports[1].verified is (True if words == "trusted=" else None)


def test_a_vouched_node_keeps_its_share_however_far_it_is():
    model, strategy = {"w": np.zeros(10)}, names_after("knowledge.md", "vouched=")["strategy"]
    MESSAGES.train(strategy, [Sent(3, {"w": np.ones(10)}), *crowd(model, 9)], model)
    assert strategy.reports[1].weights[3] >= 0.1 - 1e-9


def test_a_large_site_counts_up_to_the_cap():
    model, strategy = {"w": np.zeros(10)}, names_after("knowledge.md", "examples_cap=")["strategy"]
    large, *others = crowd(model, 10)
    large.metrics["num-examples"] = 1000
    MESSAGES.train(strategy, [large, *others], model)
    assert strategy.reports[1].weights[large.node] == pytest.approx(5 / 14, rel=0.1)


def test_the_legacy_strategy_aggregates():
    model = {"w": np.linspace(-1, 1, 10)}
    aggregate, _ = LEGACY.train(names_after("guide.md", "legacy.")["strategy"], crowd(model), model)
    np.testing.assert_allclose(aggregate["w"], model["w"], atol=0.02)


def test_the_epsilon_for_sampling_is_the_least_within_the_risk():
    def risk(allowed):
        ways = sum(math.comb(100, k) * math.comb(900, 50 - k) for k in range(allowed + 1, 51))
        return 200 * ways / math.comb(1000, 50)

    epsilon = names_after("sampling.md", "hypergeom")["strategy"].aggregator.epsilon
    assert risk(round(50 * epsilon)) <= 0.01 < risk(round(50 * epsilon) - 1)
    assert f"calls for ε = {epsilon:g}." in (DOCS / "sampling.md").read_text("utf-8")


def test_the_suspect_is_excluded_during_the_run_and_nobody_else():
    strategy = fedrobust.FedRobust(min_available_nodes=15)

    def exclude_suspects(server_round, arrays):
        summaries = strategy.node_summary().items()
        strategy.excluded.update(node for node, each in summaries if each.verdict == "suspect")

    fit_line(strategy, 15, evaluate_fn=exclude_suspects)
    assert strategy.excluded == {ATTACKER} and ATTACKER in strategy.reports[1].weights
    last = strategy.reports[15]
    assert last.weights.keys() == set(range(2, 17)) - {ATTACKER} and last.failures == 0


def test_the_dependency_is_given_by_url():
    (settings,) = map(tomllib.loads, blocks("guide.md", "toml"))
    assert settings["project"]["dependencies"][0].startswith("fedrobust @ git+")


def test_the_reference_names_every_option_and_field():
    options = set(OPTIONS)
    results = (RoundReport, NodeSummary, fedrobust.Estimate, fedrobust.Certificate)
    described = {item.name for each in results for item in fields(each)}
    page = (DOCS / "api.md").read_text("utf-8")
    assert options | described <= set(re.findall(r"`(\w+)`", page))
    assert [name for name in fedrobust.__all__ if name not in page] == []
