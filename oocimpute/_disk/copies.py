"""Copies of a remote folder's files on the local disk, so that each is fetched once."""

import shutil
import threading
import uuid
from collections.abc import Callable, Hashable
from contextlib import suppress
from typing import Any
from weakref import WeakValueDictionary

from oocimpute._disk.location import Location
from oocimpute._disk.temporary import temporary_location

Opener = Callable[[str], tuple[Any, Hashable]]

_in_use: WeakValueDictionary[str, "Copies"] = WeakValueDictionary()
_guard = threading.Lock()


class Copies:
    """The copies take at most half of the free disk, and are deleted with this object.

    None is evicted to make room: a pass reads all blocks in turn, so an evicted one would always be
    needed again before the one that replaced it.
    """

    def __init__(self, origin: Location) -> None:
        self._origin, self._lock = origin, threading.Lock()
        self.clear()

    def __reduce__(self) -> tuple[Any, ...]:
        return copies_of, (self._origin,)

    def clear(self) -> None:
        with self._lock:
            self._folder: Location | None = None
            self._made: dict[str, tuple[Location, Hashable]] = {}  # each copy, its size and time
            self._bytes = 0

    def read(self, file: Location, open_copy: Opener) -> tuple[Any, Hashable]:
        """The content of a file that never changes. A copy that was lost or changed is not used."""
        with suppress(KeyError, OSError):
            copy, stamp = self._made[file.url]
            if _stamp(copy) == stamp:
                return open_copy(copy.url)
        content = file.read_bytes()
        with suppress(OSError), self._lock:
            self._add(file, content)
        return content, None

    def _add(self, file: Location, content: bytes) -> None:
        self._folder = self._folder or temporary_location()
        self._folder.path.mkdir(parents=True, exist_ok=True)
        if self._bytes + 2 * len(content) <= shutil.disk_usage(self._folder.path).free:
            self._bytes += len(content)
            copy = self._folder / uuid.uuid4().hex
            copy.write_bytes(content)
            self._made[file.url] = copy, _stamp(copy)


def _stamp(copy: Location) -> Hashable:
    status = copy.path.stat()
    return status.st_size, status.st_mtime_ns


def copies_of(location: Location) -> Copies | None:
    """While this is held, the process keeps what it reads of the group there, if that is remote."""
    with _guard:
        return None if location.is_local else _in_use.setdefault(location.url, Copies(location))


def fetch(location: Location, file: Location, open_copy: Opener) -> tuple[Any, Hashable]:
    """A file of the group at `location`, and what `open_copy` says of its copy, if it has one."""
    copies = _in_use.get(location.url)
    return copies.read(file, open_copy) if copies else (file.read_bytes(), None)


def forget_copies(location: Location) -> None:
    if copies := _in_use.get(location.url):
        copies.clear()
