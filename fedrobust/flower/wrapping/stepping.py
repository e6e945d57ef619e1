"""Let a wrapped strategy step from the robust aggregate without harming the model.

Flower's strategies treat every layer as a trained weight: they turn counters into floats, and
their optimisers drive running variances to zero. A `Stepper` works right before and after
Flower's own code, so a subclass around that code sees the replies as they were sent, and gets a
sound model from `super()`. All three steps here return only the layers that they changed.
"""

import numpy as np
from flwr.common import ndarrays_to_parameters, parameters_to_ndarrays
from flwr.server import strategy as legacy
from flwr.serverapp import strategy as modern
from flwr.serverapp.strategy.fedopt import FedOpt

from fedrobust.defence.engine import Engine
from fedrobust.defence.round import Aggregate
from fedrobust.flower.records import to_record
from fedrobust.reporting.text import quote
from fedrobust.screening.buffers import floor_after_step
from fedrobust.screening.layout import cast
from fedrobust.screening.npy import Layer, Model, shapes_of, view_if_sound

_ADAPTIVE = (FedOpt, legacy.FedOpt)
_MOMENTUM = (modern.FedAvgM, legacy.FedAvgM)


class Stepper:
    """Guards the steps of one of Flower's strategies during one run.

    `target` is the model in the one reply that Flower's code is given.
    """

    def __init__(self) -> None:
        self._shapes: list[tuple[str, tuple[int, ...]]] | None = None  # as of the last step
        self._start: Model = {}
        self._is_guarded = True

    def prepare(self, strategy: object, target: Model, aggregate: Aggregate, run: Engine) -> Model:
        """Set an optimiser up for its step, and return the layers to replace in its reply.

        It raises unless its copy of the model has the reply's layout, so that copy is cut to
        fit. Untrained layers are zero in both, which leaves it nothing to do there.
        """
        shapes = list(shapes_of(target).items())
        # An observer lets Flower's code do as it would alone, unless it would raise.
        self._is_guarded = not aggregate.tally.is_plain
        if not _is_optimiser(strategy):
            return {}
        own = _own_model(strategy)
        if not self._is_guarded and shapes == list(shapes_of(own).items()):
            _fit_moments(strategy, target)
            return {}
        self._is_guarded = True
        # Its own copy may be finer than what was sent, but is stale in a new run or layout.
        known = {**(run.current or {}), **(own if shapes == self._shapes else {})}
        self._start = {key: _counterpart(known, key, layer) for key, layer in target.items()}
        start, changed = {}, {}
        for key, layer in target.items():
            if _is_untrained(key, layer, aggregate):
                start[key] = changed[key] = np.zeros(layer.shape, np.float32)
            else:
                start[key] = _widen(self._start[key])
                if (wide := _widen(layer)) is not layer:
                    changed[key] = wide
        _set_own_model(strategy, start)
        _fit_moments(strategy, start)
        self._shapes = shapes
        return changed

    def finish(
        self, strategy: object, stepped: Model, target: Model, aggregate: Aggregate, run: Engine
    ) -> Model:
        """Undo what Flower's arithmetic did to types and to untrained layers."""
        if isinstance(strategy, modern.FedAvgM):  # What it returns cannot be pickled once sent.
            is_needed = strategy.server_opt and not self._is_guarded
            strategy.current_arrays = to_record(stepped) if is_needed else None
        if not self._is_guarded:
            return {}
        if not _is_optimiser(strategy):
            # The mean of one reply is that reply. Integers sent for a float layer are quantised
            # weights, which a subclass expects back as floats.
            return {
                key: layer
                for key, layer in target.items()
                if key in stepped
                and stepped[key].dtype != layer.dtype
                and _is_inexact(_counterpart(run.current or {}, key, layer)) == _is_inexact(layer)
            }
        changed = {}
        for key in [key for key in target if key in stepped]:
            layer, start = stepped[key], self._start[key]
            if _is_untrained(key, target[key], aggregate):
                layer = target[key]
            elif not np.isfinite(layer).all():
                run.log.warn(f"the server optimiser made {quote(key)} non-finite; skipped its step")
                layer = target[key]
            elif key in aggregate.variances:
                layer = floor_after_step(layer, start, target[key])
            # Small steps would round away if float16 uploads narrowed a float32 model.
            if _is_inexact(start) and _is_inexact(target[key]):
                layer = cast(layer, np.promote_types(start.dtype, target[key].dtype))
            if layer is not stepped[key]:
                changed[key] = layer
        # The message API's FedOpt keeps the old model until the next round; the rest move on.
        _set_own_model(strategy, self._start if isinstance(strategy, FedOpt) else stepped | changed)
        self._start = {}
        return changed


def keep_sound(result: Model, aggregate: Aggregate, run: Engine) -> Model:
    """Mend what a strategy's own code returned, only where no model could be meant that way."""
    changed = {}
    for key, layer in () if aggregate.tally.is_plain else result.items():
        target, start = aggregate.model.get(key), (run.current or {}).get(key)
        if target is None or start is None or not layer.shape == target.shape == start.shape:
            continue
        if not _is_inexact(layer) or layer.size == 0:
            continue
        if not (_is_inexact(start) or _is_inexact(target)):
            changed[key] = _as_integers(layer, target, start)
        elif not np.isfinite(layer).all():
            if np.isfinite(target).all() and np.isfinite(start).all():
                run.log.warn(f"the wrapped strategy made {quote(key)} non-finite; kept the old one")
                changed[key] = start
        elif key in aggregate.variances and layer.real.min() < 0:
            changed[key] = floor_after_step(layer, start, target)
    return changed


def _as_integers(layer: Layer, target: Layer, start: Layer) -> Layer:
    """A layer of floats that was sent out as integers, `start`, and came back so, `target`."""
    if np.array_equal(layer, target):
        return target  # exact also where a float is not
    with np.errstate(invalid="ignore"):
        integers = layer.astype(start.dtype)
    if np.array_equal(integers, layer):
        return integers
    # A lone fraction is a counter that was stepped on. Many are dequantised weights.
    return target if layer.size == 1 else layer


def _is_optimiser(strategy: object) -> bool:
    return isinstance(strategy, _ADAPTIVE) or (
        isinstance(strategy, _MOMENTUM) and strategy.server_opt
    )


def _is_inexact(layer: Layer) -> bool:
    return layer.dtype.kind in "fc"


def _is_untrained(key: str, layer: Layer, aggregate: Aggregate) -> bool:
    # A subclass may have dequantised a layer that the clients sent as integers.
    is_statistic = key in aggregate.statistics and _is_inexact(aggregate.model[key])
    return is_statistic or not _is_inexact(layer) or layer.size == 0


def _counterpart(model: Model, key: str, layer: Layer) -> Layer:
    """The model's layer of this key and shape, or else `layer` itself."""
    return model[key] if key in model and model[key].shape == layer.shape else layer


def _widen(layer: Layer) -> Layer:
    """An optimiser's squares underflow in float16."""
    return layer if _is_inexact(layer) and layer.dtype.itemsize >= 4 else layer.astype(np.float32)


def _own_model(strategy: object) -> Model:
    """An optimiser's copy of the model, which each of Flower's keeps in another form."""
    layers = []
    if isinstance(strategy, FedOpt):
        return dict(strategy.current_arrays or {})
    if isinstance(strategy, modern.FedAvgM):
        return view_if_sound(strategy.current_arrays or {})
    if isinstance(strategy, legacy.FedOpt):
        layers = strategy.current_weights
    elif isinstance(strategy, legacy.FedAvgM) and strategy.initial_parameters is not None:
        layers = parameters_to_ndarrays(strategy.initial_parameters)
    return {str(index): np.asarray(layer) for index, layer in enumerate(layers)}


def _set_own_model(strategy: object, model: Model) -> None:
    # Copies, since these layers may be read-only views and a subclass may write to its own.
    if isinstance(strategy, FedOpt):
        strategy.current_arrays = {key: layer.copy() for key, layer in model.items()}
    elif isinstance(strategy, modern.FedAvgM):
        strategy.current_arrays = to_record(model)
    elif isinstance(strategy, legacy.FedOpt):
        strategy.current_weights = [layer.copy() for layer in model.values()]
    elif isinstance(strategy, legacy.FedAvgM):
        strategy.initial_parameters = ndarrays_to_parameters(list(model.values()))


def _fit_moments(strategy: object, start: Model) -> None:
    """Drop an optimiser's running averages if they were made for other layers."""
    if isinstance(strategy, _ADAPTIVE):
        if not _are_like(strategy.m_t, start):
            strategy.m_t = strategy.v_t = None
    elif isinstance(strategy, _MOMENTUM) and (not _are_like(strategy.momentum_vector, start)):
        # Zeros, not None, which the legacy class asserts against if round 1 was skipped.
        strategy.momentum_vector = [np.zeros_like(layer) for layer in start.values()]


def _are_like(moments: Model | list[Layer] | None, model: Model) -> bool:
    if isinstance(moments, dict):
        return shapes_of(moments) == shapes_of(model)
    return [np.shape(each) for each in moments or []] == [each.shape for each in model.values()]
