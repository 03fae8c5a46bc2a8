"""Reading a committed group. No byte is handed out before it has matched the manifest."""

import mmap
import os
import sys
from collections.abc import Callable, Hashable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import lru_cache
from typing import Any, NamedTuple
from weakref import WeakSet

import numpy as np
import pyarrow as pa

from oocimpute._base.errors import ConflictError, DamageError, NotFoundError, OocImputeError
from oocimpute._disk.chunks import CRC_BYTES, DTYPES, NAME, ArrayRecord, checksum
from oocimpute._disk.copies import fetch, forget_copies
from oocimpute._disk.location import Location, storage_errors
from oocimpute._disk.names import METADATA
from oocimpute._disk.root import damage, read_root

_SMALLEST_MAP = 1 << 16  # Reading a smaller file is quicker than mapping it.
# A Python mmap keeps its file open, so beyond this many we use Arrow's maps. Those need no open
# file, but take three times as long to make.
_MOST_OPEN_MAPS = 32
_open_maps: WeakSet[mmap.mmap] = WeakSet()


class _Manifest(NamedTuple):
    """What the root says of its generation."""

    generation: str
    attrs: dict[str, Any]
    format_version: int
    arrays: dict[str, ArrayRecord]
    documents: dict[str, int]  # the checksum of each `zarr.json` in the generation


def _read_manifest(location: Location, kind: str) -> _Manifest:
    header, attrs = read_root(location, kind)
    with _parsing(location):
        arrays = {name: ArrayRecord(*line) for name, line in header["arrays"].items()}
        documents = dict(header["documents"])
        nodes = [key.removesuffix(f"/{METADATA}") for key in documents if key != METADATA]
        if not all(map(NAME.fullmatch, [*arrays, *nodes])):
            raise ValueError("an array's name is not allowed")
        if not all(record.is_sound() for record in arrays.values()):
            raise ValueError("an array's type or shape is not allowed")
        version = int(header["format_version"])
    return _Manifest(header["generation"], attrs, version, arrays, documents)


@contextmanager
def _parsing(location: Location) -> Iterator[None]:
    try:
        yield
    except OocImputeError:
        raise
    except (AttributeError, LookupError, OverflowError, TypeError, ValueError) as error:
        raise damage(location, METADATA, f"is malformed ({error})") from error


def open_group(location: Location, kind: str) -> "Group":
    """The generation that is current now."""
    manifest = _read_manifest(location, kind)
    return Group(location, kind, manifest.generation, manifest)


class Group:
    """One generation of a store, run or model. Safe to share between threads, small to pickle.

    Without a `manifest` it reads one at its first use. So unpickling touches no storage, which
    matters on a cluster: an error while a task is unpickled kills the worker.
    """

    def __init__(
        self, location: Location, kind: str, generation: str, manifest: _Manifest | None = None
    ) -> None:
        self.location, self.kind, self.generation = location, kind, generation
        self._known = manifest
        self._checked: dict[tuple[str, int, bool], Hashable] = {}

    @property
    def _manifest(self) -> _Manifest:
        if self._known is None:
            manifest = _read_manifest(self.location, self.kind)
            if manifest.generation != self.generation:
                raise replaced(self.location)
            self._known = manifest
        return self._known

    @property
    def attrs(self) -> dict[str, Any]:
        return self._manifest.attrs

    @property
    def format_version(self) -> int:
        return self._manifest.format_version

    @property
    def _arrays(self) -> dict[str, ArrayRecord]:
        return self._manifest.arrays

    def __reduce__(self) -> tuple[Any, ...]:
        return _reopen, (self.location, self.kind, self.generation)

    def __contains__(self, name: str) -> bool:
        return name in self._arrays

    def parsing(self) -> AbstractContextManager[None]:
        """Report metadata that has the right checksum but makes no sense as damage."""
        return _parsing(self.location)

    def names(self) -> list[str]:
        return list(self._arrays)

    def record(self, name: str) -> ArrayRecord:
        if name not in self._arrays:
            raise self.damage(name, "is not in the list of arrays")
        return self._arrays[name]

    def read(self, name: str) -> np.ndarray:
        """The whole array, in memory of its own."""
        return self.rows(name)[:]

    def rows(self, name: str) -> "StoredRows":
        return StoredRows(self, name)

    def chunk(
        self, name: str, index: int = 0, is_valid: Callable[[np.ndarray], Any] | None = None
    ) -> np.ndarray:
        """A read-only chunk, mapped where it can be, and unmapped when dropped.

        The checksum and `is_valid` are tried at first use, and again if the file has changed.
        """
        record = self.record(name)
        key = f"{name}/{record.chunk_key(index)}"
        if index >= record.n_chunks:
            raise self.damage(key, "is not in the list of arrays")
        content, identity = self._load(key, None if record.compressed else record.chunk_bytes)
        payload, expected = content[:-CRC_BYTES], record.checksums[index]
        use = (name, index, is_valid is None)
        is_new = use not in self._checked or self._checked[use] != identity
        if is_new or identity is None:
            trailer = int.from_bytes(content[-CRC_BYTES:].tobytes(), "little")
            if checksum(payload) != trailer:
                raise self.damage(key, "fails its checksum")
            if trailer != expected:
                raise self.damage(key, "holds the checksum and content of another chunk")
        try:
            chunk = record.decode(payload)
        except ValueError:
            raise self.damage(key, "cannot be decoded") from None
        if is_new and is_valid and not is_valid(chunk):
            raise self.damage(key, "holds numbers that are out of range")
        self._checked[use] = identity
        return chunk

    def prefetch(self, name: str) -> None:
        """Ask the system to start reading a one-chunk array."""
        if sys.platform == "linux" and self.location.is_local:
            with suppress(OSError):
                key = f"{self.generation}/{name}/{self.record(name).chunk_key(0)}"
                descriptor = os.open(f"{self.location.url}/{key}", os.O_RDONLY)
                try:
                    os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_WILLNEED)
                finally:
                    os.close(descriptor)

    def verify(self, read_first: Callable[[], None] | None = None) -> None:
        """Read every file again, and raise DamageError at the first that is not as written.

        Chunks that `read_first` reads with checks of its own are not read a second time.
        """
        self._checked.clear()
        forget_copies(self.location)
        if read_root(self.location, self.kind)[0]["generation"] != self.generation:
            raise replaced(self.location)
        if read_first:
            read_first()
        for key, expected in self._manifest.documents.items():
            if checksum(self._load(key, None)[0]) != expected:
                raise self.damage(key, "fails its checksum")
        for name, record in self._arrays.items():
            for index in range(record.n_chunks):
                if (name, index, False) not in self._checked:
                    self.chunk(name, index)

    def damage(self, key: str, fault: str) -> DamageError:
        return damage(self.location, f"{self.generation}/{key}", fault)

    def _file(self, key: str) -> Location:
        return self.location / f"{self.generation}/{key}"

    def _load(self, key: str, payload_bytes: int | None) -> tuple[np.ndarray, Hashable]:
        """A file's bytes, and its inode and times: None for a file that is checked at each use."""
        try:
            if self.location.is_local:  # This is a hot path, so it avoids making a Location.
                content, identity = _map(f"{self.location.url}/{self.generation}/{key}")
            else:
                content, identity = fetch(self.location, self._file(key), _map)
        except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
            raise self._missing(key) from None
        except OSError:
            with storage_errors("read", self._file(key)):
                raise
        if payload_bytes is not None and len(content) != payload_bytes + CRC_BYTES:
            raise self.damage(key, f"has {len(content)} bytes, not {payload_bytes + CRC_BYTES}")
        if len(content) <= CRC_BYTES:
            raise self.damage(key, "is cut short")
        return np.frombuffer(content, np.uint8), identity

    def _missing(self, key: str) -> OocImputeError:
        try:
            generation = read_root(self.location, self.kind)[0]["generation"]
        except NotFoundError:
            return NotFoundError(f"the {self.kind} {self.location} was moved or deleted while open")
        if generation != self.generation:
            return replaced(self.location)
        return self.damage(key, "is missing")


class StoredRows:
    """An array on disk, read a chunk at a time."""

    def __init__(self, group: Group, name: str) -> None:
        self._group = group
        self._name = name
        record = group.record(name)
        self._chunk_rows = record.chunk_rows
        self.shape = tuple(record.shape)
        self.dtype = DTYPES[record.dtype]

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice, /) -> np.ndarray:
        start, stop, step = rows.indices(len(self))
        if step != 1:
            return self.take(np.arange(start, stop, step))
        result = np.empty((max(stop - start, 0), *self.shape[1:]), self.dtype)
        at = start
        while result.size and at < stop:
            index, offset = divmod(at, self._chunk_rows)
            piece = self._group.chunk(self._name, index)[offset : offset + stop - at]
            result[at - start : at - start + len(piece)] = piece
            at += len(piece)
        return result

    def take(self, numbers: np.ndarray) -> np.ndarray:
        """The rows with these numbers, which lie in 0 <= number < len(self)."""
        numbers = np.asarray(numbers, np.int64)
        if len(numbers) and not 0 <= numbers.min() <= numbers.max() < len(self):
            raise IndexError(f"row numbers must lie between 0 and {len(self) - 1}")
        result = np.empty((len(numbers), *self.shape[1:]), self.dtype)
        if result.size == 0:
            return result
        if len(self) <= self._chunk_rows:
            return self._group.chunk(self._name).take(numbers, axis=0)
        indices, offsets = np.divmod(numbers, self._chunk_rows)
        # A narrow type makes the stable sort a radix sort.
        order = np.argsort(indices.astype(np.min_scalar_type(indices.max())), kind="stable")
        for places in np.split(order, np.flatnonzero(np.diff(indices[order])) + 1):
            chunk = self._group.chunk(self._name, int(indices[places[0]]))
            result[places] = chunk.take(offsets[places], axis=0)
        return result


def _map(path: str) -> tuple[Any, Hashable]:
    with open(path, "rb", buffering=0) as stream:  # noqa: PTH123 (a Path costs 5 µs more)
        status = os.fstat(stream.fileno())
        if status.st_size < _SMALLEST_MAP:
            return stream.readall(), None
        if len(_open_maps) < _MOST_OPEN_MAPS:
            _open_maps.add(content := mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ))
        else:
            with pa.memory_map(os.fsencode(path)) as mapped:
                content = mapped.read_buffer()
        return content, (status.st_ino, status.st_mtime_ns, status.st_ctime_ns)


@lru_cache(maxsize=16)
def _reopen(location: Location, kind: str, generation: str) -> Group:
    """Cached, so that a worker checks each chunk once and not in every task."""
    return Group(location, kind, generation)


def replaced(location: Location) -> ConflictError:
    return ConflictError(f"{location} was replaced after it was opened", "open it again")
