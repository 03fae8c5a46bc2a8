"""A table that is read once by rows, and kept on disk so that it can be read again by columns."""

import tempfile
import weakref
from array import array
from collections.abc import Iterator

import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._disk import Location, storage_errors

_PIECE_BYTES = 1 << 20  # A table that is no larger stays in memory.


class SpooledColumn:
    """`members` counts its cells that are not empty, and a list `a|b` as two."""

    def __init__(self, spool: "Spool", name: str, kind: pa.DataType) -> None:
        self.name, self.type, self.members, self.nbytes = name, kind, 0, 0
        self._spool, self._starts, self._sizes = spool, array("q"), array("q")

    def append(self, cells: pa.Array) -> None:
        self.nbytes += cells.nbytes
        self.members += len(cells) - cells.null_count
        if not pa.types.is_floating(self.type):
            self.members += pc.sum(pc.count_substring(cells, "|"), min_count=0).as_py()
        step = len(cells) * _PIECE_BYTES // (cells.nbytes + 1) + 1
        for top in range(0, len(cells), step):
            content = pa.RecordBatch.from_arrays([cells[top : top + step]], [""]).serialize()
            self._starts.append(self._spool.write(content))
            self._sizes.append(len(content))

    def __iter__(self) -> Iterator[pa.Array]:
        """Its cells in order, a piece at a time."""
        schema = pa.schema([("", self.type)])
        for start, size in zip(self._starts, self._sizes, strict=True):
            yield pa.ipc.read_record_batch(self._spool.read(start, size), schema).column(0)


class Spool:
    """A temporary file, which is deleted when the last column in it is dropped."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_PIECE_BYTES)  # noqa: SIM115
        self._folder = Location.of(tempfile.gettempdir())
        weakref.finalize(self, self._file.close)

    def write(self, content: pa.Buffer) -> int:
        """Gives where it starts."""
        with storage_errors("write a temporary file in", self._folder):
            start = self._file.seek(0, 2)
            self._file.write(content)
            self._file.flush()
        return start

    def read(self, start: int, size: int) -> pa.Buffer:
        with storage_errors("read a temporary file in", self._folder):
            self._file.seek(start)
            return pa.py_buffer(self._file.read(size))
