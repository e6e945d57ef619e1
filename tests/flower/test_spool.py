"""Spooled rounds give the same results from a few models' worth of memory, and leave nothing."""

import copy
import errno
import gc
import os
import random
import re
import resource
import sys
import time
import tracemalloc
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from flwr.app import ArrayRecord, MetricRecord
from flwr.serverapp.strategy import FedAdam

from fedrobust import FedRobust, Robust
from fedrobust.flower.message.spool import Spool
from tests.flower.support import ScriptedGrid, Sent, arrays_of, halving, message, record

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="looks at /proc")

MODEL = {"w": np.ones((30, 7), np.float32), "odd": np.ones(3, np.float16), "none": np.zeros(0)}


def answer(instruction):
    node = instruction.metadata.dst_node_id
    sent = halving(node, arrays_of(instruction.content["arrays"]))
    odd = {2: {"w": sent.layers["w"] * 1e4}, 3: {"w": b"junk"}, 4: {"w": b""}}.get(node, {})
    return Sent(node, sent.layers | odd, error="no GPU" if node == 5 else None)


class LazyGrid(ScriptedGrid):
    def send_and_receive(self, messages, *, timeout=None):
        return (message(self.answer(each), each.metadata.message_type) for each in messages)


def open_files(folder):
    files = []
    for link in list(Path("/proc/self/fd").iterdir()):
        with suppress(FileNotFoundError):
            if os.readlink(link).startswith(str(folder)):
                files.append(link.stat())
    return files


def total(contents, _key):
    return MetricRecord({"sum": sum(float(c["arrays"]["w"].numpy().sum()) for c in contents)})


@pytest.mark.parametrize("decode", [None, lambda arrays, _: {k: -v for k, v in arrays.items()}])
@pytest.mark.parametrize("wraps", [False, True])
def test_a_spooled_run_is_the_unspooled_one(tmp_path, wraps, decode):
    def run(**options):
        everyone = {"min_available_nodes": 14, "train_metrics_aggr_fn": total}
        if wraps:
            strategy = Robust(FedAdam(**everyone), decode=decode, **options)
        else:
            strategy = FedRobust(decode=decode, **options, **everyone)
        random.seed(0)
        result = strategy.start(ScriptedGrid(range(2, 16), answer), record(MODEL), 3)
        model = {key: array.data for key, array in result.arrays.items()}
        return model, result.train_metrics_clientapp, strategy.reports

    spooled = run(spool_dir=tmp_path)
    assert spooled == run()
    assert spooled[2][3].rejected.keys() == {3, 4, 5} and "sum" in spooled[1][3]


def test_files_are_few_and_private_and_go_after_their_round(tmp_path):
    class Watching(FedRobust):
        def aggregate_train(self, server_round, replies):
            files = open_files(tmp_path)
            assert 0 < len(files) < 15 and not list(tmp_path.iterdir())
            assert {(each.st_mode & 0o777, each.st_nlink) for each in files} == {(0o600, 0)}
            arrays = replies[-1].content["arrays"]
            for copied in (ArrayRecord(dict(arrays)), copy.deepcopy(arrays)):
                assert copied.object_id == arrays.object_id
            return super().aggregate_train(server_round, replies)

    def between_rounds(server_round, _arrays):
        seen.append(len(open_files(tmp_path)))

    strategy, seen = Watching(spool_dir=tmp_path), []
    strategy.start(LazyGrid(range(2, 100), answer), record(MODEL), 2, evaluate_fn=between_rounds)
    assert seen == [0, 0, 0] and not open_files(tmp_path)


@pytest.mark.parametrize("decode", [None, lambda arrays, _: arrays])
def test_memory_does_not_grow_with_the_nodes(tmp_path, decode):
    model = {"w": np.linspace(-1, 1, 500_000, dtype=np.float32)}
    noise = np.random.default_rng(0).standard_normal(500_100, np.float32)

    def shifted(instruction):
        node = instruction.metadata.dst_node_id
        return Sent(node, {"w": noise[node : node + 500_000]})

    def peak(nodes, **options):
        grid = LazyGrid(range(6, 6 + nodes), shifted)
        strategy = FedRobust(
            fraction_evaluate=0.0, train_metrics_aggr_fn=total, decode=decode, **options
        )
        tracemalloc.start()
        try:
            strategy.start(grid, record(model), 1)
            return tracemalloc.get_traced_memory()[1] / model["w"].nbytes
        finally:
            tracemalloc.stop()

    assert peak(40, spool_dir=tmp_path) < peak(10, spool_dir=tmp_path) + 8 < peak(40)


def test_a_full_disk_is_named_and_costs_no_checkpoint(tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    model = {"w": np.ones(500_000, np.float32)}

    def start(rounds):
        strategy = FedRobust(spool_dir=tmp_path / "spool", checkpoint_dir=tmp_path / "saved")
        strategy.start(LazyGrid(range(6, 14), answer), record(model), rounds, resume=True)
        return strategy

    start(1)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5_000_000, limits[1]))
    try:
        with pytest.raises(OSError, match="cannot write a reply to spool_dir") as raised:
            start(2)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert raised.value.errno == errno.EFBIG
    del raised
    gc.collect()
    assert not open_files(tmp_path) and list(start(2).reports) == [1, 2]


def test_pages_that_were_read_are_handed_back(tmp_path):
    def resident():
        maps = Path("/proc/self/smaps").read_text().partition(str(tmp_path))[2]
        return int(re.search(r"Rss: +(\d+)", maps)[1])

    spool = Spool(tmp_path)
    assert spool.keep_model({"w": np.ones(100_000)})["w"].sum() == 100_000
    deadline = time.monotonic() + 5
    while resident() and time.monotonic() < deadline:
        time.sleep(0.01)
    assert resident() == 0
    spool.close()
