"""How the user's rows and columns map to the long and short sides."""

from collections.abc import Iterator
from itertools import product
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from oocimpute._base.threads import cached_property
from oocimpute._disk import Draft, Group
from oocimpute._ids import Ids, as_id_array, text_buffers, text_from_buffers

_Side = TypeVar("_Side")


class Axes:
    """The ids of both sides, and which of them have entries.

    The long side is the user's rows, or the columns if `transposed`. Its line i is the id numbered
    `long_index[i]`; ids without entries have no line. `short_index` is alike. `reading` says how
    the source was read; it is no part of the data's fingerprint.
    """

    def __init__(
        self,
        rows: Ids,
        cols: Ids,
        transposed: bool,
        long_index: np.ndarray,
        short_index: np.ndarray,
        reading: dict[str, Any] | None = None,
    ) -> None:
        self.rows = rows
        self.cols = cols
        self.transposed = transposed
        self.long_index = long_index
        self.short_index = short_index
        self.reading = reading
        self.shape = (len(rows), len(cols))

    def __reduce__(self) -> tuple[Any, ...]:
        indices = self.long_index, self.short_index
        return Axes, (self.rows, self.cols, self.transposed, *indices, self.reading)

    def with_reading(self, reading: dict[str, Any]) -> "Axes":
        axes = object.__new__(type(self))  # `copy` would load ids that are still on disk.
        vars(axes).update(vars(self), reading=reading)
        return axes

    @property
    def row_index(self) -> np.ndarray:
        return self.short_index if self.transposed else self.long_index

    @property
    def col_index(self) -> np.ndarray:
        return self.long_index if self.transposed else self.short_index

    def turned(self, first: _Side, second: _Side) -> tuple[_Side, _Side]:
        """(long, short) from (rows, columns), and the other way round."""
        return (second, first) if self.transposed else (first, second)

    @staticmethod
    def read(group: Group) -> "Axes":
        """The axes written to a group. Each part is loaded at its first use."""
        return _StoredAxes(group)

    def write(self, draft: Draft, compress: bool = False) -> None:
        draft.attrs["axes"] = self.description()
        if self.reading:
            draft.attrs["reading"] = self.reading
        for name, array in self.arrays():
            draft.write(name, array, compress)

    def description(self) -> dict[str, Any]:
        sides = {"rows": _describe(self.rows), "cols": _describe(self.cols)}
        return {"transposed": self.transposed, **sides}

    def arrays(self) -> Iterator[tuple[str, np.ndarray]]:
        """What `description` leaves out."""
        sides = [("rows", self.rows, self.row_index), ("cols", self.cols, self.col_index)]
        for side, ids, index in sides:
            if not isinstance(ids.data, range):
                offsets, utf8 = text_buffers(ids.data)
                yield f"{side}/offsets", offsets
                yield f"{side}/utf8", utf8
            if len(index) < len(ids):
                yield f"{side}/index", index


def count_lines(group: Group, side: str) -> int:
    """How many of the "rows" or "cols" have entries, without reading which."""
    name = f"{side}/index"
    return group.record(name).shape[0] if name in group else group.attrs["axes"][side]["count"]


def _describe(ids: Ids) -> dict[str, Any]:
    if isinstance(ids.data, range):
        return {"ids": "range", "count": len(ids), "first": ids.data.start}
    return {"ids": "text" if ids.is_text else "integers", "count": len(ids)}


class _StoredAxes(Axes):
    def __init__(self, group: Group) -> None:
        self._group = group
        with group.parsing():
            self._sides = group.attrs["axes"]
            self.reading = group.attrs.get("reading")
            self.transposed = bool(self._sides["transposed"])
            self.shape = (int(self._sides["rows"]["count"]), int(self._sides["cols"]["count"]))

    @cached_property
    def rows(self) -> Ids:  # type: ignore[override]
        return self._read_ids("rows")

    @cached_property
    def cols(self) -> Ids:  # type: ignore[override]
        return self._read_ids("cols")

    @cached_property
    def long_index(self) -> np.ndarray:  # type: ignore[override]
        return self._read_index("cols" if self.transposed else "rows")

    @cached_property
    def short_index(self) -> np.ndarray:  # type: ignore[override]
        return self._read_index("rows" if self.transposed else "cols")

    def description(self) -> dict[str, Any]:
        return self._sides

    def arrays(self) -> Iterator[tuple[str, np.ndarray]]:
        """Straight from the files: a fit copies the ids into its run, but need not hold them."""
        for side, part in product(("rows", "cols"), ("offsets", "utf8", "index")):
            if (name := f"{side}/{part}") in self._group:
                is_one_chunk = self._group.record(name).n_chunks == 1
                yield name, self._group.chunk(name) if is_one_chunk else self._group.read(name)

    def _read_ids(self, side: str) -> Ids:
        with self._group.parsing():
            facts = self._sides[side]
            if facts["ids"] == "range":
                return Ids(range(facts["first"], facts["first"] + facts["count"]))
            offsets = self._group.read(f"{side}/offsets").astype(np.int64, copy=False)
            text = text_from_buffers(offsets, self._group.read(f"{side}/utf8"))
            text.validate(full=True)
            if len(text) != facts["count"]:
                raise self._group.damage(f"{side}/offsets", "has the wrong length")
            return Ids(text if facts["ids"] == "text" else as_id_array(text.cast(pa.int64())))

    def _read_index(self, side: str) -> np.ndarray:
        name, count = f"{side}/index", self._sides[side]["count"]
        if name not in self._group:
            return np.arange(count, dtype=np.int64)
        index = self._group.read(name).astype(np.int64, copy=False)
        if index.ndim != 1 or np.any(np.diff(index, prepend=-1, append=count) <= 0):
            raise self._group.damage(name, "holds numbers that are out of range")
        return index
