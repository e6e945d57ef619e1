"""Small uploads that stand for large replies, since Flower uploads equal objects once."""

import json
import sys
import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest

pytest.importorskip("flwr", "1.42", reason="these tests wire up that release's internals")

from flwr.app import Array, ArrayRecord, ConfigRecord, Message, MetricRecord, RecordDict
from flwr.server import Server, ServerConfig, SimpleClientManager
from flwr.server.compat import start_grid
from flwr.supercore.inflatable.inflatable_object import InflatableObject, get_object_id
from hypothesis import given, settings
from hypothesis import strategies as st

import fedrobust
from fedrobust import Defence, FedRobust
from fedrobust.flower.message.receiving import exchange
from fedrobust.flower.message.spool import Spool
from fedrobust.lab.grid import allow_messages_outside_a_run
from fedrobust.screening import uploads
from fedrobust.screening.uploads import OVERSIZED
from simulations.launch.wired import SuperLink, grid_of
from tests.flower.support import LEGACY, Sent, crowd, halving, record, recorddict_compat

MODEL = {"w": np.ones(12)}
KEYS = [str(index) for index in range(1500)]
MB = 2**20


@pytest.fixture(autouse=True)
def back_in_the_usual_run():
    yield
    allow_messages_outside_a_run()


@contextmanager
def capped(megabytes=25, calls=1_000_000):
    """Fails if the code takes more memory than this, and stops it when it makes more calls."""

    def count(*_):
        nonlocal calls
        calls -= 1
        if calls < 0:
            pytest.fail("too much work")

    tracemalloc.start()
    sys.setprofile(count)
    try:
        yield
    finally:
        sys.setprofile(None)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < megabytes * MB


class Part(InflatableObject):
    """An object as it is uploaded, which can hold any others."""

    object_id = children = None

    def __init__(self, kind, body, children=()):
        self.children = {child.object_id: child for child in children}
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.content = f"{kind} {','.join(self.children)} {len(body)}\0".encode() + body
        self.object_id = get_object_id(self.content)

    def deflate(self):
        return self.content


def chunk(size):
    return Part("ArrayChunk", bytes(size))


def array(children, times=1, shape=()):
    ids = list(range(len({child.object_id for child in children}))) * times
    return Part(
        "Array", {"dtype": "", "shape": shape, "stype": "", "arraychunk_ids": ids}, children
    )


def named(kind, children, times=1):
    ids = [child.object_id for child in children] * times
    return Part(kind, {str(index): id_ for index, id_ in enumerate(ids)}, children)


def content(*arrays, keys=1, names=1):
    return named("RecordDict", [named("ArrayRecord", arrays, keys)], names)


def uploading(message, part):
    """A reply whose content is uploaded as `part`."""
    body = Message(RecordDict(), reply_to=message).deflate().partition(b"\0")[2]
    return Part("Message", body, [part])


def honest(message):
    arrays = record(halving(message.metadata.dst_node_id, MODEL).layers)
    records = {"arrays": arrays, "metrics": MetricRecord({"num-examples": 10})}
    return Message(RecordDict(records), reply_to=message)


def federation(part, honest=honest):
    def answer(message):
        is_odd = message.metadata.dst_node_id == link.nodes[0]
        return uploading(message, part) if is_odd else honest(message)

    link = SuperLink(answer, [""] * 5)
    return link


BOMBS = {
    "arrays of arrays": lambda: content(array([array([chunk(2000)], 1000)], 1000)),
    "one chunk many times": lambda: content(array([chunk(100_000)], 10_000)),
    "one array under many keys": lambda: content(array([chunk(MB)]), keys=1500),
    "one record under many names": lambda: content(array([chunk(1)]), keys=1500, names=1500),
    "a little of each": lambda: content(array([chunk(10_000)], 50), keys=50, names=50),
    "a long shape under many keys": lambda: content(array([], shape=[1] * 50_000), keys=1500),
    "metrics under many names": lambda: named(
        "RecordDict", [MetricRecord(dict.fromkeys(KEYS, 1))], 1500
    ),
    "an array that no key names": lambda: named(
        "RecordDict", [Part("ArrayRecord", {}, [array([chunk(100_000)], 10_000)])]
    ),
}


@pytest.mark.parametrize("bomb", BOMBS)
def test_a_small_upload_costs_little(tmp_path, bomb):
    link = federation(BOMBS[bomb]())
    strategy = FedRobust(decode=lambda sent, _: sent, spool_dir=tmp_path, fraction_evaluate=0.0)
    grid = grid_of(link)
    with capped():
        result = strategy.start(grid, record(MODEL), 1)
    assert np.allclose(result.arrays["w"].numpy(), 0.5, atol=0.02)
    reason = strategy.reports[1].rejected[link.nodes[0]]
    assert "than chunks" in reason if bomb == "arrays of arrays" else reason == OVERSIZED


@pytest.mark.parametrize("bomb", ["arrays of arrays", "one chunk many times"])
def test_so_it_does_under_the_legacy_server(bomb):
    def fitted(message):
        sent = halving(message.metadata.dst_node_id, MODEL)
        result = LEGACY.replies([sent])[0][0][1]
        return Message(recorddict_compat.fitres_to_recorddict(result, True), reply_to=message)

    link = federation(BOMBS[bomb](), fitted)
    strategy = fedrobust.legacy.FedRobust(
        initial_parameters=LEGACY.parameters(MODEL), min_available_clients=5, fraction_evaluate=0.0
    )
    server, grid = Server(client_manager=SimpleClientManager(), strategy=strategy), grid_of(link)
    server.set_max_workers(1)
    with capped():
        start_grid(grid=grid, server=server, config=ServerConfig(1))
    assert strategy.reports[1].weights.keys() == set(link.nodes[1:])


def test_hooks_do_not_decode_what_others_have_inflated(api):
    shared = Array(np.zeros(MB, np.uint8)).data
    strategy = api.ours.FedRobust(decode=lambda sent, _: sent)
    replies = [Sent(99, dict.fromkeys(KEYS, shared)), *crowd(MODEL)]
    with capped():
        api.train(strategy, replies, MODEL)
    assert strategy.reports[1].rejected == {99: OVERSIZED}


@pytest.mark.parametrize("how", ["the same", "views", "a broadcast"])
@pytest.mark.parametrize("senders", [[99], range(100, 120)], ids=["one", "most"])
def test_nor_does_a_defence_however_many_send_it(how, senders):
    shared = np.zeros(MB, np.uint8)
    bomb = {
        "the same": dict.fromkeys(KEYS[:500], shared),
        "views": {key: shared[int(key) :] for key in KEYS[:500]},
        "a broadcast": {"w": np.broadcast_to(shared, (500, MB))},
    }[how]
    defence = Defence(decode=lambda sent, _: sent)
    replies = {each.node: each.layers for each in crowd(MODEL)} | dict.fromkeys(senders, bomb)
    with capped():
        defence.aggregate(MODEL, replies)
    assert defence.reports[1].rejected == dict.fromkeys(senders, OVERSIZED)


def received(model, answer):
    link = SuperLink(answer, [""])
    grid = grid_of(link)
    sent = Message(RecordDict({"arrays": model}), link.nodes[0], "train")
    (reply,) = exchange(grid, [sent], None).replies
    return reply


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape, np.float32)


@pytest.mark.parametrize("kind", ["tied weights", "records of zeros", "a mostly frozen batch"])
def test_real_models_pass_even_without_the_allowance_for_small_ones(monkeypatch, kind):
    monkeypatch.setattr(uploads, "_FREE_REPEATS", 0)
    model = dict.fromkeys(KEYS[:96], noise(5000))
    records = {"arrays": model}
    if kind == "records of zeros":
        records |= {name: {key: 0 * model[key] for key in model} for name in "abcdefgh"}
    if kind == "a mostly frozen batch":
        frozen = np.zeros((64, 5000), np.float32)
        model = dict.fromkeys(KEYS[:50], noise(5000))
        records = {"arrays": dict.fromkeys(model, frozen) | {"0": noise(64, 5000)}}
    sent = RecordDict({name: record(each) for name, each in records.items()})
    reply = received(record(model), lambda message: Message(sent, reply_to=message))
    assert reply.content.object_id == sent.object_id
    assert not uploads.oversized({1: reply.content.values()}, model)


def test_tied_layers_are_spooled_once(tmp_path):
    tied = Array(noise(1000))
    sent = RecordDict({"arrays": ArrayRecord({"in": tied, "out": tied})})
    reply = received(record(MODEL), lambda message: Message(sent, reply_to=message))
    spool = Spool(tmp_path)
    kept = spool.keep(reply).content["arrays"]
    spool.close()
    assert np.shares_memory(kept["in"].mapped, kept["out"].mapped) and kept["out"].data == tied.data


def lists(parts):
    return st.lists(parts, max_size=2)


TIMES = st.sampled_from([1, 1, 2, 30, 1000])
CHUNKS = st.builds(chunk, st.sampled_from([0, 1, 3000]))
LEAVES = st.sampled_from([MetricRecord({"loss": 1.0}), ConfigRecord({"blob": bytes(3000)})])
KINDS = st.sampled_from(["ArrayRecord", "RecordDict", "ArrayChunk", "Array", "Message"])
ANYTHING = st.recursive(
    CHUNKS | LEAVES,
    lambda parts: (
        st.builds(array, lists(parts), TIMES)
        | st.builds(named, KINDS, lists(parts), TIMES)
        | st.builds(Part, KINDS, st.sampled_from([b"\xff", {}, [], {"0": [1]}]), lists(parts))
    ),
    max_leaves=4,
)


def contents(strays):
    arrays = st.builds(array, lists(CHUNKS | strays), TIMES)
    records = st.builds(named, st.just("ArrayRecord"), lists(arrays | strays), TIMES)
    return st.builds(named, st.just("RecordDict"), lists(records | LEAVES | strays), TIMES)


@settings(max_examples=100, deadline=None, derandomize=True)
@given(contents(st.nothing()) | contents(ANYTHING) | ANYTHING)
def test_any_tree_of_objects_gives_an_error_or_a_reply_within_the_limit(part):
    def distinct(part):
        found = {part.object_id: len(part.deflate())}
        for child in (part.children or {}).values():
            found |= distinct(child)
        return found

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(uploads, "_FREE_REPEATS", MB)
        limit = MB + 33 * (sum(distinct(part).values()) + 1000) + 16 * 21_000
        tracemalloc.start()
        reply = received(record(MODEL), lambda message: uploading(message, part))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 3 * limit
    if reply.has_content():
        values = [value for each in reply.content.values() for value in each.values()]
        assert sum(len(each.data) for each in values if isinstance(each, Array)) <= limit
        assert len(values) < 10_000
