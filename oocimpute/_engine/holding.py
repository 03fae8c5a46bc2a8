"""Which entries of a block are held out. A hash of its cell decides, so all layouts agree."""

from typing import Any, NamedTuple

import numpy as np

from oocimpute._base.jit import helper, kernel
from oocimpute._engine.simd import LANES, load, pointer, store
from oocimpute._solution import Holdout
from oocimpute._store import Sparse

Array = np.ndarray

_LONG_KEY, _SHORT_KEY = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xC2B2AE3D27D4EB4F)
_MIXER = np.uint64(0xD6E8FEB86659FD93)
_STEP = 2 * LANES


class Places(NamedTuple):
    """Some entries of a block in one order: their ascending places, and the line of each."""

    entries: Array
    lines: Array

    @classmethod
    def of(cls, sparse: Sparse, entries: Array) -> "Places":
        lines = sparse.indptr.searchsorted(entries, side="right") - 1
        return cls(entries.astype(np.uint32), lines.astype(np.uint32))


def held_places(sparse: Sparse, start: int, holdout: Holdout) -> Places:
    """Of the block that begins at the long line `start`, in either order."""
    lines, keys = sparse.lines, (_SHORT_KEY, _LONG_KEY)
    if lines is None:
        lines, keys = np.arange(len(sparse.indptr) - 1, dtype=np.uint32), keys[::-1]
        lines.flags.writeable = False  # Numba then compiles the kernel once.
    return Places(*_find_held(lines, sparse.indptr, sparse.indices, *keys, *_rule(holdout, start)))


def without(sparse: Sparse, places: Places) -> Sparse:
    """It has no times."""
    indptr = _shortened(sparse.indptr, places.lines)
    indices, values = (
        _cut_out(sparse.indices, places.entries),
        _cut_out(sparse.values, places.entries),
    )
    weights = None if sparse.weights is None else _cut_out(sparse.weights, places.entries)
    return Sparse(sparse.lines, indptr, indices, values, weights)


def without_held_cells(cells: Array, start: int, holdout: Holdout) -> Array:
    return _blank_held(cells, *_rule(holdout, start))


def _rule(holdout: Holdout, start: int) -> tuple[np.uint64, np.uint64]:
    """The salt and the limit of the hash."""
    salt = (start * int(_LONG_KEY) + (holdout.seed + 1) * int(_MIXER)) % 2**64
    return np.uint64(salt), np.uint64(holdout.fraction * 2**32)


@helper
def _is_held(cell: np.uint64, limit: np.uint64) -> Any:
    half = np.uint64(32)
    return ((cell ^ (cell >> half)) * _MIXER) >> half < limit


@kernel
def _find_held(
    lines: Array,
    indptr: Array,
    indices: Array,
    line_key: np.uint64,
    index_key: np.uint64,
    salt: np.uint64,
    limit: np.uint64,
) -> tuple[Array, Array]:
    entries, owners = np.empty(len(indices) + 1, np.uint32), np.empty(len(indices) + 1, np.uint32)
    count = np.uint64(0)
    for n in range(len(indptr) - 1):
        line_part = np.uint64(lines[n]) * line_key + salt
        for entry in range(np.uint64(indptr[n]), np.uint64(indptr[n + 1])):
            entries[count], owners[count] = entry, n
            count += np.uint64(_is_held(line_part + np.uint64(indices[entry]) * index_key, limit))
    return entries[:count].copy(), owners[:count].copy()


@kernel
def _shortened(indptr: Array, lines: Array) -> Array:
    """`indptr` with an entry less for each of `lines`."""
    shortened, lost = np.zeros_like(indptr), 0
    for line in lines:
        shortened[line + 1] += 1
    for n in range(len(indptr)):
        lost += shortened[n]
        shortened[n] = indptr[n] - lost
    return shortened


@kernel
def _cut_out(column: Array, places: Array) -> Array:
    """Each run between two places is copied in whole vectors, and the next overwrites the excess.

    Most runs then take one step, where a loop of random length would be mispredicted.
    """
    kept, start = np.empty(len(column) - len(places) + _STEP, column.dtype), 0
    source, target = pointer(column, 0), pointer(kept, 0)
    for lost in range(len(places) + 1):
        stop = int(places[lost]) if lost < len(places) else len(column)
        if stop + _STEP > len(column):  # A vector would read past the end.
            for at in range(start, stop):
                target[at - lost] = source[at]
        else:
            for at in range(start, stop + 1, _STEP):
                store(target, at - lost, load(source, at))
                store(target, at - lost + LANES, load(source, at + LANES))
        start = stop + 1
    return kept[:-_STEP]


@kernel
def _blank_held(cells: Array, salt: np.uint64, limit: np.uint64) -> Array:
    kept, hole = np.empty_like(cells), cells.dtype.type(np.nan)
    for i in range(len(cells)):
        given, out, line_part = cells[i], kept[i], np.uint64(i) * _LONG_KEY + salt
        for j in range(len(given)):
            out[j] = hole if _is_held(line_part + np.uint64(j) * _SHORT_KEY, limit) else given[j]
    return kept
