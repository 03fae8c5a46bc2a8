"""The entries as the solver sees them: held-out ones removed, the rest scaled and weighted."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np

from oocimpute._base.jit import kernel
from oocimpute._engine.blocks import Block, DenseBlock, Held, read_only
from oocimpute._engine.holding import Places, held_places, without, without_held_cells
from oocimpute._solution import Holdout, Problem, standardised
from oocimpute._store import Blocks, Sparse
from oocimpute._store.layout import sparse_of, turned_sparse_of

KEPT_BYTES = 48_000_000  # a store smaller than this stays mapped between passes
MOST_PLACES = (
    1_100_000  # held-out entries whose places are kept between passes, at 8 bytes an order
)
_LIGHTEST = 1e-20  # of the mean weight; a lighter entry's variance would leave float32's range
_TABLED_COUNTS = 1 << 12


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
        self._places: dict[tuple[int, bool], Places] = {}  # With these, none hashes its entries.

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

    def held_out(self, number: int, holdout: Holdout) -> Held:
        """A block's hidden entries, as they are stored."""
        start = int(self.blocks.bounds[number])
        if self.blocks.is_dense(number):
            cells = self.blocks.cells(number)
            is_held = np.isnan(without_held_cells(cells, start, holdout)) > np.isnan(cells)
            long, short = np.divmod(places := np.flatnonzero(is_held), cells.shape[1])
            return Held(start + long, short, cells.take(places), None)
        sparse = self.blocks.by_long(number)
        places, lines = self._held_places(number, sparse, holdout)
        weights = None if sparse.weights is None else sparse.weights[places]
        long, short = start + lines.astype(np.int64), sparse.indices[places].astype(np.int64)
        return Held(long, short, sparse.values[places], weights)

    def scaled(self, values: np.ndarray, long: np.ndarray, short: np.ndarray) -> np.ndarray:
        """Values of these cells, in the solver's units."""
        problem, columns = self.problem, long if self.transposed else short
        if problem.col_centres is not None and problem.col_scales is not None:
            values = standardised(
                values - problem.col_centres[columns], problem.col_scales[columns]
            )
        return values if self.unit == 1 else values / np.float64(self.unit)

    def _block(self, number: int) -> Block:
        # Readers get a copy without the kept blocks: a cycle would delay the unmapping.
        blocks, bare, start = self.blocks, replace(self), int(self.blocks.bounds[number])
        vars(bare).update(_places=self._places)
        kind: Callable[..., Block] = Block
        if blocks.is_dense(number):
            cells = cache(partial(bare.prepared_cells, number))
            if number not in self._dense_counts:
                holes = np.isnan(cells()).sum(axis=1, dtype=np.int32)
                self._dense_counts[number] = blocks.n_short - holes
            counts = self._dense_counts[number]
            kind = partial(DenseBlock, width=blocks.n_short, cells=cells)
            by_long = cache(lambda: _frozen(sparse_of(cells())))
            by_short = cache(lambda: _frozen(turned_sparse_of(cells())))
        else:
            by_long = cache(partial(bare.prepared, number, blocks.by_long))
            by_short = cache(partial(bare.prepared, number, blocks.by_short))
            counts = by_long().indptr[1:] - by_long().indptr[:-1]
        weights = self._line_weights(counts, by_long)
        return kind(number, start, counts, weights, self.problem.alpha != 0, by_long, by_short)

    def _line_weights(self, counts: np.ndarray, by_long: Callable[[], Sparse]) -> np.ndarray:
        dtype, rule = self.blocks.dtype, (self.mean_count, self.problem.alpha)
        if self.blocks.has_weights:
            counts = np.bincount(
                np.repeat(np.arange(len(counts)), counts), by_long().weights, len(counts)
            )
        elif len(counts) > _TABLED_COUNTS > counts.max():  # A look-up costs far less than a power.
            return _weights_by_count(dtype, *rule).take(counts)
        return count_weights(counts.astype(dtype), *rule)

    def _held_places(self, number: int, sparse: Sparse, holdout: Holdout) -> Places:
        key, start = (number, sparse.lines is None), int(self.blocks.bounds[number])
        if holdout != self.problem.holdout or holdout.fraction * self.blocks.nnz > MOST_PLACES:
            return held_places(sparse, start, holdout)
        if key not in self._places:
            self._places[key] = held_places(sparse, start, holdout)
        return self._places[key]

    def prepared(self, number: int, read: Callable[[int], Sparse]) -> Sparse:
        problem, start, sparse = self.problem, int(self.blocks.bounds[number]), read(number)
        if problem.holdout is not None:
            sparse = without(sparse, self._held_places(number, sparse, problem.holdout))
        if self.left_out is not None:
            long, short = _cells(sparse, start)
            cells = long * self.blocks.n_short + short
            nearest = self.left_out.searchsorted(cells).clip(max=len(self.left_out) - 1)
            sparse = without(
                sparse, Places.of(sparse, np.flatnonzero(self.left_out[nearest] == cells))
            )
        if problem.col_scales is not None or self.unit != 1:
            values = self.scaled(sparse.values, *_cells(sparse, start))
            sparse = sparse._replace(values=values.astype(self.blocks.dtype, copy=False))
        if sparse.weights is not None:
            weights = sparse.weights / np.float64(self.weight_unit)
            sparse = sparse._replace(weights=weights.clip(_LIGHTEST).astype(self.blocks.dtype))
        return _frozen(sparse)

    def prepared_cells(self, number: int) -> np.ndarray:
        problem, cells = self.problem, self.blocks.cells(number)
        start, width = int(self.blocks.bounds[number]), cells.shape[1]
        if problem.holdout is not None:
            cells = without_held_cells(cells, start, problem.holdout)
        if self.left_out is not None:
            first, end = self.left_out.searchsorted([start * width, start * width + cells.size])
            cells = cells.copy()
            cells.ravel()[self.left_out[first:end] - start * width] = np.nan
        if problem.col_centres is not None and problem.col_scales is not None:
            own: Any = np.s_[start : start + len(cells), None] if self.transposed else np.s_[None]
            inverses = standardised(np.ones(1), problem.col_scales[own])
            cells = _standardised_cells(read_only(cells), problem.col_centres[own].copy(), inverses)
        if self.unit != 1:
            cells = (cells / np.float64(self.unit)).astype(cells.dtype, copy=False)
        return read_only(cells)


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


def count_weights(counts: np.ndarray, mean_count: float, alpha: float) -> np.ndarray:
    """The squares of the diagonal of D_r or D_c. A line that is all held out counts as one.

    Where entries have weights, a line's count is the sum of them.
    """
    return (np.where(counts > 0, counts, 1) / mean_count) ** alpha


@lru_cache(4)
def _weights_by_count(dtype: np.dtype[Any], mean_count: float, alpha: float) -> np.ndarray:
    return count_weights(np.arange(_TABLED_COUNTS, dtype=dtype), mean_count, alpha)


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
