"""Being the only writer of a folder, by a lock that ends with its process."""

import errno
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from oocimpute._base.errors import ConflictError, warn
from oocimpute._disk.lease import lease
from oocimpute._disk.location import HeldLock, Location, folder, storage_errors
from oocimpute._disk.names import LOCK
from oocimpute._disk.root import ChildKinds, claim

_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP)


@contextmanager
def reserve(
    location: Location, kind: str, overwrite: bool, child_kinds: ChildKinds = lambda name: None
) -> Iterator[Location]:
    """Lock a place that `claim` accepts. Gives the Location through which to change it."""
    claim(location, kind, overwrite, child_kinds)  # Before a lock file is put into the folder.
    with lock(location) as held:
        claim(held, kind, overwrite, child_kinds)  # Another writer may just have finished.
        yield held


@contextmanager
def lock(location: Location) -> Iterator[Location]:
    """Be the only writer of a folder, or raise ConflictError at once.

    The folder is made if need be, and taken away again if nothing was put into it.
    """
    with folder(location):
        if location.lock:  # It is inside a folder that we hold.
            yield location
            return
        with (_local_lock if location.is_local else lease)(location) as is_held:
            yield replace(location, lock=HeldLock(location.url, is_held))


@contextmanager
def _local_lock(location: Location) -> Iterator[Callable[[], bool]]:
    """Yields a function that says whether we still hold it: the folder may have been replaced."""
    path = location.path / LOCK
    with storage_errors("write to", location):
        file = _hold(path)
    if file is None:
        raise ConflictError(
            f"{location} is locked: another process is writing to it",
            "wait for that to end, or choose another path",
        )
    try:
        yield lambda: _is_at(file, path)
    finally:
        with file, suppress(OSError):
            if _is_at(file, path):
                # POSIX must delete the file while it is held; Windows can only do so afterwards.
                if sys.platform == "win32":
                    file.close()
                path.unlink()


def _hold(path: Path) -> BinaryIO | None:
    """The open file whose closing frees the lock, or None if another holds it."""
    while True:
        file = path.open("ab")
        try:
            lock_file(file)
        except OSError as error:
            if error.errno in _NO_LOCKS:
                warn(f"the file system of {path.parent} has no locks; let only one process write")
                return file
            file.close()
            if isinstance(error, BlockingIOError | PermissionError):
                return None
            raise
        if _is_at(file, path):  # The last holder may have deleted it since we opened it.
            return file
        file.close()


def _is_at(file: BinaryIO, path: Path) -> bool:
    with suppress(FileNotFoundError):
        return not file.closed and os.path.samestat(os.fstat(file.fileno()), path.stat())
    return False


def lock_file(file: BinaryIO) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
