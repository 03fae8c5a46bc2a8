"""A few blocks of a tall store, seen as a store of their own, whose ids are positions."""

from copy import copy

import numpy as np

from oocimpute._ids import Ids
from oocimpute._store.axes import Axes
from oocimpute._store.blocks import Blocks
from oocimpute._store.layout import Sparse, short_dtype
from oocimpute._store.matrix import StoredMatrix

_LINES_A_SHORT_LINE = 10  # With so many long lines for each, the short side's factor is well known.
_LEAST_ENTRIES, _LEAST_BLOCKS = 2_000_000, 3
_GLIMPSE_SHARE, _GLIMPSE_ENTRIES = 1 / 32, 200_000
_MOST_SHARE = 0.25  # A larger sample saves too little.


class _SomeBlocks(Blocks):
    """Its `nnz` is an estimate. `short` are the short lines that it keeps, if not all."""

    def __init__(self, whole: Blocks, numbers: list[int], short: np.ndarray | None) -> None:
        self._whole, self._numbers, self._short = whole, numbers, short
        self.bounds = np.append(0, np.diff(whole.bounds)[numbers].cumsum())
        self.has_weights, self.has_times = whole.has_weights, whole.has_times
        self.sizes, self.dtype = whole.sizes[numbers], whole.dtype
        self.n_long = int(self.bounds[-1])
        self.n_short = whole.n_short if short is None else len(short)
        self.nnz = round(whole.nnz * self.sizes.sum() / whole.sizes.sum())

    def __len__(self) -> int:
        return len(self._numbers)

    def is_dense(self, block: int) -> bool:
        return self._short is None and self._whole.is_dense(self._numbers[block])

    def cells(self, block: int) -> np.ndarray:
        return self._whole.cells(self._numbers[block])

    def by_long(self, block: int) -> Sparse:
        sparse = self._whole.by_long(self._numbers[block])
        if self._short is None:
            return sparse
        return sparse._replace(
            indices=self._short.searchsorted(sparse.indices).astype(short_dtype(self.n_short))
        )

    def by_short(self, block: int) -> Sparse:
        sparse = self._whole.by_short(self._numbers[block])
        if self._short is None or sparse.lines is None:
            return sparse
        return sparse._replace(lines=self._short.searchsorted(sparse.lines).astype(np.uint32))

    def prefetch(self, block: int) -> None:
        self._whole.prefetch(self._numbers[block])


def sample_of(store: StoredMatrix) -> StoredMatrix | None:
    """Enough long lines to stand for all, and every short line; None if the store is not tall."""
    blocks = store.blocks
    share = max(_LINES_A_SHORT_LINE * blocks.n_short / blocks.n_long, _LEAST_ENTRIES / blocks.nnz)
    return _spaced_blocks(store, share, keeps_short=True)


def glimpse_of(store: StoredMatrix) -> StoredMatrix | None:
    """Far fewer, with only the short lines that they touch; None if the store is small anyway."""
    share = max(_GLIMPSE_SHARE, _GLIMPSE_ENTRIES / store.nnz)
    return _spaced_blocks(store, share, keeps_short=False) if share < _MOST_SHARE / 3 else None


def _spaced_blocks(store: StoredMatrix, share: float, keeps_short: bool) -> StoredMatrix | None:
    blocks, axes = store.blocks, store.axes
    count = max(round(share * len(blocks)), _LEAST_BLOCKS)
    count += count % 2  # Two threads then share them evenly.
    if count > _MOST_SHARE * len(blocks):
        return None
    numbers = ((np.arange(count) + 0.5) * len(blocks) / count).astype(int).tolist()
    short = None
    if not keeps_short:
        short = np.unique(np.concatenate([np.asarray(blocks.by_short(n).lines) for n in numbers]))
    sample = copy(store)
    sample.blocks = part = _SomeBlocks(blocks, numbers, short)
    sides = axes.turned(part.n_long, part.n_short)
    ids = [Ids(range(side)) for side in sides]
    lines = np.arange(part.n_long), np.arange(part.n_short)
    sample.axes, sample.shape = Axes(ids[0], ids[1], axes.transposed, *lines, axes.reading), sides
    sample.nnz = sample.blocks.nnz
    stats, share = store.stats, sample.nnz / store.nnz
    sample.stats = stats._replace(
        sum_squares=stats.sum_squares * share, total_weight=stats.total_weight * share
    )
    return sample
