"""The observed entries of a matrix on disk, in the user's orientation."""

from collections.abc import Iterator
from copy import copy
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from oocimpute._disk import Draft, Group, Location, open_group
from oocimpute._store.axes import Axes, count_lines
from oocimpute._store.blocks import Blocks
from oocimpute._store.layout import Sparse

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Stats(NamedTuple):
    """Of the observed values, unweighted. Without weights, `total_weight` is their count."""

    mean: float
    min: float
    max: float
    sum_squares: float
    total_weight: float


class WholeEntries(NamedTuple):
    rows: np.ndarray
    cols: np.ndarray
    values: np.ndarray
    weights: np.ndarray | None
    times: np.ndarray | None


def open_matrix(location: Location) -> "StoredMatrix":
    return StoredMatrix(open_group(location, "store"))


class StoredMatrix:
    """What stands behind a `Store`."""

    def __init__(self, group: Group) -> None:
        self.group = group
        self.location = group.location
        self.axes = Axes.read(group)
        self.blocks = Blocks(group)
        self.held_bytes = 0  # of what a fit keeps in memory about its lines, such as their features
        with group.parsing():
            self.fingerprint = str(group.attrs["fingerprint"])
            stats = {"total_weight": self.blocks.nnz} | group.attrs["stats"]
            self.stats = Stats(*(float(stats[name]) for name in Stats._fields))
            lines = [count_lines(group, side) for side in ("rows", "cols")]
            if sorted(lines) != [self.blocks.n_short, self.blocks.n_long] or (
                self.axes.transposed != (lines[1] > lines[0])
            ):
                raise ValueError("the ids do not match the blocks")
        self.shape, self.nnz, self.dtype = self.axes.shape, self.blocks.nnz, self.blocks.dtype

    def under(self, axes: Axes, held_bytes: int = 0) -> "StoredMatrix":
        """The same lines and entries, numbered by axes that may have more ids."""
        matrix = copy(self)
        matrix.axes, matrix.shape, matrix.held_bytes = axes, axes.shape, held_bytes
        return matrix

    @property
    def id_bytes(self) -> int:
        """Of the ids' text, which is known without reading it."""
        names = [name for name in ("rows/utf8", "cols/utf8") if name in self.group]
        return sum(self.group.record(name).shape[0] for name in names)

    def to_scipy(self) -> "csr_array":
        from scipy.sparse import csr_array

        axes, blocks = self.axes, self.blocks
        n_long, n_short = axes.turned(*self.shape)
        index_type = np.int32 if max(self.nnz, *self.shape) < 2**31 else np.int64
        indptr = np.zeros(n_long + 1, index_type)
        indices, values = np.empty(self.nnz, index_type), np.empty(self.nnz, self.dtype)
        end = 0
        for block in range(len(blocks)):
            sparse = blocks.by_long(block)
            start, end = end, end + len(sparse.values)
            indptr[self._long_numbers(block) + 1] = np.diff(sparse.indptr)
            indices[start:end] = axes.short_index[sparse.indices]
            values[start:end] = sparse.values
        np.cumsum(indptr, out=indptr)
        matrix = csr_array((values, indices, indptr), shape=(n_long, n_short))
        return matrix.T.tocsr() if axes.transposed else matrix

    def info(self) -> dict[str, Any]:
        (rows, cols), stats = self.shape, self.stats
        sizes = {"rows": rows, "cols": cols, "entries": self.nnz, "dtype": self.dtype.name}
        facts = {"kind": "store", **sizes, "mean": stats.mean, "min": stats.min, "max": stats.max}
        if self.blocks.has_weights:
            facts["total_weight"] = stats.total_weight
        if self.blocks.has_times:
            facts["first_time"], facts["last_time"] = self.group.attrs["times"]
        if meaning := (self.axes.reading or {}).get("values"):
            facts["values"] = meaning
        return facts

    def entries(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Row numbers, column numbers and values, a block at a time."""
        return (entries[:3] for entries in self.whole_entries())

    def whole_entries(self, blocks: range | None = None) -> Iterator[WholeEntries]:
        for block in range(len(self.blocks)) if blocks is None else blocks:
            sparse = self.blocks.by_long(block)
            long = np.repeat(self._long_numbers(block), np.diff(sparse.indptr))
            short = self.axes.short_index[sparse.indices]
            rows, cols = self.axes.turned(long, short)
            extras = (None if part is None else part.copy() for part in sparse[4:])
            yield WholeEntries(rows, cols, sparse.values.copy(), *extras)

    def observed(self, row_numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(indptr, ascending column numbers) of these rows. An unknown row, -1, has none."""
        axes, blocks = self.axes, self.blocks
        asked, lines = _find(axes.row_index, np.asarray(row_numbers, np.int64))
        owners, cols = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
        if axes.transposed:
            for block in range(len(blocks) if len(asked) else 0):
                sparse = blocks.by_short(block)
                present, places = _find(np.asarray(sparse.lines), lines)
                counts, indices = _gather(sparse, places)
                owners.append(np.repeat(asked[present], counts))
                cols.append(self._long_numbers(block)[indices])
        else:
            homes = np.searchsorted(blocks.bounds, lines, side="right") - 1
            for block in np.unique(homes).tolist():
                here = homes == block
                counts, indices = _gather(blocks.by_long(block), lines[here] - blocks.bounds[block])
                owners.append(np.repeat(asked[here], counts))
                cols.append(axes.short_index[indices])
        owner = np.concatenate(owners)
        indptr = np.concatenate([[0], np.cumsum(np.bincount(owner, minlength=len(row_numbers)))])
        return indptr, np.concatenate(cols)[np.argsort(owner, kind="stable")]

    def write_entries(self, draft: Draft) -> None:
        """Copy all but the ids into another group, which can then be read as a store."""
        for name, value in self.group.attrs.items():
            draft.attrs.setdefault(name, value)
        for name in self.group.names():
            if name == "bounds" or name.startswith("blocks/"):
                draft.write(name, self.group.chunk(name), self.group.record(name).compressed)

    def verify(self) -> None:
        self.group.verify(self.blocks.check_all)

    def _long_numbers(self, block: int) -> np.ndarray:
        start, stop = self.blocks.bounds[block : block + 2]
        return self.axes.long_index[start:stop]


def _find(ascending: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which of `wanted` are there, and where."""
    places = np.minimum(np.searchsorted(ascending, wanted), len(ascending) - 1)
    found = np.flatnonzero(ascending[places] == wanted)
    return found, places[found]


def _gather(sparse: Sparse, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lengths of the lines at these places, and their indices one after another."""
    starts = sparse.indptr[places]
    counts = sparse.indptr[places + 1] - starts
    shifts = np.repeat(starts - (np.cumsum(counts) - counts), counts)
    return counts, sparse.indices[shifts + np.arange(len(shifts))]
