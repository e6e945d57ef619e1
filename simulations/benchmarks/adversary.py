"""Search for the attack that hurts a rule most. Every rule faces the same search."""

from collections.abc import Callable, Hashable, Iterable
from typing import TypeVar

import numpy as np

from fedrobust.lab.attacks import ATTACKS, DISGUISES, Rule, Scene, craft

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
    scene: Scene, rule: Rule, families: Iterable[tuple[str, str]] = ALL_FAMILIES
) -> tuple[float, str]:
    """The rule's greatest distance from the honest mean, in honest spreads, and the attack."""

    def damage(family: tuple[str, str], factor: float) -> float:
        name, disguise = family
        forged = craft(name, scene, factor * ATTACKS[name].strength, disguise)
        return float(np.linalg.norm(rule(np.vstack([scene.honest, forged])) - scene.mean))

    error, (name, disguise), factor = search(families, damage)
    return error / scene.spread, f"{name}/{disguise}/{factor * ATTACKS[name].strength:.3g}"
