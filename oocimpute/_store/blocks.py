"""Reading blocks. Kernels index with these arrays unchecked, so they are checked here."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from oocimpute._base.errors import DamageError
from oocimpute._base.threads import cached_property
from oocimpute._disk import Group
from oocimpute._store import layout
from oocimpute._store.layout import LOCAL_ROW, Sparse, array_name, cells_name, short_dtype


class Blocks:
    """The entries, in blocks of long rows. Safe to share between threads, small to pickle."""

    def __init__(self, group: Group) -> None:
        self._group = group
        with group.parsing():
            self.n_long = int(group.attrs["n_long"])
            self.n_short = int(group.attrs["n_short"])
            self.nnz = int(group.attrs["nnz"])
            self.dtype = np.dtype({"float32": "f4", "float64": "f8"}[group.attrs["dtype"]])
        self.has_weights = array_name(0, "by_long", "weights") in group
        self.has_times = array_name(0, "by_long", "times") in group

    def __len__(self) -> int:
        return self._group.record("bounds").shape[0] - 1

    @cached_property
    def bounds(self) -> np.ndarray:
        """Block b holds the long rows `bounds[b]:bounds[b + 1]`."""
        return self._read("bounds", np.int64, len(self) + 1, _rises_to(self.n_long)).copy()

    @cached_property
    def sizes(self) -> np.ndarray:
        """The values that each block holds: its entries, or all of its cells if it is dense."""
        return np.array([self._size(block) for block in range(len(self))], np.int64)

    @cached_property
    def nbytes(self) -> int:
        """About what the blocks take in memory."""
        size = self.dtype.itemsize
        sparse = 2 * (size + 4) + 2 * size * self.has_weights + 8 * self.has_times
        each = [size if self.is_dense(block) else sparse for block in range(len(self))]
        return int(self.sizes @ each)

    def is_dense(self, block: int) -> bool:
        return cells_name(block) in self._group

    def cells(self, block: int) -> np.ndarray:
        """A dense block: its long lines x all short lines, with NaN for the holes."""
        shape = int(self.bounds[block + 1] - self.bounds[block]), self.n_short
        try:
            return self._read(cells_name(block), self.dtype, shape, lambda a: not np.isinf(a).any())
        except DamageError as error:
            raise DamageError(f"block {block} of {error}") from None

    def by_long(self, block: int) -> Sparse:
        """Every row of the block, with its short numbers in ascending order."""
        if self.is_dense(block):
            return layout.sparse_of(self.cells(block))
        return self._sparse(block, "by_long")

    def by_short(self, block: int) -> Sparse:
        """The short lines with entries in the block, and their rows counted from its start."""
        if self.is_dense(block):
            return layout.turned_sparse_of(self.cells(block))
        return self._sparse(block, "by_short")

    def prefetch(self, block: int) -> None:
        """Start reading a block from a cold disk, without waiting for it."""
        sparse = [array_name(block, "by_long", part) for part in ("indices", "values")]
        for name in [cells_name(block)] if self.is_dense(block) else sparse:
            self._group.prefetch(name)

    def check_all(self) -> None:
        for block in range(len(self)):
            for read in [self.cells] if self.is_dense(block) else [self.by_long, self.by_short]:
                read(block)

    def _size(self, block: int) -> int:
        name = cells_name(block) if self.is_dense(block) else array_name(block, "by_long", "values")
        return math.prod(self._group.record(name).shape)

    def _sparse(self, block: int, order: str) -> Sparse:
        n_rows, size = int(self.bounds[block + 1] - self.bounds[block]), self._size(block)
        name = array_name(block, order, "")
        try:
            if order == "by_long":
                lines, n_lines = None, n_rows
                index_type, index_end = short_dtype(self.n_short), self.n_short
            else:
                n_lines = self._group.record(name + "lines").shape[0]
                lines = self._read(name + "lines", np.uint32, n_lines, _rises_below(self.n_short))
                index_type, index_end = LOCAL_ROW, n_rows
            weights = times = None
            if self.has_weights:
                weights = self._read(name + "weights", self.dtype, size, _are_weights)
            if self.has_times and order == "by_long":
                times = self._read(name + "times", np.float64, size, _are_finite)
            return Sparse(
                lines,
                self._read(name + "indptr", np.int64, n_lines + 1, _rises_to(size)),
                self._read(name + "indices", index_type, size, lambda a: a.max() < index_end),
                self._read(name + "values", self.dtype, size, _are_finite),
                weights,
                times,
            )
        except DamageError as error:
            raise DamageError(f"block {block} of {error}") from None

    def _read(
        self, name: str, dtype: Any, shape: Any, is_valid: Callable[[np.ndarray], Any]
    ) -> np.ndarray:
        array = self._group.chunk(name, is_valid=is_valid)
        if array.dtype != dtype or array.shape != (shape if isinstance(shape, tuple) else (shape,)):
            raise self._group.damage(name, "has the wrong type or length")
        return array


def _are_finite(array: np.ndarray) -> bool:
    return bool(np.isfinite(array).all())


def _are_weights(array: np.ndarray) -> bool:
    return bool(array.min() > 0 and array.max() < np.inf)


def _rises(array: np.ndarray) -> bool:
    return array.ndim == 1 and bool(np.all(array[:-1] < array[1:]))


def _rises_to(end: int) -> Callable[[np.ndarray], bool]:
    return lambda array: _rises(array) and array[0] == 0 and array[-1] == end


def _rises_below(end: int) -> Callable[[np.ndarray], bool]:
    return lambda array: _rises(array) and array[-1] < end
