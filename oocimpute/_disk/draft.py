"""The commit: arrays go into a fresh sub-group, and then the root is made to point to it."""

import errno
import os
import sys
import threading
from collections.abc import Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np

from oocimpute._base.errors import NotFoundError, OocImputeError
from oocimpute._base.threads import thread_pool
from oocimpute._disk.chunks import CRC_BYTES, DTYPES, NAME, ArrayRecord, checksum
from oocimpute._disk.lease import check_lease
from oocimpute._disk.location import Location, folder, storage_errors
from oocimpute._disk.root import (
    METADATA,
    encode_root,
    generation_kind,
    group_document,
    new_generation,
    read_root,
)
from oocimpute._solution import Rows

_ROW_CHUNK_BYTES = 4 << 20
_EARLY_SYNC_BYTES = 1 << 19  # Larger files are flushed while the next ones are being made.
_SYNC_THREADS = 4  # A file system serves waiting flushes together.


class Draft:
    """Arrays and attributes that no reader sees yet. Threads may write different arrays."""

    def __init__(self, arrays_location: Location, syncer: Executor | None) -> None:
        self.attrs: dict[str, Any] = {}
        self._location = arrays_location
        self._syncer = syncer
        self._syncs: list[Future[None]] = []
        self._unsynced: set[str] = set()  # keys of files and folders
        self._arrays: dict[str, ArrayRecord] = {}
        self._documents: dict[str, int] = {}
        self._guard = threading.Lock()
        self._write_document("", group_document({}))

    def write(self, name: str, array: np.ndarray, compress: bool = False) -> None:
        """Add an array as one chunk. A name may nest, as in "blocks/0/data"."""
        self._write_array(name, array, max(len(array), 1), compress)

    def write_rows(self, name: str, rows: Rows) -> None:
        """Add a matrix, reading and writing a few megabytes of it at a time."""
        height, width = rows.shape
        n_chunks = max(-(-height * width * rows.dtype.itemsize // _ROW_CHUNK_BYTES), 1)
        self._write_array(name, rows, max(-(-height // n_chunks), 1), False)

    def _write_array(self, name: str, rows: Rows, chunk_rows: int, compress: bool) -> None:
        if not NAME.fullmatch(name) or rows.dtype.name not in DTYPES:
            raise ValueError(f"cannot store {name!r} of type {rows.dtype}")
        record = ArrayRecord(rows.dtype.name, list(map(int, rows.shape)), chunk_rows, compress, [])
        with self._guard:
            self._arrays[name] = record
            for parent in _prefixes(name):
                if parent + METADATA not in self._documents:
                    self._write_document(parent, group_document({}))
        self._write_document(f"{name}/", record.document())
        for index in range(record.n_chunks):
            start = index * chunk_rows
            payload = record.encode(rows[start : min(start + chunk_rows, record.shape[0])])
            record.checksums.append(checksum(payload))
            trailer = record.checksums[-1].to_bytes(CRC_BYTES, "little")
            self._write_file(f"{name}/{record.chunk_key(index)}", payload, trailer)

    def _write_document(self, prefix: str, document: bytes) -> None:
        self._documents[prefix + METADATA] = checksum(document)
        self._write_file(prefix + METADATA, document)

    def _write_file(self, key: str, *parts: Any) -> None:
        file = self._location / key
        file.write_bytes(*parts)
        if not self._syncer:
            return
        if len(parts[0]) >= _EARLY_SYNC_BYTES:
            self._syncs.append(self._syncer.submit(_sync, file.path))
        else:
            self._unsynced.add(key)
        self._unsynced.update(_prefixes(key))

    def publish(self, location: Location, kind: str) -> None:
        manifest = {
            "arrays": dict(sorted(self._arrays.items())),
            "documents": dict(sorted(self._documents.items())),
        }
        root = encode_root(kind, self._location.name, self.attrs, manifest)
        if not location.is_local:
            check_lease(location)
            (location / METADATA).write_bytes(root)
            return
        self._write_file("root.partial", root)
        if self._syncer:
            paths = [location.path, *(self._location.path / key for key in self._unsynced)]
            for share in range(_SYNC_THREADS):
                self._syncs.append(self._syncer.submit(_sync_all, paths[share::_SYNC_THREADS]))
            for sync in self._syncs:
                sync.result()
        (self._location / "root.partial").path.replace(location.path / METADATA)
        if self._syncer:
            _sync(location.path)
            with suppress(PermissionError):
                _sync(location.path.parent)


@contextmanager
def commit(location: Location, kind: str, durable: bool = True) -> Iterator[Draft]:
    """Replace the group at `location` with what the block writes, or on failure leave it as it was.

    Children that are not generations of arrays are left alone. Writers exclude each other with
    `lock`. Without `durable`, the result survives a kill but not a power cut.
    """
    with folder(location):
        remove_other_generations(location, kind)
        syncer = thread_pool(_SYNC_THREADS) if durable and location.is_local else None
        try:
            draft = Draft(location / new_generation(kind), syncer)
            yield draft
            with storage_errors("write", location):
                draft.publish(location, kind)
        finally:
            if syncer:
                syncer.shutdown(cancel_futures=True)
            remove_other_generations(location, kind)


def remove_other_generations(location: Location, kind: str) -> None:
    """Ask the root which one to keep: a commit that raised may still have taken effect."""
    # What cannot be read or deleted now is left for the next commit.
    with suppress(OocImputeError):
        generations = [child for child in location.children() if generation_kind(child.name)]
        if not generations:
            return
        try:
            current = read_root(location, kind)[0]["generation"]
        except NotFoundError:
            current = None
        for child in generations:
            if child.name != current:
                child.remove()


def _prefixes(key: str) -> list[str]:
    """The folders that lead to a key: "", "a/" and "a/b/" for "a/b/c"."""
    return ["", *(key[: at + 1] for at, letter in enumerate(key) if letter == "/")]


def _sync_all(paths: list[Path]) -> None:
    for path in paths:
        _sync(path)


def _sync(path: Path) -> None:
    is_folder = path.is_dir()
    if is_folder and sys.platform == "win32":
        return
    descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_WRONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # Some file systems cannot.
            raise
    finally:
        os.close(descriptor)
