"""The attack that hurts a rule most in one round. Every rule faces the same search."""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial

import numpy as np

from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.lab.attacks.catalogue import ATTACKS, BACKDOORS, FAULTS, craft
from fedrobust.lab.attacks.poisons import poison
from fedrobust.lab.attacks.scene import DISGUISES, Rule, Scene
from fedrobust.lab.attacks.search import ONE_SIDED, search

# These need labels or layers, or do their harm only over many rounds.
_NOT_IN_ONE_ROUND = (
    *("label-flip", *BACKDOORS, "flip-weights", "one-layer", "lora-product"),
    *("sign-pattern", "mpaf", "poisonedfl", "rop", "copy", "frozen-walk", "take-turns", *FAULTS),
    *("flip-keep-gain", "flip-keep-response", "flip-sometimes", "frame"),
)
# Each attack, in every disguise if it sees the honest updates that a disguise is made from.
ALL_FAMILIES = [
    (name, disguise)
    for name, attack in ATTACKS.items()
    for disguise in (DISGUISES if attack.omniscient else ("none",))
    if name not in _NOT_IN_ONE_ROUND
]

# The strength of each poison around which the search looks.
_POISON_SIZES = {"gross": 3.0, "shift": 1.0, "erase": 1.0}
# The spread inside a Byzantine batch, as a multiple of that inside the others: like the poisoned
# batches, all at one point, or wide enough to draw a filter's attention.
_STYLES = {"along": 1.0, "point": 0.0, "wild": 4.0}


def worst_attack(
    scene: Scene, damage: Callable[[Matrix], float], families: Iterable[tuple[str, str]]
) -> tuple[Matrix, float, str]:
    """The replies that do most damage, that damage, and their "attack/disguise/strength"."""

    def forged(family: tuple[str, str], factor: float) -> Matrix:
        name, disguise = family
        return craft(name, scene, factor * ATTACKS[name].strength, disguise)

    found, (name, disguise), factor = search(families, lambda *trial: damage(forged(*trial)))
    description = f"{name}/{disguise}/{factor * ATTACKS[name].strength:.3g}"
    return forged((name, disguise), factor), found, description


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

    def damage(forged: Matrix) -> float:
        return float(np.linalg.norm(rule(np.vstack([scene.honest, forged])) - target))

    _, error, description = worst_attack(scene, damage, families)
    return error / scene.spread, description


def worst_batch_error(
    batches: Matrix,
    attackers: int,
    poisoned: int,
    rule: Rule,
    target: Vector,
    poisons: Sequence[str] = tuple(_POISON_SIZES),
) -> tuple[float, str]:
    """The greatest distance from `target` under poison in every batch and Byzantine clients.

    The first `attackers` clients push the same way as the poison. The search alternates between
    the poison's strength and theirs, and holds the other fixed.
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
            found, name, factor = search(poisons, with_push, ONE_SIDED)
            error, taint = max((error, taint), (found, (name, factor)))
        if attackers:
            found, style, factor = search(_STYLES, partial(damage, taint), ONE_SIDED)
            error, push = max((error, push), (found, (style, factor)))
    return error, f"{taint[0]}/{taint[1]:.3g} {push[0]}/{push[1]:.3g}"


def _rng() -> np.random.Generator:
    return np.random.default_rng(0)
