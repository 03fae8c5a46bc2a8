"""The entries as the solver sees them: held-out ones removed, the rest scaled and weighted."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from oocimpute._base.jit import kernel
from oocimpute._solution import Holdout, Problem, standardised
from oocimpute._store import Blocks, Sparse
from oocimpute._store.layout import ORDERS

KEPT_BYTES = 48_000_000  # a store smaller than this stays mapped between passes
_LONG_KEY, _SHORT_KEY = np.uint64(0x9E3779B97F4A7C15), np.uint64(0xC2B2AE3D27D4EB4F)


@dataclass(frozen=True)
class Entries:
    blocks: Blocks
    problem: Problem
    transposed: bool
    unit: float = 1.0  # values are divided by this, to keep their squares within float32
    mean_count: float = 1.0  # of a long line
    _kept: dict[int, "Block"] = field(default_factory=dict, init=False, compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Entries, (self.blocks, self.problem, self.transposed, self.unit, self.mean_count)

    @property
    def is_small(self) -> bool:
        return self.blocks.nnz * 2 * (self.blocks.dtype.itemsize + 4) <= KEPT_BYTES

    def block(self, number: int) -> "Block":
        if number in self._kept:
            return self._kept[number]
        # The block gets a copy without the cache: a cycle would delay the unmapping.
        block = Block(replace(self), number)
        if self.is_small:
            self._kept[number] = block
        return block


class Block:
    """One block, each of its two orders mapped when first used."""

    def __init__(self, entries: Entries, number: int) -> None:
        self._entries, self._number = entries, number
        self.start, self.stop = map(int, entries.blocks.bounds[number : number + 2])
        self.is_weighted = entries.problem.alpha != 0

    @cached_property
    def by_long(self) -> Sparse:
        return self._prepared(self._stored_by_long(), is_long=True)

    @cached_property
    def by_short(self) -> Sparse:
        return self._prepared(self._entries.blocks.by_short(self._number), is_long=False)

    @cached_property
    def weights(self) -> np.ndarray:
        """Each long line's weight in the penalty."""
        entries = self._entries
        if not self.is_weighted:
            return np.ones(self.stop - self.start, entries.blocks.dtype)
        counts = np.diff(self.by_long.indptr)
        weights = count_weights(counts, entries.mean_count, entries.problem.alpha)
        return weights.astype(entries.blocks.dtype)

    def orders_used(self) -> list[str]:
        return [order for order in ORDERS if order in vars(self)]

    def held_out(self, holdout: Holdout) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The long numbers, short numbers and stored values of the entries that are hidden."""
        held = self._split(self._stored_by_long(), True, holdout, keep_held=True)
        long = np.repeat(np.arange(self.start, self.stop), np.diff(held.indptr))
        return long, held.indices.astype(np.int64), held.values

    def _stored_by_long(self) -> Sparse:
        lines = _read_only(np.arange(self.stop - self.start, dtype=np.uint32))
        return self._entries.blocks.by_long(self._number)._replace(lines=lines)

    def _prepared(self, sparse: Sparse, is_long: bool) -> Sparse:
        problem, unit = self._entries.problem, self._entries.unit
        if problem.holdout is not None:
            sparse = self._split(sparse, is_long, problem.holdout, keep_held=False)
        values = sparse.values
        if problem.col_centres is not None and problem.col_scales is not None:
            if sparse.lines is not None and is_long == self._entries.transposed:
                columns = np.repeat(sparse.lines.astype(np.intp), np.diff(sparse.indptr))
            else:
                columns = sparse.indices.astype(np.intp)
            columns += self.start if self._entries.transposed else 0
            centred = values - problem.col_centres[columns]
            values = standardised(centred, problem.col_scales[columns])
        if unit != 1:
            values = values / np.float64(unit)
        return sparse._replace(values=_read_only(values.astype(sparse.values.dtype, copy=False)))

    def _split(self, sparse: Sparse, is_long: bool, holdout: Holdout, keep_held: bool) -> Sparse:
        keys = (_LONG_KEY, _SHORT_KEY) if is_long else (_SHORT_KEY, _LONG_KEY)
        salt = (self.start * int(_LONG_KEY) + (holdout.seed + 1) * 0xD6E8FEB86659FD93) % 2**64
        indptr, indices, values = (np.empty_like(array) for array in sparse[1:])
        limit = np.uint64(holdout.fraction * 2**32)
        _select(*sparse, *keys, np.uint64(salt), limit, keep_held, indptr, indices, values)
        kept = (indptr, indices[: indptr[-1]], values[: indptr[-1]])
        return Sparse(sparse.lines, *map(_read_only, kept))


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
    for n in range(len(lines)):
        line_part = np.uint64(lines[n]) * line_key + salt
        for entry in range(np.uint64(indptr[n]), np.uint64(indptr[n + 1])):
            mixed = line_part + np.uint64(indices[entry]) * index_key
            mixed = (mixed ^ (mixed >> half)) * np.uint64(0xD6E8FEB86659FD93)
            new_indices[kept], new_values[kept] = indices[entry], values[entry]
            kept += np.uint64(((mixed >> half) < limit) == keep_held)
        new_indptr[n + 1] = kept
