"""Entries while they are sorted: rows of 32-bit words, in memory or in a scratch file.

A record is two line numbers, the value, and any weight and time, each in one or two words, so that
the same compiled kernels move them all.
"""

import tempfile
import threading
from contextlib import suppress
from typing import IO, NamedTuple

import numpy as np

from oocimpute._base.jit import kernel
from oocimpute._disk import Location, storage_errors

LONG, SHORT = 0, 1


class Form(NamedTuple):
    """What a record holds. With no `keys`, it is a bare value. Its methods give writable views."""

    dtype: np.dtype
    has_weights: bool = False
    has_times: bool = False
    keys: int = 2

    @property
    def words(self) -> int:
        return self.keys + self.dtype.itemsize // 4 * (1 + self.has_weights) + 2 * self.has_times

    @property
    def is_plain(self) -> bool:
        return not (self.has_weights or self.has_times)

    def new(self, count: int) -> np.ndarray:
        return np.empty((count, self.words), np.uint32)

    def values(self, records: np.ndarray) -> np.ndarray:
        return _field(records, self.keys, self.dtype)

    def weights(self, records: np.ndarray) -> np.ndarray:
        return _field(records, self.keys + self.dtype.itemsize // 4, self.dtype)

    def times(self, records: np.ndarray) -> np.ndarray:
        return _field(records, self.words - 2, np.dtype(np.float64))


def _field(records: np.ndarray, first_word: int, dtype: np.dtype) -> np.ndarray:
    return records[:, first_word : first_word + dtype.itemsize // 4].view(dtype)[:, 0]


def sort_by(records: np.ndarray, keys: np.ndarray, n_keys: int, out: np.ndarray) -> np.ndarray:
    """Stably sort into `out` by keys below `n_keys`. Returns where each key starts, and the end."""
    starts = np.zeros(n_keys + 2, np.int64)
    _counting_sort(records, np.ascontiguousarray(keys, np.uint32), starts, out)
    return starts[:-1]


@kernel
def _counting_sort(
    records: np.ndarray, keys: np.ndarray, starts: np.ndarray, out: np.ndarray
) -> None:
    # Counted two places up and advanced one place up, `starts` ends as the keys' own starts.
    counts, cursors = starts[2:], starts[1:]
    for key in keys:
        counts[key] += 1
    for k in range(1, len(starts)):
        starts[k] += starts[k - 1]
    words = records.shape[1]
    for i in range(len(keys)):
        to = np.uint64(cursors[keys[i]])
        cursors[keys[i]] += 1
        out[to, 0], out[to, 1], out[to, 2] = records[i, 0], records[i, 1], records[i, 2]
        if words > 3:
            out[to, 3] = records[i, 3]
            for word in range(4, words):
                out[to, word] = records[i, word]


class Spool:
    """Records by position: in memory up to `capacity`, and beyond it in a file in `scratch`.

    The file has no name, so it goes with the process however that ends.
    """

    def __init__(self, form: Form, capacity: int, scratch: Location) -> None:
        self.form, self._record_bytes = form, 4 * form.words
        self._memory = form.new(capacity)
        self._scratch = scratch
        self._file: IO[bytes] | None = None
        self._length = 0
        self._guard = threading.Lock()

    def __len__(self) -> int:
        return self._length

    def write(self, start: int, records: np.ndarray) -> None:
        stop = start + len(records)
        with self._guard:
            if stop <= len(self._memory):
                self._memory[start:stop] = records
            else:
                with storage_errors("write a scratch file in", self._scratch):
                    file = self._file or self._spill()
                    file.seek(start * self._record_bytes)
                    file.write(records.data)
                    file.flush()
            self._length = max(self._length, stop)

    def read(self, start: int, stop: int) -> np.ndarray:
        """The caller may overwrite what it gets, and so reads each record only once."""
        if self._file is None:
            return self._memory[start:stop]
        records = self.form.new(stop - start)
        with self._guard, storage_errors("read a scratch file in", self._scratch):
            self._file.seek(start * self._record_bytes)
            if self._file.readinto(records.data) != records.nbytes:  # type: ignore[attr-defined]
                raise OSError("it is shorter than it was written")
        return records

    def close(self) -> None:
        self._memory = self.form.new(0)
        if self._file:
            with suppress(OSError):  # It would only repeat the failure of a write.
                self._file.close()

    def _spill(self) -> IO[bytes]:
        self._file = tempfile.TemporaryFile(dir=self._scratch.path)  # noqa: SIM115
        if self._length:
            self._file.write(self._memory[: self._length].data)
        self._memory = self.form.new(0)
        return self._file


class SharedSpool(Spool):
    """Records in a file that other processes can read, once it is published."""

    def __init__(self, form: Form, file: Location, length: int = 0) -> None:
        super().__init__(form, 0, file)
        self._length = length

    def read(self, start: int, stop: int) -> np.ndarray:
        file, records = self._scratch, self.form.new(stop - start)
        offset = start * self._record_bytes
        with storage_errors("read", file):
            if file.is_local:
                with file.path.open("rb") as handle:
                    handle.seek(offset)
                    size = handle.readinto(records.data)
            else:
                filesystem, path = file.filesystem()
                content = filesystem.cat_file(path, start=offset, end=offset + records.nbytes)
                size = len(content)
                records.data.cast("B")[:size] = content
            if size != records.nbytes:
                raise OSError("it is shorter than it was written")
        return records

    def publish(self) -> None:
        assert self._file is not None
        with storage_errors("write", self._scratch):
            if not self._scratch.is_local:
                filesystem, path = self._scratch.filesystem()
                filesystem.put_file(self._file.name, path)
            self._file.close()

    def _spill(self) -> IO[bytes]:
        if self._scratch.is_local:
            self._scratch.path.parent.mkdir(exist_ok=True)
            self._file = self._scratch.path.open("wb")
        else:
            self._file = tempfile.NamedTemporaryFile()  # noqa: SIM115
        return self._file
