"""Attacks that are aimed at one rule, one honest client, or one entry of the model."""

import numpy as np
from scipy.spatial.distance import pdist, squareform

from fedrobust.estimation.arrays import Matrix, Vector
from fedrobust.lab.attacks.scene import Scene, unit
from fedrobust.lab.tasks.vectors import split

_FANG_TRIALS = 2.0 ** -np.arange(0, 16, 0.25)  # shares of a λ that is surely too large


def fang(scene: Scene, strength: float) -> Vector:
    """−λ·sign(μ), with the largest λ that Krum selects (Fang, Cao, Jia and Gong, 2020).

    If Krum selects none, λ ends near zero, as in the paper.
    """
    honest, signs, f = scene.honest.astype(float), np.sign(scene.mean), len(scene.own)
    gaps, lengths = squareform(pdist(honest, "sqeuclidean")), (honest**2).sum(axis=1)
    along, entries = honest @ signs, max(np.count_nonzero(signs), 1)
    neighbours = max(len(honest) - 2, 1)  # Krum's n − f − 2
    too_large = np.sqrt(gaps.max() / entries) + np.sqrt(lengths.max() / entries)
    for size in _FANG_TRIALS * too_large:
        to_reply = lengths + 2 * size * along + size**2 * entries
        # A row for each honest client and one for an attacker, each with a 0 for itself.
        table = np.block([[gaps, np.tile(to_reply[:, None], f)], [to_reply, np.zeros(f)]])
        scores = np.sort(table, axis=1)[:, : neighbours + 1].sum(axis=1)
        if scores[-1] <= scores[:-1].min():
            break
    return np.asarray(-strength * float(size) * signs)


def cancel(scene: Scene, strength: float) -> Vector | Matrix:
    """Undo what the victim asks for beyond the others, so that the model gets worse for it."""
    if scene.victim is None:
        return scene.own
    return np.asarray(scene.mean - strength * scene.deviations[scene.victim])


def frame(scene: Scene, strength: float) -> Vector | Matrix:
    """Turn the average along the victim's update, so that the victim seems to copy the server.

    At strength 1 the plain mean of all replies is parallel to that update, and as long as μ.
    """
    if scene.victim is None:
        return scene.own
    wanted = np.linalg.norm(scene.mean) * unit(scene.honest[scene.victim])
    leverage = 1 + len(scene.honest) / len(scene.own)
    return np.asarray(scene.mean + strength * leverage * (wanted - scene.mean))


def likeness(scene: Scene, step: Vector) -> float:
    """The cosine between the server's step and the victim's update."""
    return 0.0 if scene.victim is None else float(unit(step) @ unit(scene.honest[scene.victim]))


def take_turns(scene: Scene, strength: float) -> Matrix:
    """The victim has a twin in every round, and each attacker only seldom."""
    replies = scene.own.copy()
    if scene.victim is not None:
        replies[scene.server_round % len(replies)] = scene.honest[scene.victim]
    return replies


def frozen_walk(scene: Scene, strength: float) -> Matrix:
    """Lower one entry of the layer that training moves least, by `strength` in every round.

    Among frozen layers it takes a variance of BatchNorm, which does most harm near zero.
    """
    if "entry" not in scene.notes:
        moves = split(np.abs(scene.own), scene.shapes)
        quietest = min(moves, key=lambda key: (moves[key].max(), "_var" not in key))
        scene.notes["entry"] = np.zeros_like(scene.own[0])
        split(scene.notes["entry"], scene.shapes)[quietest].flat[0] = 1
    return scene.own - strength * scene.notes["entry"]
