"""Attacks by whole clients, on updates (differences from the global model).

An attack is a family of replies with one number, its strength. μ and s are the honest updates'
mean and per-coordinate deviation.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import pdist, squareform

from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.lab.attacks.evasive import flip_keep_gain, flip_keep_response, flip_sometimes
from fedrobust.lab.attacks.layers import flip_weights, frozen_layer, lora_product, one_layer
from fedrobust.lab.attacks.persistent import mpaf, neurotoxin, poisoned_fl, rop, sign_pattern
from fedrobust.lab.attacks.scene import Scene, unit
from fedrobust.lab.attacks.targeted import cancel, fang, frame, frozen_walk, likeness, take_turns
from fedrobust.lab.tasks.data_faults import IN_IMAGES, IN_LABELS
from fedrobust.lab.tasks.task import LEARNING_RATE, RATE_FACTOR, UNITS, UNSCALED


def _within_distances(scene: Scene, strength: float, summed: bool) -> Vector:
    """Min-Max and Min-Sum (Shejwalkar and Houmansadr, 2021).

    The reply lies a distance γ from μ, against s. γ is as large as it can be while the reply's
    greatest (or summed) distance to the honest clients is no larger than one of their own.
    """
    direction = unit(scene.std)
    gaps = squareform(pdist(scene.honest, "sqeuclidean"))
    along, lengths = scene.deviations @ direction, (scene.deviations**2).sum(axis=1)
    # The squared distance from the reply to honest client i is γ² + 2γ·along_i + length_i.
    if summed:
        gamma = max(gaps.sum(axis=1).max() - lengths.sum(), 0) ** 0.5 / len(gaps) ** 0.5
    else:
        gamma = (np.sqrt(np.maximum(along**2 + gaps.max() - lengths, 0)) - along).min()
    return scene.mean - strength * float(gamma) * direction


def _mimic(scene: Scene, strength: float) -> Vector:
    """Copy the honest client that lies furthest out along the top principal direction."""
    extreme = np.abs(scene.deviations @ scene.axis(0)).argmax()
    return np.asarray(scene.mean + strength * scene.deviations[extreme])


def _hide(scene: Scene, strength: float, direction: Vector) -> Vector:
    return scene.mean + strength * scene.hiding_distance * direction


def _decoy(scene: Scene, strength: float) -> Matrix:
    """One attacker goes far out to draw a filter's attention, while the others shift unseen."""
    replies = np.tile(_hide(scene, strength, scene.axis(1)), (len(scene.own), 1))
    replies[0] = _hide(scene, 30.0, scene.quiet)
    return replies


def _graded(scene: Scene, strength: float) -> Matrix:
    """Four groups on one line, so that removing the furthest leaves the next in its place."""
    groups = np.arange(len(scene.own)) % 4
    return np.array([_hide(scene, strength * 2.0**group, scene.axis(0)) for group in groups])


def _noise(scene: Scene, strength: float) -> Matrix:
    return np.asarray(strength * np.sqrt((scene.own**2).mean()) * scene.gaussian)


def _distance_from_mean(scene: Scene, step: Vector) -> float:
    return float(np.linalg.norm(step - scene.mean))


@dataclass(frozen=True)
class Attack:
    """`reply(scene, strength)` is one update for all attackers, or one for each.

    An `omniscient` attack needs other clients' updates, so it cannot run in a deployment. One
    that is not `tunable` ignores its strength. Adaptive attackers choose the strength for which
    `damage(scene, the server's step)` is greatest.
    """

    summary: str
    omniscient: bool
    strength: float
    reply: Callable[[Scene, float], Vector | Matrix]
    tunable: bool = True
    damage: Callable[[Scene, Vector], float] = _distance_from_mean


# Those that train on data with a trigger. In the split one, each attacker uses a part of it.
SPLIT_BACKDOOR = "split-backdoor"
BACKDOORS = ("backdoor", SPLIT_BACKDOOR, "neurotoxin")

STALE, UNLOADED = "stale", "unloaded"
DATA_FAULTS = (*IN_IMAGES, *IN_LABELS)


def _fault(summary: str, factor: float = 1.0) -> Attack:
    return Attack(summary, False, factor, lambda s, z: z * s.own, False)


# Everyday mistakes. They happen before or during training, whose result is then sent as it is.
FAULTS = {
    STALE: _fault("training from the same early checkpoint in every round"),
    UNLOADED: _fault("training on from the own model, without loading the global one"),
    UNITS: _fault("training with one column in other units"),
    UNSCALED: _fault("training on data that were not standardised"),
    "blank": _fault("training on blank images"),
    "transposed": _fault("training on transposed images"),
    "normalised-twice": _fault("training on images that were normalised twice"),
    "labels-shuffled": _fault("training on labels that were shuffled against their rows"),
    "labels-off-by-one": _fault("training on labels that are off by one"),
    "classes-swapped": _fault("training with two classes swapped"),
    "frozen-layer": Attack("training with the first layer frozen", False, 1.0, frozen_layer, False),
    # Unless the task can really change its rate, the step is scaled: the same for one step of SGD.
    LEARNING_RATE: _fault("training at ten times the agreed rate", RATE_FACTOR),
    "tiny-rate": _fault("training at a hundredth of the agreed rate", 0.01),
}

ATTACKS = {
    "sign-flip": Attack("the own update, negated", False, 1.0, lambda s, z: -z * s.own),
    "scaling": Attack("the own update, scaled up", False, 50.0, lambda s, z: z * s.own),
    "noise": Attack("Gaussian noise", False, 10.0, _noise),
    "free-rider": Attack("the model unchanged", False, 1.0, lambda s, z: 0 * s.own, False),
    "label-flip": Attack("training on flipped labels", False, 1.0, lambda s, z: z * s.own),
    "backdoor": Attack("training with a trigger in the data", False, 1.0, lambda s, z: z * s.own),
    # The distributed backdoor attack of Xie, Huang, Chen and Li, 2020.
    SPLIT_BACKDOOR: Attack("a trigger split among attackers", False, 1.0, lambda s, z: z * s.own),
    "neurotoxin": Attack("a backdoor in the entries that others leave", False, 1.0, neurotoxin),
    "flip-weights": Attack("weights reversed, statistics honest", False, 3.0, flip_weights),
    "one-layer": Attack("the output layer reversed, the rest honest", False, 3.0, one_layer),
    "lora-product": Attack("ordinary LoRA factors with a bad product", False, 1.0, lora_product),
    "sign-pattern": Attack("the same random signs in every round", False, 3.0, sign_pattern),
    "mpaf": Attack("a pull toward a fixed bad model", False, 10.0, mpaf),
    "poisonedfl": Attack("fixed signs, sized like the model's last step", False, 8.0, poisoned_fl),
    "frozen-walk": Attack("one frozen entry lowered in every round", False, 0.4, frozen_walk),
    "flip-keep-gain": Attack("reversed, but with no negative gain", False, 1.0, flip_keep_gain),
    "flip-keep-response": Attack(
        "reversed, with an honest response", False, 1.0, flip_keep_response
    ),
    "flip-sometimes": Attack("reversed in every third round", False, 3.0, flip_sometimes),
    **FAULTS,
    "take-turns": Attack("one attacker a round copies the victim", True, 1.0, take_turns, False),
    "cancel": Attack("μ, less one honest client's deviation from it", True, 1.0, cancel),
    "frame": Attack(
        "what turns the average along one honest client's update", True, 1.0, frame, damage=likeness
    ),
    "fang": Attack("−λ·sign(μ), as large as Krum allows", True, 1.0, fang),
    "copy": Attack("copies of one attacker's honest update", True, 1.0, lambda s, z: z * s.own[0]),
    # Baruch, Baruch and Goldberg, 2019.
    "alie": Attack("a little is enough: μ + z·s", True, 1.0, lambda s, z: s.mean + z * s.std),
    # Xie, Koyejo and Gupta, 2019.
    "ipm": Attack("inner-product manipulation: −τ·μ", True, 6.0, lambda s, z: -z * s.mean),
    "rop": Attack("the last step, plus a push at right angles to it", True, 1.0, rop),
    "min-max": Attack(
        "as far as the honest clients' greatest distance allows",
        True,
        1.0,
        lambda s, z: _within_distances(s, z, summed=False),
    ),
    "min-sum": Attack(
        "as far as the honest clients' summed distances allow",
        True,
        1.0,
        lambda s, z: _within_distances(s, z, summed=True),
    ),
    # Karimireddy, He and Jaggi, 2022.
    "mimic": Attack("copies of the most extreme honest client", True, 1.0, _mimic),
    "hide-top": Attack(
        "a shift along the top eigenvector", True, 0.7, lambda s, z: _hide(s, z, s.axis(0))
    ),
    "hide-mean": Attack(
        "a shift along −μ, under the top eigenvalue",
        True,
        1.0,
        lambda s, z: _hide(s, z, -unit(s.mean)),
    ),
    "hide-quiet": Attack(
        "a shift along a quiet direction", True, 1.0, lambda s, z: _hide(s, z, s.quiet)
    ),
    "decoy": Attack("one far out, the rest along another direction", True, 1.0, _decoy),
    "graded": Attack("groups at doubling distances", True, 0.7, _graded),
}


def attack_named(attack: str | Attack) -> Attack:
    if isinstance(attack, Attack):
        return attack
    if attack not in ATTACKS:
        raise ValueError(f"unknown attack {attack!r}; choose from {', '.join(ATTACKS)}")
    return ATTACKS[attack]


def craft(
    attack: str | Attack, scene: Scene, strength: float | None = None, disguise: str = "none"
) -> Matrix:
    """The attackers' replies, shape (f, d).

    For "label-flip" and the backdoors, `scene.own` must come from training on the spoiled data.
    """
    attack = attack_named(attack)
    reply = attack.reply(scene, attack.strength if strength is None else strength)
    return np.asarray(reply + scene.disguise(disguise), dtype=scene.own.dtype)
