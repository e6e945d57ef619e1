"""Run the code of the README and the how-to pages, and hold the reference to the code."""

import math
import random
import re
import shlex
import tomllib
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
from flwr.serverapp.strategy import FedAvg
from typer.testing import CliRunner

import fedrobust
from fedrobust import FedRobust
from fedrobust.cli import main
from fedrobust.defence.round import STAGES
from fedrobust.reporting.history import History
from fedrobust.reporting.report import Evaluation, NodeSummary, RoundReport, Vote
from fedrobust.screening.settings import OPTIONS
from tests.flower import clinics
from tests.flower.clinics import NAMES, Site, federation
from tests.flower.support import LEGACY, crowd
from tests.manual import assert_shown, block, run_block, text_of

README, BASEL, OSLO = "../README.md", 2, 5
IN_GRAMS = [Site(), Site(), Site(), Site(unit=1000), Site()]
ONE_LARGE = [Site(rows=2000), *[Site()] * 4]
THREE_REVERSED = [*[Site()] * 7, *[Site(sign=-1)] * 3]


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(logged, capsys):
    """Runs a page's block on these sites. Among its names, `output` has the log and its prints."""

    def run(page, words, sites, **names):
        logged.clear()
        random.seed(0)
        names = run_block(page, words, FedRobust=FedRobust, **federation(sites), **names)
        return names | {"output": [*logged, *capsys.readouterr().out.splitlines()]}

    return run


def final_loss(strategy, sites, rounds=5):
    return clinics.loss(strategy.start(*federation(sites).values(), rounds).arrays)


def suspects(strategy):
    return [node for node, each in strategy.node_summary().items() if each.verdict == "suspect"]


def test_the_readme_shows_what_a_broken_site_prints(logged):
    final_loss(FedRobust(names=NAMES), IN_GRAMS)
    assert_shown(README, "Oslo", logged, same_figures=False)


def test_an_observer_has_fedavgs_model_and_names_the_site(run):
    names = run("guide.md", "observe", IN_GRAMS)
    assert_shown("guide.md", "would give", names["output"], same_figures=False)
    assert clinics.loss(names["result"].arrays) == pytest.approx(final_loss(FedAvg(), IN_GRAMS))

    commands = block("guide.md", "fedrobust nodes", "sh").splitlines()
    results = [CliRunner().invoke(main, shlex.split(line, comments=True)[1:]) for line in commands]
    assert [each.exit_code for each in results] == [0, 0] and Path("run.html").exists()
    assert_shown("guide.md", "verdict", results[0].output, same_figures=False)
    printed = run("guide.md", "node_summary", [], strategy=names["strategy"])["output"]
    assert printed == block("guide.md", "is suspect:", "text").splitlines()


def test_the_default_gives_the_broken_site_no_weight(run):
    assert_shown("guide.md", "of the weight", run("guide.md", "weights[5]", IN_GRAMS)["output"])


def test_the_broken_site_shows_in_one_of_the_two_metrics(run):
    names = run("guide.md", "evaluate_metrics_clientapp", IN_GRAMS)
    assert_shown("guide.md", "fedrobust/robust", names["output"], same_figures=False)
    metrics = names["result"].evaluate_metrics_clientapp[5]
    assert metrics["eval_loss"] > 10 * metrics["fedrobust/robust/eval_loss"]


def test_options_come_from_a_run_config(run):
    assert_shown("guide.md", "71405235", run("guide.md", "**config", [])["output"])


@pytest.mark.parametrize(
    ("page", "words"),
    [
        (README, "FedRobust"),
        ("guide.md", "epsilon=0.3"),
        ("guide.md", "Robust(FedAdam"),
        ("guarantees.md", "backdoor_guard"),
    ],
)
def test_each_strategy_learns_despite_the_broken_site(run, page, words):
    strategy = run(page, words, [])["strategy"]
    assert final_loss(strategy, IN_GRAMS, 10) < 0.5 < final_loss(FedAvg(), IN_GRAMS, 10)
    assert suspects(strategy) == [OSLO]


def test_the_legacy_strategy_aggregates():
    model, strategy = {"w": np.linspace(-1, 1, 10)}, run_block("guide.md", "legacy.")["strategy"]
    aggregate, _ = LEGACY.train(strategy, crowd(model), model)
    np.testing.assert_allclose(aggregate["w"], model["w"], atol=0.02)


def test_the_dependency_is_given_by_url():
    settings = tomllib.loads(block("guide.md", "dependencies", "toml"))
    assert settings["project"]["dependencies"][0].startswith("fedrobust @ git+")


def test_the_certificate_is_within_its_promise(run):
    names = run("guarantees.md", "certificate", [*[Site()] * 16, *[Site(sign=-1)] * 4])
    assert_shown("guarantees.md", "honest", names["output"], same_figures=False)
    assert names["proof"].honest == 16 and names["proof"].ratio <= 1.15 * math.sqrt(4 / 12)


def test_a_large_site_wins_fedavgs_weight(run):
    names = run("sizes.md", "last.vote", ONE_LARGE)
    assert_shown("sizes.md", "Applied", names["output"])
    assert names["last"].weights[BASEL] == pytest.approx(2000 / 2800)


def test_a_large_attacker_loses_the_vote(logged):
    final_loss(FedRobust(names=NAMES), [Site(rows=2000, sign=-1), *ONE_LARGE[1:]], 1)
    assert_shown("sizes.md", "voted not to", logged)


def test_the_log_says_why_there_is_no_vote(logged):
    final_loss(FedRobust(names=NAMES, fraction_evaluate=0), ONE_LARGE, 1)
    assert_shown("sizes.md", "fraction_evaluate is 0", logged)


def test_a_vouched_large_site_needs_no_vote(run):
    names = run("sizes.md", "examples_cap=1", ONE_LARGE, names=NAMES)
    assert_shown("sizes.md", "Basel has", names["output"], same_figures=False)
    assert names["strategy"].reports[3].weights[BASEL] >= 2000 / 2800 - 1e-9


def test_a_site_with_rare_data_keeps_its_share_once_it_is_vouched_for(run, logged):
    sites = [*[Site()] * 4, Site(shift=1)]
    final_loss(FedRobust(names=NAMES), sites, 3)
    assert_shown("knowledge.md", "low weight for node 'Porto'", logged)
    assert_shown("knowledge.md", "Porto has", run("knowledge.md", "vouched=", sites)["output"])


def test_the_servers_samples_confirm_the_guess(run):
    parts = [Site().examples([0, part], 200) for part in range(8)]
    names = run("knowledge.md", "trusted=", THREE_REVERSED, train=clinics.train, parts=parts)
    assert_shown("knowledge.md", "trusted samples", names["output"], same_figures=False)
    assert sum(names["strategy"].reports[1].weights[node] for node in (9, 10, 11)) < 0.01


def test_too_many_attackers_raise_the_alarm_that_a_higher_epsilon_ends(run, logged):
    final_loss(FedRobust(), THREE_REVERSED, 1)
    assert_shown("sampling.md", "stand apart", logged)
    output = run("sampling.md", "epsilon=0.4", THREE_REVERSED)["output"]
    assert_shown("sampling.md", "averaged", output)
    assert not [line for line in output if "stand apart" in line]


def test_auto_finds_the_share_of_attackers(run):
    assert_shown("sampling.md", "guess", run("sampling.md", '"auto"', THREE_REVERSED)["output"])


def test_the_epsilon_for_sampling_is_the_least_within_the_risk(run):
    def risk(allowed):
        ways = sum(math.comb(100, k) * math.comb(900, 50 - k) for k in range(allowed + 1, 51))
        return 200 * ways / math.comb(1000, 50)

    names = run("sampling.md", "hypergeom", [])
    allowed = round(50 * names["strategy"].aggregator.epsilon)
    assert risk(allowed) <= 0.01 < risk(allowed - 1)
    assert_shown("sampling.md", "epsilon = ", names["output"])


def test_a_node_can_be_excluded_during_the_run():
    strategy = FedRobust(min_available_nodes=5)

    def exclude_suspects(server_round, arrays):
        strategy.excluded.update(suspects(strategy))

    strategy.start(*federation(IN_GRAMS).values(), 8, evaluate_fn=exclude_suspects)
    assert strategy.excluded == {OSLO} and OSLO in strategy.reports[1].weights
    last = strategy.reports[8]
    assert last.weights.keys() == NAMES.keys() - {OSLO} and last.failures == 0


def test_the_method_lists_the_default_modes_stages_in_their_order():
    table = text_of("method.md").split("| Stage | Does |")[1].split("\n\n")[0]
    listed = re.findall(r"^\| `(\w+)`", table, re.MULTILINE)
    assert listed == [stage.__name__ for stage in STAGES["vote"]]


def test_the_reference_names_every_option_and_field():
    results = (RoundReport, Vote, NodeSummary, Evaluation, History)
    results += (fedrobust.Estimate, fedrobust.Certificate)
    described = {item.name for each in results for item in fields(each)}
    page = text_of("api.md")
    assert {*OPTIONS, *described} - set(re.findall(r"`(\w+)`", page)) == set()
    assert [name for name in fedrobust.__all__ if name not in page] == []
