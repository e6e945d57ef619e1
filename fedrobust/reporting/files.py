"""Files that only their owner can read, that are replaced whole, and that one run writes to."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from filelock import FileLock, Timeout


def private(name: str | os.PathLike[str], flags: int) -> int:
    """An `opener` for `open`: a file that it creates can be read by its owner alone."""
    return os.open(name, flags, 0o600)


@contextmanager
def locked(lock_file: Path, what: str) -> Iterator[None]:
    """Keep every other run, in any process, from `what`. A process that dies frees its lock.

    Raises
    ------
    ValueError
        If another run holds `lock_file`.
    """
    # A run may be ended by another thread than the one that began it.
    lock = FileLock(lock_file, timeout=0, mode=0o600, thread_local=False)
    try:
        lock.acquire()
    except Timeout:
        raise ValueError(
            f"{what} is in use by another run that is still going. "
            "End that run, or give this one a path of its own"
        ) from None
    try:
        yield
    finally:
        lock.release()


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` once it is whole and on disk. A new one is private."""
    partial = path.with_name(f"{path.name}.partial")
    try:
        with open(partial, "wb", opener=private) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    with suppress(OSError):  # Not every system can flush a folder.
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
