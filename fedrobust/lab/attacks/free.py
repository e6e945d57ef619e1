"""The free search: move every attacker anywhere, to make one round's error as large as possible.

A rule that was tuned against known attacks may still fail against others. This looks for them
with a (1 + 1) evolution strategy:

1. Start from the best of the known attacks, each at its best strength.
2. Change the attackers' replies at random, in the directions in which the honest updates vary
   and in one fresh direction for each attacker.
3. Keep the change if the error has not fallen, and repeat from 2.

What it finds is a lower bound on a rule's worst error.
"""

from collections.abc import Callable, Iterable

import numpy as np

from fedrobust.estimation.arrays import Matrix
from fedrobust.lab.attacks.scene import Scene
from fedrobust.lab.attacks.worst import worst_attack

# A change's length is drawn between these, in honest spreads and evenly on a log scale.
_SHORTEST, _LONGEST = 0.03, 3.0


def free_search(
    scene: Scene,
    damage: Callable[[Matrix], float],
    families: Iterable[tuple[str, str]],
    trials: int,
) -> tuple[Matrix, float, float]:
    """The most damaging replies (f, d) found, their damage, and that of the best known attack."""
    replies, start, _ = worst_attack(scene, damage, families)
    best, axes = start, _axes(scene)
    for _ in range(trials):
        changed = _changed(replies, scene, axes)
        if (found := damage(changed)) >= best:
            replies, best = changed, found
    return replies, best, start


def _axes(scene: Scene) -> Matrix:
    """Orthonormal rows: the honest principal directions, loudest first, then fresh ones."""
    principal = np.linalg.svd(scene.deviations, full_matrices=False)[2][: len(scene.honest) - 1]
    fresh = scene.rng.standard_normal(scene.own.shape)
    return np.asarray(np.linalg.qr(np.vstack([principal, fresh]).T)[0].T, scene.own.dtype)


def _changed(replies: Matrix, scene: Scene, axes: Matrix) -> Matrix:
    """One attacker, some or all of them make one of five kinds of move."""
    rng, count = scene.rng, len(replies)
    movers = rng.permutation(count)[: rng.choice([1, int(rng.integers(1, count + 1)), count])]
    length = _SHORTEST * (_LONGEST / _SHORTEST) ** rng.random()
    signed = length * rng.choice([-1, 1])
    result, centre = replies.copy(), replies.mean(axis=0)
    match rng.integers(5):
        case 0:  # together, along one axis
            result[movers] += signed * scene.spread * axes[rng.integers(len(axes))]
        case 1:  # together, in any direction
            result[movers] += length * scene.spread * _directions(1, axes, rng)
        case 2:  # each in a direction of its own
            result[movers] += length * scene.spread * _directions(len(movers), axes, rng)
        case 3:  # toward or away from the other attackers
            result[movers] += signed / _LONGEST * (replies[movers] - centre)
        case _:  # toward or away from the honest mean
            result[movers] += signed / _LONGEST / 2 * (replies[movers] - scene.mean)
    return result


def _directions(count: int, axes: Matrix, rng: np.random.Generator) -> Matrix:
    """Random rows of length about 1."""
    mixes = np.asarray(rng.standard_normal((count, len(axes))) / len(axes) ** 0.5, axes.dtype)
    return np.asarray(mixes @ axes)
