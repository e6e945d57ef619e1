"""What the modes cost where every site is healthy, and what lenient mode risks if one is not."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from fedrobust.lab.attacks.adversary import Adversary
from fedrobust.lab.tasks.digits import DigitsTask

from .. import contest
from ..runner import Row
from ..summaries import markdown_table, pivot
from ._sites import EpochTask, with_rare_site

_SITES, _ROUNDS = 10, 30
_SKEWED, _UNEQUAL = "Dirichlet 0.1", "50 to 1,500 examples a site"
_RARE, _CANCELLED = "One site holds all 8s and 9s", "The same, and two attackers cancel it"


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    seeds, federations = (1, [_RARE]) if quick else (5, [_SKEWED, _UNEQUAL, _RARE, _CANCELLED])
    for seed, federation, rule in product(
        range(seeds), federations, ("FedAvg", "lenient", "strict", contest.DEFAULT)
    ):
        yield {"federation": federation, "rule": rule, "seed": first_seed + seed}


def _task(federation: str, seed: int) -> DigitsTask:
    if federation == _UNEQUAL:
        return EpochTask(np.geomspace(50, 1500, _SITES).round().astype(int).tolist(), 0.5, seed)
    shards = None if federation == _SKEWED else with_rare_site(_SITES, seed)
    return DigitsTask(_SITES, 0.1, seed, shards=shards, local_steps=10, learning_rate=0.1)


def measure(federation: str, rule: str, seed: int) -> Row:
    task, attackers = _task(federation, seed), range(2 if federation == _CANCELLED else 0)
    adversary = Adversary(
        "cancel", attackers, strength=3, disguise="faint", victim=_SITES - 1, seed=seed
    )
    trial = contest.play(task, rule, adversary, seed, _ROUNDS)
    return {
        "accuracy": trial.percent(lambda model: task.score(model, _ROUNDS)),
        "accused": len(trial.ever(contest.is_suspect).difference(attackers)),
    }


def _cell(rows: list[Row]) -> str:
    accuracy = f"{np.mean([row['accuracy'] for row in rows]):.1f}"
    accused = sum(row["accused"] for row in rows)
    return f"{accuracy} ({accused})" if rows[0]["rule"] != "FedAvg" else accuracy


def present(rows: list[Row]) -> str:
    """In brackets: how many honest sites were ever suspect, in all runs together."""
    rules, body = pivot(rows, "federation", "rule", _cell)
    return markdown_table(["Ten sites", *rules], body)
