"""Locks that end with their process, and temporary folders that rest on them."""

import errno
import os
import shutil
import sys
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import BinaryIO

from oocimpute._base.errors import ConflictError, warn
from oocimpute._disk.lease import lease
from oocimpute._disk.location import Location, folder, storage_errors
from oocimpute._disk.root import LOCK

_TEMPORARY_PREFIX = "oocimpute-tmp-"
_OWNER = ".oocimpute-owner"
_NO_LOCKS = (errno.ENOLCK, errno.ENOSYS, errno.ENOTSUP)


@contextmanager
def lock(location: Location) -> Iterator[None]:
    """Be the only writer of a folder, or raise ConflictError at once.

    The folder is made if need be, and taken away again if nothing was put into it.
    """
    if not location.is_local:
        with lease(location):
            yield
        return
    path = location.path / LOCK
    with folder(location):
        with storage_errors("write to", location):
            file = _hold(path)
        if file is None:
            raise ConflictError(
                f"{location} is locked: another process is writing to it; "
                "wait for that to end, or choose another path"
            )
        try:
            yield
        finally:
            # POSIX must delete the file while it is held; Windows can only do so afterwards.
            if sys.platform == "win32":
                file.close()
            with file, suppress(OSError):
                path.unlink()


def _hold(path: Path) -> BinaryIO | None:
    """The open file whose closing frees the lock, or None if another holds it."""
    while True:
        file = path.open("ab")
        try:
            _lock_file(file)
        except OSError as error:
            if error.errno in _NO_LOCKS:
                warn(f"the file system of {path.parent} has no locks; let only one process write")
                return file
            file.close()
            if isinstance(error, BlockingIOError | PermissionError):
                return None
            raise
        # The last holder may have deleted the file since we opened it.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                return file
        file.close()


def _lock_file(file: BinaryIO) -> None:
    if sys.platform == "win32":
        import msvcrt

        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


class _TemporaryFolder:
    def __init__(self, parent: Path) -> None:
        self.path = Path(tempfile.mkdtemp(prefix=_TEMPORARY_PREFIX, dir=parent))
        owner = (self.path / _OWNER).open("wb", buffering=0)
        weakref.finalize(self, _remove_temporary, self.path, owner, os.getpid())
        with suppress(OSError):
            _lock_file(owner)
            owner.write(b"held")  # Only now may others take a free lock to mean a dead owner.


def temporary_location() -> Location:
    """An unused path that is deleted with the last Location made from it.

    What a killed process left is deleted by the next process that asks for one.
    """
    parent = Location.of(tempfile.gettempdir())
    with storage_errors("make a temporary folder in", parent):
        _remove_abandoned(parent.path)
        owner = _TemporaryFolder(parent.path)
    return Location(str(owner.path / "data.zarr"), True, owner)


def _remove_temporary(path: Path, owner: BinaryIO, pid: int) -> None:
    owner.close()
    if os.getpid() == pid:  # A forked child does not own it.
        shutil.rmtree(path, ignore_errors=True)


@cache
def _remove_abandoned(parent: Path) -> None:
    for path in parent.glob(f"{_TEMPORARY_PREFIX}*"):
        with suppress(OSError):
            with (path / _OWNER).open("r+b") as owner:
                _lock_file(owner)
                abandoned = owner.read() == b"held"
            if abandoned:
                shutil.rmtree(path)
