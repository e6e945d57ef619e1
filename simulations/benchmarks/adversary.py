"""Search for the attack that hurts a rule most. Every rule faces the same search."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cache, partial
from typing import TypeVar

import numpy as np

from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.lab.attacks.catalogue import ATTACKS, DISGUISES, Rule, Scene, craft
from fedrobust.lab.attacks.poisons import poison

Family = TypeVar("Family", bound=Hashable)

COARSE = (1 / 9, 1 / 3, 1.0, 3.0, 27.0)
# A filter's worst case sits just before it notices. Each stage halves the grid's step around
# the best strength of so many leading families.
_STAGES = (None, 16, 8, 4)

# Without labels there is nothing to flip. Disguises need the honest updates.
ALL_FAMILIES = [
    (name, disguise)
    for name, attack in ATTACKS.items()
    for disguise in (DISGUISES if attack.omniscient else ("none",))
    if name != "label-flip"
]

_POISON_SIZES = {"gross": 3.0, "shift": 1.0, "erase": 1.0}
# Byzantine batches, and their inner spread beside the others': like the poisoned ones, all at
# one point, or wide enough to draw the filter's attention.
_STYLES = {"along": 1.0, "point": 0.0, "wild": 4.0}


def search(
    families: Iterable[Family], damage: Callable[[Family, float], float], two_sided: bool = True
) -> tuple[float, Family, float]:
    """The greatest `damage(family, factor)` found on a log grid, its family and its factor."""
    grid = [*COARSE, *(-factor for factor in COARSE if two_sided)]
    best = {family: max((damage(family, z), z) for z in grid) for family in families}
    step = 3.0
    for leaders in _STAGES:
        step **= 0.5
        for family in sorted(best, key=best.__getitem__, reverse=True)[:leaders]:
            nearby = (best[family][1] * step, best[family][1] / step)
            best[family] = max(best[family], *((damage(family, z), z) for z in nearby))
    worst = max(best, key=best.__getitem__)
    return best[worst][0], worst, best[worst][1]


def worst_error(
    scene: Scene,
    rule: Rule,
    families: Iterable[tuple[str, str]] = ALL_FAMILIES,
    target: Vector | None = None,
) -> tuple[float, str]:
    """The rule's greatest distance from `target`, in honest spreads, and the attack.

    The target is the honest clients' mean by default.
    """
    target = scene.mean if target is None else target

    def damage(family: tuple[str, str], factor: float) -> float:
        name, disguise = family
        forged = craft(name, scene, factor * ATTACKS[name].strength, disguise)
        return float(np.linalg.norm(rule(np.vstack([scene.honest, forged])) - target))

    error, (name, disguise), factor = search(families, damage)
    return error / scene.spread, f"{name}/{disguise}/{factor * ATTACKS[name].strength:.3g}"


def worst_batch_error(
    batches: Matrix,
    attackers: int,
    poisoned: int,
    rule: Rule,
    target: Vector,
    poisons: Sequence[str] = tuple(_POISON_SIZES),
) -> tuple[float, str]:
    """The greatest distance from `target` under poison in every batch and Byzantine clients.

    The first `attackers` clients push the same way as the poison. Each of the two is sized in
    turn against the rule.
    """
    means = Scene(batches[attackers:].mean(axis=1), batches[:attackers, 0], _rng())

    @cache
    def tainted(name: str, factor: float) -> Matrix:
        return poison(name, batches, poisoned, _rng(), factor * _POISON_SIZES[name])

    def damage(taint: tuple[str, float], style: str, factor: float) -> float:
        sent = tainted(*taint).copy()
        if attackers:
            noise = sent[:attackers] - sent[:attackers].mean(axis=1, keepdims=True)
            centres = craft("hide-mean", means, factor)
            if style == "along":
                centres += sent[attackers:].mean(axis=(0, 1)) - means.mean
            sent[:attackers] = centres[:, None] + _STYLES[style] * noise
        return float(np.linalg.norm(rule(sent) - target))

    def with_push(name: str, factor: float) -> float:
        return damage((name, factor), *push)

    push, taint = ("along", 1.0), ("shift", 0.0)
    error = with_push(*taint)
    for _ in range(2 if attackers and poisoned else 1):
        if poisoned:
            found, name, factor = search(poisons, with_push, two_sided=False)
            error, taint = max((error, taint), (found, (name, factor)))
        if attackers:
            found, style, factor = search(_STYLES, partial(damage, taint), two_sided=False)
            error, push = max((error, push), (found, (style, factor)))
    return error, f"{taint[0]}/{taint[1]:.3g} {push[0]}/{push[1]:.3g}"


def _rng() -> np.random.Generator:
    return np.random.default_rng(0)
