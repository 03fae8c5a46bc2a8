"""Entries while they are sorted: rows of 32-bit words, in memory or in a scratch file.

A record is two line numbers and then the value's one or two words, so that the same compiled
kernels move float32 and float64.
"""

import tempfile
import threading
from contextlib import suppress
from typing import BinaryIO

import numpy as np

from oocimpute._base.jit import kernel
from oocimpute._disk import Location, storage_errors

LONG, SHORT = 0, 1


def new_records(count: int, dtype: np.dtype, keys: int = 2) -> np.ndarray:
    return np.empty((count, keys + dtype.itemsize // 4), np.uint32)


def values_of(records: np.ndarray) -> np.ndarray:
    """A writable view of the values."""
    return records.view(np.float32 if records.shape[1] == 3 else np.float64)[:, -1]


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
    is_double = records.shape[1] == 4
    for i in range(len(keys)):
        to = np.uint64(cursors[keys[i]])
        cursors[keys[i]] += 1
        out[to, 0], out[to, 1], out[to, 2] = records[i, 0], records[i, 1], records[i, 2]
        if is_double:
            out[to, 3] = records[i, 3]


class Spool:
    """Records by position: in memory up to `capacity`, and beyond it in a file in `scratch`.

    The file has no name, so it goes with the process however that ends.
    """

    def __init__(self, dtype: np.dtype, capacity: int, scratch: Location, keys: int = 2) -> None:
        """With no `keys`, a record is a bare value."""
        self.dtype, self._keys, self._record_bytes = dtype, keys, 4 * keys + dtype.itemsize
        self._memory = new_records(capacity, dtype, keys)
        self._scratch = scratch
        self._file: BinaryIO | None = None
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
        records = new_records(stop - start, self.dtype, self._keys)
        with self._guard, storage_errors("read a scratch file in", self._scratch):
            self._file.seek(start * self._record_bytes)
            if self._file.readinto(records.data) != records.nbytes:  # type: ignore[attr-defined]
                raise OSError("it is shorter than it was written")
        return records

    def close(self) -> None:
        self._memory = new_records(0, self.dtype, self._keys)
        if self._file:
            with suppress(OSError):  # It would only repeat the failure of a write.
                self._file.close()

    def _spill(self) -> BinaryIO:
        self._file = tempfile.TemporaryFile(dir=self._scratch.path)  # noqa: SIM115
        if self._length:
            self._file.write(self._memory[: self._length].data)
        self._memory = new_records(0, self.dtype, self._keys)
        return self._file
