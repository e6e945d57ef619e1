"""Who is sampled and waited for, and what becomes of the silent and the excluded."""

from types import SimpleNamespace

import numpy as np
import pytest
from flwr.app import ConfigRecord
from flwr.common import GetParametersRes, Parameters
from flwr.server import SimpleClientManager
from flwr.server.criterion import Criterion

from fedrobust import FedRobust, SoSA, legacy
from fedrobust.defence.engine import Engine
from fedrobust.flower import run as waiting
from tests.flower.support import (
    LEGACY,
    OK,
    Proxy,
    ScriptedGrid,
    Sent,
    crowd,
    halving,
    managed,
    plain_mean,
    record,
    small_model,
)

MODEL = small_model()
NODES = list(range(2, 12))
both_phases = pytest.mark.parametrize("kind", ["train", "evaluate"])


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    """A strategy that waits fails its test, instead of hanging it."""

    def refuse(*_):
        pytest.fail("the strategy waited for nodes")

    def wait_for(manager, count, timeout=0):
        return len(manager) >= count or refuse()

    monkeypatch.setattr(waiting, "time", SimpleNamespace(sleep=refuse))
    monkeypatch.setattr("flwr.serverapp.strategy.strategy_utils.sleep", refuse)
    monkeypatch.setattr(SimpleClientManager, "wait_for", wait_for)


@pytest.fixture
def inboxes(monkeypatch):
    seen, train = [], Engine.train
    monkeypatch.setattr(Engine, "train", lambda s, n, box: seen.append(box) or train(s, n, box))
    return seen


def test_the_round_learns_who_was_silent_and_how_many_were_connected(api, defend, inboxes):
    strategy = defend(flower=api.sampling(fraction=0.5), excluded=[20, 21])
    silent, *heard = api.configure(strategy, [*NODES, 20, 21], MODEL)
    replies = api.replies([halving(node, MODEL) for node in heard])
    getattr(strategy, api.aggregate_hook)(1, *(replies if api is LEGACY else [replies]))
    assert (inboxes[0].silent, inboxes[0].connected, len(heard)) == ([silent], 10, 4)
    assert strategy.reports[1].failures == 1


def test_one_reply_of_twenty_does_not_set_the_model(api, defend):
    assert api.train(defend(), crowd(MODEL, 1), MODEL, silent=range(2, 21))[0] is None


def test_a_legacy_exception_and_its_silent_client_are_one_failure():
    strategy, replies = legacy.FedRobust(), crowd(MODEL)
    LEGACY.configure(strategy, [2, *(each.node for each in replies)], MODEL)
    strategy.aggregate_fit(1, LEGACY.replies(replies)[0], [TimeoutError("gone")])
    assert strategy.reports[1].failures == 1


@both_phases
@pytest.mark.parametrize("connected", [NODES, NODES[2:]], ids=["connected", "gone"])
def test_excluded_nodes_are_neither_sampled_nor_waited_for(api, defend, kind, connected):
    strategy = defend(flower=api.sampling(available=10, sampled=10), excluded=[2, "3"])
    assert sorted(api.configure(strategy, connected, MODEL, kind=kind)) == NODES[2:]
    strategy.excluded.clear()
    assert sorted(api.configure(strategy, NODES, MODEL, 2, kind)) == NODES


@both_phases
@pytest.mark.parametrize(("fraction", "size"), [(0.01, 3), (0.5, 4)])
def test_a_sample_keeps_its_size_while_enough_nodes_remain(api, defend, kind, fraction, size):
    strategy = defend(flower=api.sampling(available=3, sampled=3, fraction=fraction))
    strategy.excluded |= {2, 3}
    samples = [api.configure(strategy, NODES, MODEL, n, kind) for n in range(1, 60)]
    assert {len(each) for each in samples} == {size}
    assert {node for each in samples for node in each} == set(NODES[2:])


def test_it_still_waits_for_the_nodes_that_are_not_excluded(monkeypatch):
    grid = ScriptedGrid([2, 3])
    monkeypatch.setattr(waiting.time, "sleep", lambda _: grid.nodes.append(grid.nodes[-1] + 1))
    strategy = FedRobust(min_available_nodes=10, excluded=[2])
    assert len(strategy.configure_train(1, record(MODEL), ConfigRecord(), grid)) == 9


def test_with_every_node_excluded_the_run_says_so_and_keeps_its_model(api, defend, logged):
    model = api.run(defend(excluded=NODES), MODEL, NODES, halving, rounds=2)
    np.testing.assert_equal(model, MODEL)
    assert "every connected node is excluded" in logged[0]


def test_a_node_excluded_during_the_run_is_not_asked_again(api, defend):
    strategy, asked = defend(flower=api.sampling(available=10, sampled=10)), []

    def answer(node, model):
        asked.append(node)
        if strategy.reports:
            strategy.excluded.add(2)
        return halving(node, model)

    api.run(strategy, MODEL, NODES, answer, rounds=3)
    assert (asked.count(2), asked.count(3)) == (2, 6)
    assert strategy.reports[3].failures == 0


def test_an_excluded_nodes_replies_are_ignored(api, defend):
    strategy, honest = defend(SoSA(epsilon=0), excluded=[2]), crowd(MODEL)
    liar = Sent(2, {**MODEL, "w": MODEL["w"] + 100}, {"num-examples": 10, "loss": 0.6})
    model, _ = api.train(strategy, [liar, *honest], MODEL)
    np.testing.assert_allclose(model["w"], plain_mean(honest, "w"), atol=1e-5)
    assert 2 not in strategy.reports[1].weights
    assert api.evaluate(strategy, [liar, *honest])["loss"] == pytest.approx(0.5)


def test_an_excluded_legacy_client_does_not_supply_the_first_model():
    class Supplier(Proxy):
        def get_parameters(self, ins, timeout, group_id):
            return GetParametersRes(OK, Parameters([], self.cid))

    manager = managed(Supplier(str(node)) for node in NODES)
    strategy = legacy.FedRobust(excluded=NODES[1:])
    assert {strategy.initialize_parameters(manager).tensor_type for _ in range(5)} == {"2"}


def test_a_legacy_strategys_own_criterion_still_counts():
    class Even(Criterion):
        def select(self, client):
            return int(client.cid) % 2 == 0

    class Choosy(LEGACY.flower.FedAvg):
        def configure_fit(self, server_round, parameters, client_manager):
            return [(each, None) for each in client_manager.sample(4, criterion=Even())]

    sampled = LEGACY.configure(legacy.Robust(Choosy(), excluded=[2]), NODES, MODEL)
    assert sorted(sampled) == [4, 6, 8, 10]


@pytest.mark.parametrize("wrap", [False, True])
def test_a_legacy_run_starts_without_waiting_for_flowers_five_second_timer(wrap):
    """Under `flwr run`, only that timer and the methods that count or list register new nodes."""
    manager = managed([])

    def num_available():
        for node in NODES:
            manager.register(Proxy(str(node)))
        return len(manager)

    manager.num_available = num_available
    strategy = legacy.Robust(LEGACY.flower.FedAvg()) if wrap else legacy.FedRobust()
    assert len(strategy.configure_fit(1, LEGACY.parameters(MODEL), manager)) == 10
