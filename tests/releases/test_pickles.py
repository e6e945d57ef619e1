"""Strategies that a release pickled in the middle of a run load whole, and go on."""

import importlib.util
import io
import pickle
import pkgutil
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fedrobust
from fedrobust import SoSA, SoSB, read_history
from tests.flower.support import LEGACY, MESSAGES
from tests.releases.stored import HERE, SCENES, assert_whole, written

STORED = {release: written(release, "pickled.json") for release in SCENES}
own = importlib.import_module("tests.releases.5157d37.own_classes")
each_release = pytest.mark.parametrize("release", SCENES)
each_pickle = pytest.mark.parametrize(
    ("release", "name"), [(release, name) for release in STORED for name in STORED[release]]
)


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def load(release, name):
    if name == "legacy-robust":
        pytest.importorskip("flwr", "1.42", reason="it holds that Flower's own Parameters")
    shutil.copy(HERE / release / "history.jsonl", "run.jsonl")
    return pickle.loads((HERE / release / f"{name}.pickle").read_bytes())


def stored_model(release, name):
    layers, first = STORED[release][name]["model"].items(), SCENES[release].MODEL
    return {key: np.array(layer, first[key].dtype) for key, layer in layers}


def next_round(release, name, strategy, model):
    scenes = SCENES[release]
    if name == "defence":
        return scenes.play(strategy, model)
    if name == "fedrobust":
        strategy.fraction_train = 1.0  # or it would ask other nodes in each run of the test
    api = LEGACY if name.startswith("legacy") else MESSAGES
    replies = [scenes.answer(node, model) for node in scenes.NODES]
    return api.train(strategy, replies, model, max(strategy.reports) + 1)[0]


@each_pickle
def test_reports_records_and_options_are_as_they_were(release, name):
    strategy, scenes = load(release, name), SCENES[release]
    assert_whole(strategy, STORED[release][name])
    assert (strategy.vouched, strategy.excluded) == ({scenes.VOUCHED}, {scenes.EXCLUDED})
    assert strategy.aggregator == SoSA(0.25)
    assert name != "fedrobust" or 0.9 <= strategy.fraction_train < 1


@each_pickle
def test_training_goes_on_in_the_same_mode(release, name):
    strategy, model, scenes = load(release, name), stored_model(release, name), SCENES[release]
    for number in (scenes.ROUNDS + 1, scenes.ROUNDS + 2):
        before, model = model, next_round(release, name, strategy, model)
        assert model["steps"] == number and model["w"].mean() < before["w"].mean()
    report, summary = strategy.reports[number], strategy.node_summary()[scenes.SCALER]
    is_lenient = (release, name) == ("23b6546", "legacy-fedrobust")
    assert report.mode == ("lenient" if is_lenient else "strict")  # 5157d37 had no modes
    assert scenes.EXCLUDED not in report.weights
    assert (report.verified is not None) == (name == "guarded")
    assert summary.rounds == STORED[release][name]["summaries"][str(scenes.SCALER)]["rounds"] + 2
    assert list(strategy.reports) == list(range(number - 2 if name == "robust" else 1, number + 1))


@each_release
def test_min_replies_still_holds(release):
    name, scenes = "legacy-robust", SCENES[release]
    strategy, model = load(release, name), stored_model(release, name)
    replies = [scenes.answer(node, model) for node in scenes.NODES[4:7]]
    assert LEGACY.train(strategy, replies, model, scenes.ROUNDS + 1)[0] is None


@each_release
@pytest.mark.parametrize("name", ["robust", "legacy-robust"])
def test_a_wrapped_optimiser_keeps_its_momentum(release, name):
    strategy, model, scenes = load(release, name), stored_model(release, name), SCENES[release]

    def momentum():
        return (strategy.m_t["w"] if name == "robust" else strategy.momentum_vector[0]).copy()

    before = momentum()
    next_round(release, name, strategy, model)
    weights = strategy.reports[scenes.ROUNDS + 1].weights.items()
    step = sum(w * scenes.answer(node, model).layers["w"] for node, w in weights) - model["w"]
    expected = 0.9 * before + 0.1 * step if name == "robust" else 0.5 * before - step
    assert np.abs(before).mean() > 0.05
    np.testing.assert_allclose(momentum(), expected, atol=1e-5)


@each_release
def test_the_history_goes_on_as_one_run(release):
    strategy = load(release, "fedrobust")
    next_round(release, "fedrobust", strategy, stored_model(release, "fedrobust"))
    history = read_history("run.jsonl")
    assert (history.runs, len(history.reports)) == (1, SCENES[release].ROUNDS + 1)
    assert history.reports == strategy.reports


@each_release
@pytest.mark.parametrize("name", ["fedrobust", "robust"])
def test_one_pickled_during_start_can_start_again(release, name):
    strategy, scenes = load(release, name), SCENES[release]
    model = MESSAGES.run(strategy, scenes.MODEL, scenes.NODES, scenes.answer, rounds=2)
    assert list(strategy.reports) == [1, 2] and 4 < model["w"].mean() < 5


def test_a_subclass_keeps_its_trusted_function_and_an_open_change_of_a_constant():
    strategy, model, summaries = load("5157d37", "subclass")
    assert (type(strategy), strategy.aggregator) == (own.Own, SoSB(0.25, 0.1))
    rounds = {node: summary.rounds for node, summary in summaries.items()}
    assert {node: each.rounds for node, each in strategy.node_summary().items()} == rounds

    # These four nodes could not change the constant layer without the four of round 7.
    replies = [own.answer(node, model, 8, table=1) for node in own.NODES[24:28]]
    model, _ = MESSAGES.train(strategy, replies, model, 8, silent=own.NODES[28:35])
    assert model["table"].tolist() == [1, 2, 3] and strategy.drawn == list(range(1, 9))


@each_pickle
def test_a_new_pickle_names_only_these_of_our_private_things(release, name):
    """Each name in a pickle has to stay for good, or join `old_pickles.py`."""
    named, strategy = set(), load(release, name)

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            if module.startswith("fedrobust") and name not in fedrobust.__all__:
                named.add(name)
            return super().find_class(module, name)

    again = Listing(io.BytesIO(pickle.dumps(strategy))).load()
    assert {"Engine"} <= named <= {"Engine", "Run", "_call_method", "_itself"}
    assert_whole(again, STORED[release][name])


def test_a_program_that_imports_nothing_of_ours_can_load_one():
    program = "import pickle, sys; print(*pickle.load(sys.stdin.buffer).reports)"
    stored = (HERE / "5157d37" / "robust.pickle").read_bytes()
    root = Path(fedrobust.__file__).parents[1]
    done = subprocess.run(
        [sys.executable, "-c", program], input=stored, capture_output=True, check=True, cwd=root
    )
    assert done.stdout.split() == [b"4", b"5", b"6"]


def test_the_stand_ins_for_old_modules_disturb_no_import():
    assert importlib.util.find_spec("fedrobust.flower.memory").name == "fedrobust.flower.memory"
    assert importlib.util.find_spec("fedrobust.flower.memory.absent") is None
    real = [each.name for each in pkgutil.walk_packages(fedrobust.__path__, "fedrobust.")]
    assert [name for name in real if importlib.util.find_spec(name).origin is None] == []
