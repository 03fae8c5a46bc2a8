"""The commit: arrays go into a fresh sub-group, and then the root is made to point to it."""

import math
import threading
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from contextlib import contextmanager, suppress
from copy import copy
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from oocimpute._base.errors import ConflictError, NotFoundError, OocImputeError
from oocimpute._base.threads import thread_pool
from oocimpute._disk.chunks import CRC_BYTES, DTYPES, NAME, ArrayRecord, checksum
from oocimpute._disk.durable import rename, sync
from oocimpute._disk.location import HeldLock, Location, folder, storage_errors
from oocimpute._disk.names import METADATA, generation_kind, new_generation
from oocimpute._disk.objects import Snapshot
from oocimpute._disk.root import encode_root, group_document, read_root
from oocimpute._solution import Rows

_ROW_CHUNK_BYTES = 4 << 20
_EARLY_SYNC_BYTES = 1 << 19  # Larger files are flushed while the next ones are being made.
_SYNC_THREADS = 4  # A file system batches flushes that are asked for at the same time.


@dataclass(frozen=True)
class _Chunks:
    """The chunks of one array."""

    location: Location
    record: ArrayRecord
    rows: Rows
    is_durable: bool
    sync_later: Callable[[Path], None] | None  # the draft's own, which a worker cannot call

    def __reduce__(self) -> tuple[Any, ...]:
        return _Chunks, (self.location, self.record, self.rows, self.is_durable, None)

    def encoded(self, index: int) -> tuple[np.ndarray, bytes]:
        start, height = index * self.record.chunk_rows, self.record.shape[0]
        payload = self.record.encode(self.rows[start : min(start + self.record.chunk_rows, height)])
        return payload, checksum(payload).to_bytes(CRC_BYTES, "little")

    def write(self, indices: range) -> list[int]:
        """On any thread or worker. Returns the checksums."""
        own, checksums = replace(self, rows=copy(self.rows)), []
        for index in indices:
            file, parts = self.location / self.record.chunk_key(index), own.encoded(index)
            checksums.append(int.from_bytes(parts[1], "little"))
            # A worker that was given up for lost may still be writing the same chunk.
            staged, syncs_now = self.location / uuid.uuid4().hex, not self.sync_later
            replace_file(file, staged, *parts, durable=self.is_durable and syncs_now)
            if self.is_durable and self.sync_later:
                self.sync_later(file.path)
        return checksums


class Manifest(NamedTuple):
    arrays: dict[str, ArrayRecord]
    documents: dict[str, int]


class Draft:
    """Arrays and attributes that no reader sees yet. Threads may write different arrays."""

    def __init__(
        self, arrays_location: Location, syncer: Executor | None, staging: Location | None = None
    ) -> None:
        """Each file is made in any `staging` first, so that other processes may write it too."""
        self._staging = staging
        self.attrs: dict[str, Any] = {}
        self.may_be_published = False  # If so, its generation must not be deleted on failure.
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
        height, width = rows.shape[0], math.prod(rows.shape[1:])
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
        chunks = _Chunks(self._location / name, record, rows, bool(self._syncer), self._sync_later)
        if record.n_chunks > 1 and (spread := getattr(rows, "spread", None)):
            record.checksums.extend(spread(_Chunks.write, chunks, record.n_chunks))
            for index in range(record.n_chunks):
                self._unsynced.update(_prefixes(f"{name}/{record.chunk_key(index)}"))
            return
        for index in range(record.n_chunks):
            payload, trailer = chunks.encoded(index)
            record.checksums.append(int.from_bytes(trailer, "little"))
            self._write_file(f"{name}/{record.chunk_key(index)}", payload, trailer)

    def _write_document(self, prefix: str, document: bytes) -> None:
        self._documents[prefix + METADATA] = checksum(document)
        self._write_file(prefix + METADATA, document)

    def _write_file(self, key: str, *parts: Any) -> None:
        file = self._location / key
        if self._staging:
            replace_file(file, self._staging / uuid.uuid4().hex, *parts)
        else:
            file.write_bytes(*parts)
        if not self._syncer:
            return
        if len(parts[0]) >= _EARLY_SYNC_BYTES:
            self._sync_later(file.path)
        else:
            self._unsynced.add(key)
        self._unsynced.update(_prefixes(key))

    def _sync_later(self, path: Path) -> None:
        assert self._syncer
        self._syncs.append(self._syncer.submit(sync, path))

    @contextmanager
    def shared_scratch(self) -> Iterator[Location]:
        """A folder for other processes. If a kill leaves it, it goes with the abandoned draft."""
        scratch = self._location / "scratch"
        (scratch / "begun").write_bytes(b"1")
        yield scratch
        scratch.remove()

    def remote(self, scratch: Location) -> "RemoteDraft":
        return RemoteDraft(self._location, scratch, self._syncer is not None)

    @property
    def manifest(self) -> Manifest:
        return Manifest(self._arrays, self._documents)

    def absorb(self, manifest: Manifest) -> None:
        """Take in what was written through a `RemoteDraft`."""
        self._arrays |= manifest.arrays
        self._documents |= manifest.documents

    def flush(self, *others: Path) -> None:
        if self._syncer:
            paths = [*others, *(self._location.path / key for key in self._unsynced)]
            for share in range(_SYNC_THREADS):
                self._syncs.append(self._syncer.submit(_sync_all, paths[share::_SYNC_THREADS]))
            for flush in self._syncs:
                flush.result()

    def publish(self, location: Location, kind: str) -> None:
        manifest = {
            "arrays": dict(sorted(self._arrays.items())),
            "documents": dict(sorted(self._documents.items())),
        }
        root = encode_root(kind, self._location.name, self.attrs, manifest)
        (self._rename_root if location.is_local else self._put_root)(location, root)

    def _put_root(self, location: Location, root: bytes) -> None:
        # Read the root before checking the lock. If another writer then takes the lock and commits,
        # the root has changed, and our conditional write is refused.
        seen = Snapshot(*(location / METADATA).filesystem())
        location.check_lock()
        assert location.lock
        self.may_be_published = location.lock.has_pending_root = True
        if not seen.replace(root):
            self.may_be_published = False
            raise ConflictError(
                f"another process has taken over {location}, and changed it", "this one stops"
            )
        location.lock.has_pending_root = False

    def _rename_root(self, location: Location, root: bytes) -> None:
        partial = self._location / "root.partial"
        partial.write_bytes(root)
        if self._syncer:
            self.flush(location.path)
            sync(partial.path, barrier=True)
        location.check_lock()
        self.may_be_published = True
        try:
            rename(partial.path, location.path / METADATA)
        finally:
            self.may_be_published = not partial.exists()
        if self._syncer:
            with suppress(PermissionError):
                sync(location.path.parent)
            sync(location.path, barrier=True)


class RemoteDraft(NamedTuple):
    """Lets another process add arrays to a draft. Two that write one array must write the same."""

    location: Location
    staging: Location
    is_durable: bool

    @contextmanager
    def opened(self) -> Iterator[Draft]:
        with thread_pool(_SYNC_THREADS) as syncer:
            draft = Draft(self.location, syncer if self.is_durable else None, self.staging)
            yield draft
            with storage_errors("write", self.location):
                draft.flush()


def replace_file(file: Location, staged: Location, *parts: Any, durable: bool = False) -> None:
    """Write a file whole or not at all: on a disk, by way of `staged`, whose folder must exist."""
    if not file.is_local:
        file.write_bytes(*parts)
        return
    with storage_errors("write", file):
        with staged.path.open("wb") as handle:
            handle.writelines(parts)
        if durable:
            sync(staged.path)
        file.path.parent.mkdir(parents=True, exist_ok=True)
        rename(staged.path, file.path)


@contextmanager
def commit(location: Location, kind: str, durable: bool = True) -> Iterator[Draft]:
    """Replace the group at `location` with what the block writes. A failure leaves old or new.

    Children that are not generations of arrays are left alone. Writers exclude each other with
    `reserve`. Without `durable`, the result survives a kill but not a power cut.
    """
    name, draft = new_generation(kind), None
    with folder(location):
        # At a URL this must wait for our commit: until then, a dead writer's last request may still
        # make its generation the current one.
        if location.is_local:
            _remove_abandoned_generations(location, kind)
        syncer = thread_pool(_SYNC_THREADS) if durable and location.is_local else None
        try:
            draft = Draft(location / name, syncer)
            yield draft
            with storage_errors("write", location):
                draft.publish(location, kind)
        finally:
            if syncer:
                syncer.shutdown(cancel_futures=True)
            if not (draft and draft.may_be_published):
                # No other writer knows this generation's name, so deleting it needs no lock.
                with suppress(OocImputeError):
                    replace(location / name, lock=HeldLock(name, lambda: True)).remove()
        _remove_generations(location, but=name)


def generations(location: Location) -> list[str]:
    return [child.name for child in location.children() if generation_kind(child.name)]


def _remove_abandoned_generations(location: Location, kind: str) -> None:
    """Delete what killed writers left, unless the root is too damaged to say what that is."""
    with suppress(OocImputeError):
        current = None
        with suppress(NotFoundError):
            current = read_root(location, kind)[0]["generation"]
        _remove_generations(location, but=current)


def _remove_generations(location: Location, but: str | None) -> None:
    """What cannot be deleted now, such as a mapped file on Windows, is left for the next commit."""
    with suppress(OocImputeError):
        for name in generations(location):
            with suppress(OocImputeError):
                if name != but:
                    (location / name).remove()


def _prefixes(key: str) -> list[str]:
    """The folders that lead to a key: "", "a/" and "a/b/" for "a/b/c"."""
    return ["", *(key[: at + 1] for at, letter in enumerate(key) if letter == "/")]


def _sync_all(paths: list[Path]) -> None:
    for path in paths:
        sync(path)
