"""Turn the flat robust mean back into a model."""

from collections.abc import Sequence

import numpy as np

from fedrobust.estimation.arrays import Vector
from fedrobust.flower.screening import buffers
from fedrobust.flower.screening.inbox import RoundSkipped
from fedrobust.flower.screening.layout import Batch, Layout, received
from fedrobust.flower.screening.npy import Model


def assemble(
    layout: Layout, mean: Vector, batches: Sequence[Batch], current: Model, liars: int
) -> tuple[Model, dict[str, int]]:
    """The model, and for each of its variances how many entries were lifted to their floor."""
    model: Model = {}
    lifted: dict[str, int] = {}
    start = 0
    for key, shape in layout.shapes.items():
        dtype, sent = layout.dtypes[key], [batch[key] for batch in batches]
        if dtype.kind not in "fc":
            model[key] = buffers.median(sent, dtype).reshape(shape)
            continue
        stop = start + layout.measured.get(key, 0)
        numbers, start = mean[start:stop], stop
        if not np.isfinite(numbers).all():
            raise RoundSkipped("the weighted mean of the replies overflowed")
        if dtype.kind == "f" and numbers.size and key not in layout.masks:
            layer, before = numbers.reshape(shape), received(current, key, sent[0])
            with np.errstate(all="ignore"):  # A batch that was kept may still hold hostile samples.
                if buffers.is_variance(key, layer, sent, before, liars):
                    layer, lifted[key] = buffers.lift(layer, sent)
            numbers = layer.reshape(-1)
        model[key] = layout.restore(key, numbers)
    return model, lifted
