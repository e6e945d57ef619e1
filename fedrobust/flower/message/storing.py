"""Turn values into JSON and bytes, and back, without pickle: reading a checkpoint runs no code.

A scalar stays as it is. Anything else becomes a list that begins with its kind, and points into
the bytes for its arrays. An object that the program made, and makes again when it resumes, has a
*place*, such as "strategy 0.optimiser". It is restored in that place, so that whatever refers to
it, as an optimiser does to its parameters, still does.
"""

import random
import sys
from collections import Counter, OrderedDict, deque
from collections.abc import Callable, Mapping, MutableMapping
from functools import partial
from typing import Any, NoReturn

import numpy as np
from flwr.app import Array, ArrayRecord, ConfigRecord, MetricRecord

_SEQUENCES: dict[str, Any] = {kind.__name__: kind for kind in (list, tuple, set, deque)}
_MAPPINGS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (Counter, OrderedDict, dict, ArrayRecord, ConfigRecord, MetricRecord)
}


def _refuse(value: object) -> NoReturn:
    raise TypeError(f"cannot store an object of type {type(value).__name__}")


class Packer:
    """Hands arrays' bytes to `write`, and values of unknown kinds to `other`, which raises."""

    def __init__(
        self, write: Callable[[Any], object], other: Callable[[Any], Any] = _refuse
    ) -> None:
        self._write, self._other, self._offset = write, other, 0

    def pack(self, value: Any, places: Mapping[int, str] | None = None) -> Any:
        """With `places`, by `id`, only what will come back exactly as it is counts as known."""
        if value is None or type(value) in (bool, int, float, str):
            return value
        if places and id(value) in places:
            if methods := _state_methods(value):
                return ["state", places[id(value)], self.pack(methods[0](), places)]
            return ["placed", places[id(value)], self._contents(value, places, True)]
        return self._contents(value, places, places is None)

    def _contents(self, value: Any, places: Mapping[int, str] | None, subclasses: bool) -> Any:
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufc":
            kind = "ndarray" if isinstance(value, np.ndarray) else "number"
            return [kind, value.dtype.str, value.shape, self.pack(value.tobytes())]
        if isinstance(value, bytes | memoryview):
            self._write(value)
            self._offset += len(value)
            return ["bytes", self._offset - len(value), self._offset]
        if isinstance(value, Array):
            return ["Array", value.dtype, value.shape, value.stype, self.pack(value.data)]
        if _is_tensor(value) and not value.is_sparse:  # as bytes, since NumPy has no bfloat16
            raw = value.detach().cpu().contiguous().reshape(-1).view(sys.modules["torch"].uint8)
            about = [str(value.dtype), list(value.shape), str(value.device), value.requires_grad]
            return ["tensor", *about, self.pack(raw.numpy())]
        for kind, base in (_SEQUENCES | _MAPPINGS).items():
            if type(value) is base or (subclasses and isinstance(value, base)):
                items = [x for pair in value.items() for x in pair] if kind in _MAPPINGS else value
                return [kind, *(self.pack(item, places) for item in items)]
        return self._other(value)


def unpack(packed: Any, data: bytes, objects: Mapping[str, Any]) -> Any:
    """The inverse of `Packer.pack`. `objects` are the resuming program's, by place."""
    if not isinstance(packed, list):
        return packed
    kind, *parts = packed
    inner = partial(unpack, data=data, objects=objects)
    if kind == "bytes":
        return data[parts[0] : parts[1]]
    if kind in ("ndarray", "number"):
        array = np.frombuffer(inner(parts[2]), parts[0]).reshape(parts[1]).copy()
        return array if kind == "ndarray" else array[()]
    if kind == "Array":
        return Array(parts[0], tuple(parts[1]), parts[2], inner(parts[3]))
    if kind == "tensor":
        import torch

        tensor = torch.empty(parts[1], dtype=getattr(torch, parts[0].removeprefix("torch.")))
        tensor.reshape(-1).view(torch.uint8).copy_(torch.from_numpy(inner(parts[4])))
        return tensor.to(parts[2]).requires_grad_(parts[3])
    if kind == "placed":
        return _filled(objects.get(parts[0]), inner(parts[1]))
    if kind == "state":
        if not (methods := _state_methods(objects.get(parts[0]))):
            raise ValueError(f"the program has no object with load_state_dict as {parts[0]}")
        methods[1](inner(parts[1]))
        return objects[parts[0]]
    items = list(map(inner, parts))
    if kind in _SEQUENCES:
        return _SEQUENCES[kind](items)
    return _MAPPINGS[kind](dict(zip(items[::2], items[1::2], strict=True)))


def is_mutable(value: object) -> bool:
    """Whether it is of a kind that can be restored in its place."""
    is_container = isinstance(value, MutableMapping | list | set | deque | np.ndarray)
    return is_container or _is_tensor(value) or _state_methods(value) is not None


def _filled(target: Any, value: Any) -> Any:
    """`target` with the contents of `value`, or `value` if the program has no such object."""
    if not isinstance(target, type(value)):
        return value
    if _is_tensor(value):
        target.data = value.data
    elif isinstance(value, np.ndarray):
        target[...] = value
    else:
        target.clear()
        (target.extend if isinstance(value, list | deque) else target.update)(value)
    return target


def _is_tensor(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("torch"), "Tensor", ()))


def _state_methods(value: Any) -> tuple[Callable[[], Any], Callable[[Any], object]] | None:
    """How to get and set the state of an optimiser, a model, a random generator or the like."""
    if hasattr(type(value), "state_dict") and hasattr(type(value), "load_state_dict"):
        return value.state_dict, value.load_state_dict
    if type(value) is random.Random:
        return value.getstate, value.setstate
    if isinstance(value, np.random.Generator):
        return lambda: value.bit_generator.state, partial(setattr, value.bit_generator, "state")
    return None
