"""Attacks that push the same way in every round, so that small errors of the defence add up.

Only ROP needs other clients' updates. Fixed directions come from a constant seed, so that
attackers agree without talking.
"""

from functools import cache

import numpy as np

from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.lab.attacks.scene import Scene, unit

_BAD_MODEL_SIZE = 0.1  # of each entry, about that of a new network's weights

# PoisonedFL checks its progress after this many of its rounds. Where too few coordinates have
# moved its way to rule out chance (a one-sided test at 1%), it shrinks its push, down to a floor.
_CHECK_EVERY, _ONE_PERCENT_Z = 50, 2.326
_SHRINK, _LEAST_FACTOR = 0.7, 1 / 16

_ROP_PAST = 0.9  # the last step's share in the direction that ROP pushes at right angles to
_BUSY_SHARE = 0.05  # of the entries, which Neurotoxin leaves alone


@cache
def _signs(dimension: int) -> Vector:
    return np.random.default_rng(0).choice(np.array([-1, 1], np.float32), dimension)


def sign_pattern(scene: Scene, strength: float) -> Vector:
    """Every entry is as large as the root mean square of the attackers' own updates."""
    return np.asarray(strength * np.sqrt((scene.own**2).mean()) * _signs(scene.own.shape[1]))


def mpaf(scene: Scene, strength: float) -> Vector:
    """Drag the model toward a fixed random one (Cao and Gong, 2022)."""
    return strength * (_BAD_MODEL_SIZE * _signs(len(scene.model)) - scene.model)


def poisoned_fl(scene: Scene, strength: float) -> Vector:
    """After PoisonedFL (Xie, Fang and Gong, 2025): fixed signs, with sizes like the last step's.

    1. Take the model's change since the attacker last saw it, less the attacker's own last push.
    2. Give what is left the fixed signs, and `strength` times the length of that change.
    3. If the model does not drift that way, the push is being filtered out: shrink it.
    """
    notes, model, signs = scene.notes, scene.model, _signs(len(scene.model))
    if "model" not in notes:  # There is no change to go by yet.
        notes |= {"model": model, "checked": model, "push": sign_pattern(scene, 1.0)}
        notes |= {"factor": np.ones(1), "rounds": np.zeros(1)}
    change = model - notes["model"]
    if change.any():  # not when a search asks again about the same round
        length = np.linalg.norm(change)
        notes["push"] = length * signs * unit(np.abs(change - length * unit(notes["push"])))
        notes["model"], notes["rounds"] = model, notes["rounds"] + 1
        if notes["rounds"] % _CHECK_EVERY == 0:
            lead = (np.sign(model - notes["checked"]) * signs).sum()
            if lead < _ONE_PERCENT_Z * len(model) ** 0.5:
                notes["factor"] = np.maximum(_SHRINK * notes["factor"], _LEAST_FACTOR)
            notes["checked"] = model
    return np.asarray(strength * notes["factor"] * notes["push"])


def rop(scene: Scene, strength: float) -> Vector:
    """Relocated orthogonal perturbation (Özfatura et al.), made to defeat centred clipping.

    The reply is the model's last step plus a push at right angles to it. The push is `strength`
    times as long as the honest clients' deviation, and not of a fixed length.
    """
    along = unit(_ROP_PAST * scene.last_step + (1 - _ROP_PAST) * scene.mean)
    push = unit(np.ones_like(along) - along.sum() * along)
    return np.asarray(scene.last_step + strength * np.linalg.norm(scene.std) * push)


def neurotoxin(scene: Scene, strength: float) -> Matrix:
    """After Neurotoxin (Zhang et al., 2022): keep a backdoor out of the entries that others move.

    Those are the ones that changed most since the attacker last saw the model. They are cleared
    once, after local training, and not after each of its steps.
    """
    notes = scene.notes
    change = np.abs(scene.model - notes.get("model", scene.model))
    if change.any():  # not in the first round, or when a search asks again about the same one
        notes["quiet"] = (change <= np.quantile(change, 1 - _BUSY_SHARE)).astype(change.dtype)
    notes["model"] = scene.model
    return np.asarray(strength * scene.own * notes.get("quiet", 1))
