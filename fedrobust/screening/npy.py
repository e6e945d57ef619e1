"""View untrusted .npy bytes as an array, with no copy, no unpickling and no `eval`."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, Literal, NamedTuple, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fedrobust.reporting.text import quote

Layer: TypeAlias = NDArray[Any]
Model: TypeAlias = dict[str, Layer]

_MAGIC = b"\x93NUMPY"
_LENGTH_WIDTH = {b"\x01\x00": 2, b"\x02\x00": 4, b"\x03\x00": 4}  # bytes, by format version
_MAX_HEADER = 1024  # bytes; NumPy writes 128 for all but the oddest arrays
_MAX_AXES = 16  # leaves room for a batch axis under every NumPy's own limit
_MAX_EXTENT = 2**48  # entries; NumPy raises for shapes much beyond this, even empty ones

_DESCR = re.compile(rb"'descr': *'([^']*)'")
_ORDER = re.compile(rb"'fortran_order': *(True|False)")
_SHAPE = re.compile(rb"'shape': *\(((?:\d{1,20}, ?)*(?:\d{1,20})?)\)")
_PUNCTUATION = re.compile(rb"\{[ ,]*\} *\n")
_NUMERIC = re.compile(rb"[<>|=]?(?:f[248]|c8|c16|[iu][1248]|b1)")


class Described(Protocol):
    """Bytes with a claim of what they hold, as in Flower's `Array`."""

    data: bytes
    dtype: str
    shape: tuple[int, ...]
    stype: str


Upload: TypeAlias = Mapping[str, Described | bytes | Layer]  # a model's layers, still unchecked


class Malformed(ValueError):
    """A reply cannot be used. The message is the reason, and is safe to log."""


class _Header(NamedTuple):
    dtype: np.dtype[Any]
    names: tuple[str, ...]
    shape: tuple[int, ...]
    order: Literal["C", "F"]
    offset: int
    length: int


@lru_cache(maxsize=4096)  # honest clients all send the same few headers
def _parse(text: bytes, offset: int) -> _Header:
    fields = []
    for pattern in (_DESCR, _ORDER, _SHAPE):
        match = pattern.search(text)
        if match is None:
            raise Malformed("has an unreadable .npy header")
        fields.append(match[1])
        text = text[: match.start()] + text[match.end() :]
    if not _PUNCTUATION.fullmatch(text):
        raise Malformed("has an unreadable .npy header")
    descr, fortran, axes = fields
    if not _NUMERIC.fullmatch(descr):
        raise Malformed(f"has type {quote(descr.decode('latin-1'))}, not a number or bool")
    shape = tuple(map(int, re.findall(rb"\d+", axes)))
    # An empty array needs no bytes, so its other axes are bounded only here.
    if len(shape) > _MAX_AXES or math.prod(filter(None, shape)) > _MAX_EXTENT:
        raise Malformed("has an impossible shape")
    dtype = np.dtype(descr.decode())
    names, length = (str(dtype), dtype.name, dtype.str), offset + math.prod(shape) * dtype.itemsize
    return _Header(dtype, names, shape, "F" if fortran == b"True" else "C", offset, length)


def _header(data: bytes | memoryview) -> _Header:
    width = _LENGTH_WIDTH.get(bytes(data[6:8]))
    if width is None or data[:6] != _MAGIC:
        raise Malformed("is not in .npy format")
    start = 8 + width
    offset = start + int.from_bytes(data[8:start], "little")
    if offset > _MAX_HEADER:
        raise Malformed("has an oversized .npy header")
    header = _parse(bytes(data[start:offset]), offset)
    if header.length != len(data):
        raise Malformed(f"has {len(data)} bytes where its header needs {header.length}")
    return header


def stored(array: object) -> bytes | memoryview | None:
    """The bytes of a serialised array, with no copy even if `spool_dir` has put them on disk."""
    data = array if isinstance(array, bytes) else getattr(array, "mapped", None)
    data = getattr(array, "data", None) if data is None else data
    return data if isinstance(data, (bytes, memoryview)) else None


def view(array: Described | bytes | Layer) -> Layer:
    """Read-only view of an array, serialised or not. Raises `Malformed` unless it is sound."""
    if isinstance(array, (np.ndarray, np.generic)):
        return _view_in_memory(np.asarray(array))
    if (data := stored(array)) is None:
        raise Malformed("holds no bytes")
    header = _header(data)
    # Arrays that Flower converts from legacy `Parameters` leave their description empty.
    if not isinstance(array, bytes) and array.dtype:
        if array.stype != "numpy.ndarray":
            raise Malformed(f"is serialised as {quote(array.stype)}, not by NumPy")
        if array.dtype not in header.names or tuple(array.shape) != header.shape:
            raise Malformed("declares a shape or type that its bytes do not have")
    return np.ndarray(header.shape, header.dtype, data, header.offset, None, header.order)


def _view_in_memory(array: Layer) -> Layer:
    if not _NUMERIC.fullmatch(array.dtype.str.encode()):
        raise Malformed(f"has type {quote(array.dtype)}, not a number or bool")
    if array.ndim > _MAX_AXES:
        raise Malformed("has an impossible shape")
    layer = array.view()
    layer.flags.writeable = False
    return layer


def view_model(arrays: Upload) -> Model:
    """View every layer of a serialised model. Raises `Malformed`, naming the layer."""
    if not arrays:
        raise Malformed("sent no arrays")
    model = {}
    for key, array in arrays.items():
        try:
            model[key] = view(array)
        except Malformed as fault:
            raise Malformed(f"layer {quote(key)} {fault}") from None
    return model


def view_if_sound(arrays: Upload) -> Model:
    """The readable layers of a global model, which may be only a placeholder."""
    model = {}
    for key, array in arrays.items():
        with suppress(Malformed):
            model[key] = view(array)
    return model


def shapes_of(model: Model) -> dict[str, tuple[int, ...]]:
    """Each layer's shape, in order."""
    return {key: np.shape(layer) for key, layer in model.items()}
