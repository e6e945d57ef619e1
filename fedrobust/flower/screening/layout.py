"""Agree on the model's keys, shapes and types, and set aside the replies that differ."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from fedrobust.estimation.aggregators import SoSB
from fedrobust.flower.screening.inbox import Inbox, RoundSkipped
from fedrobust.flower.screening.npy import Layer, Malformed, Model, view_model
from fedrobust.flower.settings import Settings
from fedrobust.reporting.report import NodeId
from fedrobust.reporting.text import quote

Shape: TypeAlias = tuple[int, ...]
Batch: TypeAlias = dict[str, Layer]  # a model's layers, each with a leading axis of samples
_Outline: TypeAlias = frozenset[tuple[str, Shape, str]]  # what replies must have in common

_KINDS = {"f": "float", "i": "integer", "u": "integer", "b": "bool"}
_NO_BATCH = "sent one model where SoSB needs a batch"
_HOW_TO_BATCH = (
    "SoSB needs batches, but the clients sent single models. Have each reply with "
    "fedrobust.pack_batch(samples), one model per example or micro-batch, or use SoSA"
)


@dataclass(frozen=True)
class Layout:
    """The shape and type of each layer of the round's model, in order."""

    shapes: dict[str, Shape]
    dtypes: dict[str, np.dtype[Any]]

    @property
    def measured(self) -> list[str]:
        """The layers that count in distances: floats, but not counters or flags."""
        return [k for k, dtype in self.dtypes.items() if dtype.kind == "f" and all(self.shapes[k])]


def read_batches(
    inbox: Inbox, current: Model, settings: Settings
) -> tuple[Layout, dict[NodeId, Batch]]:
    """View the replies that share the majority's layout, a single model as a batch of one."""
    batches: dict[NodeId, Batch] = {}
    parties: defaultdict[_Outline, list[NodeId]] = defaultdict(list)
    batches_only, unbatched = isinstance(settings.aggregator, SoSB), 0
    for node, reply in list(inbox.replies.items()):
        try:
            batch = _as_batch(view_model(reply.arrays), current, batches_only, settings.max_batch)
        except Malformed as fault:
            inbox.reject(node, str(fault))
            unbatched += str(fault) == _NO_BATCH
            continue
        batches[node] = batch
        outline = frozenset([(k, v.shape[1:], _KINDS[v.dtype.kind]) for k, v in batch.items()])
        parties[outline].append(node)
    if unbatched > len(batches):
        raise RoundSkipped(_HOW_TO_BATCH)
    if not batches:
        raise RoundSkipped("no reply was usable")

    winner = _elect(parties, current)
    for outline, nodes in parties.items():
        if outline != winner:
            reason = _difference(outline, winner)
            for node in nodes:
                inbox.reject(node, reason)
                del batches[node]

    shapes = {key: shape for key, shape, _ in winner}
    keys = _order(batches, current)
    liars = settings.liars(len(batches))
    dtypes = {
        key: _dtype([batch[key].dtype for batch in batches.values()], current.get(key), liars)
        for key in keys
    }
    for key, dtype in dtypes.items():
        for node in [node for node, batch in batches.items() if not _fits(batch[key], dtype)]:
            inbox.reject(node, f"layer {quote(key)} has values that overflow {dtype.name}")
            del batches[node]
    return Layout({key: shapes[key] for key in keys}, dtypes), batches


def _as_batch(model: Model, current: Model, batches_only: bool, max_batch: int) -> Batch:
    if not _is_batch(model, current, assume=batches_only):
        if batches_only:
            raise Malformed(_NO_BATCH)
        return {key: layer[np.newaxis] for key, layer in model.items()}
    size = len(next(iter(model.values())))
    if size == 0:
        raise Malformed("sent an empty batch")
    if size > max_batch:
        raise Malformed(f"sent a batch of {size} samples, over max_batch={max_batch}")
    return model


def _is_batch(model: Model, current: Model, *, assume: bool) -> bool:
    """Whether every layer has an extra leading axis, of one length.

    The current model tells. If it is only a placeholder, whatever could be a batch is taken
    for one on `assume`.
    """
    known = [(layer.shape, current[key].shape) for key, layer in model.items() if key in current]
    if known and all(sent == expected for sent, expected in known):
        return False
    lengths = {layer.shape[:1] for layer in model.values()}
    if len(lengths) != 1 or () in lengths:
        return False
    return assume or (bool(known) and all(sent[1:] == expected for sent, expected in known))


def _elect(parties: dict[_Outline, list[NodeId]], current: Model) -> _Outline:
    """The majority's outline. Short of a majority, the largest party that fits the model."""
    voters = sum(map(len, parties.values()))
    for outline, nodes in parties.items():
        if 2 * len(nodes) > voters:
            return outline
    # Most votes first, then most layers. A tie on both is not left to the order of arrival.
    known = {(key, layer.shape, _KINDS[layer.dtype.kind]) for key, layer in current.items()}
    ranks = {o: (len(nodes), len(o)) for o, nodes in parties.items() if o <= known}
    best = max(ranks.values(), default=None)
    leaders = [outline for outline, rank in ranks.items() if rank == best]
    if len(leaders) != 1:
        raise RoundSkipped(
            f"the replies have {len(parties)} different layouts (keys, shapes or types), "
            "none with a majority, and the current model does not settle it"
        )
    return leaders[0]


def _difference(outline: _Outline, expected: _Outline) -> str:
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
    if keys <= current.keys():
        return [key for key in current if key in keys]
    orders = Counter(tuple(batch) for batch in batches.values())
    return list(min(orders, key=lambda order: (-orders[order], order)))


def _dtype(sent: list[np.dtype[Any]], current: Layer | None, liars: int) -> np.dtype[Any]:
    """The majority's type, or else the current model's, or else one of median width."""
    votes: Counter[np.dtype[Any]] = Counter()
    for dtype, count in Counter(sent).items():
        votes[dtype.newbyteorder("=")] += count
    favourite, count = votes.most_common(1)[0]
    if 2 * count > len(sent) + liars:  # a majority even if the liars' votes are struck out
        return favourite
    if current is not None and _KINDS[current.dtype.kind] == _KINDS[favourite.kind]:
        return current.dtype.newbyteorder("=")
    return sorted(votes.elements(), key=lambda dtype: (dtype.itemsize, dtype.kind))[len(sent) // 2]


def _fits(layer: Layer, dtype: np.dtype[Any]) -> bool:
    """Whether `dtype` holds these values. Only a wider layer is read; NaN is found later."""
    if layer.dtype == dtype or layer.size == 0 or np.can_cast(layer.dtype, dtype):
        return True
    low, high = _value_range(dtype)
    return not (layer.min().item() < low or layer.max().item() > high)


def _value_range(dtype: np.dtype[Any]) -> tuple[float, float]:
    """The least and greatest finite value of a float or integer type."""
    if dtype.kind == "f":
        return float(np.finfo(dtype).min), float(np.finfo(dtype).max)
    return np.iinfo(dtype).min, np.iinfo(dtype).max


def cast(layer: Layer, dtype: np.dtype[Any]) -> Layer:
    """A float layer in another float type, saturating instead of overflowing."""
    if layer.dtype.itemsize > dtype.itemsize:
        layer = np.clip(layer, *_value_range(dtype))
    return np.asarray(layer, dtype=dtype)
