"""Turn the flat mean back into a model, with the layers that a weighted mean does not suit.

Those are counters, flags and variances.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from fedrobust.estimation.arrays import Vector
from fedrobust.screening.inbox import RoundSkipped
from fedrobust.screening.layout import Batch, Layout, received
from fedrobust.screening.npy import Layer, Model

# No entry of a variance may fall below this share of the clients' median. An honest mean of
# non-negative numbers is at least half their median, so it never does.
FLOOR = 0.25

_BLOCK = 1 << 18  # values held in memory at once while taking a median
_GLANCE = 64  # entries checked first: a trained layer nearly always has a negative one among them
_FEW_ENTRIES = 8  # A trained layer with fewer entries is often all positive by chance.
# How PyTorch, Keras and Flax name trained parameters, and running statistics.
_TRAINED = re.compile(r"(^|[./ ])(weight|bias|kernel|gamma|beta)(:\d+)?$")
_RUNNING = re.compile(r"(running|moving)_(mean|var|variance|std)(:\d+)?$|batch_stats|batches_track")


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
            model[key] = median(sent, dtype).reshape(shape)
            continue
        stop = start + layout.measured.get(key, 0)
        numbers, start = mean[start:stop], stop
        if not np.isfinite(numbers).all():
            raise RoundSkipped("the weighted mean of the replies overflowed")
        if dtype.kind == "f" and numbers.size and key not in layout.masks:
            layer, before = numbers.reshape(shape), received(current, key, sent[0])
            with np.errstate(all="ignore"):  # A batch that was kept may still hold hostile samples.
                if is_variance(key, layer, sent, before, liars):
                    layer, lifted[key] = lift(layer, sent)
            numbers = layer.reshape(-1)
        model[key] = layout.restore(key, numbers)
    return model, lifted


def assemble_plainly(
    layout: Layout, mean: Vector, batches: Sequence[Batch], weights: Vector
) -> Model:
    """The model as FedAvg makes it: even a counter or a flag is a weighted mean, in floats."""
    model, start = dict.fromkeys(layout.shapes, mean) | mean_counters(layout, batches, weights), 0
    for key in (key for key, dtype in layout.dtypes.items() if dtype.kind in "fc"):
        stop = start + layout.measured.get(key, 0)
        model[key], start = layout.restore(key, mean[start:stop]), stop
    return model


def mean_counters(layout: Layout, batches: Sequence[Batch], weights: Vector) -> Model:
    """The weighted mean of each integer or bool layer, in floats. It is exact where all agree."""
    means = {}
    for key in (key for key, dtype in layout.dtypes.items() if dtype.kind not in "fc"):
        start = batches[int(weights.argmax())][key].mean(axis=0)
        gaps = (each[key].mean(axis=0) - start for each in batches)
        means[key] = np.asarray(start + sum(w * gap for w, gap in zip(weights, gaps, strict=True)))
    return means


def _lower_median(rows: Layer) -> Layer:
    middle = (len(rows) - 1) // 2
    return np.asarray((rows if len(rows) == 1 else np.partition(rows, middle, axis=0))[middle])


def median(batches: Sequence[Layer], dtype: np.dtype[Any], where: Layer | None = None) -> Layer:
    """The median over clients of each batch's median, flat. `where` picks out some entries.

    It is always a value that some client sent, so large integers stay exact.
    """
    flat = [batch.reshape(len(batch), batch.size // len(batch)) for batch in batches]
    result = np.empty(flat[0].shape[1] if where is None else len(where), dtype)
    step = max(_BLOCK // max(len(flat), *map(len, flat)), _GLANCE)
    for start in range(0, len(result), step):
        block = slice(start, start + step)
        columns = block if where is None else where[block]
        rows = [_lower_median(batch[:, columns]) for batch in flat]
        result[block] = _lower_median(np.array(rows, dtype=dtype))
    # A bool may arrive as any byte; only 0 and 1 may leave.
    return result.view(np.uint8) != 0 if dtype.kind == "b" else result


def may_be_variance(key: str) -> bool:
    """False for the names of trained parameters, which are free in sign."""
    return not _TRAINED.search(key)


def is_variance(
    key: str, mean: Layer, batches: Sequence[Layer], start: Layer | None, liars: int
) -> bool:
    """Whether a float layer is of the non-negative kind, going by what most clients sent.

    `start` is the layer that they received, if it had this shape.
    """
    minority = (len(batches) - 1) // 2
    if not may_be_variance(key) or _negative_at(batches, int(mean.argmin())) > minority:
        return False
    if not _few_signed(batches, minority, _GLANCE):
        return False
    # A short layer, or one that most leave at zero like a sparse update, may lack negative entries
    # by chance. Then the received layer decides, or failing that all but the liars must agree.
    is_telling = mean.size >= _FEW_ENTRIES and (
        sum(bool(batch.item(0) or batch.any()) for batch in batches) > minority
    )
    if not is_telling and start is not None:
        if start.min() < 0:
            return False
        is_telling = start.min() > 0
    return _few_signed(batches, minority if is_telling and liars else liars, None)


def _negative_at(batches: Sequence[Layer], index: int) -> int:
    """How many clients are negative at one entry. This alone rules out most trained layers."""
    return sum(
        batch.item(index) < 0
        if len(batch) == 1
        else 2 * int(np.count_nonzero(batch.reshape(len(batch), -1)[:, index] < 0)) > len(batch)
        for batch in batches
    )


def _few_signed(batches: Sequence[Layer], allowed: int, width: int | None) -> bool:
    """Whether at most `allowed` clients have a negative value among their first `width` entries."""
    signed = 0
    for seen, batch in enumerate(batches, start=1):
        lowest = batch.reshape(len(batch), -1)[:, :width].min(axis=1)
        signed += 2 * int(np.count_nonzero(lowest < 0)) > len(batch)
        if signed > allowed:
            return False
        if signed + len(batches) - seen <= allowed:
            break
    return True


def lift(mean: Layer, batches: Sequence[Layer]) -> tuple[Layer, int]:
    """Raise the entries of a variance that lie under the floor, and count them.

    A few entries hide easily in a large model's distances, yet one that is negative or
    near zero ruins every activation that is divided by its root.
    """
    bar = mean / FLOOR
    # An entry is under its floor if most clients lie above `bar`. Counting them is much cheaper
    # than a median, which is then taken for those entries alone.
    above = np.zeros(mean.shape, np.int32)
    unremarkable = 0
    for batch in batches:
        higher = batch > bar
        if higher.any():
            above += 2 * higher.sum(axis=0, dtype=np.int32) > len(batch)
        elif 2 * (unremarkable := unremarkable + 1) >= len(batches):
            break  # no entry can reach a majority now
    low = np.flatnonzero((2 * above > len(batches)) | (mean < 0))
    if len(low) == 0:
        return mean, 0
    lifted = mean.flatten()
    lifted[low] = FLOOR * np.maximum(median(batches, mean.dtype, low), 0)
    return lifted.reshape(mean.shape), len(low)


def statistics(model: Model, current: Model | None = None) -> frozenset[str]:
    """The layers that are not trained: counters, flags, running means and running variances.

    Being positive is no evidence, since a norm's trained scale is positive too. It takes a name,
    or else BatchNorm's order of arrays. Signs are read in `current`, as `model` may be a delta.
    """
    found = {key for key in model if model[key].dtype.kind not in "fc" or _RUNNING.search(key)}
    keys, known = list(model), current or {}
    layers = [
        known[key] if key in known and known[key].shape == layer.shape else layer
        for key, layer in model.items()
    ]
    for index in range(1, len(keys)):
        pair = keys[index - 1 : index + 1]
        if all(map(may_be_variance, pair)) and _ends_batch_norm(layers, index):
            found.update(pair)
    return frozenset(found)


def _ends_batch_norm(layers: list[Layer], index: int) -> bool:
    """BatchNorm lists a scale and a shift, then a mean and a variance, and in PyTorch a counter."""
    variance, run = layers[index], layers[max(index - 3, 0) : index + 1]
    twins = [each.shape == variance.shape and each.dtype.kind == "f" for each in run]
    if not (variance.ndim == 1 and all(twins[-2:]) and variance.any() and variance.min() >= 0):
        return False
    if any(each.ndim == 0 and each.dtype.kind in "iu" for each in layers[index + 1 : index + 2]):
        return True
    # Unlike a row of scales, or of biases, it begins with a scale and then one that reaches zero.
    return twins == [True] * 4 and bool(run[0].min() > 0 and run[1].min() < run[0].mean() / 10)


def floor_after_step(stepped: Layer, start: Layer | None, target: Layer) -> Layer:
    """Keep an optimiser's step from `start` towards `target` from overshooting to zero."""
    if start is None or start.shape != target.shape or start.min() < 0:
        return stepped
    return np.asarray(np.maximum(stepped, FLOOR * np.minimum(start, target)), stepped.dtype)
