"""The entries as the solver sees them: held-out ones removed, the rest scaled and weighted."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cache, partial
from typing import Any

import numpy as np

from oocimpute._base.jit import kernel
from oocimpute._solution import Holdout, Problem, standardised
from oocimpute._store import Blocks, Sparse

KEPT_BYTES = 48_000_000  # a store smaller than this stays mapped between passes
_CACHE_BYTES = 500_000  # a core's own cache
_DENSE = 4  # entries of a block for each short line, from which a line's loop repays its start
_LONG_KEY, _SHORT_KEY = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xC2B2AE3D27D4EB4F)
_MIXER = np.uint64(0xD6E8FEB86659FD93)

Rows = tuple[np.ndarray, np.ndarray, np.ndarray]  # indptr, indices and values


@dataclass(frozen=True)
class Block:
    """The long lines from `start` on, in CSR form."""

    number: int
    start: int
    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    counts: np.ndarray
    weights: np.ndarray  # of each line in the penalty
    is_weighted: bool
    by_short: Callable[[], Sparse]  # the same entries by short line, read at the first call

    def is_dense_in(self, short: np.ndarray) -> bool:
        """Whether a product is quicker by short line: adding into a factor that is out of the
        cache at every entry costs more than reading the other order."""
        return short.nbytes > _CACHE_BYTES and len(self.values) > _DENSE * len(short)

    @property
    def sparse(self) -> Rows:
        return self.indptr, self.indices, self.values

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + len(self.counts))


@dataclass
class Entries:
    blocks: Blocks
    problem: Problem
    transposed: bool
    unit: float = 1.0  # values are divided by this, to keep their squares within float32
    mean_count: float = 1.0  # of a long line
    left_out: np.ndarray | None = None  # ascending cells, as long line * short lines + short line

    def __post_init__(self) -> None:
        self._kept: dict[int, Block] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Entries, tuple(getattr(self, part.name) for part in fields(self))

    @property
    def is_small(self) -> bool:
        return kept_bytes(self.blocks) > 0

    def block(self, number: int) -> Block:
        """Its files stay mapped only for as long as it is held."""
        block = self._kept.get(number) or self._block(number)
        if self.is_small:
            self._kept[number] = block
        return block

    def held_out(self, number: int, holdout: Holdout) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The long numbers, short numbers and stored values of a block's hidden entries."""
        start = int(self.blocks.bounds[number])
        held = _split(self.blocks.by_long(number), start, holdout, keep_held=True)
        return (*_cells(held, start), held.values)

    def _block(self, number: int) -> Block:
        _, indptr, indices, values = _prepared(self, number, self.blocks.by_long)
        counts, alpha = np.diff(indptr), self.problem.alpha
        weights = count_weights(counts.astype(values.dtype), self.mean_count, alpha)
        # Of a copy without the kept blocks: a cycle would delay the unmapping.
        by_short = cache(partial(_prepared, replace(self), number, self.blocks.by_short))
        start = int(self.blocks.bounds[number])
        return Block(number, start, indptr, indices, values, counts, weights, alpha != 0, by_short)


def _prepared(entries: Entries, number: int, read: Callable[[int], Sparse]) -> Sparse:
    problem, start, sparse = entries.problem, int(entries.blocks.bounds[number]), read(number)
    if problem.holdout is not None:
        sparse = _split(sparse, start, problem.holdout, keep_held=False)
    if entries.left_out is not None:
        long, short = _cells(sparse, start)
        cells = long * entries.blocks.n_short + short
        nearest = entries.left_out.searchsorted(cells).clip(max=len(entries.left_out) - 1)
        sparse = _without(sparse, np.flatnonzero(entries.left_out[nearest] == cells))
    values = sparse.values
    if problem.col_centres is not None and problem.col_scales is not None:
        columns = _cells(sparse, start)[0 if entries.transposed else 1]
        centred = values - problem.col_centres[columns]
        values = standardised(centred, problem.col_scales[columns])
    if entries.unit != 1:
        values = values / np.float64(entries.unit)
    arrays = sparse.indptr, sparse.indices, values.astype(entries.blocks.dtype, copy=False)
    return Sparse(sparse.lines, *map(_read_only, arrays))


def kept_bytes(blocks: Blocks) -> int:
    """What is held between passes: all of a small store, and nothing of a large one."""
    size = blocks.nnz * 2 * (blocks.dtype.itemsize + 4) + 20 * blocks.n_long
    return size if size <= KEPT_BYTES else 0


def _cells(sparse: Sparse, start: int) -> tuple[np.ndarray, np.ndarray]:
    """The long and the short number of each entry, in either order."""
    counts, indices = np.diff(sparse.indptr), sparse.indices.astype(np.int64)
    if sparse.lines is None:
        return np.repeat(np.arange(start, start + len(counts)), counts), indices
    return start + indices, np.repeat(sparse.lines.astype(np.int64), counts)


def _split(sparse: Sparse, start: int, holdout: Holdout, keep_held: bool) -> Sparse:
    lines, keys = sparse.lines, (_SHORT_KEY, _LONG_KEY)
    if lines is None:
        lines, keys = _read_only(np.arange(len(sparse.indptr) - 1, dtype=np.uint32)), keys[::-1]
    salt = np.uint64((start * int(_LONG_KEY) + (holdout.seed + 1) * int(_MIXER)) % 2**64)
    indptr, indices, values = (np.empty_like(array) for array in sparse[1:])
    limit = np.uint64(holdout.fraction * 2**32)
    _select(lines, *sparse[1:], *keys, salt, limit, keep_held, indptr, indices, values)
    return Sparse(sparse.lines, indptr, indices[: indptr[-1]], values[: indptr[-1]])


def _without(sparse: Sparse, places: np.ndarray) -> Sparse:
    lines, indptr, indices, values = sparse
    kept = indptr - places.searchsorted(indptr)
    return Sparse(lines, kept, np.delete(indices, places), np.delete(values, places))


def count_weights(counts: np.ndarray, mean_count: float, alpha: float) -> np.ndarray:
    """The squares of the diagonal of D_r or D_c. A line that is all held out counts as one."""
    return (np.maximum(counts, 1) / mean_count) ** alpha


def _read_only(array: np.ndarray) -> np.ndarray:
    """Like a mapped array, so that Numba compiles each kernel once."""
    array.flags.writeable = False
    return array


@kernel
def _select(
    lines: np.ndarray,
    indptr: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    line_key: np.uint64,
    index_key: np.uint64,
    salt: np.uint64,
    limit: np.uint64,
    keep_held: bool,
    new_indptr: np.ndarray,
    new_indices: np.ndarray,
    new_values: np.ndarray,
) -> None:
    """An entry is held out by a hash of its cell, so both orders agree and nothing is stored."""
    kept, half = np.uint64(0), np.uint64(32)
    new_indptr[0] = 0
    for n in range(len(indptr) - 1):
        line_part = np.uint64(lines[n]) * line_key + salt
        for entry in range(np.uint64(indptr[n]), np.uint64(indptr[n + 1])):
            mixed = line_part + np.uint64(indices[entry]) * index_key
            mixed = (mixed ^ (mixed >> half)) * _MIXER
            new_indices[kept], new_values[kept] = indices[entry], values[entry]
            kept += np.uint64(((mixed >> half) < limit) == keep_held)
        new_indptr[n + 1] = kept
