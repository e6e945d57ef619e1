"""Keep replies' arrays on disk, and read them through memory maps.

The files have no name, so no other user can open them, and the system frees them with the last
array that points into them, or with the process, however that ends.
"""

import copy
import mmap
import os
import tempfile
import threading
import time
import weakref
from collections.abc import Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from flwr.app import Array, ArrayRecord, Message, RecordDict

from fedrobust.screening.npy import Model

_ALIGNMENT = 64  # bytes, as in a .npy file
_PIECE = 2**16  # bytes. Linux caches a file in units as large as its writes, and maps those whole.
_RELEASE_SECONDS = 0.01  # in which a pass maps about 100 MB


class _Spooled(Array):
    """The defence reads `mapped`. To other code it is an `Array`, whose `data` loads the bytes."""

    __qualname__ = "Array"  # by which Flower would send it on

    def __init__(self, like: Array, mapped: memoryview) -> None:
        self.dtype, self.shape, self.stype, self.mapped = like.dtype, like.shape, like.stype, mapped

    @property
    def data(self) -> bytes:
        return bytes(self.mapped)

    @data.setter
    def data(self, data: bytes) -> None:
        self.mapped = memoryview(data)

    def __copy__(self) -> "_Spooled":
        return _Spooled(self, self.mapped)

    def __reduce__(self) -> tuple[Any, ...]:
        return Array, (self.dtype, self.shape, self.stype, self.data)


class Spool:
    """Writes to a folder. Each new file is as large as all before it, so few are ever open."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._size, self._used = folder, 0, 0
        self._last: tuple[IO[bytes], mmap.mmap] | None = None

    def close(self) -> None:
        """Write no more to the present file. What it holds stays readable."""
        if self._last is not None:
            self._last[0].close()
        self._last, self._size = None, 0

    def keep(self, reply: Message) -> Message:
        """A copy of a reply whose arrays lie on the disk."""
        if not reply.has_content():
            return reply
        records = {k: each for k, each in reply.content.items() if isinstance(each, ArrayRecord)}
        # By identity: tied layers are different `Array`s around the same bytes.
        parts = {id(each.data): each.data for one in records.values() for each in one.values()}
        views = dict(zip(parts, self._write(list(parts.values())), strict=True))
        content = RecordDict(dict(reply.content))
        for name, record in records.items():
            content[name] = spooled = ArrayRecord()  # whose constructor would read the data
            spooled.update({k: _Spooled(v, views[id(v.data)]) for k, v in record.items()})
        kept = copy.copy(reply)
        kept.content = content
        return kept

    def keep_model(self, model: Model) -> Model:
        """The same for what `decode` has made of a reply."""
        views = self._write([layer.tobytes() for layer in model.values()])
        return {
            key: np.frombuffer(view, layer.dtype).reshape(layer.shape)
            for (key, layer), view in zip(model.items(), views, strict=True)
        }

    def _write(self, parts: Sequence[bytes]) -> list[memoryview]:
        needed, views = sum(len(part) + _ALIGNMENT for part in parts), []
        try:
            for part in parts:
                file, pages = self._room(needed)
                needed -= len(part) + _ALIGNMENT
                # Not through the map, where a full disk would kill the process.
                file.seek(self._used)
                rest = memoryview(part)
                while rest:
                    rest = rest[file.write(rest[:_PIECE]) :]
                views.append(memoryview(pages)[self._used : self._used + len(part)])
                self._used += len(part) + -len(part) % _ALIGNMENT
        except OSError as error:
            raise OSError(
                error.errno,
                f"cannot write a reply to spool_dir {self._folder}: {error.strerror}. That disk "
                "needs room for all replies of a round",
            ) from error
        return views

    def _room(self, needed: int) -> tuple[IO[bytes], mmap.mmap]:
        if self._last is None or self._used + needed > len(self._last[1]):
            before, size = self._size, max(needed, self._size)
            self.close()
            file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115
            os.truncate(file.fileno(), size)  # which takes no space yet
            pages = mmap.mmap(file.fileno(), size, access=mmap.ACCESS_READ)
            self._last, self._size, self._used = (file, pages), before + size, 0
            if hasattr(mmap, "MADV_DONTNEED"):
                threading.Thread(target=_release, args=(weakref.ref(pages),), daemon=True).start()
        return self._last


def _release(reference: "weakref.ref[mmap.mmap]") -> None:
    """Hand back the pages that have been read, whoever read them, for as long as a map lives.

    They would otherwise count as this process's memory. The system may still cache them.
    """
    while (pages := reference()) is not None:
        pages.madvise(mmap.MADV_DONTNEED)
        del pages
        time.sleep(_RELEASE_SECONDS)
