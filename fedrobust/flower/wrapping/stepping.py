"""Let a wrapped strategy step from the robust aggregate without harming the model."""

import numpy as np
from flwr.common import ndarrays_to_parameters
from flwr.server import strategy as legacy
from flwr.serverapp import strategy as modern
from flwr.serverapp.strategy.fedopt import FedOpt

from fedrobust.flower.logs import warn
from fedrobust.flower.round import Aggregate
from fedrobust.flower.screening.buffers import floor_after_step
from fedrobust.flower.screening.layout import cast
from fedrobust.flower.screening.npy import Layer, Model, to_record
from fedrobust.reporting.text import quote

_OPTIMISERS = (FedOpt, modern.FedAvgM, legacy.FedOpt, legacy.FedAvgM)


class Stepper:
    """Stands between the robust aggregate and one wrapped strategy."""

    def __init__(self, strategy: object) -> None:
        self._strategy = strategy
        self._shapes: list[tuple[str, tuple[int, ...]]] | None = None

    def prepare(self, aggregate: Aggregate, current: Model | None) -> Model:
        """The model to hand to the strategy.

        Flower's optimisers keep a copy of the model and raise if the aggregate's layout differs,
        so theirs is set to the model that the clients received, in the aggregate's layout.
        """
        if not isinstance(self._strategy, _OPTIMISERS):
            return aggregate.model
        target = {key: _widen(layer) for key, layer in aggregate.model.items()}
        if current is not None:
            fits = {k for k, v in current.items() if k in target and v.shape == target[k].shape}
            self._rebase({k: _widen(current[k]) if k in fits else v for k, v in target.items()})
        return target

    def _rebase(self, start: Model) -> None:
        strategy = self._strategy
        shapes = [(key, layer.shape) for key, layer in start.items()]
        changed = self._shapes not in (None, shapes)
        self._shapes = shapes
        if isinstance(strategy, FedOpt | legacy.FedOpt):
            if changed:
                strategy.m_t = strategy.v_t = None
            if isinstance(strategy, FedOpt):
                strategy.current_arrays = start
            else:
                strategy.current_weights = list(start.values())
        elif isinstance(strategy, modern.FedAvgM | legacy.FedAvgM) and strategy.server_opt:
            # Zeros, not None, which the legacy class asserts against if round 1 was skipped.
            if changed or strategy.momentum_vector is None:
                strategy.momentum_vector = [np.zeros_like(layer) for layer in start.values()]
            if isinstance(strategy, modern.FedAvgM):
                strategy.current_arrays = to_record(start)
            else:
                strategy.initial_parameters = ndarrays_to_parameters(list(start.values()))

    def finish(self, stepped: Model, aggregate: Aggregate, current: Model | None) -> Model:
        """Undo what the strategy's arithmetic did to types, counters and variances.

        Returns only the layers that it had to change.
        """
        mended = {}
        for key, layer in stepped.items():
            target = aggregate.model.get(key)
            if target is None or target.shape != layer.shape:
                continue
            if target.dtype.kind != "f" or target.size == 0:
                mended[key] = target
            elif not np.isfinite(layer).all():
                warn(f"the wrapped strategy made layer {quote(key)} non-finite; skipped its step")
                mended[key] = target
            elif key in aggregate.variances:
                start = (current or {}).get(key)
                mended[key] = floor_after_step(cast(layer, target.dtype), start, target)
            elif layer.dtype != target.dtype:
                mended[key] = cast(layer, target.dtype)
        return mended


def _widen(layer: Layer) -> Layer:
    """Squares underflow in float16, integers wrap, and bools cannot be subtracted."""
    is_wide = layer.dtype.kind == "f" and layer.dtype.itemsize >= 4
    return layer if is_wide else layer.astype(np.float32)
