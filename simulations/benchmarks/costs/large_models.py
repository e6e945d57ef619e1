"""The ServerApp's peak memory in one round, with and without `spool_dir`.

It runs alone in a process, on Flower's own grid. The SuperLink and the nodes run in another.
"""

import hashlib
import logging
import resource
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from multiprocessing.managers import BaseManager
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict

from fedrobust import FedRobust
from simulations.benchmarks.runner import Row
from simulations.benchmarks.summaries import markdown_table
from simulations.launch.wired import SuperLink, grid_of

_LAYERS, _ATTACKERS = 10, 0.1


def jobs(quick: bool, seed: int) -> Iterator[Row]:
    replies, parameters = (10, 100_000) if quick else (30, 50_000_000)
    for spooled in ("yes", "no"):
        yield {"replies": replies, "parameters": parameters, "spooled": spooled, "seed": seed}


def _link(replies: int, seed: int) -> SuperLink:
    def answer(message: Message) -> Message:
        index = link.nodes.index(message.metadata.dst_node_id)
        rng, arrays = np.random.default_rng([seed, index]), ArrayRecord()
        scale = -0.1 if index < _ATTACKERS * replies else 0.01
        for key, array in message.content.array_records["arrays"].items():
            arrays[key] = Array(array.numpy() + scale * rng.random(array.shape, np.float32))
        content = RecordDict({"arrays": arrays, "metrics": MetricRecord({"num-examples": 1})})
        return Message(content, reply_to=message)

    logging.getLogger("flwr").setLevel(logging.ERROR)
    link = SuperLink(answer, [f"{index:03}" for index in range(replies)], per_poll=1)
    return link


class _Elsewhere(BaseManager):
    pass


_Elsewhere.register("link", _link)


def _server_app(replies: int, parameters: int, spooled: str, seed: int) -> Row:
    logging.getLogger("flwr").setLevel(logging.ERROR)
    rng, model = np.random.default_rng(seed), ArrayRecord()
    for layer in range(_LAYERS):
        model[str(layer)] = Array(rng.standard_normal(parameters // _LAYERS, np.float32))
    # Not the system's temporary folder, which may itself lie in memory.
    with tempfile.TemporaryDirectory(dir=".") as folder, _Elsewhere(ctx=get_context("spawn")) as at:
        elsewhere: Any = at
        strategy = FedRobust(spool_dir=folder if spooled == "yes" else None, fraction_evaluate=0.0)
        strategy.start(grid_of(elsewhere.link(replies, seed)), model, 1)
    report = strategy.reports[1]
    weights = [report.weights[node] for node in sorted(report.names, key=report.names.__getitem__)]
    unit = 1 if sys.platform == "darwin" else 1024
    return {
        "peak GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9,
        "attackers' weight": sum(weights[: int(_ATTACKERS * replies)]),
        "weights": "#" + hashlib.sha256(np.round(weights, 6).tobytes()).hexdigest()[:8],
    }


def measure(**job: Any) -> Row:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_server_app, **job).result()


def present(rows: list[Row]) -> str:
    body = (
        [f"{r['replies']} × {r['parameters']:,}", r["spooled"], f"{r['peak GB']:.2f}", r["weights"]]
        for r in rows
    )
    return markdown_table(["Replies", "Spooled", "Peak, GB", "Digest of the weights"], body)
