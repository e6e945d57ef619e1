"""The programs in the last release's docs keep working. `programs.md` holds them by page."""

import re

import numpy as np
import pytest
from flwr.app import Message, MetricRecord, RecordDict
from flwr.serverapp.strategy import FedAvg

from fedrobust import FedRobust
from fedrobust.lab.grid import InProcessGrid
from tests.flower.support import LEGACY, MESSAGES, Sent, crowd, record
from tests.releases.stored import HERE

_, *_PAGES = (HERE / "23b6546" / "programs.md").read_text(encoding="utf-8").split("\n## ")
PROGRAMS = {page.split()[0]: re.findall(r"```python\n(.*?)```", page, re.DOTALL) for page in _PAGES}
NODES, ATTACKER, START = range(2, 17), 7, {"w": np.zeros(10)}


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_page(page, until=None, **names):
    """The names that a page's programs define, up to the first that holds `until`."""
    for block in PROGRAMS[page]:
        exec(block, names)
        if until and until in block:
            return names
    assert until is None
    return names


def step(arrays, seed):
    """Half of the way to a model of ones, with a little noise."""
    return {"w": (arrays["w"].numpy() + np.random.default_rng(seed).normal(1, 0.02, 10)) / 2}


def honest(message, context):
    model = step(message.content["arrays"], context.node_id)
    metrics = MetricRecord({"num-examples": 40, "steps": 3})
    return Message(RecordDict({"arrays": record(model), "metrics": metrics}), reply_to=message)


def attacked(message, context):
    reply = honest(message, context)
    if context.node_id == ATTACKER:
        reply.content["arrays"] = record({"w": np.full(10, 100.0)})
    return reply


def final(strategy, app=attacked, rounds=6, **more):
    getattr(strategy, "strategy", strategy).fraction_evaluate = 0
    result = strategy.start(InProcessGrid(app, NODES, {}), record(START), rounds, **more)
    return result.arrays["w"].numpy()


@pytest.mark.parametrize(
    ("page", "words"),
    [
        ("README", "FedRobust"),
        ("guide", "lenient"),
        ("guide", "epsilon=0.3"),
        ("guarantees", "backdoor_guard"),
        ("sampling", '"auto"'),
        ("knowledge", "vouched="),
        ("knowledge", "examples_cap="),
        ("knowledge", "trusted="),
        ("wrapping", "CountingSteps"),
    ],
)
def test_each_strategy_trains_despite_an_attacker(page, words):
    strategy = run_page(page, words, train=step, parts=range(100, 112))["strategy"]
    np.testing.assert_allclose(final(strategy), 1, atol=0.1)
    assert words != "CountingSteps" or strategy.steps in (3 * 14, 3 * 15)


def test_a_wrapped_optimiser_trains_despite_an_attacker():
    strategy = run_page("guide", "Robust(FedAdam")["strategy"]
    np.testing.assert_allclose(final(strategy), final(type(strategy.strategy)(), honest), atol=0.02)


def test_an_observer_has_fedavgs_model_and_shows_every_node(capsys):
    names = run_page("guide", "def show")
    np.testing.assert_allclose(final(names["strategy"]), final(FedAvg()))
    capsys.readouterr()
    names["show"](names["strategy"])
    assert {int(line.split()[0]) for line in capsys.readouterr().out.splitlines()} == set(NODES)


def test_the_legacy_strategy_aggregates():
    model = {"w": np.linspace(-1, 1, 10)}
    aggregate, _ = LEGACY.train(run_page("guide")["strategy"], crowd(model), model)
    np.testing.assert_allclose(aggregate["w"], model["w"], atol=0.02)


def test_the_epsilon_for_sampling_is_accepted():
    assert run_page("sampling")["strategy"].aggregator.epsilon == 0.28


def test_names_are_vouched_for_and_suspects_excluded():
    names = run_page("reports")
    final(strategy := names["strategy"], rounds=10, evaluate_fn=names["exclude_suspects"])
    last = strategy.reports[10]
    assert (last.vouched, set(last.excluded)) == ((4,), {3, ATTACKER})


def test_top_k_uploads_are_decoded():
    strategy = run_page("wrapping", "from_top_k")["strategy"]
    replies = [Sent(n, {"w.indices": np.array([1]), "w.values": np.ones(1)}) for n in NODES]
    np.testing.assert_allclose(MESSAGES.train(strategy, replies, START)[0]["w"], np.eye(10)[1])


def test_batches_with_momentum_find_the_mean():
    names = run_page("wrapping")
    np.testing.assert_allclose(final(names["strategy"], names["app"], 10), 1, atol=0.3)


def test_a_run_is_checkpointed_and_goes_back():
    def app(message, context):
        reply = honest(message, context)
        if message.metadata.message_type == "evaluate":
            del reply.content["arrays"]
        return reply

    names = run_page("large-models", grid=InProcessGrid(app, NODES[:5], {}), arrays=record(START))
    assert list(names["result"].train_metrics_clientapp) == list(range(1, 21))
    np.testing.assert_allclose(names["result"].arrays["w"].numpy(), 1, atol=0.1)


def test_differential_privacy_at_the_clients_or_around_an_observer():
    np.random.seed(0)  # noqa: NPY002  # Flower draws its noise from the global generator
    app = run_page("privacy", "LocalDpMod(", train=honest)["app"]
    np.testing.assert_allclose(final(FedRobust(), app, 12), 1, atol=0.25)
    exec(PROGRAMS["privacy"][-1], names := {})
    np.testing.assert_allclose(final(names["strategy"], honest, 12), 1, atol=0.1)


def test_the_audit_drops_the_codes_and_finds_the_scale():
    names, contexts = run_page("audit"), []

    def app(message, context):
        contexts.append(context)
        return names["app"](message, context)

    mean, std = names["before_training"](InProcessGrid(app, NODES[:5], {}))
    np.testing.assert_allclose([mean, std], [[54, 240], [9, 50]], rtol=0.1)
    assert {len(names["training_rows"](context)) for context in contexts} == {195}


def test_the_references_own_assertions_hold():
    assert len(run_page("api")["defence"].reports) == 3


def test_the_lab_attacks_and_compares():
    names = run_page("simulations")
    assert names["scores"]["sos-a"][:, -1].max() < names["scores"]["fedavg"][:, -1].min()
    model = final(FedAvg(), lambda m, context: names["on_two_nodes"](m, context, honest), 1)
    assert model.max() < 0  # where the honest nodes alone would give 0.5
