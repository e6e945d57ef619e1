"""LoRA fine-tuning of a pretrained transformer by ten skewed clients, of which two attack."""

from collections.abc import Iterator
from pathlib import Path

from ...workloads.reviews import ReviewsTask
from ..runner import Row
from . import _contest

_CLIENTS, _EXAMPLES, _DIRICHLET, _ROUNDS = 10, 96, 0.5, 16
_RULES = [rule for rule in _contest.RULES if rule not in ("FedTrimmedAvg", "Centred clipping")]
_ATTACKS = {
    "sign-flip@3": "Update × −3",
    "label-flip@1": "Label flip",
    "lora-product": "LoRA product",
    "ipm/faint": "IPM",
}


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    for case in _contest.cases(_RULES, [*_ATTACKS], quick, first_seed):
        yield case | {"rounds": 2 if quick else _ROUNDS}


def measure(rule: str, attack: str, seed: int, rounds: int) -> Row:
    task = ReviewsTask(_CLIENTS, _EXAMPLES, _DIRICHLET, seed, 400 if rounds < _ROUNDS else None)
    adversary = _contest.adversary(attack, range(round(_contest.SHARE * _CLIENTS)), seed)
    models = _contest.last_models(task, rule, adversary, seed, rounds)
    return {"accuracy": _contest.percent(task.accuracy, models)}


def present(rows: list[Row], picture: Path) -> str:
    _contest.draw(picture, {"LoRA on film reviews when 2 of 10 clients attack": rows})
    return _contest.table(rows, _ATTACKS)
