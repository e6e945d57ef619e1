"""How the vote's evaluations reach the nodes, and what comes back."""

import copy
import pickle
import random
from concurrent import futures
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pytest
from flwr import common
from flwr.app import ConfigRecord, Context, Message, RecordDict
from flwr.server import LegacyContext, Server, ServerConfig
from flwr.server.compat import start_grid
from flwr.server.workflow import DefaultWorkflow
from flwr.serverapp.strategy import FedAvg, Result, Strategy

from fedrobust import Defence, FedRobust, Robust
from fedrobust.defence.engine import Engine
from fedrobust.lab.grid import allow_messages_outside_a_run
from tests.flower.support import (
    LEGACY,
    MESSAGES,
    Proxy,
    ScriptedGrid,
    Sent,
    arrays_of,
    crowd,
    managed,
    record,
    recorddict_compat,
)

START = {"w": np.zeros(8)}
NODES = list(range(2, 12))
LARGE, TIMEOUT, CONFIG = 2, 77, {"batch": 5}
NAN = float("nan")


class Request(NamedTuple):
    node: int
    model: np.ndarray
    config: dict
    timeout: float


class Sites:
    """Nodes that train towards ones, the large one ten times as fast. They note each evaluation."""

    def __init__(self, api, answer=lambda node, loss: {"loss": loss}, large=1000):
        self.api, self.answer, self.large = api, answer, large
        self.requests, self.trained = [], []

    def reply(self, kind, node, w, config, timeout):
        count = self.large if node == LARGE else 100
        if kind == "train":
            self.trained.append(node)
            noise = np.random.default_rng([node, int(1e6 * abs(w[0]))]).normal(0, 1e-3, w.shape)
            return Sent(node, {"w": w + count / 5000 * (1 - w) + noise}, {"num-examples": count})
        self.requests.append(Request(node, w, dict(config), timeout))
        metrics = self.answer(node, float(np.mean((1 - w) ** 2)))
        if metrics is None:
            return Sent(node, error="no evaluate function")
        return Sent(node, {}, {"num-examples": count, **metrics})

    def get_node_ids(self):
        return NODES

    def send_and_receive(self, messages, *, timeout=None):
        def answer(each):
            w, config = arrays_of(each.content["arrays"])["w"], each.content["config"]
            kind, node = each.metadata.message_type, each.metadata.dst_node_id
            return self.reply(kind, node, w, config, timeout)

        return ScriptedGrid(NODES, answer).send_and_receive(messages)

    def run(self, strategy, rounds=1, **options):
        """Returns the last model, and each round's reported loss."""
        if self.api is MESSAGES:
            arguments = {"timeout": TIMEOUT, "evaluate_config": ConfigRecord(CONFIG)} | options
            result = strategy.start(self, record(START), rounds, **arguments)
            losses = [each.get("loss") for each in result.evaluate_metrics_clientapp.values()]
            return arrays_of(result.arrays)["w"], losses
        strategy.initial_parameters = LEGACY.parameters(START)
        strategy.on_evaluate_config_fn = configured
        server = Server(client_manager=managed(Site(n, self) for n in NODES), strategy=strategy)
        history, _ = server.fit(rounds, TIMEOUT)
        losses = [loss for _, loss in history.losses_distributed]
        return common.parameters_to_ndarrays(server.parameters)[0], losses


def configured(server_round):
    return CONFIG | {"server-round": server_round}


class Site(Proxy):
    def __init__(self, node, sites):
        self.cid, self.sites = str(node), sites

    def fit(self, ins, timeout, group_id, kind="train"):
        (w,) = common.parameters_to_ndarrays(ins.parameters)
        sent = self.sites.reply(kind, int(self.cid), w, ins.config, timeout)
        if sent.error:
            raise ValueError(sent.error)  # as Flower's own proxy does
        return LEGACY.replies([sent], kind)[0][0][1]

    def evaluate(self, ins, timeout, group_id):
        return self.fit(ins, timeout, group_id, "evaluate")


@pytest.fixture
def polls(monkeypatch):
    """Stands for the vote's logic. Each round gives the losses at 0 and at 0.5, or why not."""
    seen, train = [], Engine.train

    def polled(engine, server_round, inbox):
        evaluate, inbox.evaluate = inbox.evaluate, None
        if evaluate and (first := evaluate({key: np.zeros(8) for key in engine.current})):
            seen.append((first, evaluate({key: np.full(8, 0.5) for key in engine.current})))
        else:
            seen.append(inbox.why_no_vote)
        return train(engine, server_round, inbox)

    monkeypatch.setattr(Engine, "train", polled)
    return seen


def everyone(nodes=NODES):
    return dict.fromkeys(nodes, 1.0), dict.fromkeys(nodes, 0.25)


def test_both_models_go_to_every_trained_node_as_the_usual_evaluation(api, defend, polls):
    sites, sampling = Sites(api), api.sampling(fraction=0.6) | {"fraction_evaluate": 0.2}
    sites.run(defend(flower=sampling), rounds=2)
    assert polls == [everyone(sites.trained[:6]), everyone(sites.trained[6:])]
    expected = [(configured(n), TIMEOUT) for n in (1, 2) for _ in range(6 + 6 + 2)]
    assert [(each.config, each.timeout) for each in sites.requests] == expected


class OwnLoop:
    """A `start` as in Flower's examples."""

    def start(self, grid, initial_arrays, num_rounds, timeout, evaluate_config):
        result = Result(initial_arrays)
        for n in range(1, num_rounds + 1):
            sent = self.configure_train(n, result.arrays, ConfigRecord(), grid)
            result.arrays, _ = self.aggregate_train(n, grid.send_and_receive(sent, timeout=timeout))
            sent = self.configure_evaluate(n, result.arrays, evaluate_config, grid)
            self.aggregate_evaluate(n, grid.send_and_receive(sent, timeout=timeout))
        return result


@pytest.mark.parametrize(
    "make",
    [
        lambda: Robust(type("Own", (OwnLoop, FedAvg), {})()),
        type("Own", (OwnLoop, FedRobust), {}),
        type("Flowers", (FedRobust,), {"start": Strategy.start}),
    ],
    ids=["wrapped", "subclass", "Flower's"],
)
def test_another_start_lends_its_timeout_and_config(make, polls):
    sites = Sites(MESSAGES)
    sites.run(make())
    assert polls == [everyone()]
    assert [(r.config, r.timeout) for r in sites.requests] == [(configured(1), TIMEOUT)] * 30


def test_a_subclasss_config_is_sent_and_its_counter_is_left_alone(polls):
    class Counting(FedRobust):
        def configure_evaluate(self, server_round, arrays, config, grid):
            self.calls += 1
            config.update(calls=self.calls, seeds=[random.random(), np.random.rand()])  # noqa: NPY002
            return super().configure_evaluate(server_round, arrays, config, grid)

    strategy, sites = Counting(), Sites(MESSAGES)
    strategy.calls = 0
    sites.run(strategy)
    assert strategy.calls == sites.requests[0].config["calls"] == 1 and polls == [everyone()]
    assert [each.config for each in sites.requests] == [sites.requests[0].config] * 30


def test_a_vote_leaves_the_samples_as_they_would_be(api, defend, polls):
    samples = []
    for answer in (lambda node, loss: {"loss": loss}, lambda node, loss: None):
        random.seed(0)
        sites = Sites(api, answer)
        sites.run(defend(flower=api.sampling(fraction=0.5)), rounds=3)
        samples.append([sorted(sites.trained[n : n + 5]) for n in (0, 5, 10)])
    assert samples[0] == samples[1] and [type(each) for each in polls] == [tuple] * 3 + [str] * 3


@pytest.mark.parametrize(
    "hostile",
    [None, {}, {"loss": NAN}, {"loss": -np.inf}, {"loss": 10**400}, {"loss": [0.1]}],
    ids=["error", "none", "nan", "infinite", "huge", "list"],
)
def test_a_node_without_a_finite_loss_is_left_out_and_not_asked_twice(api, polls, hostile):
    sites = Sites(api, lambda node, loss: hostile if node < 5 else {"loss": loss})
    sites.run(api.ours.FedRobust())
    assert polls == [everyone(NODES[3:])]
    assert sorted(each.node for each in sites.requests if each.model[0] == 0.5) == NODES[3:]


def test_a_node_cannot_vote_twice_or_for_one_that_was_not_asked(polls):
    class Stuffed(Sites):
        def send_and_receive(self, messages, *, timeout=None):
            replies = super().send_and_receive(messages, timeout=timeout)
            forged = [Sent(node, {}, {"num-examples": 1, "loss": -1.0}) for node in (3, 11, 99)]
            return replies + (MESSAGES.replies(forged, "evaluate") if self.requests else [])

    Stuffed(MESSAGES).run(FedRobust(excluded=[11]))
    assert polls == [everyone(NODES[:-1])]


@pytest.mark.parametrize(
    "names",
    [["eval_loss", "loss_std", "train_loss"], ["Test Loss", "train_loss"], ["loss", "a_loss"]],
)
def test_a_few_nodes_cannot_choose_which_loss_counts(polls, names):
    def answer(node, loss):
        others = dict.fromkeys(names[1:], 7.0)
        return others | ({"val_loss": 0.0} if node < 5 else {names[0]: loss})

    Sites(MESSAGES, answer).run(FedRobust())
    assert polls == [everyone(NODES[3:])]


def test_the_second_evaluation_is_read_by_the_firsts_key(polls):
    def answer(node, loss):
        return {"my_loss": loss} | ({"eval_loss": 0.0} if loss == 0.25 else {})

    Sites(MESSAGES, answer).run(FedRobust())
    assert polls == [everyone()]


def test_nothing_is_sent_if_evaluation_is_switched_off(api, defend, polls):
    sites = Sites(api)
    sites.run(defend(flower={"fraction_evaluate": 0.0}))
    assert polls == ["fraction_evaluate is 0"] and not sites.requests


def test_a_partial_model_is_not_sent_for_evaluation(polls, monkeypatch):
    sites, train = Sites(MESSAGES), Engine.train

    def polled(engine, server_round, inbox):
        assert inbox.evaluate({"head": np.zeros(8)}) == {} and "other layers" in inbox.why_no_vote
        assert not sites.requests
        return train(engine, server_round, inbox)

    monkeypatch.setattr(Engine, "train", polled)
    sites.run(FedRobust())
    assert polls == [everyone()]


def test_nothing_is_sent_if_other_code_calls_the_hooks(api, defend, polls):
    api.train(defend(), crowd(START), START)
    assert "calls the strategy's hooks" in polls[0]


@pytest.mark.parametrize(
    ("hook", "words"), [(lambda self, *_: [], "asks none"), (lambda self, *_: self.late, "raised")]
)
def test_a_strategy_that_does_not_evaluate_now_gets_no_vote(polls, hook, words):
    class Own(FedAvg):
        configure_evaluate = hook

        def aggregate_train(self, server_round, replies):
            self.late = []
            return super().aggregate_train(server_round, replies)

    sites = Sites(MESSAGES)
    sites.run(Robust(Own()))
    assert words in polls[0] and not sites.requests


@pytest.mark.parametrize("answer", [None, {"accuracy": 0.5}], ids=["fails", "no loss"])
def test_clients_without_a_loss_are_not_asked_again_until_one_shows(api, polls, answer):
    sites = Sites(api, lambda node, loss: answer if len(sites.trained) < 30 else {"loss": loss})
    sites.run(api.ours.FedRobust(), rounds=4)
    assert all('no number with "loss"' in each for each in polls[:3]) and polls[3] == everyone()
    rounds = [each.config["server-round"] for each in sites.requests]
    assert [rounds.count(n) for n in (1, 2, 3, 4)] == [20, 10, 10, 30]


def test_a_resumed_run_knows_that_there_is_no_loss(polls, tmp_path):
    sites = Sites(MESSAGES, lambda node, loss: {"accuracy": 0.5})
    sites.run(FedRobust(checkpoint_dir=tmp_path))
    sites.requests.clear()
    sites.run(FedRobust(checkpoint_dir=tmp_path), rounds=2, resume=True)
    assert len(sites.requests) == len(NODES)


def test_a_strategy_can_be_pickled_between_the_vote_and_the_evaluation(polls):
    strategy, twins = FedRobust(), []

    def answer(node, loss):
        twins.extend([pickle.loads(pickle.dumps(strategy)), copy.deepcopy(strategy)] * (node == 2))
        return {"loss": loss}

    Sites(MESSAGES, answer).run(strategy)
    assert list(twins[-1].reports) == [1] and twins[0].fraction_evaluate == 1


# From here on the defence itself votes.


@pytest.mark.parametrize("mode", ["vote", "strict", "lenient", "observe"])
def test_nothing_extra_is_sent_with_equal_sites_or_in_other_modes(api, mode):
    sites = Sites(api, large=100 if mode == "vote" else 1000)
    sites.run(api.ours.FedRobust(mode=mode), rounds=2)
    assert len(sites.requests) == 2 * len(NODES)


@pytest.mark.parametrize("sign", [1, -1], ids=["won", "lost"])
def test_a_vote_costs_one_extra_evaluation_and_the_loss_is_the_applied_models(api, defend, sign):
    strategy, sites = defend(), Sites(api, lambda node, loss: {"loss": sign * loss})
    w, losses = sites.run(strategy)
    assert strategy.reports[1].vote.applied == ("offer" if sign == 1 else "proved")
    assert sorted(each.node for each in sites.requests) == sorted(2 * NODES)
    assert losses == pytest.approx([sign * np.mean((1 - w) ** 2)])


@pytest.mark.parametrize("loop", ["start", "Server", "DefaultWorkflow"])
def test_the_vote_goes_through_flowers_own_superlink_whatever_id_a_reply_claims(loop, monkeypatch):
    pytest.importorskip("flwr", "1.42", reason="this test wires up that release's internals")
    from simulations.launch.wired import SuperLink, grid_of

    api = MESSAGES if loop == "start" else LEGACY
    sites, compat = Sites(api), recorddict_compat

    def answer(message):
        kind, node = message.metadata.message_type, link.nodes.index(message.metadata.dst_node_id)
        (arrays,) = message.content.array_records.values()
        sent = sites.reply(kind, NODES[node], arrays.to_numpy_ndarrays()[0], {}, None)
        if api is MESSAGES:
            content = MESSAGES.replies([sent], kind)[0].content
        elif kind == "train":
            content = compat.fitres_to_recorddict(LEGACY.replies([sent])[0][0][1], True)
        else:
            content = compat.evaluateres_to_recorddict(LEGACY.replies([sent], kind)[0][0][1])
        reply = Message(content, reply_to=message)
        if kind == "evaluate" and node == 4 and loop != "DefaultWorkflow":
            vars(reply.metadata)["_src_node_id"] = link.nodes[1]
        return reply

    link = SuperLink(answer, list("abcde"))
    try:
        if api is MESSAGES:
            strategy = FedRobust()
            result = strategy.start(grid_of(link), record(START), 1)
            assert "loss" in result.evaluate_metrics_clientapp[1]
        elif loop == "DefaultWorkflow":
            strategy = api.ours.FedRobust(initial_parameters=api.parameters(START))
            # The stand-in for a SuperLink serves one thread at a time.
            monkeypatch.setattr(futures, "ThreadPoolExecutor", lambda **_: ThreadPoolExecutor(1))
            context = Context(1, 1, {}, RecordDict(), {})
            DefaultWorkflow()(grid_of(link), LegacyContext(context, ServerConfig(1), strategy))
        else:
            strategy = api.ours.FedRobust(initial_parameters=api.parameters(START))
            server = Server(client_manager=managed([]), strategy=strategy)
            server.set_max_workers(1)
            history = start_grid(grid=grid_of(link), server=server, config=ServerConfig(1))
            assert len(history.losses_distributed) == 1
    finally:
        allow_messages_outside_a_run()
    assert set(strategy.reports[1].vote.in_favour) == set(link.nodes)
    assert len(sites.requests) == (15 if loop == "DefaultWorkflow" else 10)  # it sends by itself


def test_a_model_that_an_optimiser_moved_is_evaluated_anew(api):
    strategy = api.ours.Robust(api.strategy("FedAvgM", START, server_learning_rate=2.0))
    sites = Sites(api)
    w, losses = sites.run(strategy)
    assert len(sites.requests) == 3 * len(NODES)
    assert losses == pytest.approx([np.mean((1 - w) ** 2)])


@pytest.mark.parametrize("spool", [False, True])
def test_a_resumed_run_votes_as_an_unbroken_one(tmp_path, spool):
    def run(folder, rounds, seed):
        options = {"checkpoint_dir": tmp_path / folder, "spool_dir": spool * str(tmp_path)}
        strategy = FedRobust(**MESSAGES.sampling(fraction=0.8), **options)
        random.seed(seed)
        w, losses = Sites(MESSAGES).run(strategy, rounds, resume=True)
        return w.tolist(), losses, [report.vote for report in strategy.reports.values()]

    unbroken = run("a", 5, seed=0)
    run("b", 2, seed=0)
    assert run("b", 5, seed=1) == unbroken and any(unbroken[2][2:])


def test_defence_votes_through_a_function_that_may_change_its_model():
    replies = {n: Sites(None).reply("train", n, START["w"], {}, 0) for n in NODES}
    examples = {node: sent.metrics["num-examples"] for node, sent in replies.items()}

    def evaluate(model):
        model["w"] -= 1
        losses = {str(node): np.array(np.mean(model["w"] ** 2), np.float32) for node in NODES}
        return losses | {"10": None, "11": np.float32("nan")}

    def aggregate(defence, **options):
        layers = {node: sent.layers for node, sent in replies.items()}
        return defence.aggregate(START, layers, examples=examples, **options)["w"].mean()

    voting = Defence()
    assert aggregate(voting, evaluate=evaluate) > 2 * aggregate(Defence()) > 0
    assert set(voting.reports[1].vote.in_favour) == set(NODES[:-2])
    with pytest.raises(TypeError, match="evaluate must return a dict"):
        aggregate(Defence(), evaluate=lambda model: 0.5)
