"""Bringing values to a size that the solver can work with."""

import math
from functools import partial

import numpy as np

from oocimpute._base.jit import kernel
from oocimpute._base.threads import in_order
from oocimpute._store import StoredMatrix


def unit_of(store: StoredMatrix) -> float:
    """1, or a power of two near the values if their squares might leave float32's range."""
    size = max(abs(store.stats.min), abs(store.stats.max))
    return 1.0 if not size or 1e-3 < size < 1e6 else 2.0 ** math.floor(math.log2(size))


def mean_weight(store: StoredMatrix) -> float:
    return store.stats.total_weight / store.nnz if store.blocks.has_weights else 1.0


def column_units(store: StoredMatrix) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of each column that has entries; 0 if it is constant."""
    index = store.axes.col_index
    counts, means, squares = np.zeros((3, len(index)))
    moments = in_order(partial(_column_moments, store), range(len(store.blocks)), threads=2)
    for slots, added, own_means, own_squares in moments:
        # Merged about each block's own means, so a large mean does not swamp a small spread.
        shift, merged = own_means - means[slots], counts[slots] + added
        squares[slots] += own_squares + shift**2 * counts[slots] * added / merged
        means[slots] += shift * added / merged
        counts[slots] = merged
    scales = np.sqrt(squares / counts)
    return means, np.where(scales > 1e-12 * abs(means), scales, 0)


def _column_moments(store: StoredMatrix, block: int) -> tuple[np.ndarray, ...]:
    """The columns with entries in a block: their slots, counts, means and squared deviations."""
    blocks, transposed = store.blocks, store.axes.transposed
    first = int(blocks.bounds[block]) if transposed else 0
    if blocks.is_dense(block):
        counts, means, squares = _dense_moments(blocks.cells(block), transposed)
        seen = np.flatnonzero(counts)
        return first + seen, counts[seen], means[seen], squares[seen]
    lines, indptr, _, values = (blocks.by_long if transposed else blocks.by_short)(block)[:4]
    counts = np.diff(indptr)
    means = np.add.reduceat(values, indptr[:-1], dtype=np.float64) / counts
    squares = np.add.reduceat(np.square(values - np.repeat(means, counts)), indptr[:-1])
    return first + np.arange(len(counts)) if lines is None else lines, counts, means, squares


@kernel
def _dense_moments(cells: np.ndarray, by_row: bool) -> np.ndarray:
    found = np.zeros((3, cells.shape[0 if by_row else 1]))
    counts, means, squares = found[0], found[1], found[2]
    for i in range(len(cells)):
        for j in range(cells.shape[1]):
            at, is_hole = i if by_row else j, np.isnan(cells[i, j])
            counts[at] += 0.0 if is_hole else 1.0
            means[at] += 0.0 if is_hole else cells[i, j]
    for at in range(len(means)):
        means[at] /= max(counts[at], 1)
    for i in range(len(cells)):
        for j in range(cells.shape[1]):
            at = i if by_row else j
            squares[at] += 0.0 if np.isnan(cells[i, j]) else (cells[i, j] - means[at]) ** 2
    return found
