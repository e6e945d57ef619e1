"""Senders, undecodable replies and names, through Flower's own grid and handlers."""

import threading
import time
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest

pytest.importorskip("flwr", "1.42", reason="these tests wire up that release's internals")

from flwr.app import ArrayRecord, ConfigRecord, Error, Message, MetricRecord, RecordDict
from flwr.server import Server, ServerConfig, SimpleClientManager
from flwr.server.compat import start_grid
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg, Result
from flwr.superlink.grid import InMemoryGrid

import fedrobust
from fedrobust import FedRobust, Robust
from fedrobust.flower.message import receiving
from fedrobust.flower.message.receiving import exchange
from fedrobust.lab.grid import allow_messages_outside_a_run
from simulations.launch.wired import SuperLink, grid_of
from tests.flower.support import (
    FIRST_NODE,
    LEGACY,
    ScriptedGrid,
    Sent,
    arrays_of,
    crowd,
    halving,
    instruction,
    record,
    recorddict_compat,
)

MODEL = {"w": np.ones(12)}
NAMES = ["Basel", "Cleveland", "Delft", "Essen", "Fukuoka", "Graz", "Hanoi", "Izmir"]
ONLY_TRAINING = {"fraction_evaluate": 0.0}


@pytest.fixture(autouse=True)
def back_in_the_usual_run():
    yield
    allow_messages_outside_a_run()


class OwnLoop(FedAvg):
    def start(self, grid, arrays, rounds, timeout=None):
        assert isinstance(grid, Grid)
        for server_round in range(1, rounds + 1):
            sent = self.configure_train(server_round, arrays, ConfigRecord(), grid)
            replies = grid.send_and_receive(sent, timeout=timeout)
            arrays = self.aggregate_train(server_round, replies)[0] or arrays
        return Result(arrays)


@pytest.fixture(params=["FedRobust", "Robust", "own start"])
def make(request):
    if request.param == "FedRobust":
        return lambda **options: FedRobust(**options, **ONLY_TRAINING)
    inner = FedAvg if request.param == "Robust" else OwnLoop
    return lambda **options: Robust(inner(**ONLY_TRAINING), **options)


class PublicGrid:
    """A grid of which only the public methods are known, as under another release of Flower."""

    def __init__(self, link):
        self.grid = grid_of(link)

    def __getattr__(self, name):
        return getattr(self.grid, name)


either_grid = pytest.mark.parametrize("connect", [grid_of, PublicGrid])


def reply_with(message, arrays):
    content = {"arrays": arrays, "metrics": MetricRecord({"num-examples": 10})}
    return Message(RecordDict(content), reply_to=message)


def honest(message):
    sent = halving(message.metadata.dst_node_id, arrays_of(message.content["arrays"]))
    return reply_with(message, record(sent.layers))


def huge(message):
    return reply_with(message, record({"w": np.full(12, 1e6)}))


def claiming(reply, **claims):
    vars(reply.metadata).update({f"_{name}": value for name, value in claims.items()})
    return reply


def federation(odd, names=NAMES, **options):
    """A SuperLink whose first node answers with `odd(link, message)`."""

    def answer(message):
        is_odd = message.metadata.dst_node_id == link.nodes[0]
        return odd(link, message) if is_odd else honest(message)

    link = SuperLink(answer, names, **options)
    return link


def is_halved(result, times=1):
    return np.allclose(result.arrays["w"].numpy(), 0.5**times, atol=0.01)


@pytest.mark.parametrize(
    ("make", "connect", "whose"),
    [
        *product(["FedRobust"], [grid_of, PublicGrid], ["an invented", "the SuperLink's"]),
        *product(["FedRobust", "Robust", "own start"], [grid_of], ["a vouched node's"]),
        ("FedRobust", PublicGrid, "a vouched node's"),
    ],
    indirect=["make"],
)
def test_a_false_id_is_held_against_its_sender_alone(make, connect, whose):
    def forge(link, message):
        stored = link.state.message_ins_store.items()
        (quoted,) = [id_ for id_, each in stored if each.metadata.dst_node_id == link.nodes[-1]]
        claim = {"a vouched node's": link.nodes[-1], "an invented": 77}.get(whose, 1)
        return claiming(huge(message), src_node_id=claim, reply_to_message_id=quoted)

    link = federation(forge)
    sender, victim = link.nodes[0], link.nodes[-1]
    strategy = make(vouched=[victim])
    assert is_halved(strategy.start(connect(link), record(MODEL), 4), times=4)
    report, summary = strategy.reports[1], strategy.node_summary()
    assert report.weights.keys() == set(link.nodes) and not report.rejected
    assert report.weights[sender] == 0 and report.weights[victim] >= 1 / 8
    assert report.observations["false-id"] == {sender: 1.0}
    assert "false-id" in summary[sender].findings
    assert [node for node, each in summary.items() if each.verdict == "suspect"] == [sender]


def holding(value):
    arrays = ArrayRecord()
    vars(arrays)["_data"]["w"] = value
    return arrays


@either_grid
def test_an_undecodable_reply_is_set_aside(make, connect):
    wrong = holding(MetricRecord({"x": 1}))
    link, strategy = federation(lambda _, message: reply_with(message, wrong)), make()
    assert is_halved(strategy.start(connect(link), record(MODEL), 4), times=4)
    report = strategy.reports[1]
    assert report.weights.keys() == set(link.nodes[1:])
    assert report.rejected[link.nodes[0]].startswith("sent a reply that cannot be decoded")
    assert "unusable" in strategy.node_summary()[link.nodes[0]].findings


@pytest.mark.parametrize(
    ("connect", "withheld"),
    [(grid_of, slice(1)), (grid_of, slice(-1, None)), (PublicGrid, slice(1))],
)
def test_an_unfinished_upload_costs_only_its_own_reply(connect, withheld, monkeypatch):
    monkeypatch.setattr(receiving, "_TURN", 0.5)
    rest = []
    link = federation(lambda link, m: rest.append(link.upload(m, honest(m), withheld)))
    strategy = FedRobust(**ONLY_TRAINING)
    try:
        assert is_halved(strategy.start(connect(link), record(MODEL), 1, timeout=0.2))
    finally:
        rest[0]()  # which ends the pull that the public method is still in
    assert strategy.reports[1].weights.keys() == set(link.nodes[1:])
    assert "did not finish" in strategy.reports[1].rejected[link.nodes[0]]


def test_a_slow_upload_is_waited_for():
    def slowly(link, message):
        threading.Timer(0.1, link.upload(message, honest(message), slice(1))).start()

    link, strategy = federation(slowly), FedRobust(**ONLY_TRAINING)
    strategy.start(grid_of(link), record(MODEL), 1)
    assert strategy.reports[1].weights.keys() == set(link.nodes)
    assert not link.state.object_store.store


DEEP = {str(index): np.full(2, index + 1.0) for index in range(60)}


def slowed(link, wait):
    handle = link.handle

    def slowly(name, request):
        wait()
        return handle(name, request)

    link.handle = slowly
    return link


@pytest.mark.parametrize("start", [DEEP, {}], ids=["model", "placeholder"])
@pytest.mark.parametrize("seconds", [0.012, 0.5])
def test_complete_replies_outlast_the_timeout_and_unfinished_ones_do_not(
    monkeypatch, start, seconds
):
    now = [0.0]

    def sleep(seconds):
        now[0] += seconds

    def answer(message):
        node = message.metadata.dst_node_id
        reply = reply_with(message, record(halving(node, DEEP).layers))
        if node in link.nodes[:6]:
            return reply
        link.upload(message, reply, slice(1) if node == link.nodes[6] else slice(-1, None))

    monkeypatch.setattr(receiving, "time", SimpleNamespace(monotonic=lambda: now[0], sleep=sleep))
    link, strategy = (
        slowed(SuperLink(answer, NAMES), lambda: sleep(seconds)),
        FedRobust(**ONLY_TRAINING),
    )
    strategy.start(grid_of(link), record(start), 1, timeout=2)
    assert strategy.reports[1].weights.keys() == set(link.nodes[:6])
    assert all("did not finish" in strategy.reports[1].rejected[node] for node in link.nodes[6:])
    assert link.requests["PullObject"] < 8 * 130


def test_a_public_grids_slow_pulls_outlast_the_timeout_too(monkeypatch):
    monkeypatch.setattr(receiving, "_TURN", 0.05)
    link, strategy = SuperLink(honest, NAMES), FedRobust(**ONLY_TRAINING)
    grid, lock = PublicGrid(link), threading.Lock()

    def pull_messages(ids):
        with lock:
            replies = grid.grid.pull_messages(ids)
        time.sleep(0.25)
        return replies

    grid.pull_messages = pull_messages
    strategy.start(grid, record(MODEL), 1, timeout=0.01)
    assert strategy.reports[1].weights.keys() == set(link.nodes)


def test_a_reply_of_many_parts_lets_later_ones_pass(monkeypatch):
    ticks = iter(range(10**6))  # each look at the clock takes a tenth of a second
    clock = SimpleNamespace(monotonic=lambda: next(ticks) / 10, sleep=lambda _: None)
    monkeypatch.setattr(receiving, "time", clock)
    first = []

    def answer(message):
        first.append(message.metadata.dst_node_id)
        layers = {str(index): np.array(index) for index in range(500)}
        return reply_with(message, record(layers)) if len(first) == 1 else honest(message)

    link, strategy = SuperLink(answer, NAMES, per_poll=1), FedRobust(**ONLY_TRAINING)
    assert is_halved(strategy.start(grid_of(link), record(MODEL), 1, timeout=30))
    assert strategy.reports[1].weights.keys() == set(first[1:]) and len(first) == 8
    assert link.requests["PullObject"] < 500


@either_grid
def test_errors_and_lost_nodes_are_no_impostors(connect):
    def answer(message):
        node = message.metadata.dst_node_id
        if node == link.nodes[0]:
            link.state.deactivate_node(node)
            return None
        return (
            Message(Error(0, "no GPU"), reply_to=message)
            if node == link.nodes[1]
            else honest(message)
        )

    link, strategy = SuperLink(answer, NAMES), FedRobust(**ONLY_TRAINING)
    strategy.start(connect(link), record(MODEL), 1)
    report = strategy.reports[1]
    assert report.rejected.keys() == set(link.nodes[:2]) and report.failures == 2
    assert "false-id" not in report.observations


@either_grid
def test_a_lost_superlink_is_not_blamed_on_a_node(connect):
    def fail(_message):
        raise ConnectionError("gone")

    with pytest.raises(ConnectionError):
        FedRobust().start(connect(SuperLink(fail, NAMES)), record(MODEL), 1)


def test_a_poll_is_one_request_for_all_nodes():
    link = SuperLink(lambda m: Message(RecordDict(), reply_to=m), [""] * 200, per_poll=50)
    grid = grid_of(link)
    replies = exchange(grid, [instruction(node) for node in link.nodes], None).replies
    assert [reply.metadata.src_node_id for reply in replies] == sorted(link.nodes)
    assert link.requests["PullMessages"] == 4 and link.requests["PullObject"] == 2 * 200


def test_the_simulations_grid_is_heard():
    link = SuperLink(honest, NAMES)
    run = grid_of(link).run

    class State:
        def __getattr__(self, name):
            return getattr(link.state, name)

        def get_message_res(self, **query):
            for node in link.nodes:
                for message in link.state.get_message_ins(node, None):
                    link.state.store_message_res(claiming(honest(message), message_id=str(node)))
            return link.state.get_message_res(**query)

    grid, strategy = InMemoryGrid(SimpleNamespace(state=State)), FedRobust(**ONLY_TRAINING)
    grid.set_run(run)
    assert is_halved(strategy.start(grid, record(MODEL), 2), times=2)
    assert strategy.reports[2].names == dict(zip(link.nodes, NAMES, strict=True))


@pytest.mark.parametrize("stub", ["raises", "returns nothing"])
def test_a_grid_that_only_sends_and_receives_still_works(make, stub):
    class Stubbed(ScriptedGrid):
        def push_messages(self, messages):
            if stub == "raises":
                raise NotImplementedError

        pull_messages = push_messages

    grid = Stubbed(range(2, 9), lambda m: halving(m.metadata.dst_node_id, MODEL))
    assert is_halved(make().start(grid, record(MODEL), 1))


def test_hooks_ignore_nodes_that_were_not_asked(api, defend):
    strategy, replies = defend(vouched=[5]), crowd(MODEL)
    api.configure(strategy, [each.node for each in replies], MODEL)
    received = api.replies([Sent(5, {"w": np.full(12, 9.0)}), *replies])
    getattr(strategy, api.aggregate_hook)(1, *(received if api is LEGACY else [received]))
    assert strategy.reports[1].weights.keys() == {each.node for each in replies}
    assert "ignored replies from nodes that were not asked: 5" in strategy.reports[1].notes


@pytest.mark.parametrize("quotes_its_own", [True, False])
def test_hooks_go_by_the_instruction_that_a_reply_quotes(quotes_its_own):
    def forge(link, message):
        quoted = message.metadata.message_id if quotes_its_own else "unknown"
        return claiming(huge(message), src_node_id=link.nodes[1], reply_to_message_id=quoted)

    link, strategy = federation(forge), FedRobust()
    grid = grid_of(link)
    sent = strategy.configure_train(1, record(MODEL), ConfigRecord(), grid)
    replies = grid.pull_messages(grid.push_messages(sent))
    strategy.aggregate_train(1, sorted(replies, key=lambda m: -m.content["arrays"]["w"].numpy()[0]))
    report = strategy.reports[1]
    assert report.weights[link.nodes[1]] > 0 and not report.rejected
    assert (link.nodes[0] in report.observations.get("false-id", ())) == quotes_its_own


def test_registered_names_vouch_exclude_and_show(make, logged):
    link = federation(lambda _, message: huge(message))
    ids = dict(zip(NAMES, link.nodes, strict=True))
    strategy = make(vouched=["Cleveland", "Oslo"], excluded=["Delft"], names={ids["Graz"]: "Linz"})
    strategy.start(grid_of(link), record(MODEL), 2)
    report, summary = strategy.reports[1], strategy.node_summary()
    assert ids["Cleveland"] in report.vouched and ids["Delft"] not in summary
    assert (summary[ids["Basel"]].name, summary[ids["Graz"]].name) == ("Basel", "Linz")
    assert any("Basel" in line for line in logged)
    (unmatched,) = [line for line in logged if "no known node" in line]
    assert "Oslo" in unmatched


def test_a_claimed_name_earns_nothing():
    def pose(_link, message):
        reply = huge(message)
        reply.content["node"] = ConfigRecord({"name": "Oslo", "node-name": "Oslo"})
        return reply

    link, strategy = federation(pose, [""] * 8), FedRobust(vouched=["Oslo"], **ONLY_TRAINING)
    assert is_halved(strategy.start(grid_of(link), record(MODEL), 1))
    assert strategy.node_summary()[link.nodes[0]].name is None


def test_a_record_follows_its_registered_name_to_a_new_id():
    link = federation(lambda _, message: huge(message))
    old, strategy = link.nodes[0], FedRobust(**ONLY_TRAINING)

    def come_back(server_round, _arrays):
        if server_round == 4:
            link.state.deactivate_node(old)
            link.nodes[0] = link.connect("Basel")

    strategy.start(grid_of(link), record(MODEL), 5, evaluate_fn=come_back)
    summary = strategy.node_summary()
    assert old not in summary and len(summary) == 8
    assert (summary[link.nodes[0]].rounds, summary[link.nodes[0]].verdict) == (5, "suspect")


def test_the_legacy_api_has_the_registered_names_too():
    def answer(message):
        sent = halving(message.metadata.dst_node_id, MODEL)
        content = recorddict_compat.fitres_to_recorddict(LEGACY.replies([sent])[0][0][1], True)
        return Message(content, reply_to=message)

    link = SuperLink(answer, NAMES[:4])
    strategy = fedrobust.legacy.FedRobust(
        excluded=["Basel"],
        initial_parameters=LEGACY.parameters(MODEL),
        min_available_clients=4,
        **ONLY_TRAINING,
    )
    server = Server(client_manager=SimpleClientManager(), strategy=strategy)
    server.set_max_workers(1)
    start_grid(grid=grid_of(link), server=server, config=ServerConfig(1))
    assert {each.name for each in strategy.node_summary().values()} == set(NAMES[1:4])


def test_the_records_of_nodes_long_gone_are_bounded():
    defence, rng = fedrobust.Defence(), np.random.default_rng(0)
    for server_round in range(30):
        nodes = range(FIRST_NODE + 100 * server_round, FIRST_NODE + 100 * (server_round + 1))
        replies = {node: {"w": rng.normal(0.5, 0.01, 12)} for node in nodes}
        defence.aggregate(MODEL, replies, nodes=100)
    assert len(defence.node_summary()) == 1100 and defence.node_summary().keys() >= set(nodes)
