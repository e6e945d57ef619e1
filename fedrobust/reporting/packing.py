"""Keep a report's dictionaries of numbers small, while they still read as real dictionaries.

A dict of floats takes about 60 bytes an entry, and a tuple of keys beside an array of values 16.
"""

from array import array
from functools import lru_cache
from typing import Any

# Reports whose dictionaries stay unpacked, so that `report.weights[node]` in a loop is fast.
_KEPT_UNPACKED = 16


class _Packed:
    """A dict whose values are all floats, or all such dicts."""

    def __init__(self, mapping: dict[Any, Any]) -> None:
        self.keys = tuple(mapping)
        values = list(mapping.values())
        is_nested = isinstance(values[0], dict)
        self.values: Any = tuple(map(_pack, values)) if is_nested else array("d", values)

    def unpack(self) -> dict[Any, Any]:
        values = self.values
        if isinstance(values, tuple):
            values = [each.unpack() if isinstance(each, _Packed) else each for each in values]
        return dict(zip(self.keys, values, strict=True))


def _pack(mapping: dict[Any, Any]) -> _Packed | dict[Any, Any]:
    return _Packed(mapping) if mapping else mapping


class PackedField:
    """Stores a dataclass's dict field packed, and gives back a real dict when it is read."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._unpack = lru_cache(_KEPT_UNPACKED)(_Packed.unpack)

    def __set__(self, instance: object, mapping: dict[Any, Any]) -> None:
        vars(instance)[self._name] = _pack(mapping)

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        if instance is None:
            return self
        stored = vars(instance).get(self._name, {})  # a report pickled by an earlier release
        return self._unpack(stored) if isinstance(stored, _Packed) else stored
