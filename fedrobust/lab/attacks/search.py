"""The search for the strength at which an attack does most damage.

1. Try every family of attacks at each strength of a coarse grid.
2. Try a slightly larger and a slightly smaller strength than the best, in ever finer steps, for
   ever fewer of the leading families. A filter errs most just before it notices an attacker,
   which is usually between two points of the grid.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Generic, NamedTuple, TypeVar

Family = TypeVar("Family", bound=Hashable)

# Multiples of an attack's usual strength, largest first.
ONE_SIDED = (27.0, 3.0, 1.0, 1 / 3, 1 / 9)
TWO_SIDED = (*ONE_SIDED, *(-factor for factor in reversed(ONE_SIDED)))
# For one family alone, where more trials are affordable. Smallest first, and densest near 1.
FINE = tuple(2.0**power for power in (-4, -3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 2, 4))
_GRID_RATIO = 3.0  # between neighbours in a coarse grid; each refinement takes its square root
_LEADERS = (None, 16, 8, 4)  # how many families each refinement looks at; None is all


class Found(NamedTuple, Generic[Family]):
    damage: float
    family: Family
    strength: float


def search(
    families: Iterable[Family],
    damage: Callable[[Family, float], float],
    grid: Sequence[float] = TWO_SIDED,
    *,
    refine: bool = True,
) -> Found[Family]:
    """The greatest `damage(family, strength)` found. In a tie, the grid's earlier strength wins."""
    best = {
        family: max(((damage(family, z), z) for z in grid), key=lambda trial: trial[0])
        for family in families
    }
    ratio = _GRID_RATIO
    for leaders in _LEADERS if refine else ():
        ratio **= 0.5
        for family in sorted(best, key=best.__getitem__, reverse=True)[:leaders]:
            nearby = (best[family][1] * ratio, best[family][1] / ratio)
            best[family] = max(best[family], *((damage(family, z), z) for z in nearby))
    worst = max(best, key=best.__getitem__)
    return Found(best[worst][0], worst, best[worst][1])
