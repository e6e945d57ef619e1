"""A natural federation: ten people's smartwatches, of which two attack."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...workloads.watch import PEOPLE, WatchTask
from ..runner import Row
from . import _contest

_ROUNDS = 20
_ATTACKS = {
    "flip-weights@3": "Weights × −3",
    "label-flip@1": "Label flip",
    "ipm/faint": "IPM",
    "alie": "ALIE",
    "mimic@1": "Mimic",
}


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    for case in _contest.cases(_contest.RULES, [*_ATTACKS], quick, first_seed):
        yield case | {"rounds": 8 if quick else _ROUNDS}


def measure(rule: str, attack: str, seed: int, rounds: int) -> Row:
    """Every run of a seed is scored on the same eight people, who never attack."""
    people = np.random.default_rng(seed).permutation(PEOPLE)
    attackers, honest = np.split(people, [round(_contest.SHARE * PEOPLE)])
    task, adversary = WatchTask(seed), _contest.adversary(attack, attackers.tolist(), seed)
    models = _contest.last_models(task, rule, adversary, seed, rounds)
    served = 100 * np.mean([*map(task.accuracy_by_person, models)], axis=0)[honest]
    return {"accuracy": float(served.mean()), "worst_served": float(served.min())}


def present(rows: list[Row], picture: Path) -> str:
    views = {
        "Smartwatch: the mean of the honest people": rows,
        "Smartwatch: the worst-served honest person": [
            row | {"accuracy": row["worst_served"]} for row in rows
        ],
    }
    _contest.draw(picture, views)
    return "\n\n".join(f"{k}\n\n{_contest.table(view, _ATTACKS)}" for k, view in views.items())
