"""Features of lines, as a matrix F that is only ever multiplied."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from oocimpute._engine.blocks import Block
from oocimpute._engine.passes import Passes, Visit
from oocimpute._engine.shelves import Shelf
from oocimpute._engine.simd import aligned, aligned_zeros, realigned

Array = np.ndarray

_RUN = 4096  # lines that are made dense together


@dataclass(frozen=True)
class Features:
    """F = [dense, sparse] − centre. The sparse part is a SciPy matrix, if it is there."""

    dense: Array
    sparse: Any
    centre: Array

    @classmethod
    def centred(cls, dense: Array, sparse: Any) -> "Features":
        means = [
            part.mean(axis=0, dtype=np.float64) for part in (dense, sparse) if part is not None
        ]
        return cls(dense, sparse, np.concatenate(means))

    def of_lines(self, lines: Any) -> "Features":
        sparse = None if self.sparse is None else self.sparse[lines]
        return Features(self.dense[lines], sparse, self.centre)

    def times(self, loadings: Array, plus: Array | float = 0.0) -> Array:
        """F @ loadings, plus a row."""
        first, shift = self.dense.shape[1], (self.centre @ loadings - plus).astype(self.dense.dtype)
        loadings = loadings.astype(self.dense.dtype, copy=False)
        out = self.dense @ loadings[:first]
        if self.sparse is not None:
            out += self.sparse @ loadings[first:]
        return np.subtract(out, shift, out=out)

    def transposed_times(self, rows: Array, weights: Array | None = None) -> Array:
        """Fᵀ diag(weights) @ rows, in float64."""
        parts = [part for part in (self.dense, self.sparse) if part is not None]
        if weights is None:
            weights = np.ones(len(rows), rows.dtype)
        else:
            parts = [part * weights[:, None] for part in parts]
        return np.vstack([part.T @ rows for part in parts]) - np.outer(self.centre, weights @ rows)

    def moments(self, weights: Array) -> Array:
        """[F, 1]ᵀ diag(weights) [F, 1]."""
        gram = np.zeros((len(self.centre) + 1,) * 2)
        for lines in (slice(start, start + _RUN) for start in range(0, len(weights), _RUN)):
            roots = np.sqrt(weights[lines, None], dtype=np.float64)
            scaled = np.hstack([self.of_lines(lines).whole() * roots, roots])
            gram += scaled.T @ scaled
        return gram

    def whole(self) -> Array:
        raw = self.dense if self.sparse is None else np.hstack([self.dense, self.sparse.toarray()])
        return raw - self.centre.astype(raw.dtype)


@dataclass(frozen=True)
class LongFeatures:
    """Those of the long side. The dense ones are never held: they are `pattern_sums` of `table`."""

    table: Array
    sparse: Any
    centre: Array

    @classmethod
    def centred(cls, passes: Passes, table: Array, sparse: Any) -> "LongFeatures":
        means = [passes.run(SumPattern(table)).matrix / passes.entries.blocks.n_long]
        if sparse is not None:
            means.append(sparse.mean(axis=0, dtype=np.float64))
        return cls(table, sparse, np.concatenate(means))

    def of(self, block: Block) -> Features:
        sparse = None if self.sparse is None else self.sparse[block.span]
        return Features(pattern_sums(block, realigned(self.table)), sparse, self.centre)


def pattern_sums(block: Block, table: Array) -> Array:
    """For each line with c entries, the sum of the table's rows at them, divided by √c."""
    if not table.size:
        return np.empty((len(block.counts), 0), table.dtype)
    sums = aligned_zeros(len(block.counts), table.shape[1], table.dtype)
    block.multiply(_pattern(block, -0.5), table, -1, sums)
    return sums


def _pattern(block: Block, power: float) -> Array:
    """The block, with that power of its line's count for every value."""
    return block.by_line(np.maximum(block.counts, 1).astype(block.line_weights.dtype) ** power)


@dataclass
class Sum:
    matrix: Array


@dataclass(frozen=True)
class FeatureMoments(Visit[Sum]):
    features: LongFeatures

    def zeros(self) -> Sum:
        return Sum(np.zeros((len(self.features.centre) + 1,) * 2))

    def add(self, block: Block, sums: Sum) -> None:
        sums.matrix += self.features.of(block).moments(block.line_weights)


@dataclass(frozen=True)
class MultiplyFeatures(Visit[Sum]):
    """Mᵀ F, where M is R with `shift` taken off each entry."""

    residuals: Shelf
    shift: Any
    features: LongFeatures

    def zeros(self) -> Sum:
        table = self.features.table
        return Sum(aligned_zeros(len(table), len(self.features.centre), table.dtype))

    def add(self, block: Block, sums: Sum) -> None:
        residuals = self.residuals.read(block.number, block.shape)
        rows = aligned(self.features.of(block).whole(), residuals.dtype)
        block.multiply_transposed(residuals, self.shift, rows, sums.matrix)


@dataclass(frozen=True)
class PatternGram(Visit[Sum]):
    """Pᵀ D^-power P vectors, where P is 1 at the entries and D holds the long lines' counts."""

    vectors: Array
    power: float

    def zeros(self) -> Sum:
        return Sum(aligned_zeros(len(self.vectors), self.vectors.shape[1], self.vectors.dtype))

    def add(self, block: Block, sums: Sum) -> None:
        zero, ones = self.vectors.dtype.type(0), np.ones_like(block.line_weights)
        block.multiply_gram(_pattern(block, -self.power / 2), zero, ones, self.vectors, sums.matrix)


@dataclass(frozen=True)
class SumPattern(Visit[Sum]):
    """Of every line's `pattern_sums`."""

    table: Array

    def zeros(self) -> Sum:
        return Sum(np.zeros(self.table.shape[1]))

    def add(self, block: Block, sums: Sum) -> None:
        sums.matrix += pattern_sums(block, self.table).sum(axis=0, dtype=np.float64)
