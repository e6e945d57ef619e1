"""One large honest site and four small ones, in a real `flwr run` on Flower's Ray engine."""

import json
from collections.abc import Iterator
from pathlib import Path
from statistics import fmean
from tempfile import TemporaryDirectory

import numpy as np
import torch

from ...launch.engine import run_on_ray
from ...workloads.fashion import load
from ..contest import DEFAULT
from ..runner import Row
from ..summaries import grouped, markdown_table, with_error

_APP = Path(__file__).with_name("_quickstart")
_SIZES, _ROUNDS = (2000, 200, 200, 200, 200), 20
_TITLES = {"FedAvg": "`FedAvg()`", DEFAULT: "`FedRobust()`"}


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    for rule in [DEFAULT] if quick else _TITLES:
        yield {"rule": rule, "seed": first_seed, "rounds": 1 if quick else _ROUNDS}


def _deal(folder: Path, seed: int) -> None:
    """Each site gets its own images to train on, and a quarter as many to evaluate on."""
    sizes = {f"train-{site}": size for site, size in enumerate(_SIZES)}
    sizes |= {f"held-out-{site}": size // 4 for site, size in enumerate(_SIZES)}
    train = load("train")
    order = np.random.default_rng(seed).permutation(len(train))
    rows = np.split(order, np.cumsum([*sizes.values()]))
    parts = {name: train[each] for name, each in zip(sizes, rows, strict=False)}
    for name, examples in (parts | {"test": load("test")}).items():
        torch.save((examples.inputs, examples.labels), folder / name)


def measure(rule: str, seed: int, rounds: int) -> Row:
    with TemporaryDirectory() as folder:
        _deal(Path(folder), seed)
        config = f'folder="{folder}" rule="{rule}" sites={len(_SIZES)} {rounds=} {seed=}'
        run_on_ray(_APP, len(_SIZES), [config])
        found: Row = json.loads(Path(folder, "results.json").read_text())
    return found | {"accuracy": 100 * found["accuracy"]}


def present(rows: list[Row]) -> str:
    body = []
    for rule, each in grouped(rows, "rule").items():
        counts = (fmean(row[key] for row in each) for key in ("offers_applied", "suspects"))
        cells = (f"{count:g}" if rule == DEFAULT else "–" for count in counts)
        body.append([_TITLES[rule], with_error(each), *cells])
    header = ["Strategy", "Accuracy", "Rounds in which the vote applied the offer", "Suspects"]
    return markdown_table(header, body)
