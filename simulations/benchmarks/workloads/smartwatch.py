"""A natural federation: ten people's smartwatches, of which two attack."""

from collections.abc import Iterator

import numpy as np

from ...workloads.watch import PEOPLE, WatchTask
from .. import contest
from ..runner import Row
from ..summaries import markdown_table

_ROUNDS = 15
_BEST_PEERS = ("ARC+NNM+TM", "CAF")
ATTACKS = {
    "flip-weights@3": "× −3",
    "ipm/faint": "IPM",
    "mimic@1": "mimic",
    **contest.TARGETED,
    "stale@1": "stale",
}


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    for case in contest.cases([*ATTACKS], _BEST_PEERS, quick, first_seed):
        yield case | {"rounds": 4 if quick else _ROUNDS}


def measure(share: float, rule: str, attack: str, seed: int, rounds: int) -> Row:
    """Every run of a seed and a share is scored on the same people, who never attack."""
    people = np.random.default_rng(seed).permutation(PEOPLE)
    attackers, honest = np.split(people, [round(share * PEOPLE)])
    task, adversary = WatchTask(seed), contest.adversary(attack, attackers.tolist(), seed)
    trial = contest.play(task, rule, adversary, seed, rounds, share=share)
    served = 100 * np.mean([*map(task.accuracy_by_person, trial.last_models)], axis=0)[honest]
    return {"accuracy": float(served.mean()), "worst_served": float(served.min())}


def present(rows: list[Row]) -> str:
    views = [row | {"view": "Mean of the honest people"} for row in rows]
    views += [row | {"view": "Worst served", "accuracy": row["worst_served"]} for row in rows]
    return markdown_table(*contest.table(views, ATTACKS, "view"))
