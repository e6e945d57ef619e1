"""LoRA fine-tuning of a transformer by ten skewed clients, of which two attack."""

from collections.abc import Iterator

from ...workloads.reviews import ReviewsTask
from .. import contest
from ..runner import Row
from ..summaries import markdown_table

_CLIENTS, _LEAST_PRAISE, _ROUNDS = 10, 0.25, 10
_BEST_PEERS = ("ARC+NNM+TM", "CAF")
ATTACKS = {
    "sign-flip@3": "× −3",
    "ipm/faint": "IPM",
    **contest.TARGETED,
    "label-flip@1": "labels",
}


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    for case in contest.cases([*ATTACKS], _BEST_PEERS, quick, first_seed):
        yield case | {"rounds": 2 if quick else _ROUNDS}


def measure(share: float, rule: str, attack: str, seed: int, rounds: int) -> Row:
    task = ReviewsTask(_CLIENTS, _LEAST_PRAISE, seed, 400 if rounds < _ROUNDS else None)
    adversary = contest.adversary(attack, range(round(share * _CLIENTS)), seed)
    trial = contest.play(task, rule, adversary, seed, rounds, share=share)
    return {"accuracy": trial.percent(task.accuracy)}


def present(rows: list[Row]) -> str:
    return markdown_table(*contest.table(rows, ATTACKS))
