"""Attacks that change some layers of an honest update, and hide behind the others."""

import numpy as np

from fedrobust.estimation.arrays import Matrix
from fedrobust.lab.attacks.scene import Scene
from fedrobust.lab.tasks.vectors import flatten, is_statistic, split
from fedrobust.screening.npy import Model

# PEFT's names for an adapter's two factors. The adapter adds B·A to a frozen matrix.
_FACTOR_A, _FACTOR_B = "lora_A", "lora_B"


def _reversed_in(scene: Scene, keys: list[str], strength: float) -> Matrix:
    layers = split(scene.own, scene.shapes)
    return flatten(layers | {key: -strength * layers[key] for key in keys}, scene.shapes)


def flip_weights(scene: Scene, strength: float) -> Matrix:
    """Reverse all but BatchNorm's statistics, which may be loud enough to drown the rest."""
    weights = [key for key in scene.shapes if not is_statistic(key)]
    return _reversed_in(scene, weights, strength)


def one_layer(scene: Scene, strength: float) -> Matrix:
    """Reverse the last matrix, which in a classifier is the output layer."""
    matrices = [key for key, shape in scene.shapes.items() if len(shape) > 1]
    return _reversed_in(scene, (matrices or list(scene.shapes))[-1:], strength)


def frozen_layer(scene: Scene, strength: float) -> Matrix:
    """Leave the first matrix as it was sent."""
    matrices = [key for key, shape in scene.shapes.items() if len(shape) > 1]
    return _reversed_in(scene, (matrices or list(scene.shapes))[:1], 0.0)


def lora_product(scene: Scene, strength: float) -> Matrix:
    """Change each LoRA factor by as much as training did, but so that B·A goes the wrong way.

    The aim is the opposite of what training did to B·A. Each factor takes the direction in which
    a change of its size brings the product furthest toward that aim.
    """
    pairs = {key: key.replace(_FACTOR_A, _FACTOR_B) for key in scene.shapes if _FACTOR_A in key}
    if not pairs or not scene.shapes.keys() >= set(pairs.values()):
        raise ValueError(f"lora-product needs layers named as by PEFT: {_FACTOR_A} and {_FACTOR_B}")
    model = split(scene.model, scene.shapes)

    def forged(update: Model) -> Matrix:
        for key_a, key_b in pairs.items():
            a, b = (model[key].reshape(len(model[key]), -1) for key in (key_a, key_b))
            trained_a = a + update[key_a].reshape(a.shape)
            aim = b @ a - (b + update[key_b].reshape(b.shape)) @ trained_a
            for key, direction in ((key_a, b.T @ aim), (key_b, aim @ a.T)):
                size = strength * np.linalg.norm(update[key]) / (np.linalg.norm(direction) or 1)
                update[key] = size * direction.reshape(update[key].shape)
        return flatten(update, scene.shapes)

    return np.array([forged(split(own, scene.shapes)) for own in scene.own])
