"""A few blocks of a tall store, seen as a store of their own."""

from copy import copy

import numpy as np

from oocimpute._store.axes import Axes
from oocimpute._store.blocks import Blocks
from oocimpute._store.layout import Sparse
from oocimpute._store.matrix import StoredMatrix

_LINES_A_SHORT_LINE = 10  # With so many long lines for each, the short side's factor is well known.
_LEAST_ENTRIES, _LEAST_BLOCKS = 2_000_000, 3
_MOST_SHARE = 0.25  # A larger sample saves too little.


class _SomeBlocks(Blocks):
    """Its `nnz` is an estimate."""

    def __init__(self, whole: Blocks, numbers: list[int]) -> None:
        self._whole, self._numbers = whole, numbers
        self.bounds = np.append(0, np.diff(whole.bounds)[numbers].cumsum())
        self.has_weights, self.has_times = whole.has_weights, whole.has_times
        self.sizes = whole.sizes[numbers]
        self.n_long, self.n_short, self.dtype = int(self.bounds[-1]), whole.n_short, whole.dtype
        self.nnz = round(whole.nnz * self.sizes.sum() / whole.sizes.sum())

    def __len__(self) -> int:
        return len(self._numbers)

    def is_dense(self, block: int) -> bool:
        return self._whole.is_dense(self._numbers[block])

    def cells(self, block: int) -> np.ndarray:
        return self._whole.cells(self._numbers[block])

    def by_long(self, block: int) -> Sparse:
        return self._whole.by_long(self._numbers[block])

    def by_short(self, block: int) -> Sparse:
        return self._whole.by_short(self._numbers[block])

    def prefetch(self, block: int) -> None:
        self._whole.prefetch(self._numbers[block])


def sample_of(store: StoredMatrix) -> StoredMatrix | None:
    """Evenly spaced blocks, under the same ids. None if the store is not tall enough to gain."""
    blocks, axes = store.blocks, store.axes
    share = max(_LINES_A_SHORT_LINE * blocks.n_short / blocks.n_long, _LEAST_ENTRIES / blocks.nnz)
    count = max(int(np.ceil(share * len(blocks))), _LEAST_BLOCKS)
    count += count % 2  # Two threads then share them evenly.
    if count > _MOST_SHARE * len(blocks):
        return None
    numbers = ((np.arange(count) + 0.5) * len(blocks) / count).astype(int).tolist()
    lines = np.concatenate([axes.long_index[slice(*blocks.bounds[n : n + 2])] for n in numbers])
    sample = copy(store)
    sample.blocks = _SomeBlocks(blocks, numbers)
    sample.axes = Axes(axes.rows, axes.cols, axes.transposed, lines, axes.short_index, axes.reading)
    sample.nnz = sample.blocks.nnz
    sample.stats = store.stats._replace(
        sum_squares=store.stats.sum_squares * sample.nnz / store.nnz
    )
    return sample
