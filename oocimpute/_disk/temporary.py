"""Folders that last as long as the objects in them, and travel inside those objects' pickles."""

import os
import shutil
import tempfile
import threading
import weakref
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, BinaryIO

from oocimpute._base.budget import format_bytes
from oocimpute._base.errors import ConflictError
from oocimpute._disk.location import Location, storage_errors
from oocimpute._disk.locks import lock_file

MOST_PICKLED_BYTES = 10**9

_PREFIX = "oocimpute-tmp-"
_OWNER = ".oocimpute-owner"
_UNPACKING = threading.Lock()


class _Folder:
    """Deleted when it is garbage collected. It keeps its parent, `home`, alive until then."""

    def __init__(self, parent: Path, home: "_Folder | None" = None) -> None:
        self.path, self._home = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=parent)), home
        owner = None if home else (self.path / _OWNER).open("wb", buffering=0)
        weakref.finalize(self, _remove, self.path, owner, os.getpid())
        if owner:
            with suppress(OSError):
                lock_file(owner)
                # Written after locking, so "held" in an unlocked file means that the owner died.
                owner.write(b"held")


# All of a process's folders share a parent, so that one locked file marks them all as in use.
_homes: weakref.WeakValueDictionary[tuple[int, Path], _Folder] = weakref.WeakValueDictionary()


def temporary_location() -> Location:
    """An unused path that is deleted with the last Location made from it.

    What a killed process left is deleted by the next process that asks for one.
    """
    parent = Location.of(tempfile.gettempdir())
    with storage_errors("make a temporary folder in", parent):
        _remove_abandoned(parent.path)
        home = _homes.get((os.getpid(), parent.path))
        if home is None or not home.path.exists():
            home = _homes[os.getpid(), parent.path] = _Folder(parent.path)
        folder = _Folder(home.path, home)
    return Location(str(folder.path / "data.zarr"), True, folder)


def portable(location: Location) -> Location:
    """What to pickle for a folder: its address, or its content if that ends with this process."""
    if isinstance(location, _PackedFolder) and location.packed is not None:
        return location
    if location.keepalive is None and not location.url.startswith("memory://"):
        return location
    names = location.files()
    with storage_errors("read", location):
        size = sum((location / name).path.stat().st_size for name in names if location.is_local)
    if size > MOST_PICKLED_BYTES:
        raise ConflictError(
            f"the temporary {location} holds {format_bytes(size)}, too much for a pickle",
            "make it with a $path",
        )
    return _PackedFolder({name: (location / name).read_bytes() for name in names})


class _PackedFolder(Location):
    """A temporary folder in a pickle. Its files are written out when it is first asked for its
    address, and not as it is unpickled, when a full disk would kill a Dask worker."""

    is_local = True

    def __init__(self, files: dict[str, bytes]) -> None:
        self.packed: dict[str, bytes] | None = files

    def __reduce__(self) -> tuple[Any, ...]:
        return super().__reduce__() if (files := self.packed) is None else (_PackedFolder, (files,))

    @property
    def url(self) -> str:  # type: ignore[override]
        return self._unpacked().url

    @property
    def keepalive(self) -> object:  # type: ignore[override]
        return self._unpacked().keepalive

    def _unpacked(self) -> Location:
        with _UNPACKING:
            if self.packed is not None:
                self._folder, self.packed = _unpack(self.packed), None
        return self._folder


def _unpack(files: dict[str, bytes]) -> Location:
    """The pickles of releases 1 and 2 call this by name."""
    location = temporary_location()
    for name, content in files.items():
        (location / name).write_bytes(content)
    return location


def _remove(path: Path, owner: BinaryIO | None, pid: int) -> None:
    if owner:
        owner.close()
    if os.getpid() == pid:  # A forked child does not own it.
        shutil.rmtree(path, ignore_errors=True)


@cache
def _remove_abandoned(parent: Path) -> None:
    for path in parent.glob(f"{_PREFIX}*"):
        with suppress(OSError):
            with (path / _OWNER).open("r+b") as owner:
                lock_file(owner)
                abandoned = owner.read() == b"held"
            if abandoned:
                shutil.rmtree(path)
