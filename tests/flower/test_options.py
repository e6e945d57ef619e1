"""The options that the four strategies and `Defence` share, as a Flower project gives them."""

import pickle

import numpy as np
import pytest

import fedrobust
from fedrobust import Defence, SoSA, SoSB
from tests.flower.support import LEGACY, MESSAGES, crowd, halving, small_model

MODEL = small_model()
ANN, BOB, TWIN = 11111111222222222222, 12345678000000000001, 12345678999999999999
NODES = [ANN, BOB, 13000000000000000000, 14000000000000000000, 15000000000000000000]
MAKERS = {
    "FedRobust": fedrobust.FedRobust,
    "legacy FedRobust": fedrobust.legacy.FedRobust,
    "Robust": lambda *a, **k: fedrobust.Robust(MESSAGES.flower.FedAvg(), *a, **k),
    "legacy Robust": lambda *a, **k: fedrobust.legacy.Robust(LEGACY.flower.FedAvg(), *a, **k),
    "Defence": Defence,
}


@pytest.fixture(params=MAKERS)
def make(request):
    return MAKERS[request.param]


def test_epsilon_is_short_for_sosa(make):
    assert make(epsilon=0.3).aggregator == SoSA(epsilon=0.3)
    assert make(epsilon=0).aggregator == SoSA(epsilon=0)
    assert pickle.loads(pickle.dumps(make(epsilon="auto"))).aggregator == SoSA(epsilon="auto")


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"aggregator": SoSB(), "epsilon": 0.1}, TypeError, "not both"),
        ({"aggregator": 0.5}, TypeError, "go by keyword"),
        ({"aggregator": SoSA}, TypeError, "must be SoSA"),
        ({"epsilon": 0.5}, ValueError, "epsilon must be"),
        ({"eps": 0.1}, TypeError, "no option 'eps'; did you mean 'epsilon'"),
        ({"exclude": [1]}, TypeError, "did you mean 'excluded'"),
        ({"xyzzy": 1}, TypeError, "no option 'xyzzy'$"),
        ({"alpha": 0.1}, TypeError, r"pass SoSA\(alpha="),
        ({"examples_cap": 0.5}, ValueError, "examples_cap"),
        ({"max_batch": 0}, ValueError, "max_batch"),
        ({"min_replies": 0}, ValueError, "min_replies"),
        ({"max_reports": 0}, ValueError, "max_reports"),
        ({"memory": "no"}, TypeError, "memory"),
        ({"backdoor_guard": 1}, TypeError, "backdoor_guard"),
        ({"excluded": 1.5}, TypeError, "excluded must hold"),
        ({"vouched": b"ab"}, TypeError, "vouched must hold"),
    ],
)
def test_a_bad_option_is_named_at_construction(make, options, error, words):
    with pytest.raises(error, match=words):
        make(**options)


def test_flowers_options_are_suggested_too(api):
    with pytest.raises(TypeError, match="did you mean 'fraction_evaluate'"):
        api.ours.FedRobust(fraction_eval=0.5)
    with pytest.raises(TypeError, match=r"Robust\(FedAvg\(fraction_evaluate="):
        api.ours.Robust(api.flower.FedAvg(), fraction_evaluate=0.5)


def test_a_run_configs_empty_text_is_none(make, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = "epsilon trusted examples_cap min_replies report_path vouched excluded names"
    names += " max_reports decode spool_dir checkpoint_dir"
    made = make(**dict.fromkeys(names.split(), ""))
    assert (made.aggregator, made.vouched, made.excluded) == (SoSA(), set(), set())
    assert not list(tmp_path.iterdir())


def test_a_run_configs_text_is_a_list(make):
    made = make(excluded=f"St Mary, {BOB},", vouched=np.uint64(ANN))
    assert (made.excluded, made.vouched) == ({"St Mary", BOB}, {ANN})
    made.excluded = "7"
    assert made.excluded == {7}


def test_numpys_numbers_count_as_numbers():
    numbers = {"epsilon": np.float32(0.25), "min_replies": np.int64(9), "memory": np.False_}
    defence = Defence(**numbers, examples_cap=np.float32(2), max_reports=np.int8(1))
    for _ in range(2):
        defence.aggregate(MODEL, {each.node: each.layers for each in crowd(MODEL, 8)})
    assert defence.aggregator == SoSA(0.25) and list(defence.reports) == [2]
    assert "min_replies is 9" in defence.reports[2].skipped


def test_the_lists_take_the_short_id_that_the_log_shows(api, defend, logged):
    strategy, asked = defend(excluded="12345678", vouched=[11111111]), set()

    def answer(node, model):
        asked.add(node)
        return halving(node, model)

    api.run(strategy, MODEL, NODES, answer, rounds=1)
    assert asked == set(NODES) - {BOB}
    assert (strategy.reports[1].excluded, strategy.reports[1].vouched) == ((BOB,), (ANN,))
    assert not [line for line in logged if " holds '" in line]


@pytest.mark.parametrize("option", ["excluded", "vouched"])
@pytest.mark.parametrize(
    ("entry", "words"),
    [(12345678, f"{BOB}, {TWIN}"), (1111111, "no known node"), (ANN + 1, "no known node")],
    ids=["ambiguous", "too short", "unknown"],
)
def test_an_id_that_fits_several_nodes_or_none_is_warned_of_once(api, logged, option, entry, words):
    strategy, nodes = api.ours.FedRobust(**{option: [entry]}), [*NODES, TWIN]
    api.run(strategy, MODEL, nodes, halving, rounds=2)
    (warning,) = [line for line in logged if f"{option} holds '{entry}'" in line]
    assert words in warning and set(strategy.reports[2].weights) == set(nodes)
    assert set(nodes).isdisjoint(getattr(strategy.reports[2], option))


def test_defence_takes_a_short_id():
    defence = Defence(excluded="12345678")
    defence.aggregate(MODEL, {node: halving(node, MODEL).layers for node in NODES})
    assert set(defence.reports[1].weights) == set(NODES) - {BOB}
