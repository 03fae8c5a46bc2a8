"""A store as its user sees it: in their own orientation, under their own ids."""

import html
import os
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from oocimpute._disk import Group, Location, open_group
from oocimpute._store.axes import Axes, count_lines
from oocimpute._store.blocks import Blocks
from oocimpute._store.layout import Sparse

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Stats(NamedTuple):
    """Of the observed values."""

    mean: float
    min: float
    max: float
    sum_squares: float


def open_store(path: "str | os.PathLike[str] | Location") -> "Store":
    """Open a store that `ingest` wrote.

    Parameters
    ----------
    path : str or path-like
        A folder, or an fsspec URL such as ``s3://bucket/ratings.zarr``.

    Returns
    -------
    Store
        Its entries stay on disk, and are checked as they are used.
    """
    return Store(open_group(Location.of(path), "store"))


class Store:
    """The observed entries of a matrix, on disk. Made by `ingest` and `open_store`."""

    def __init__(self, group: Group) -> None:
        self._group = group
        self._location = group.location
        self._axes = Axes.read(group)
        self._blocks = Blocks(group)
        with group.parsing():
            self._fingerprint = str(group.attrs["fingerprint"])
            self._stats = Stats(*(float(group.attrs["stats"][name]) for name in Stats._fields))
            lines = [count_lines(group, side) for side in ("rows", "cols")]
            if sorted(lines) != [self._blocks.n_short, self._blocks.n_long] or (
                self._axes.transposed != (lines[1] > lines[0])
            ):
                raise ValueError("the ids do not match the blocks")

    def __reduce__(self) -> tuple[Any, ...]:
        return Store, (self._group,)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of row ids and of column ids."""
        return self._axes.shape

    @property
    def nnz(self) -> int:
        """The number of observed entries, zeros included."""
        return self._blocks.nnz

    @property
    def dtype(self) -> np.dtype:
        """float32 or float64."""
        return self._blocks.dtype

    @property
    def path(self) -> Path | str:
        """The store's folder, or its URL as a string."""
        return self._location.path if self._location.is_local else self._location.url

    @property
    def row_ids(self) -> np.ndarray:
        """The row ids in ascending order: int64 if all are integers, else str objects."""
        return self._axes.rows.values

    @property
    def col_ids(self) -> np.ndarray:
        """The column ids, like `row_ids`."""
        return self._axes.cols.values

    def to_scipy(self) -> "csr_array":
        """Load every entry into memory.

        Returns
        -------
        scipy.sparse.csr_array
            Rows and columns follow `row_ids` and `col_ids`. Observed zeros stay explicit.
        """
        from scipy.sparse import csr_array

        axes, blocks = self._axes, self._blocks
        n_long, n_short = self.shape[::-1] if axes.transposed else self.shape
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

    def __repr__(self) -> str:
        rows, cols = self.shape
        return f"<Store {rows:,} x {cols:,}, {self.nnz:,} entries, {self.dtype}, at {self.path}>"

    def _repr_html_(self) -> str:
        rows, cols = self.shape
        mean, low, high, _ = self._stats
        facts = {
            "shape": f"{rows:,} x {cols:,}",
            "entries": f"{self.nnz:,} ({100 * self.nnz / (rows * cols):.3g}% of the cells)",
            "values": f"{self.dtype}, from {low:g} to {high:g}, mean {mean:g}",
            "path": html.escape(str(self.path)),
        }
        lines = "".join(f"<tr><th>{name}</th><td>{text}</td></tr>" for name, text in facts.items())
        return f"<table><caption>oocimpute store</caption>{lines}</table>"

    def _entries(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Row numbers, column numbers and values, a block at a time."""
        for block in range(len(self._blocks)):
            sparse = self._blocks.by_long(block)
            long = np.repeat(self._long_numbers(block), np.diff(sparse.indptr))
            short = self._axes.short_index[sparse.indices]
            rows, cols = (short, long) if self._axes.transposed else (long, short)
            yield rows, cols, sparse.values.copy()

    def _observed(self, row_numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(indptr, ascending column numbers) of these rows. An unknown row, -1, has none."""
        axes, blocks = self._axes, self._blocks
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

    def _verify(self) -> None:
        self._group.verify(self._blocks.check_all)

    def _long_numbers(self, block: int) -> np.ndarray:
        start, stop = self._blocks.bounds[block : block + 2]
        return self._axes.long_index[start:stop]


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
