"""Agree on the model's keys, shapes and types, and set aside the replies that differ."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from fedrobust.estimation.aggregators import SoSB
from fedrobust.reporting.report import NodeId
from fedrobust.reporting.text import quote
from fedrobust.screening.inbox import Inbox, RoundSkipped
from fedrobust.screening.npy import Layer, Malformed, Model, view_model
from fedrobust.screening.settings import Settings
from fedrobust.screening.uploads import is_further

Shape: TypeAlias = tuple[int, ...]
Batch: TypeAlias = dict[str, Layer]  # a model's layers, each with a leading axis of samples
Outline: TypeAlias = frozenset[tuple[str, Shape, str]]  # each layer's key, shape and kind
Parties: TypeAlias = dict[Outline, list[NodeId]]  # the nodes that sent each outline

_KINDS = {"f": "float", "c": "complex", "i": "integer", "u": "integer", "b": "bool"}
NO_BATCH = "sent one model where SoSB needs a batch"

_PROBES = 5  # replies that are searched for infinities when the global model cannot tell


class FixedEntries:
    """Infinite or NaN entries that belong to the model, such as an attention mask's −inf.

    They have no mean and no distance, so they are carried over and the rest of the layer is
    averaged. `fixed` marks them, and `values` is a copy of the layer that holds them.
    """

    def __init__(self, fixed: Layer, values: Layer) -> None:
        self.fixed, self.values = fixed, values

    @cached_property
    def _unchanged(self) -> Layer:
        return np.asarray(self.values[~self.fixed][np.newaxis])

    def strip(self, batch: Layer) -> Layer:
        """The other entries of each sample, flat. Clients that changed nothing share one array."""
        if len(batch) == 1 and np.array_equal(batch[0], self.values):
            return self._unchanged
        return np.asarray(batch[:, ~self.fixed])

    def restore(self, free: Layer) -> Layer:
        """The whole layer, given its other entries."""
        layer = self.values.astype(np.result_type(self.values, free))
        layer[~self.fixed] = free
        return layer


@dataclass(frozen=True)
class Layout:
    """The shape and type of each layer of the round's model, in order."""

    shapes: dict[str, Shape]
    dtypes: dict[str, np.dtype[Any]]
    masks: dict[str, FixedEntries] = field(default_factory=dict)

    @cached_property
    def measured(self) -> dict[str, int]:
        """How many real numbers of each layer are averaged. Counters and flags are not listed."""
        widths = {}
        for key, dtype in self.dtypes.items():
            fixed = int(self.masks[key].fixed.sum()) if key in self.masks else 0
            if dtype.kind in "fc" and (free := math.prod(self.shapes[key]) - fixed):
                widths[key] = free * (2 if dtype.kind == "c" else 1)
        return widths

    def columns(self, batch: Batch) -> Batch:
        """The measured layers of a batch as real numbers, without their masked entries."""
        return {key: self.real_numbers(key, batch[key]) for key in self.measured}

    def real_numbers(self, key: str, layer: Layer) -> Layer:
        """One layer of `columns`."""
        if key in self.masks:
            layer = self.masks[key].strip(layer)
        return _as_real(layer)

    def restore(self, key: str, numbers: Layer) -> Layer:
        """Turn one sample's real numbers, flat, back into a layer."""
        dtype = self.dtypes[key]
        layer = cast(numbers, np.finfo(dtype).dtype).view(dtype)
        if key in self.masks:
            layer = self.masks[key].restore(layer).astype(dtype)
        return layer.reshape(self.shapes[key])


def read_batches(
    inbox: Inbox, current: Model, settings: Settings
) -> tuple[dict[NodeId, Batch], Parties]:
    """View each readable reply, a single model as a batch of one, and group them by outline."""
    batches: dict[NodeId, Batch] = {}
    parties: defaultdict[Outline, list[NodeId]] = defaultdict(list)
    batches_only = isinstance(settings.aggregator, SoSB)
    for node, reply in list(inbox.replies.items()):
        try:
            batch = _as_batch(view_model(reply.arrays), current, batches_only, settings.max_batch)
        except Malformed as fault:
            inbox.reject(node, str(fault))
            continue
        batches[node] = batch
        outline = frozenset([(k, v.shape[1:], _KINDS[v.dtype.kind]) for k, v in batch.items()])
        parties[outline].append(node)
    return batches, parties


def keep_party(inbox: Inbox, parties: Parties, winner: Outline) -> None:
    """Set aside the replies of every other outline."""
    for outline, nodes in parties.items():
        if outline != winner:
            reason = _difference(outline, winner)
            for node in nodes:
                inbox.reject(node, reason)


def agree_on_layout(
    inbox: Inbox, batches: dict[NodeId, Batch], current: Model, settings: Settings
) -> Layout:
    """The order, types and masks of batches of one outline. Sets aside those that overflow."""
    first, liars = next(iter(batches.values())), settings.liars(len(batches))
    # In the order of the ids, which no client can choose, as it can when to answer.
    by_id = [batches[node] for node in sorted(batches, key=str)]
    shapes, dtypes, masks = {}, {}, {}
    for key in _order(batches, current):
        shapes[key], sent = first[key].shape[1:], [batch[key] for batch in by_id]
        types = Counter([layer.dtype for layer in sent])
        dtypes[key] = dtype = _dtype(types, current.get(key), liars)
        if not all(np.can_cast(each, dtype) for each in types):
            for node, batch in batches.items():
                if node in inbox.replies and not _fits(batch[key], dtype):
                    inbox.reject(node, f"layer {quote(key)} has values that overflow {dtype.name}")
        if dtype.kind in "fc" and (mask := find_mask(sent, received(current, key, first[key]))):
            masks[key] = mask
    return Layout(shapes, dtypes, masks)


def received(current: Model, key: str, sent: Layer) -> Layer | None:
    """The layer of the global model that a batch's layer was trained from, if there is one."""
    layer = current.get(key)
    if layer is None or _KINDS[layer.dtype.kind] != _KINDS[sent.dtype.kind]:
        return None
    return layer if layer.shape == sent.shape[1:] else None


def is_encoded(batch: Batch, current: Model) -> bool:
    """Whether an upload holds indices, a mask or codes in place of the model's layers.

    The average of such uploads is no model. Integers that are part of the model, such as a
    histogram, are no evidence. Nor is a placeholder for a model that is far smaller, or a pruning
    mask beside all of the weights.
    """
    own = {key: layer for key, layer in batch.items() if not is_further(key)}
    strange = [key for key, layer in own.items() if received(current, key, layer) is None]
    lost = sum(
        layer.size
        for key, layer in current.items()
        if layer.dtype.kind == "f" and (key not in own or key in strange)
    )
    codes = sum(own[key][0].size for key in strange if own[key].dtype.kind in "iub")
    values = sum(own[key][0].size for key in strange if own[key].dtype.kind == "f")  # or scales
    return 0 < values < lost and 1 < codes <= 2 * lost


def is_smaller_stranger(batch: Batch, current: Model) -> bool:
    """Whether an upload has layers that the model lacks, and yet is smaller than the model."""
    is_strange = any(k not in current or current[k].shape != batch[k].shape[1:] for k in batch)
    size = sum(layer[0].size for layer in batch.values())
    return is_strange and size < sum(layer.size for layer in current.values())


def _as_batch(model: Model, current: Model, batches_only: bool, max_batch: int) -> Batch:
    if not _is_batch(model, current, assume=batches_only):
        if batches_only:
            raise Malformed(NO_BATCH)
        return {key: layer[np.newaxis] for key, layer in model.items()}
    size = len(next(iter(model.values())))
    if size == 0:
        raise Malformed("sent an empty batch")
    if size > max_batch:
        raise Malformed(f"sent a batch of {size} samples, over max_batch={max_batch}")
    return model


def _is_batch(model: Model, current: Model, *, assume: bool) -> bool:
    """Whether every layer has an extra leading axis, of one length.

    Comparing shapes with the global model settles it. If that model is only a placeholder,
    `assume` says whether a reply that could be a batch is taken for one.
    """
    known = [(layer.shape, current[key].shape) for key, layer in model.items() if key in current]
    if known and all(sent == expected for sent, expected in known):
        return False
    lengths = {layer.shape[:1] for layer in model.values()}
    if len(lengths) != 1 or () in lengths:
        return False
    return assume or (bool(known) and all(sent[1:] == expected for sent, expected in known))


def elect(parties: Parties, current: Model) -> Outline:
    """The majority's outline. Short of a majority, the largest party that fits the model."""
    voters = sum(map(len, parties.values()))
    for outline, nodes in parties.items():
        if 2 * len(nodes) > voters:
            return outline
    # Most votes first, then most layers. A tie on both is not left to the order of arrival.
    known = {(key, layer.shape, _KINDS[layer.dtype.kind]) for key, layer in current.items()}
    ranks = {
        outline: (len(nodes), len(outline))
        for outline, nodes in parties.items()
        if all(layer in known or is_further(layer[0]) for layer in outline)
    }
    best = max(ranks.values(), default=None)
    leaders = [outline for outline, rank in ranks.items() if rank == best]
    if len(leaders) != 1:
        raise RoundSkipped(
            f"the replies have {len(parties)} different layouts (keys, shapes or types), "
            "none with a majority, and the current model does not settle it. If the uploads are "
            "sparse or compressed, pass decode="
        )
    return leaders[0]


def _difference(outline: Outline, expected: Outline) -> str:
    sent = {key: f"{kind} {shape}" for key, shape, kind in outline}
    wanted = {key: f"{kind} {shape}" for key, shape, kind in expected}
    if missing := wanted.keys() - sent.keys():
        return f"layer {quote(min(missing))} is missing"
    if extra := sent.keys() - wanted.keys():
        return f"layer {quote(min(extra))} is not in the model"
    key = min(key for key in wanted if sent[key] != wanted[key])
    return f"layer {quote(key)} is {sent[key]}, not {wanted[key]}"


def _order(batches: dict[NodeId, Batch], current: Model) -> list[str]:
    """The current model's order of keys if it has them all, or else the commonest."""
    keys = next(iter(batches.values())).keys()
    known = [key for key in current if key in keys]
    if len(known) == len(keys):
        return known
    orders = Counter(tuple(batch) for batch in batches.values())
    commonest = list(min(orders, key=lambda order: (-orders[order], order)))
    others = [key for key in commonest if key not in current]
    return known + others if all(map(is_further, others)) else commonest


def _dtype(sent: Counter[np.dtype[Any]], current: Layer | None, liars: int) -> np.dtype[Any]:
    """The majority's type, or else the current model's, or else one of median width."""
    votes: Counter[np.dtype[Any]] = Counter()
    for dtype, count in sent.items():
        votes[dtype.newbyteorder("=")] += count
    favourite, count = votes.most_common(1)[0]
    if 2 * count > sent.total() + liars:  # a majority even if the liars' votes are struck out
        return favourite
    if current is not None and _KINDS[current.dtype.kind] == _KINDS[favourite.kind]:
        return current.dtype.newbyteorder("=")
    by_width = sorted(votes.elements(), key=lambda dtype: (dtype.itemsize, dtype.kind))
    return by_width[len(by_width) // 2]


def _fits(layer: Layer, dtype: np.dtype[Any]) -> bool:
    """Whether `dtype` holds the layer's finite values. The others are dealt with later."""
    if np.can_cast(layer.dtype, dtype):
        return True
    layer, (low, high) = _as_real(layer), _value_range(dtype)
    finite = np.isfinite(layer)
    least, most = layer.min(where=finite, initial=0), layer.max(where=finite, initial=0)
    return bool(low <= least.item() and most.item() <= high)


def _as_real(layer: Layer) -> Layer:
    """A view in which each complex number is a pair of real ones."""
    return layer[..., np.newaxis].view(layer.real.dtype) if layer.dtype.kind == "c" else layer


def _value_range(dtype: np.dtype[Any]) -> tuple[float, float]:
    """The least and greatest finite value of a type, or of a complex type's parts."""
    if dtype.kind in "fc":
        return float(np.finfo(dtype).min), float(np.finfo(dtype).max)
    return np.iinfo(dtype).min, np.iinfo(dtype).max


def cast(layer: Layer, dtype: np.dtype[Any]) -> Layer:
    """A float layer in another float type, saturating instead of overflowing."""
    if layer.dtype.itemsize > dtype.itemsize:
        layer = np.clip(layer, *_value_range(dtype))
    return np.asarray(layer, dtype=dtype)


def find_mask(sent: Sequence[Layer], received: Layer | None) -> FixedEntries | None:
    """The entries that most clients received and sent back non-finite, if there are any.

    `sent` has each client's batch. `received` is None if the global model is only a placeholder.
    Then most clients must send the same infinity, so that a NaN from diverged training is never
    taken for a mask.
    """

    def most(flags: Iterable[Layer]) -> Layer:
        return np.asarray(2 * sum(flags) > len(sent))

    if received is not None:
        if np.isfinite(received).all():
            return None
        fixed = ~np.isfinite(received) & most(~np.isfinite(batch[0]) for batch in sent)
        return FixedEntries(np.asarray(fixed), received) if fixed.any() else None
    # Searching every reply would take a pass over all the data.
    for probe in sent[:: -(-len(sent) // _PROBES)]:
        if (infinite := np.isinf(probe[0])).any():
            fixed = infinite & most(batch[0] == probe[0] for batch in sent)
            if fixed.any():
                return FixedEntries(np.asarray(fixed), np.asarray(probe[0]))
    return None
