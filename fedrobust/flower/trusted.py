"""The server's own clean samples, as a table beside the clients'."""

from collections.abc import Callable
from typing import Any

import numpy as np
from flwr.app import ArrayRecord

from fedrobust.estimation.cloud.table import Table
from fedrobust.flower.client.batches import stack
from fedrobust.flower.screening.layout import Batch, Layout
from fedrobust.flower.screening.npy import Model, view_model
from fedrobust.flower.settings import Samples, Trusted
from fedrobust.reporting.text import quote


class TrustedSamples:
    """Fixed samples, or a function of the round and the global model that gives fresh ones."""

    def __init__(self, source: Trusted) -> None:
        self._source: Batch | Callable[[int, Any], Samples | None]
        self._source = source if callable(source) else _read(source)
        if not (callable(self._source) or _is_finite(self._source)):
            raise ValueError("trusted samples must be finite")

    def table(
        self,
        server_round: int,
        model: Callable[[], Any],
        current: Model,
        layout: Layout,
        notes: list[str],
    ) -> Table | None:
        """This round's samples. `model` gives the global model as the user knows it."""
        if callable(self._source):
            samples = self._source(server_round, model())
            if samples is None:
                return None
            batch = _read(samples)
            if not _is_finite(batch):  # clients shape the model, so this must not end the run
                notes.append("the trusted samples are not finite; this round went without them")
                return None
        else:
            batch = self._source
        keys = layout.measured
        if list(batch) == [str(index) for index in range(len(layout.shapes))] and not (
            batch.keys() & layout.shapes.keys()
        ):
            batch = dict(zip(layout.shapes, batch.values(), strict=True))  # unnamed: by position
        for key in keys:
            if key in batch and batch[key].shape[1:] == layout.shapes[key]:
                continue
            problem = (
                f"trusted samples need a layer {quote(key)} of shape {layout.shapes[key]}, "
                "with one extra leading axis if they come as one ArrayRecord"
            )
            # The user's mistake, unless it is the clients who have left the global model.
            if key in current and current[key].shape == layout.shapes[key]:
                raise ValueError(problem)
            notes.append(f"{problem}; this round went without them")
            return None
        return Table(
            [[batch[key].astype(np.result_type(batch[key], 0.0), copy=False) for key in keys]]
        )


def _read(samples: Samples) -> Batch:
    batch = view_model(samples) if isinstance(samples, ArrayRecord) else stack(samples)
    lengths = {layer.shape[:1] for layer in batch.values()}
    if len(lengths) != 1 or lengths & {(), (0,)}:
        raise ValueError("trusted must be a sequence of models, or a batch made by pack_batch")
    return batch


def _is_finite(batch: Batch) -> bool:
    return all(np.isfinite(layer).all() for layer in batch.values())
