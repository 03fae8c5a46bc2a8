"""The hidden folder beside an output, which holds the work towards it until it is whole."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from oocimpute._base.errors import OocImputeError, StorageError
from oocimpute._disk import Location, temporary_location
from oocimpute._disk.locks import lock
from oocimpute._disk.names import LOCK
from oocimpute._write.guard import Destination, is_stream


class Workspace:
    """The same call again finds here what an interrupted one had finished."""

    def __init__(self, location: Location | None = None) -> None:
        """With no location it is temporary, and lasts as long as anything that was made in it."""
        self.lasts = location is not None
        self.identity: Any = None  # of the data and the settings, once they are known
        self._location = location or temporary_location()

    def fresh(self, name: str) -> Location:
        """An empty place."""
        (self._location / name).remove()
        return self._location / name

    def kept(self, name: str, identity: Any) -> Location:
        """A place that still holds the work of an earlier call, if that had the same identity."""
        digest = hashlib.sha256(json.dumps(identity, sort_keys=True, default=str).encode())
        place = self._location / f"{name}-{digest.hexdigest()[:16]}"
        for other in self._location.children():
            if other.name.startswith(f"{name}-") and other != place:
                other.remove()
        return place


@contextmanager
def open_workspace(out: Destination) -> Iterator[Workspace]:
    """It is deleted at the end, unless the work was interrupted or lost its cluster."""
    if out is None or is_stream(out) or not (target := Location.of(out)).is_local:
        yield Workspace()
        return
    if not target.path.parent.is_dir():
        raise StorageError(f"cannot write {out}: there is no such folder", "make it first")
    folder = target.path.with_name(f".{target.name[:100]}.oocimpute")
    try:
        with lock(Location.of(folder)) as held:
            try:
                yield Workspace(held)
            except Exception as error:
                if not getattr(error, "__notes__", None):  # Such a note says how to resume.
                    _empty(held)
                raise
            _empty(held)
    finally:
        with suppress(OSError):
            folder.rmdir()


def _empty(folder: Location) -> None:
    for child in folder.children():
        with suppress(OocImputeError):  # Windows deletes no file that is still mapped.
            if child.name != LOCK:
                child.remove()
