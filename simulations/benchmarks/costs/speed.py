"""The time and memory of a whole `aggregate_train`, beside Flower's strategies and the floor."""

import logging
import math
import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import asdict
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from flwr.app import ConfigRecord
from flwr.serverapp import strategy as flower

from fedrobust import FedRobust, SoSA, SoSB
from fedrobust.estimation.arrays import Matrix

from ..runner import Row
from ..summaries import markdown_table, panels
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
_GROWTH = (Shape(100, 1, 3 * 10**6, 10), Shape(100, 1, 10**7, 10))
_QUICK = (Shape(20, 1, 10**5, 4), Shape(10, 10, 10**3, 1))
_PEERS = ("FedMedian", "FedTrimmedAvg", "MultiKrum", "Bulyan")
_VARIANTS = ("clean", "graded", "NaN", "auto")
_REPEATS, _PEER_REPEATS = 7, 3


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    for shape in _QUICK if quick else (*_ROUNDS, *_GROWTH):
        yield asdict(shape) | {"seed": first_seed}


def contenders(data: Round) -> dict[str, Contender]:
    shape, f = data.shape, round(ATTACKERS * data.shape.clients)

    def strategy(make: Callable[[], Any], kind: str = "attacked") -> Callable[[], object]:
        made = make()
        made.configure_train(1, data.model, ConfigRecord(), _TwoNodes())
        return partial(made.aggregate_train, 1, data.replies(kind))

    matrix = data.matrix()
    ours = partial(FedRobust, SoSA() if shape.samples == 1 else SoSB())
    auto = partial(FedRobust, SoSA("auto") if shape.samples == 1 else SoSB("auto", "auto"))
    found: dict[str, Contender] = {
        "ours": partial(strategy, ours),
        "FedAvg": partial(strategy, flower.FedAvg),
        "floor": lambda: partial(_floor, matrix),
        **{kind: partial(strategy, ours, kind) for kind in ("clean", "graded", "NaN")},
        "auto": partial(strategy, auto),
    }
    if shape.samples > 1 or shape in _GROWTH:
        return found
    peers: tuple[Callable[[], Any], ...] = (
        flower.FedMedian,
        partial(flower.FedTrimmedAvg, beta=ATTACKERS),
        partial(flower.MultiKrum, num_malicious_nodes=f, num_nodes_to_select=shape.clients - f),
        partial(flower.Bulyan, num_malicious_nodes=f),
    )
    if shape.clients > 1000:  # The last two build N² Python integers, which takes gigabytes.
        peers = peers[:2]
    return found | {
        name: partial(strategy, make) for name, make in zip(_PEERS, peers, strict=False)
    }


class _TwoNodes:
    def get_node_ids(self) -> list[int]:
        return [2, 3]


def _floor(matrix: Matrix) -> object:
    """One product on the smaller side and one weighted sum, on data that is already assembled."""
    wide = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    return wide @ wide.T, np.ones(len(matrix), np.float32) @ matrix


def measure(seed: int, **shape: int) -> Row:
    logging.getLogger("flwr").setLevel(logging.ERROR)
    runs = contenders(Round(Shape(**shape), seed))
    row: Row = {}
    for name in ("ours", "FedAvg", *_PEERS):  # also the warm-up
        row[f"{name} MiB"] = _extra_memory(runs[name]()) if name in runs else math.nan
    seconds: dict[str, list[float]] = {name: [] for name in runs}
    for repeat in range(_REPEATS):
        for name, set_up in runs.items():
            if name not in _PEERS or repeat < _PEER_REPEATS:
                run = set_up()
                # BLAS threads spin for a while after a product, and would slow the next run.
                time.sleep(0.15 if Shape(**shape) not in _QUICK else 0)
                seconds[name].append(_seconds(run))
    for name in ("ours", "FedAvg", "floor", *_VARIANTS, *_PEERS):
        row[f"{name} s"] = median(seconds.get(name, [math.nan]))
    return row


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


def present(rows: list[Row], picture: Path) -> str:
    def name(row: Row) -> str:
        batch = f" × {row['samples']}" if row["samples"] > 1 else ""
        return f"SoS-{'B' if batch else 'A'}, {row['clients']:,}{batch} × {row['parameters']:,}"

    def cell(value: float, digits: int) -> str:
        return "–" if math.isnan(value) else f"{value:,.{digits}f}"

    def ratios(base: str, columns: tuple[str, ...]) -> str:
        body = (
            [name(r), f"{r[f'{base} s']:.2f}"]
            + [cell(r[f"{column} s"] / r[f"{base} s"], 2) for column in columns]
            for r in rows
        )
        return markdown_table(["Round", f"{base}, s", *(f"{c} ÷ {base}" for c in columns)], body)

    rules = ("ours", "FedAvg", *_PEERS)
    memory = (
        [name(r), cell(r["clients"] * r["samples"] * r["parameters"] / 2**18, 0)]
        + [cell(r[f"{rule} MiB"], 0) for rule in rules]
        for r in rows
    )
    with panels(picture, len(rows), 4, (3.1, 2.2)) as all_axes:
        for axes, row in zip(all_axes, rows, strict=True):
            shown = [rule for rule in (*rules, "floor") if not math.isnan(row[f"{rule} s"])]
            colours = ["black" if rule == "ours" else "grey" for rule in shown]
            bars = axes.barh(shown, [row[f"{rule} s"] for rule in shown], color=colours)
            axes.bar_label(bars, fmt="%.2f", fontsize=8)
            axes.set_title(name(row), fontsize=9)
            axes.set(xlabel="seconds", xmargin=0.25)
            axes.invert_yaxis()
    return "\n\n".join(
        [
            ratios("FedAvg", ("ours", "floor", *_PEERS)),
            ratios("ours", ("floor", *_VARIANTS)),
            markdown_table(["Round", "Replies, MiB", *rules], memory),
        ]
    )
