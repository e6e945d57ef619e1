"""Pack a client's samples into one reply."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from flwr.app import Array, ArrayRecord

from fedrobust.flower.screening.npy import Layer, Model, to_record


def pack_batch(samples: Iterable[Any]) -> ArrayRecord:
    """Stack samples into the batch that `SoSB` aggregates.

    Parameters
    ----------
    samples : iterable
        In training, a sample is the model after a step on one example or micro-batch: an
        `ArrayRecord`, a PyTorch state dict, a dict of arrays or a list of layers. In mean
        estimation it may be a bare array, so an ``(n, d)`` array is n samples. Each is copied
        as it is drawn, so a generator may yield the same model again and again.

    Returns
    -------
    ArrayRecord
        The samples' keys (``"0"``, ``"1"``, ... if they have none), each with one extra leading
        axis. A `NumPyClient` returns its ``to_numpy_ndarrays()``.

    Examples
    --------
    >>> pack_batch([{"w": np.zeros(3)}, {"w": np.ones(3)}])["w"].shape
    (2, 3)
    """
    return to_record(stack(samples))


def stack(samples: Iterable[Any]) -> Model:
    """The layers of `samples`, each stacked along a new leading axis."""
    if isinstance(samples, Mapping):
        raise TypeError("expected a sequence of models, one for each sample, but got one model")
    models = [_copy(sample) for sample in samples]
    if not models or not models[0]:
        raise ValueError("a batch needs at least one sample, with at least one array")
    first = models[0]
    for index, model in enumerate(models):
        if model.keys() != first.keys():
            odd = sorted(model.keys() ^ first.keys())
            raise ValueError(f"samples 0 and {index} differ in their keys: {odd}")
        for key, layer in model.items():
            if layer.shape != first[key].shape:
                raise ValueError(
                    f"{key!r} has shape {layer.shape} in sample {index}, "
                    f"but {first[key].shape} in sample 0"
                )
    return {key: np.stack([model.pop(key) for model in models]) for key in list(first)}


def _copy(sample: Any) -> Model:
    if isinstance(sample, Mapping):
        return {key: _array(layer) for key, layer in sample.items()}
    if isinstance(sample, list | tuple) and all(hasattr(layer, "shape") for layer in sample):
        return {str(index): _array(layer) for index, layer in enumerate(sample)}
    return {"0": _array(sample)}


def _array(layer: Any) -> Layer:
    if isinstance(layer, Array):
        layer = layer.numpy()
    elif hasattr(layer, "detach"):  # a PyTorch tensor, known without importing torch
        layer = layer.detach().cpu().numpy()
    array = np.array(layer)
    if array.dtype.kind not in "fiubc":
        raise TypeError(
            f"a sample must hold floats, complex numbers, integers or bools, not {array.dtype}"
        )
    return array
