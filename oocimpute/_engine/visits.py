"""The passes of the solver. A is the long side's factor, B the short side's, R the residual of
`mean + A Bᵀ` on the entries, and W holds the long lines' weights. With features F,
A is A₀ + F G; without, A₀ is A.

Every sum is as wide as a factor, and at most as long as the short side.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from oocimpute._engine.blocks import Block, Regression
from oocimpute._engine.features import LongFeatures
from oocimpute._engine.judging import Judge
from oocimpute._engine.passes import Visit
from oocimpute._engine.shelves import Shelf, TallFactor
from oocimpute._engine.simd import aligned_zeros
from oocimpute._engine.spreading import weighted_gram
from oocimpute._solution import Losses

Array = np.ndarray

_SIZES = 64


@dataclass
class Counts:
    short: Array  # the entries of each short line
    long_by_count: Array  # how many long lines have no entry, one, two, and so on
    short_weights: Array  # the sum of each short line's weights, if the entries have any
    weights_by_size: Array  # how many weights are at most 1, then at most 2, 4, and so on


@dataclass(frozen=True)
class Count(Visit[Counts]):
    lines: int
    has_weights: bool = False

    def zeros(self) -> Counts:
        counts = np.zeros(self.lines, np.int64), np.zeros(self.lines + 1, np.int64)
        return Counts(*counts, np.zeros(self.lines * self.has_weights), np.zeros(_SIZES, np.int64))

    def add(self, block: Block, sums: Counts) -> None:
        block.count_short(sums.short)
        np.add.at(sums.long_by_count, block.counts, 1)
        if self.has_weights and (weights := block.entry_weights) is not None:
            sums.short_weights += np.bincount(block.indices, weights, self.lines)
            sizes = np.ceil(np.log2(weights)).clip(0, _SIZES - 1).astype(int)
            sums.weights_by_size += np.bincount(sizes, minlength=_SIZES)


@dataclass
class RowSums:
    """The fields from `gram` on are summed only on request."""

    product: Array  # Rᵀ A
    energies: Array  # Σ a² over the entries
    feature_product: Array  # Fᵀ (ridge · A₀), which is Fᵀ R B where the lines are solved
    gram: Array  # A₀ᵀ W A₀
    curvatures: Array  # Σ a² b² over the entries
    gradient_squares: Array  # Σ gradient² / weight, before the lines moved
    first_sum: float = 0.0  # of A₀'s first column, where the offsets are
    first_squares: float = 0.0
    sse: float = 0.0
    ridge_cost: float = 0.0
    residual_sum: float = 0.0
    losses: Losses = field(default_factory=Losses)


@dataclass(frozen=True)
class SolveRows(Visit[RowSums]):
    """Solve the long lines for this B, from `source` into `target`."""

    short: Array
    mean: Any
    base: Array  # one row: what the ridges draw A towards
    ridges: Array
    steps: int
    source: TallFactor
    target: TallFactor
    is_measured: bool
    residuals: Shelf | None
    features: LongFeatures | None
    loadings: Array  # G
    judge: Judge | None = None  # It needs `is_measured`.

    @property
    def can_be_abandoned(self) -> bool:
        return self.target.shelf.survives_abandoned_pass

    def zeros(self) -> RowSums:
        lines, width = self.short.shape
        squares = np.zeros((width, width))
        product = aligned_zeros(lines, width, self.short.dtype)
        of_features = np.zeros(self.loadings.shape)
        return RowSums(product, np.zeros(width), of_features, squares, *np.zeros((2, width)))

    def add(self, block: Block, sums: RowSums) -> None:
        priors, features = self.base, self.features and self.features.of(block)
        if features:
            priors = features.times(self.loadings, plus=self.base)
        problem = Regression(
            self.mean, self.short, priors, self.ridges, self.source.light, self.steps
        )
        stored = self.source.rows(block)
        by_column = aligned_zeros(3 if self.is_measured else 1, stored.shape[1], stored.dtype)
        wanted = bool(self.is_measured or features), self.residuals is not None
        solved, residuals, sse, ridge_cost, residual_sum = block.solve_rows(
            problem, stored, sums.product, by_column, *wanted
        )
        self.target.shelf.write(block.number, stored)
        if self.residuals is not None:
            self.residuals.write(block.number, residuals)
        if self.judge:
            sums.losses += self.judge.losses(block, solved, self.short, self.mean)
        sums.sse += sse
        sums.ridge_cost += ridge_cost
        sums.residual_sum += residual_sum
        sums.energies += by_column[0]
        if features:
            solved -= priors
            weighted, flat = self.ridges[:2]
            sums.feature_product += features.transposed_times(solved, block.line_weights) * weighted
            sums.feature_product[:, :1] += features.transposed_times(solved[:, :1]) * flat[0]
        if self.is_measured:
            first = solved[:, 0].astype(np.float64)
            sums.first_sum += first.sum()
            sums.first_squares += float(first @ first)
            sums.curvatures += by_column[1]
            sums.gradient_squares += by_column[2]
            roots = np.sqrt(block.line_weights)[:, None] if block.has_line_weights else None
            sums.gram += weighted_gram(solved, roots)


@dataclass(frozen=True)
class Fill(Visit[None]):
    """Write A from `rows_of(block, its stored lines)`."""

    shelf: Shelf
    light: int
    rows_of: Callable[[Block, Array], Array]

    def zeros(self) -> None:
        return None

    def add(self, block: Block, sums: None) -> None:
        lines = np.flatnonzero(block.is_stored(self.light))
        self.shelf.write(block.number, self.rows_of(block, lines))


@dataclass
class DualSums:
    alignment: float = 0.0  # ⟨M, X − mean⟩
    squares: float = 0.0  # ‖M‖², with each term over its entry's weight
    long_squares: float = 0.0  # ‖M1‖²


@dataclass(frozen=True)
class SumDual(Visit[DualSums]):
    """Of M, which is R with `shift` taken off each entry."""

    residuals: Shelf
    shift: Any
    mean: float

    def zeros(self) -> DualSums:
        return DualSums()

    def add(self, block: Block, sums: DualSums) -> None:
        residuals = self.residuals.read(block.number, block.shape)
        row_sums = np.empty(len(block.counts))
        alignment, squares = block.dual_sums(residuals, self.shift, self.mean, row_sums)
        sums.alignment += alignment
        sums.squares += squares
        sums.long_squares += float(row_sums @ row_sums)


@dataclass
class Image:
    matrix: Array


@dataclass(frozen=True)
class MultiplyGram(Visit[Image]):
    """Mᵀ W⁻¹ M vectors."""

    residuals: Shelf
    shift: Any
    vectors: Array

    def zeros(self) -> Image:
        return Image(aligned_zeros(len(self.vectors), self.vectors.shape[1], self.vectors.dtype))

    def add(self, block: Block, sums: Image) -> None:
        residuals = self.residuals.read(block.number, block.shape)
        block.multiply_gram(residuals, self.shift, block.line_weights, self.vectors, sums.matrix)


@dataclass(frozen=True)
class Rebuild(Visit[None]):
    """Replace A by A mix, plus W⁻¹ R vectors + F `loadings` in `columns`."""

    source: TallFactor
    target: TallFactor
    mix: Array
    residuals: Shelf
    vectors: Array
    columns: slice
    features: LongFeatures | None
    loadings: Array

    @property
    def can_be_abandoned(self) -> bool:
        return self.target.shelf.survives_abandoned_pass

    def zeros(self) -> None:
        return None

    def add(self, block: Block, sums: None) -> None:
        new, light = self.source.times(self.mix).rows(block), self.source.light
        residuals = self.residuals.read(block.number, block.shape)
        pushed = aligned_zeros(len(new), self.vectors.shape[1], new.dtype)
        block.multiply(residuals, self.vectors, light, pushed)
        pushed /= block.line_weights[block.is_stored(light), None]
        if self.features:
            pushed += self.features.of(block).of_lines(block.is_stored(light)).times(self.loadings)
        new[:, self.columns] += pushed[:, : self.columns.stop - self.columns.start]
        self.target.shelf.write(block.number, new)
