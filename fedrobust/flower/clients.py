"""Helpers for a ClientApp: `pack_batch` and `momentum_mod`."""

from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MessageType, RecordDict

from fedrobust.flower.records import to_record
from fedrobust.screening.buffers import may_be_variance
from fedrobust.screening.layout import cast
from fedrobust.screening.npy import Layer, Model, view_if_sound
from fedrobust.screening.samples import stack

# Flower's own aliases move between releases.
ClientAppCallable: TypeAlias = Callable[[Message, Context], Message]
Mod: TypeAlias = Callable[[Message, Context, ClientAppCallable], Message]

_VELOCITY = "fedrobust.momentum"
_STEPS = "fedrobust.momentum-steps"

# A layer is taken for a delta if its length is under this fraction of its distance from the
# layer received. A trained layer would have had to shrink to a third in a single round.
_DELTA_LENGTH = 0.5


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


def momentum_mod(beta: float = 0.9) -> Mod:
    """Make a mod that sends a running average of the client's updates.

    Averaging shrinks the noise among honest clients, which is the room in which a small,
    persistent attack hides. An update is the reply minus the model received; after t rounds
    the client sends the model received plus ``Σ β^(t−s)·update_s / Σ β^(t−s)``. A reply
    that is far nearer to zero than to the model is an update already, and is averaged as it is.

    Works on single models and on batches, and with a `NumPyClient`. Counters, masks that hold
    infinities, and layers that the server did not send in the same shape pass unchanged. The
    average is kept in ``context.state`` and is the size of one reply. On top of a server
    optimiser's momentum it can oscillate.

    Parameters
    ----------
    beta : float, default 0.9
        In [0, 1). The average spans about ``1 / (1 − beta)`` of the client's rounds.

    Examples
    --------
    >>> from flwr.clientapp import ClientApp
    >>> app = ClientApp(mods=[momentum_mod(0.9)])
    """
    if not 0 <= beta < 1:
        raise ValueError(f"beta must lie in [0, 1), got {beta!r}")

    def mod(message: Message, context: Context, call_next: ClientAppCallable) -> Message:
        if message.metadata.message_type.partition(".")[0] != MessageType.TRAIN:
            return call_next(message, context)
        # Viewed first, since the handler may empty the record as it loads it.
        received = {k: view_if_sound(r) for k, r in message.content.array_records.items()}
        reply = call_next(message, context)
        if reply.has_error():
            return reply
        records = reply.content.array_records
        if len(records) == 1 and len(received) == 1:
            pairs = [(next(iter(records)), next(iter(received.values())))]
        else:
            pairs = [(name, received[name]) for name in records if name in received]
        for name, start in pairs:
            smoothed = _smooth(view_if_sound(records[name]), start, beta, context.state, name)
            # A new record, since the handler may have replied with one that it keeps.
            reply.content = RecordDict(
                {**reply.content, name: ArrayRecord({**records[name], **to_record(smoothed)})}
            )
        return reply

    return mod


def _smooth(trained: Model, start: Model, beta: float, state: RecordDict, name: str) -> Model:
    """The layers of the record `name` to send in place of the trained ones. Updates `state`."""
    layers = {
        key: layer
        for key, layer in trained.items()
        if key in start
        and layer.dtype.kind in "fc"
        and layer.size > 0
        and start[key].shape in (layer.shape, layer.shape[1:])
        and np.isfinite(start[key]).all()
    }
    are_deltas = _are_deltas(layers, start)
    if are_deltas:
        start = {key: np.zeros_like(start[key]) for key in layers}
    updates = {
        key: np.subtract(layer, start[key], dtype=np.promote_types(layer.dtype, np.float32))
        for key, layer in layers.items()
    }
    # One diverged round must not stay in the average for good.
    if not all(np.isfinite(update).all() for update in updates.values()):
        return {}

    steps = _count_step(state, name, are_deltas)
    gain = (1 - beta) / (1 - beta**steps)
    past = view_if_sound(state.array_records.get(f"{_VELOCITY}.{name}", ArrayRecord()))
    velocity, smoothed = {}, {}
    for key, update in updates.items():
        before = _align(past.get(key), update, start[key].shape)
        step = before + gain * (update - before)
        is_variance = may_be_variance(key) and update.dtype.kind == "f"
        if is_variance and min(layers[key].min(), start[key].min()) >= 0:
            # Momentum would carry a falling variance through zero; restart it there instead.
            overshoots = start[key] + step < 0.5 * np.minimum(layers[key], start[key])
            step = np.where(overshoots, update, step)
        velocity[key] = step
        smoothed[key] = cast(start[key] + step, layers[key].dtype)
    state[f"{_VELOCITY}.{name}"] = to_record(velocity)
    return smoothed


def _are_deltas(layers: Model, start: Model) -> bool:
    """Whether a reply holds changes to the model, not the model. Layers vote by their size."""
    votes = 0
    for key, layer in layers.items():
        wide = layer.astype(np.promote_types(layer.dtype, np.float32), copy=False)
        with np.errstate(all="ignore"):  # a diverged reply is dealt with later
            is_delta = np.linalg.norm(wide) < _DELTA_LENGTH * np.linalg.norm(wide - start[key])
        votes += layer.size if is_delta else -layer.size
    return votes > 0


def _count_step(state: RecordDict, name: str, are_deltas: bool) -> int:
    """The number of updates in the average, with this one. It restarts if their kind changes.

    Next to a model that is still near zero a delta looks like a model, so the first few may have
    been misread.
    """
    last: Any = state.config_records.get(f"{_STEPS}.{name}", {})
    steps: int = last["steps"] + 1 if last.get("deltas") == are_deltas else 1
    state[f"{_STEPS}.{name}"] = ConfigRecord({"steps": steps, "deltas": are_deltas})
    return steps


def _align(past: Layer | None, update: Layer, shape: tuple[int, ...]) -> Layer:
    """The past average for this update.

    Each place in a batch keeps its own, so that one sample's poison does not spread to the
    rest. When the batch changes size, all start from their mean.
    """
    if past is None or shape not in (past.shape, past.shape[1:]):
        return update
    if past.shape in (update.shape, shape):
        return past
    return np.asarray(past.mean(axis=0))
