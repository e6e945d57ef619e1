"""The Fashion-MNIST sites again, when a fifth of each honest site's examples are poisoned too."""

from collections.abc import Iterator
from pathlib import Path

from fedrobust.lab.attacks.adversary import Poisoner
from fedrobust.lab.rules import OURS, OURS_B

from ...workloads.fashion import FashionTask
from ..runner import Row
from . import _contest, fashion

_PARTS, _ALPHA = 5, 0.2  # Each site trains on five parts of its data, of which one is poisoned.
_RULES = ("FedAvg", OURS, "CAF nested", "CAF pooled", OURS_B)
# What is done to the poisoned part, and what the attacking sites do besides.
_ATTACKS = {
    "gross": ("gross", "label-flip@1"),
    "label-flip": ("label-flip", "flip-weights@3"),
    "shift": ("shift", "ipm/faint@2"),
}
_HEADINGS = {
    "gross": "Gross, label flip",
    "label-flip": "Label flip, weights × −3",
    "shift": "Shift, IPM",
}


def jobs(quick: bool, first_seed: int) -> Iterator[Row]:
    for case in _contest.cases(_RULES, [*_ATTACKS], quick, first_seed):
        yield case | {"rounds": 6 if quick else fashion.ROUNDS}


def measure(rule: str, attack: str, seed: int, rounds: int) -> Row:
    task = FashionTask(fashion.SITES, fashion.DIRICHLET, seed, _PARTS)
    poison, forgery = _ATTACKS.get(attack, (None, attack))
    victims = range(len(fashion.ATTACKERS), fashion.SITES)
    models = _contest.last_models(
        task,
        rule,
        _contest.adversary(forgery, fashion.ATTACKERS, seed),
        seed,
        rounds,
        sampled=fashion.SAMPLED,
        told=fashion.TOLD,
        alpha=_ALPHA,
        poisoner=Poisoner(poison, victims, _ALPHA, seed=seed) if poison else None,
    )
    return {"accuracy": _contest.percent(task.accuracy, models)}


def present(rows: list[Row], picture: Path) -> str:
    _contest.draw(picture, {"Fashion-MNIST with attackers, and poison at every honest site": rows})
    return _contest.table(rows, _HEADINGS)
