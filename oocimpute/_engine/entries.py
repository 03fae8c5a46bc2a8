"""The entries as the solver sees them: held-out ones removed, the rest scaled and weighted."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cache, partial
from typing import Any

import numpy as np

from oocimpute._base.jit import helper, kernel
from oocimpute._engine.blocks import Block, DenseBlock, read_only
from oocimpute._solution import Holdout, Problem, standardised
from oocimpute._store import Blocks, Sparse
from oocimpute._store.layout import sparse_of, turned_sparse_of

KEPT_BYTES = 48_000_000  # a store smaller than this stays mapped between passes
_LIGHTEST = 1e-20  # of the mean weight; a lighter entry's variance would leave float32's range
_LONG_KEY, _SHORT_KEY = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xC2B2AE3D27D4EB4F)
_MIXER = np.uint64(0xD6E8FEB86659FD93)


@dataclass
class Entries:
    blocks: Blocks
    problem: Problem
    transposed: bool
    unit: float = 1.0  # values are divided by this, to keep their squares within float32
    mean_count: float = 1.0  # of a long line
    left_out: np.ndarray | None = None  # ascending cells, as long line * short lines + short line
    weight_unit: float = 1.0  # the entries' weights are divided by this, so that their mean is 1

    def __post_init__(self) -> None:
        self._kept: dict[int, Block] = {}
        self._dense_counts: dict[int, np.ndarray] = {}  # With these, most passes read no cells.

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
        if self.blocks.is_dense(number):
            cells = self.blocks.cells(number)
            places = np.flatnonzero(_held_cells(cells, *_hash_of(holdout, start)))
            long, short = np.divmod(places, cells.shape[1])
            return start + long, short, cells.take(places)
        held = _split(self.blocks.by_long(number), start, holdout, keep_held=True)
        return (*_cells(held, start), held.values)

    def held_weights(self, number: int, holdout: Holdout) -> np.ndarray | None:
        """The stored weights of the same entries."""
        if not self.blocks.has_weights:
            return None
        start = int(self.blocks.bounds[number])
        return _split(self.blocks.by_long(number), start, holdout, keep_held=True).weights

    def _block(self, number: int) -> Block:
        # Readers get a copy without the kept blocks: a cycle would delay the unmapping.
        blocks, alpha, bare = self.blocks, self.problem.alpha, replace(self)
        kind: Callable[..., Block] = Block
        if blocks.is_dense(number):
            cells = cache(partial(_prepared_cells, bare, number))
            if number not in self._dense_counts:
                self._dense_counts[number] = _count_by_line(cells())
            counts, kind = (
                self._dense_counts[number],
                partial(DenseBlock, width=blocks.n_short, cells=cells),
            )
            by_long = cache(lambda: _frozen(sparse_of(cells())))
            by_short = cache(lambda: _frozen(turned_sparse_of(cells())))
        else:
            by_long = cache(partial(_prepared, bare, number, blocks.by_long))
            by_short = cache(partial(_prepared, bare, number, blocks.by_short))
            counts = np.diff(by_long().indptr)
        masses = _sums_by_line(by_long()) if blocks.has_weights else counts
        weights = count_weights(masses.astype(blocks.dtype), self.mean_count, alpha)
        start = int(blocks.bounds[number])
        return kind(number, start, counts, weights, alpha != 0, by_long, by_short)


def _sums_by_line(sparse: Sparse) -> np.ndarray:
    """Of the entries' weights."""
    lines = len(sparse.indptr) - 1
    return np.bincount(np.repeat(np.arange(lines), np.diff(sparse.indptr)), sparse.weights, lines)


def _prepared_cells(entries: Entries, number: int) -> np.ndarray:
    problem, cells = entries.problem, entries.blocks.cells(number)
    start, width = int(entries.blocks.bounds[number]), cells.shape[1]
    if problem.holdout is not None:
        cells = _without_held(cells, *_hash_of(problem.holdout, start))
    if entries.left_out is not None:
        first, end = entries.left_out.searchsorted([start * width, start * width + cells.size])
        cells = cells.copy()
        cells.ravel()[entries.left_out[first:end] - start * width] = np.nan
    if problem.col_centres is not None and problem.col_scales is not None:
        own: Any = np.s_[start : start + len(cells), None] if entries.transposed else np.s_[None]
        inverses = standardised(np.ones(1), problem.col_scales[own])
        cells = _standardised_cells(read_only(cells), problem.col_centres[own].copy(), inverses)
    if entries.unit != 1:
        cells = (cells / np.float64(entries.unit)).astype(cells.dtype, copy=False)
    return read_only(cells)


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
    if sparse.weights is not None:
        weights = sparse.weights / np.float64(entries.weight_unit)
        sparse = sparse._replace(weights=weights.clip(_LIGHTEST).astype(entries.blocks.dtype))
    return _frozen(sparse._replace(values=values.astype(entries.blocks.dtype, copy=False)))


def _frozen(sparse: Sparse) -> Sparse:
    return Sparse._make(part if part is None else read_only(part) for part in sparse)


def kept_bytes(blocks: Blocks) -> int:
    """What is held between passes: all of a small store, and nothing of a large one."""
    size = blocks.nbytes + 20 * blocks.n_long
    return size if size <= KEPT_BYTES else 0


def _cells(sparse: Sparse, start: int) -> tuple[np.ndarray, np.ndarray]:
    """The long and the short number of each entry, in either order."""
    counts, indices = np.diff(sparse.indptr), sparse.indices.astype(np.int64)
    if sparse.lines is None:
        return np.repeat(np.arange(start, start + len(counts)), counts), indices
    return start + indices, np.repeat(sparse.lines.astype(np.int64), counts)


def _hash_of(holdout: Holdout, start: int) -> tuple[np.uint64, np.uint64]:
    """The salt and the limit of `_is_held`, for the block that begins at this line."""
    salt = (start * int(_LONG_KEY) + (holdout.seed + 1) * int(_MIXER)) % 2**64
    return np.uint64(salt), np.uint64(holdout.fraction * 2**32)


def _split(sparse: Sparse, start: int, holdout: Holdout, keep_held: bool) -> Sparse:
    lines, keys = sparse.lines, (_SHORT_KEY, _LONG_KEY)
    if lines is None:
        lines, keys = read_only(np.arange(len(sparse.indptr) - 1, dtype=np.uint32)), keys[::-1]
    indptr, indices = np.empty_like(sparse.indptr), np.empty_like(sparse.indices)
    rule = *keys, *_hash_of(holdout, start), keep_held

    def selected(column: np.ndarray) -> np.ndarray:
        kept = np.empty_like(column)
        _select(lines, sparse.indptr, sparse.indices, column, *rule, indptr, indices, kept)
        return kept[: indptr[-1]]

    values, weights = (
        selected(sparse.values),
        None if sparse.weights is None else selected(sparse.weights),
    )
    return Sparse(sparse.lines, indptr, indices[: indptr[-1]], values, weights)


def _without(sparse: Sparse, places: np.ndarray) -> Sparse:
    indptr = sparse.indptr - places.searchsorted(sparse.indptr)
    weights = None if sparse.weights is None else np.delete(sparse.weights, places)
    indices, values = np.delete(sparse.indices, places), np.delete(sparse.values, places)
    return Sparse(sparse.lines, indptr, indices, values, weights)


def count_weights(counts: np.ndarray, mean_count: float, alpha: float) -> np.ndarray:
    """The squares of the diagonal of D_r or D_c. A line that is all held out counts as one.

    Where entries have weights, a line's count is the sum of them.
    """
    return (np.where(counts > 0, counts, 1) / mean_count) ** alpha


@helper
def _is_held(cell: np.uint64, limit: np.uint64) -> Any:
    """An entry is held out by a hash of its cell, so all layouts agree and nothing is stored."""
    half = np.uint64(32)
    return ((cell ^ (cell >> half)) * _MIXER) >> half < limit


@kernel
def _without_held(cells: np.ndarray, salt: np.uint64, limit: np.uint64) -> np.ndarray:
    kept, hole = np.empty_like(cells), cells.dtype.type(np.nan)
    for i in range(len(cells)):
        given, out, line_part = cells[i], kept[i], np.uint64(i) * _LONG_KEY + salt
        for j in range(len(given)):
            out[j] = hole if _is_held(line_part + np.uint64(j) * _SHORT_KEY, limit) else given[j]
    return kept


def _held_cells(cells: np.ndarray, salt: np.uint64, limit: np.uint64) -> np.ndarray:
    return np.isnan(_without_held(cells, salt, limit)) > np.isnan(cells)


def _count_by_line(cells: np.ndarray) -> np.ndarray:
    return cells.shape[1] - np.isnan(cells).sum(axis=1, dtype=np.int32)


@kernel
def _standardised_cells(cells: np.ndarray, centres: np.ndarray, inverses: np.ndarray) -> np.ndarray:
    """`centres` and `inverses` are one row, or one column. It works in float64."""
    scaled = np.empty_like(cells)
    for i in range(len(cells)):
        given, out = cells[i], scaled[i]
        if centres.shape[1] == 1:
            for j in range(len(given)):
                out[j] = (given[j] - centres[i, 0]) * inverses[i, 0]
        else:
            for j in range(len(given)):
                out[j] = (given[j] - centres[0, j]) * inverses[0, j]
    return scaled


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
    kept = np.uint64(0)
    new_indptr[0] = 0
    for n in range(len(indptr) - 1):
        line_part = np.uint64(lines[n]) * line_key + salt
        for entry in range(np.uint64(indptr[n]), np.uint64(indptr[n + 1])):
            is_held = _is_held(line_part + np.uint64(indices[entry]) * index_key, limit)
            new_indices[kept], new_values[kept] = indices[entry], values[entry]
            kept += np.uint64(is_held == keep_held)
        new_indptr[n + 1] = kept
