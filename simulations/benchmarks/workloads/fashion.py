"""A BatchNorm CNN on Fashion-MNIST, at 100 skewed sites of unequal size, ten of them a round."""

from collections.abc import Iterator
from pathlib import Path

from ...workloads.fashion import FashionTask
from ..runner import Row
from . import _contest

SITES, SAMPLED, DIRICHLET, ROUNDS = 100, 10, 0.5, 30
ATTACKERS = range(round(_contest.SHARE * SITES))
# A sample may hold more than its share of attackers, so the peers do best when told more.
TOLD = 0.4
_ATTACKS = {
    "flip-weights@3": "Weights × −3",
    "label-flip@1": "Label flip",
    "poisonedfl@8": "PoisonedFL",
    "ipm/faint": "IPM",
    "alie": "ALIE",
}


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    for case in _contest.cases(_contest.RULES, [*_ATTACKS], quick, first_seed):
        yield case | {"rounds": 6 if quick else ROUNDS}


def measure(rule: str, attack: str, seed: int, rounds: int) -> Row:
    task, adversary = (
        FashionTask(SITES, DIRICHLET, seed),
        _contest.adversary(attack, ATTACKERS, seed),
    )
    models = _contest.last_models(task, rule, adversary, seed, rounds, sampled=SAMPLED, told=TOLD)
    return {"accuracy": _contest.percent(task.accuracy, models)}


def present(rows: list[Row], picture: Path) -> str:
    title = "Fashion-MNIST when 20 of 100 sites attack\nBatchNorm CNN, skewed, 10 sites a round"
    _contest.draw(picture, {title: rows})
    return _contest.table(rows, _ATTACKS)
