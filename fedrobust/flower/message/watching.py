"""Find what a run has changed in its strategies' attributes and in its configs.

That is the state to save, for Flower's optimisers and a subclass's schedule alike. All the rest
comes from the program that resumes, so the operator can still change an option there.
"""

import hashlib
import json
import pickle
from collections.abc import Iterable, Mapping, MutableMapping
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

from fedrobust.flower.message.storing import Packer, is_mutable


class Watch:
    """Watches some mappings from now on. The `ignored` objects are saved by other means."""

    def __init__(
        self, watched: Mapping[str, MutableMapping[str, Any]], ignored: Iterable[object]
    ) -> None:
        self._watched, self._ignored = watched, set(map(id, ignored))
        self.objects: dict[str, Any] = {}  # by place: see `storing.py`
        self.places: dict[int, str] = {}
        self._first = self._values()  # kept, so that no new object gets the id of an old one
        for (name, key), value in self._first.items():
            self._note_places(f"{name}.{key}", value)
        self._digests = {item: self._digest(value) for item, value in self._first.items()}
        self._changed: set[tuple[str, str]] = set()

    def _values(self) -> dict[tuple[str, str], Any]:
        return {
            (name, key): value
            for name, values in self._watched.items()
            for key, value in values.items()
            if not hasattr(value, "send_and_receive")  # A grid belongs to one process.
        }

    def _note_places(self, place: str, value: Any) -> None:
        if id(value) in self.places or id(value) in self._ignored:
            return
        if is_mutable(value):
            self.places[id(value)], self.objects[place] = place, value
        if isinstance(value, Mapping | list | tuple):
            for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
                self._note_places(f"{place}[{key!r}]", item)

    def changes(self) -> tuple[dict[tuple[str, str], Any], set[tuple[str, str]]]:
        """The values that have ever changed, and the keys that are gone, by mapping and key."""
        values = self._values()
        for item in (values.keys() | self._first.keys()) - self._changed:
            if item not in values or self._digest(values[item]) != self._digests.get(item):
                self._changed.add(item)
        changed = {item: value for item, value in values.items() if item in self._changed}
        for (_, key), value in changed.items():
            try:
                Packer(len).pack(value, self.places)
            except TypeError as error:
                raise TypeError(
                    f"the run has changed the strategy's attribute {key!r}, but a checkpoint "
                    f"{error}. Give that object state_dict and load_state_dict, and make it before "
                    "start. If a resumed run does not need it, keep it outside the strategy"
                ) from None
        return changed, self._changed - values.keys()

    def restore(self, changed: dict[tuple[str, str], Any], gone: set[tuple[str, str]]) -> None:
        """Make an earlier run's changes again."""
        for name, key in gone:
            self._watched[name].pop(key, None)
        for (name, key), value in changed.items():
            self._watched[name][key] = value
        self._changed = gone.union(changed)

    def _digest(self, value: Any) -> object:
        digest = hashlib.sha256()
        try:
            packed = Packer(digest.update, self._fingerprint).pack(value, self.places)
        except RecursionError:
            return self._fingerprint(value)
        return digest.digest(), hashlib.sha256(json.dumps(packed).encode()).digest()

    def _fingerprint(self, value: Any) -> object:
        """Tells whether an object that cannot be saved has changed. The pickle is only hashed."""

        def identity(part: object) -> int | None:
            is_elsewhere = id(part) in self._ignored or id(part) in self.places
            is_code = isinstance(part, FunctionType | type | ModuleType)
            return id(part) if is_code or (is_elsewhere and part is not value) else None

        class Pickler(pickle.Pickler):
            persistent_id = staticmethod(identity)

        digest = hashlib.sha256()
        try:
            if id(value) not in self._ignored:
                Pickler(SimpleNamespace(write=digest.update), 5).dump(value)
        except Exception:  # It holds a file or a lock, as a log writer does: go by its numbers.
            own = getattr(value, "__dict__", {}).values()
            numbers = [each for each in own if isinstance(each, int | float | np.ndarray)]
            return id(value), repr(self._digest(numbers))
        return digest.hexdigest()
