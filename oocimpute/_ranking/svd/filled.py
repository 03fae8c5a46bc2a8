"""The passes of the ranking problem. X holds each entry's interest and 0 for a hole, and W the
long lines' weights."""

from dataclasses import dataclass

import numpy as np

from oocimpute._engine import products
from oocimpute._engine.entries import Block
from oocimpute._engine.passes import Visit
from oocimpute._engine.simd import aligned_zeros
from oocimpute._engine.visits import Image
from oocimpute._ranking.interest import Interest


@dataclass(frozen=True)
class SumSquares(Visit[Image]):
    """The diagonal of Xᵀ W⁻¹ X."""

    interest: Interest
    lines: int

    def zeros(self) -> Image:
        return Image(np.zeros(self.lines))

    def add(self, block: Block, sums: Image) -> None:
        squares = self.interest.of(block.values) ** 2 / np.repeat(block.line_weights, block.counts)
        sums.matrix += np.bincount(block.indices, squares, self.lines)


@dataclass(frozen=True)
class MultiplyFilledGram(Visit[Image]):
    """Xᵀ W⁻¹ X vectors."""

    interest: Interest
    vectors: np.ndarray

    def zeros(self) -> Image:
        return Image(aligned_zeros(len(self.vectors), self.vectors.shape[1], self.vectors.dtype))

    def add(self, block: Block, sums: Image) -> None:
        sparse = block.indptr, block.indices, self.interest.of(block.values)
        no_shift = self.vectors.dtype.type(0)
        products.multiply_gram(*sparse, no_shift, block.line_weights, self.vectors, sums.matrix)


@dataclass(frozen=True)
class MultiplyLines(Visit[Image]):
    """X[lines] vectors, for a few long lines in ascending order."""

    interest: Interest
    vectors: np.ndarray
    lines: np.ndarray

    def zeros(self) -> Image:
        return Image(aligned_zeros(len(self.lines), self.vectors.shape[1], self.vectors.dtype))

    def add(self, block: Block, sums: Image) -> None:
        here = slice(*self.lines.searchsorted([block.span.start, block.span.stop]))
        is_wanted = np.zeros(len(block.counts), bool)
        is_wanted[self.lines[here] - block.start] = True
        multiply_lines(block, self.interest, is_wanted, self.vectors, sums.matrix[here])


def multiply_lines(
    block: Block, interest: Interest, is_wanted: np.ndarray, vectors: np.ndarray, out: np.ndarray
) -> None:
    """Add X[is_wanted] vectors to `out`."""
    kept = np.repeat(is_wanted, block.counts)
    indptr = np.append(0, block.counts[is_wanted].cumsum())
    products.multiply(
        indptr, block.indices[kept], interest.of(block.values[kept]), vectors, -1, out
    )
