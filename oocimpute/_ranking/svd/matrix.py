"""The matrix S = W_long^-½ X W_short^-½ as an operator. X holds each entry's interest and 0 for a
hole. W holds the lines' counts of entries: to the power α for columns, and α / 2 for rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from oocimpute._engine import visits
from oocimpute._engine.entries import Block, count_weights
from oocimpute._engine.passes import Passes
from oocimpute._engine.simd import aligned, aligned_zeros
from oocimpute._ranking.decomposition import Thresholded
from oocimpute._ranking.interest import Interest
from oocimpute._ranking.svd import filled
from oocimpute._ranking.svd.kind import SvdSolution
from oocimpute._solution import STORED, JoinedRows, SparseRows


class Filled:
    def __init__(self, passes: Passes, interest: Interest) -> None:
        """It takes over `passes`, whose problem gives α and the entries to hold out."""
        entries, blocks, alpha = passes.entries, passes.entries.blocks, passes.entries.problem.alpha
        self.passes, self.interest, self.problem = passes, interest, entries.problem
        long_power, short_power = (alpha, alpha / 2) if entries.transposed else (alpha / 2, alpha)
        # The interest has a scale of its own.
        entries.problem, entries.unit = replace(self.problem, alpha=long_power), 1.0
        self.dtype = blocks.dtype
        self.short_counts = passes.run(visits.Count(blocks.n_short)).short
        self.long_counts = np.concatenate(
            [entries.block(number).counts.astype(np.uint32) for number in range(len(blocks))]
        )
        self.lines, self.entries = blocks.n_short, int(self.short_counts.sum())
        weights = count_weights(self.short_counts, 1, short_power)
        self.roots = np.sqrt(weights).astype(self.dtype)[:, None]
        by_line = passes.run(filled.SumSquares(interest, blocks.n_short)).matrix
        self.squares = float(np.sum(by_line / weights))  # ‖S‖²

    @property
    def counts(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the user's rows and columns that have entries."""
        counts = self.long_counts, self.short_counts
        return counts[::-1] if self.passes.entries.transposed else counts

    def gram_product(self, vectors: np.ndarray) -> np.ndarray:
        """SᵀS @ vectors."""
        image = self.passes.run(
            filled.MultiplyFilledGram(self.interest, self._over(vectors))
        ).matrix
        return image[:, : vectors.shape[1]] / self.roots

    def solution(self, found: Thresholded, prior: float) -> SvdSolution:
        """Scaled back, with `prior` times each column's count as its offset. It overwrites `v`."""
        lam, sizes, short, report = found
        short *= self.roots
        offsets = (prior * self.counts[1].clip(1)).astype(self.dtype)
        transposed = self.passes.entries.transposed
        return SvdSolution(
            *(lam, self.long_factor(short, sizes), sizes - lam, short),
            *(np.full(len(sizes), lam), report, self.problem),
            long_offsets=offsets if transposed else None,
            short_offsets=None if transposed else offsets,
            interest=replace(self.interest, prior=prior),
        )

    def long_rows(self, v: np.ndarray, sizes: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """Some rows of W_long^½ U, given S's right vectors and their singular values."""
        image = self.passes.run(filled.MultiplyLines(self.interest, self._over(v), lines)).matrix
        return image[:, : len(sizes)] / sizes.astype(self.dtype)

    def long_factor(self, short: np.ndarray, sizes: np.ndarray) -> SparseRows:
        """All of W_long^½ U, worked out as it is read, given `short` = W_short^½ V."""
        entries, rank, interest = self.passes.entries, len(sizes), self.interest
        light = min(rank // 2, STORED - 1)  # An entry takes the space of two values.
        block_at, weights = lru_cache(1)(entries.block), self.roots[:, 0] ** 2
        vectors = self._over(short)
        vectors[:, :rank] /= self.roots
        vectors[:, :rank] /= sizes.astype(self.dtype)

        def indices(block: Block) -> np.ndarray:
            return block.indices[np.repeat(block.counts <= light, block.counts)]

        def coefficients(block: Block) -> np.ndarray:
            values = block.values[np.repeat(block.counts <= light, block.counts)]
            return interest.of(values) / weights[indices(block)]

        def stored(block: Block) -> np.ndarray:
            is_stored = block.counts > light
            rows = aligned_zeros(int(is_stored.sum()), rank, self.dtype)
            filled.multiply_lines(block, interest, is_stored, vectors, rows)
            return rows[:, :rank]

        def joined(part: Callable[[Block], np.ndarray], each: np.ndarray, *like: Any) -> JoinedRows:
            ends = np.add.reduceat(each, entries.blocks.bounds[:-1], dtype=np.int64).cumsum()
            return JoinedRows(lambda n: part(block_at(n)), np.append(0, ends), *like)

        is_stored = self.long_counts > light
        lengths = np.where(is_stored, 0, self.long_counts).astype(np.uint8)
        return SparseRows(
            np.where(is_stored, np.uint8(STORED), lengths),
            joined(indices, lengths, block_at(0).indices.dtype),
            joined(coefficients, lengths, self.dtype),
            joined(stored, is_stored, self.dtype, rank),
            short,
            np.diag(1 / sizes),
        )

    def _over(self, vectors: np.ndarray) -> np.ndarray:
        given = aligned(vectors, self.dtype)
        given /= self.roots
        return given
