"""A BatchNorm CNN on Fashion-MNIST, at 100 skewed sites of unequal size, ten of them a round."""

from collections.abc import Iterator

from ...workloads.fashion import FashionTask
from .. import contest
from ..runner import Row
from ..summaries import markdown_table

_SITES, _SAMPLED, _DIRICHLET, _EXAMPLES, _ROUNDS = 100, 10, 0.5, 20_000, 20
# A sample may hold more than its share of attackers, so the peers do best when told the most.
_TOLD = 0.4
_BEST_PEERS = ("ARC+NNM+TM", "CAF")
ATTACKS = {"flip-weights@3": "× −3", "ipm/faint": "IPM", **contest.TARGETED, "stale@1": "stale"}


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    for case in contest.cases([*ATTACKS], _BEST_PEERS, quick, first_seed, many=0.35):
        yield case | {"rounds": 8 if quick else _ROUNDS}


def measure(share: float, rule: str, attack: str, seed: int, rounds: int) -> Row:
    task = FashionTask(_SITES, _DIRICHLET, seed, examples=_EXAMPLES)
    adversary = contest.adversary(attack, range(round(share * _SITES)), seed)
    trial = contest.play(
        task, rule, adversary, seed, rounds, share=share, told=_TOLD, sampled=_SAMPLED
    )
    return {"accuracy": trial.percent(task.accuracy)}


def present(rows: list[Row]) -> str:
    return markdown_table(*contest.table(rows, ATTACKS))
