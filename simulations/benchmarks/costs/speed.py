"""The time and memory of a whole `aggregate_train`, beside Flower's strategies and the floor."""

import logging
import math
import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass
from functools import partial
from statistics import median
from typing import Any

import numpy as np
from flwr.app import ConfigRecord
from flwr.serverapp import strategy as flower

from fedrobust import FedRobust, SoSA, SoSB
from fedrobust.estimation.arrays import Matrix

from ..runner import Row
from ..summaries import markdown_table
from ._replies import ATTACKERS, Round, Shape

Contender = Callable[[], Callable[[], object]]  # sets a run up, and returns it

_ROUNDS = (
    Shape(100, 1, 10**6, 10),
    Shape(20, 1, 11 * 10**6, 60),
    Shape(1000, 1, 10**5, 4),
    Shape(10_000, 1, 10**4, 2),
    Shape(50, 20, 10**5, 4),
    Shape(1000, 100, 384, 1),
)
# Shapes on which Flower's robust strategies are not run. Nor are they on batches.
_OURS_ONLY = (Shape(100, 1, 10**6, 200),)
_QUICK = (Shape(10, 1, 1000, 2), Shape(10, 10, 100, 1))
_PEERS = ("FedMedian", "FedTrimmedAvg", "MultiKrum", "Bulyan")
_VARIANTS = ("clean", "graded", "NaN", "auto")
_FIRST = "our first round"
_REPEATED, _REPEATS = ("FedAvg", _FIRST, "ours", "floor"), 5  # The others are timed once.
# Bulyan takes minutes on more clients, and MultiKrum gigabytes: it builds N² Python integers.
_MOST_CLIENTS = {"Bulyan": 100, "MultiKrum": 1000}


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    for shape in _QUICK if quick else (*_ROUNDS, *_OURS_ONLY):
        yield asdict(shape) | {"seed": first_seed}


def contenders(data: Round) -> dict[str, Contender]:
    shape, f = data.shape, round(ATTACKERS * data.shape.clients)

    def strategy(
        make: Callable[[], Any], kind: str = "attacked", server_round: int = 2
    ) -> Callable[[], object]:
        made = make()
        grid: Any = _Nodes(shape.clients)
        if isinstance(made, FedRobust) and server_round > 1:  # which then has a record to keep
            made.configure_train(1, data.model, ConfigRecord(), grid)
            made.aggregate_train(1, data.replies("earlier"))
        made.configure_train(server_round, data.model, ConfigRecord(), grid)
        return partial(made.aggregate_train, server_round, data.replies(kind))

    matrix = data.matrix()
    ours = partial(FedRobust, SoSA() if shape.samples == 1 else SoSB())
    auto = partial(FedRobust, SoSA("auto") if shape.samples == 1 else SoSB("auto", "auto"))
    found: dict[str, Contender] = {
        "FedAvg": partial(strategy, flower.FedAvg),
        _FIRST: partial(strategy, ours, server_round=1),
        "ours": partial(strategy, ours),
        "floor": lambda: partial(_floor, matrix),
        **{kind: partial(strategy, ours, kind) for kind in ("clean", "graded", "NaN")},
        "auto": partial(strategy, auto),
    }
    peers: tuple[Callable[[], Any], ...] = (
        flower.FedMedian,
        partial(flower.FedTrimmedAvg, beta=ATTACKERS),
        partial(flower.MultiKrum, num_malicious_nodes=f, num_nodes_to_select=shape.clients - f),
        partial(flower.Bulyan, num_malicious_nodes=f),
    )
    if shape.samples == 1 and shape not in _OURS_ONLY:
        for name, make in zip(_PEERS, peers, strict=True):
            if shape.clients <= _MOST_CLIENTS.get(name, math.inf):
                found[name] = partial(strategy, make)
    return found


@dataclass(frozen=True)
class _Nodes:
    count: int

    def get_node_ids(self) -> list[int]:
        return list(range(2, 2 + self.count))


def _floor(matrix: Matrix) -> object:
    """The bare arithmetic of a round: one Gram product and one weighted sum, on a single array."""
    wide = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    return wide @ wide.T, np.ones(len(matrix), np.float32) @ matrix


def measure(seed: int, **shape: int) -> Row:
    """All contenders take turns in one process, so that one time of FedAvg is the base of all."""
    logging.getLogger("flwr").setLevel(logging.ERROR)
    runs = contenders(Round(Shape(**shape), seed))
    seconds: dict[str, list[float]] = {name: [] for name in runs}
    for repeat in range(_REPEATS):
        # The slow ones come in the middle, where the machine is most like it is on average.
        for name in runs if repeat == _REPEATS // 2 else _REPEATED:
            run = runs[name]()
            # BLAS threads spin for a while after a product, and would slow the next run.
            time.sleep(0.15 if Shape(**shape) not in _QUICK else 0)
            seconds[name].append(_seconds(run))
    names = (*_REPEATED, *_VARIANTS, *_PEERS)
    row = {f"{name} s": median(seconds.get(name, [math.nan])) for name in names}
    return row | {f"{name} MiB": _extra_memory(runs[name]()) for name in ("ours", "FedAvg")}


def _seconds(run: Callable[[], object]) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def _extra_memory(run: Callable[[], object]) -> float:
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def present(rows: list[Row]) -> str:
    def name(row: Row) -> str:
        batch = f" × {row['samples']}" if row["samples"] > 1 else ""
        size = f"{row['clients']:,}{batch} × {row['parameters']:,}"
        return f"SoS-{'B' if batch else 'A'}, {size}, {row['layers']} layers"

    def cell(value: float, digits: int) -> str:
        return "–" if math.isnan(value) else f"{value:,.{digits}f}"

    def ratios(base: str, columns: tuple[str, ...]) -> str:
        body = (
            [name(r), f"{r[f'{base} s']:.2f}"]
            + [cell(r[f"{column} s"] / r[f"{base} s"], 2) for column in columns]
            for r in rows
        )
        return markdown_table(["Round", f"{base}, s", *(f"{c} ÷ {base}" for c in columns)], body)

    rules = ("ours", "FedAvg")
    memory = (
        [name(r), cell(r["clients"] * r["samples"] * r["parameters"] / 2**18, 0)]
        + [cell(r[f"{rule} MiB"], 0) for rule in rules]
        for r in rows
    )
    return "\n\n".join(
        [
            ratios("FedAvg", (_FIRST, "ours", "floor", *_PEERS)),
            ratios("ours", ("floor", *_VARIANTS)),
            markdown_table(["Round", "Replies, MiB", *rules], memory),
        ]
    )
