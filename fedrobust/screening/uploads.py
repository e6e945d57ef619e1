"""What is done to an upload before its layers are compared: size it up, join it, decode it."""

import re
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from statistics import median_low
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fedrobust.reporting.report import NodeId
from fedrobust.reporting.text import quote
from fedrobust.screening.inbox import Inbox
from fedrobust.screening.npy import Malformed, Model, stored, view_model
from fedrobust.screening.samples import copied_model
from fedrobust.screening.settings import Decode

Records: TypeAlias = Collection[Collection[Any]]  # a reply's arrays, metrics and so on, unread

OVERSIZED = "sent far more layers, records, metrics, characters in names or repeats than is usual"

# Each key takes some microseconds to check. A reply may have this many, or `MOST_TIMES` as many as
# the model or the median reply, since sites differ in their number of cases.
_ALWAYS_READ, MOST_TIMES = 2000, 10
_ENTRIES_PER_KEY = 100  # list entries, or characters of a name, that take about as long
ENTRY_BYTES = 100  # bytes of an array that cost about as much as one such entry

# Flower uploads equal records, arrays and parts of arrays once, so a few bytes can stand for
# terabytes. Honest replies repeat too: tied weights and records of zeros by a few models, and the
# frozen layers of a batch by a multiple of what is not frozen.
_FREE_REPEATS, _MODEL_REPEATS, _UPLOAD_REPEATS = 2**26, 16, 32

_FURTHER = re.compile(r"\[(.*?)\] (.*)", re.DOTALL)


class Size(NamedTuple):
    """What a reply costs to read, if each reference to a shared object is followed."""

    keys: int
    uploaded: int  # bytes, of each object once
    repeated: int  # bytes, of all further references


def size_of(records: Records) -> Size:
    """Reads each record once, however many names it has, and copies nothing."""
    references = Counter(map(id, records))
    entries = repeated_entries = total = 0
    buffers: dict[int, int] = {}  # their lengths, by identity
    for record in records:
        if not (times := references.pop(id(record), 0)):
            continue
        own, values = _ENTRIES_PER_KEY * (1 + len(record)), record
        if isinstance(record, Mapping):
            own += sum([len(key) for key in record if isinstance(key, str)])
            values = record.values()
        for value in values:
            if isinstance(value, list):
                own += len(value)
            elif isinstance(value, np.ndarray):
                total += times * value.nbytes
                while isinstance(value.base, np.ndarray):  # a view, which may be a broadcast
                    value = value.base
                buffers[id(value)] = value.nbytes
            elif not isinstance(value, (int, float, np.generic)) and (data := stored(value)):
                total += times * len(data)
                buffers[id(data)] = len(data)
        entries += times * own
        repeated_entries += (times - 1) * own
    uploaded = sum(buffers.values())
    repeated = max(total - uploaded, 0) + ENTRY_BYTES * repeated_entries
    return Size(entries // _ENTRIES_PER_KEY, uploaded, repeated)


def repeats_too_much(reply: Size, model: Size) -> bool:
    """Whether a small upload stands for a large reply. No other reply can raise this limit."""
    model_bytes = model.uploaded + model.repeated + model.keys * _ENTRIES_PER_KEY * ENTRY_BYTES
    limit = _FREE_REPEATS + _MODEL_REPEATS * model_bytes + _UPLOAD_REPEATS * reply.uploaded
    return reply.repeated > limit


def oversized(replies: Mapping[NodeId, Records], model: Model | None) -> set[NodeId]:
    """The replies that would slow the round down or fill the memory. `model` is what was sent."""
    sizes, sent = {node: size_of(each) for node, each in replies.items()}, size_of([model or {}])
    usual = max(sent.keys, median_low([size.keys for size in sizes.values()] or [0]))
    most_keys = max(_ALWAYS_READ, MOST_TIMES * usual)
    return {
        node
        for node, size in sizes.items()
        if size.keys > most_keys or repeats_too_much(size, sent)
    }


def join(records: Mapping[str, Mapping[str, Any]], main: str | None) -> dict[str, Any]:
    """Several records as one model. The layers of all but `main` are keyed "[record] layer"."""
    joined = dict(records[main]) if main is not None and main in records else {}
    for name in sorted(records.keys() - {main}):
        joined |= {f"[{name}] {key}": layer for key, layer in records[name].items()}
    return joined


def is_further(key: str) -> bool:
    """Whether a layer belongs to another record than the model's."""
    return _FURTHER.match(key) is not None


def separate(joined: Model) -> tuple[Model, dict[str, Model]]:
    """Undo `join`: the model, and the further records by name."""
    model: Model = {}
    further: dict[str, Model] = {}
    for key, layer in joined.items():
        if match := _FURTHER.match(key):
            further.setdefault(match[1], {})[match[2]] = layer
        else:
            model[key] = layer
    return model, further


def decode_replies(inbox: Inbox, decode: Decode, current: Model) -> None:
    """Replace each upload by the model that the user's function makes of it."""
    for node, reply in list(inbox.replies.items()):
        try:
            model = _decoded(decode, view_model(reply.arrays), current)
        except Malformed as fault:
            inbox.reject(node, str(fault))
        else:
            inbox.replies[node] = replace(reply, arrays=inbox.keep(model))


def _decoded(decode: Decode, upload: Model, current: Model) -> Model:
    # Copies, so that the function may work in place, or return one buffer again and again.
    try:
        model = decode(copied_model(upload), copied_model(current))
    except Exception as error:
        raise Malformed(f"made decode raise {quote(repr(error), 200)}") from None
    try:
        if model and all(isinstance(key, str) for key in model.keys()):  # noqa: SIM118  # no list
            return copied_model(model)
    except (AttributeError, TypeError, ValueError):
        pass
    raise Malformed("made decode return no dict of numeric arrays")
