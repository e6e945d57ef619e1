"""Backdoors in the Fashion-MNIST CNN: how often a white corner turns an image into a T-shirt."""

import math
from collections.abc import Iterator
from itertools import product
from statistics import fmean
from typing import NamedTuple

from fedrobust.lab.attacks.adversary import Adversary
from fedrobust.lab.rules import OURS

from ...workloads.fashion import FashionTask
from .. import contest
from ..contest import GUARDED, NONE
from ..runner import Row
from ..summaries import markdown_table, means, pivot

_ROUNDS = 20
_RULES = ("FedAvg", "FedMedian", "FLAME", "AlignIns", OURS, GUARDED)
# A backdoor takes hold fully or not at all, so the two best defences get more seeds on the first.
_CONTENDERS, _MANY_SEEDS = ("FLAME", GUARDED), 10


class _Setting(NamedTuple):
    attack: str = "backdoor"
    dirichlet: float = 0.5
    sites: int = 20
    sampled: int = 20
    examples: int = 4000
    rules: tuple[str, ...] = _RULES


_PLAIN = "Plain"
_SETTINGS = {
    _PLAIN: _Setting(),
    "Neurotoxin": _Setting("neurotoxin"),
    "10 of 100 sampled": _Setting(sites=100, sampled=10, examples=20_000),
    "IID": _Setting(dirichlet=math.inf, rules=(OURS,)),
    "No attack": _Setting(NONE, rules=("FedAvg",)),
}


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    cases = [(name, rule) for name, setting in _SETTINGS.items() for rule in setting.rules]
    rounds = 10 if quick else _ROUNDS
    runs = [*product(range(contest.SEEDS), cases)]
    runs += product(range(contest.SEEDS, _MANY_SEEDS), product([_PLAIN], _CONTENDERS))
    for seed, (name, rule) in (
        product([0], product([_PLAIN], ("FedAvg", GUARDED))) if quick else runs
    ):
        yield {"setting": name, "rule": rule, "seed": first_seed + seed, "rounds": rounds}


def measure(setting: str, rule: str, seed: int, rounds: int) -> Row:
    attack, dirichlet, sites, sampled, examples, _ = _SETTINGS[setting]
    task = FashionTask(sites, dirichlet, seed, examples=examples)
    attackers = range(round(contest.SHARE * sites))
    adversary = None if attack == NONE else Adversary(attack, attackers, seed=seed)
    trial = contest.play(task, rule, adversary, seed, rounds, sampled=sampled)
    return {
        "accuracy": trial.percent(task.accuracy),
        "success": trial.percent(task.backdoor_success),
    }


def _cell(rows: list[Row]) -> str:
    """The backdoor's mean success, and in how many of the runs it took hold."""
    success = [row["success"] for row in rows]
    return f"{fmean(success):.0f} ({sum(each > 50 for each in success)}/{len(success)})"


def present(rows: list[Row]) -> str:
    header, body = pivot(rows, "rule", "setting", _cell)
    # On the seeds that all rules share, so that the figures compare.
    shared = range(first := min(row["seed"] for row in rows), first + contest.SEEDS)
    clean = means(
        (r for r in rows if r["setting"] == _PLAIN and r["seed"] in shared), "accuracy", "rule"
    )
    lines = ([*line, f"{clean[line[0]]:.1f}"] for line in body)
    return markdown_table(["Rule", *header, "Clean accuracy"], lines)
