"""S = D_rows^(-α/2) X D_items^(-α/2) as an operator on the items' side. X holds the interests,
and each D the counts of entries."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from oocimpute._engine import products
from oocimpute._engine.passes import Passes, Visit
from oocimpute._engine.simd import aligned, aligned_zeros
from oocimpute._engine.visits import Image
from oocimpute._job import Job
from oocimpute._ranking.history import History, Rows


@dataclass(frozen=True)
class _AsEntries:
    """A history, under the names by which a pass knows a store's entries."""

    history: History

    @property
    def blocks(self) -> "_AsEntries":
        return self

    @property
    def bounds(self) -> np.ndarray:
        return self.history.bounds

    @property
    def sizes(self) -> np.ndarray:
        return self.history.sizes

    @property
    def n_short(self) -> int:
        return self.history.n_items

    def block(self, number: int) -> Rows:
        return self.history.block(number)

    def prefetch(self, number: int) -> None:
        """A history is not read ahead."""


def passes_over(history: History, job: Job, tasks: int) -> Passes:
    entries: Any = _AsEntries(history)
    return Passes(entries, job.scheduler, job.stop, tasks if job.scheduler.is_local else None)


@dataclass(frozen=True)
class _SumSquares(Visit[Image]):
    """The diagonal of Xᵀ D_rows^-α X."""

    alpha: float
    n_items: int

    def zeros(self) -> Image:
        return Image(np.zeros(self.n_items))

    def add(self, block: Any, sums: Image) -> None:
        weights = np.repeat(block.lengths.clip(1) ** -self.alpha, block.lengths)
        sums.matrix += np.bincount(block.items, block.interests**2 * weights, self.n_items)


@dataclass(frozen=True)
class _Multiply(Visit[Image]):
    """Xᵀ D_rows^-α X vectors."""

    alpha: float
    vectors: np.ndarray

    def zeros(self) -> Image:
        return Image(aligned_zeros(len(self.vectors), self.vectors.shape[1], self.vectors.dtype))

    def add(self, block: Any, sums: Image) -> None:
        dtype = self.vectors.dtype
        sparse = block.indptr, block.items, block.interests.astype(dtype, copy=False)
        weights = (block.lengths.clip(1) ** self.alpha).astype(dtype)
        products.multiply_gram(*sparse, dtype.type(0), weights, self.vectors, sums.matrix)


class ScaledHistory:
    def __init__(self, passes: Passes, counts: np.ndarray, alpha: float, dtype: Any) -> None:
        self.passes, self.dtype, self._alpha = passes, np.dtype(dtype), float(alpha)
        self.lines, self.entries = len(counts), int(counts.sum())
        weights = counts.clip(1) ** self._alpha
        self._roots = np.sqrt(weights).astype(dtype)[:, None]
        by_item = passes.run(_SumSquares(self._alpha, self.lines)).matrix
        self.squares = float(np.sum(by_item / weights))

    def gram_product(self, vectors: np.ndarray) -> np.ndarray:
        scaled = aligned(vectors, self.dtype)
        scaled /= self._roots
        image = self.passes.run(_Multiply(self._alpha, scaled)).matrix
        return image[:, : vectors.shape[1]] / self._roots
