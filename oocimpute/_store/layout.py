"""Where the long side is cut, and what a block consists of."""

from typing import NamedTuple

import numpy as np

from oocimpute._disk import Draft

MAX_BLOCK_ROWS = 1 << 15  # Fewer would make short lines pay more for files than for entries.
MAX_BLOCK_ENTRIES = 1 << 20
_MIN_BLOCK_ENTRIES = 40_000  # A smaller block costs more to schedule than a thread gains.
_FEW_BLOCKS = (1, 2, 4, 8)
DENSE_SHARE = 0.25  # From here, GEMMs on every cell are quicker than loops over the entries.
MIN_DENSE_WIDTH, MIN_DENSE_CELLS = 16, 1 << 15  # A smaller block gains nothing from a GEMM.

LOCAL_ROW = np.dtype(np.uint16)


class Sparse(NamedTuple):
    """Line `lines[i]` (or i) has its `indices` and `values` at `indptr[i]:indptr[i + 1]`.

    `weights`, in the values' dtype, and `times`, in float64, run beside the values if the store
    has them. Times are kept in the order "by_long" only.
    """

    lines: np.ndarray | None
    indptr: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    weights: np.ndarray | None = None
    times: np.ndarray | None = None


def sparse_of(cells: np.ndarray) -> Sparse:
    """The rows of a dense array whose holes are NaN."""
    is_seen = ~np.isnan(cells)
    places = np.flatnonzero(is_seen)
    indptr = places.searchsorted(np.arange(len(cells) + 1) * cells.shape[1])
    numbers = np.arange(cells.shape[1], dtype=short_dtype(cells.shape[1]))
    return Sparse(None, indptr, np.tile(numbers, len(cells))[places], cells.take(places))


def turned_sparse_of(cells: np.ndarray) -> Sparse:
    """The columns of such an array that have entries."""
    _, indptr, indices, values = sparse_of(cells.T)[:4]
    lines = np.flatnonzero(np.diff(indptr))
    return Sparse(lines.astype(np.uint32), np.append(indptr[lines], len(values)), indices, values)


def is_dense(entries: int, n_rows: int, n_short: int) -> bool:
    """Whether a block is stored as all of its cells."""
    cells, most = n_rows * n_short, max(2 * MAX_BLOCK_ENTRIES, n_short)
    is_sizeable = n_short >= MIN_DENSE_WIDTH and MIN_DENSE_CELLS <= cells <= most
    return is_sizeable and entries >= DENSE_SHARE * cells


def short_dtype(n_short: int) -> np.dtype:
    return np.dtype(np.uint16 if n_short <= 1 << 16 else np.uint32)


def array_name(block: int, order: str, part: str) -> str:
    return f"blocks/{block}/{order}/{part}"


def cells_name(block: int) -> str:
    return f"blocks/{block}/cells"


def write_block(draft: Draft, block: int, order: str, sparse: Sparse, compress: bool) -> None:
    """Write a block in one order: "by_long" or "by_short"."""
    for part, array in sparse._asdict().items():
        if array is not None:
            draft.write(array_name(block, order, part), array, compress)


def cut(counts: np.ndarray, n_short: int, may_be_dense: bool = True) -> np.ndarray:
    """The bounds of blocks of about equal entries, given the entries in each long row."""
    is_wide = may_be_dense and n_short >= MIN_DENSE_WIDTH
    if is_wide and counts.sum() >= DENSE_SHARE * len(counts) * n_short:
        counts = np.maximum(counts, n_short)  # The holes of a dense block take room too.
    before = np.concatenate([[0], np.cumsum(counts)])
    n_rows, total = len(counts), int(before[-1])

    def needed(start: int) -> int:
        entries = total - int(before[start])
        return max(-(-entries // MAX_BLOCK_ENTRIES), -(-(n_rows - start) // MAX_BLOCK_ROWS))

    worthwhile = max(n for n in _FEW_BLOCKS if n == 1 or total >= n * _MIN_BLOCK_ENTRIES)
    planned = next((n for n in _FEW_BLOCKS if n >= max(worthwhile, needed(0))), 0)
    bounds = [0]
    while (start := bounds[-1]) < n_rows:
        left = max(planned - (len(bounds) - 1), needed(start))
        even = np.searchsorted(before, before[start] - (before[start] - total) // left)
        fitting = np.searchsorted(before, before[start] + MAX_BLOCK_ENTRIES, side="right") - 1
        bounds.append(max(min(int(even), int(fitting), start + MAX_BLOCK_ROWS), start + 1))
    return np.array(bounds, np.int64)
