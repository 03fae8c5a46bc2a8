"""From the solver's point to a `Solution`, and back."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from oocimpute._engine.blocks import Block
from oocimpute._engine.entries import Entries
from oocimpute._engine.features import LongFeatures, Sum
from oocimpute._engine.passes import Visit
from oocimpute._engine.shelves import Shelf, TallFactor
from oocimpute._engine.simd import aligned_zeros
from oocimpute._solution import (
    STORED,
    JoinedRows,
    LazyRows,
    Problem,
    Report,
    Rows,
    Solution,
    SparseRows,
    take_rows,
)
from oocimpute._solve.features import Loadings, LongBasis, Metric
from oocimpute._solve.iterate import LONG_OFFSETS, SHORT_OFFSETS, Iterate
from oocimpute._solve.penalties import Penalty
from oocimpute._solve.residual import Residual
from oocimpute._store.layout import short_dtype

Array = np.ndarray


@dataclass
class _Outlines:
    """For each block: its number, its lines' lengths as in `SparseRows`, and their offsets."""

    blocks: list[tuple[int, Array, Array]] = field(default_factory=list)


@dataclass(frozen=True)
class _LongSide(Visit[_Outlines]):
    """The long side of a point, a block at a time, on any thread or worker.

    Light lines follow from their `residuals`. Without those, they are left at their prior.
    """

    entries: Entries
    tall: TallFactor
    residuals: Shelf | None
    features: LongFeatures | None
    loadings: Array
    components: slice
    roots: Array  # √d
    ridge: float | None  # of the offsets, in the passes' units
    short: Array
    mix: Array  # A light line's row of U is its coefficients @ short @ mix.

    def zeros(self) -> _Outlines:
        return _Outlines()

    def add(self, block: Block, sums: _Outlines) -> None:
        is_stored = block.is_stored(self.tall.light)
        lengths = np.where(is_stored, STORED, block.counts * bool(self.residuals)).astype(np.uint8)
        offsets = np.zeros(len(is_stored) * (self.ridge is not None), self.roots.dtype)
        if self.ridge is not None:
            if self.residuals and not is_stored.all():
                totals = np.cumsum(self.residuals.read(block.number, block.shape), dtype=float)
                offsets[:] = np.diff(np.append(0, totals)[block.indptr]) / self.ridge
            if self.features:
                offsets += self.features.of(block).times(self.loadings[:, LONG_OFFSETS])
            offsets[is_stored] = self.tall.rows(block)[:, LONG_OFFSETS]
        sums.blocks.append((block.number, lengths, offsets * self.entries.unit))

    def of_block(self, part: Callable[["_LongSide", Block], Array], number: int) -> Array:
        return part(self, self.entries.block(number))

    def indices(self, block: Block) -> Array:
        return block.indices[self._is_light(block)]

    def coefficients(self, block: Block) -> Array:
        return self._all_coefficients(block)[self._is_light(block)]

    def stored(self, block: Block) -> Array:
        return self.tall.rows(block)[:, self.components] / self.roots

    def whole(self, block: Block) -> Array:
        from scipy.sparse import csr_array

        if (is_stored := block.is_stored(self.tall.light)).all():
            return self.stored(block)
        rank, dtype = len(self.roots), self.roots.dtype
        rows = np.zeros((len(is_stored), rank), dtype)
        if self.residuals:
            counts, kept = block.counts[~is_stored], self._is_light(block)
            parts = (
                self._all_coefficients(block)[kept],
                block.indices[kept],
                np.append(0, counts.cumsum()),
            )
            light = csr_array(parts, shape=(len(counts), len(self.short)))
            rows[~is_stored] = light @ self.short @ self.mix.astype(dtype)
        if self.features:
            rows += self.features.of(block).times(self.loadings[:, self.components] / self.roots)
        rows[is_stored] = self.stored(block)
        return rows

    def _is_light(self, block: Block) -> Array:
        """Of each entry."""
        return block.by_line(block.is_stored(self.tall.light).astype(self.roots.dtype)) == 0

    def _all_coefficients(self, block: Block) -> Array:
        assert self.residuals is not None
        residuals = self.residuals.read(block.number, block.shape)
        return residuals / block.by_line(block.line_weights)


def view(
    point: Iterate, penalty: Penalty, problem: Problem, report: Report, residual: Residual | None
) -> Solution:
    """The point in the data's units. Its `long` is valid until the solver moves on.

    Light lines follow from the point's `residual`. Without it they are left at zero.
    """
    passes, unit, rank = point.passes, point.passes.entries.unit, point.rank
    # A reweighted model is given in the plain metric, where each component has a ridge of its own.
    short, stretches = point.over_roots(point.short), point.stretches()
    if point.metric.is_reweighted:
        short /= stretches.astype(point.dtype)
    side = _LongSide(
        *(passes.entries, point.tall, point.residuals if residual else None, point.long_features),
        *(point.by_feature(point.loadings), point.components, np.sqrt(point.d).astype(point.dtype)),
        problem.long_ridge and problem.long_ridge / passes.entries.weight_unit,
        short,
        np.zeros((rank, rank)) if residual is None else residual.light_mix,
    )
    outlines = passes.sweep(replace(side, short=short[:0])).blocks
    _, lengths, offsets = zip(*sorted(outlines, key=lambda one: one[0]), strict=True)

    def joined(part: Any, sizes: Any, dtype: Any, *width: int) -> JoinedRows:
        bounds, own = np.cumsum([0, *sizes]), partial(side.of_block, part)
        return JoinedRows(own, bounds, dtype, *width, spread=passes.spread)

    long: Rows = joined(_LongSide.whole, map(len, lengths), point.dtype, rank)
    if not point.long_features:
        terms = [int(own.sum(where=own != STORED, dtype=np.int64)) for own in lengths]
        stored = [np.count_nonzero(own == STORED) for own in lengths]
        long = SparseRows(
            np.concatenate(lengths),
            joined(_LongSide.indices, terms, short_dtype(len(short))),
            joined(_LongSide.coefficients, terms, point.dtype),
            joined(_LongSide.stored, stored, point.dtype, rank),
            *(short, side.mix, long),
        )
    d = point.d * stretches * unit
    return Solution(
        *(penalty.lam, long, d, short, penalty.slope(d) / stretches, report),
        replace(problem, reweighting=point.metric.reweighting()),
        point.mean * unit,
        None if problem.long_ridge is None else np.concatenate(offsets),
        None if problem.short_ridge is None else point.short[:, SHORT_OFFSETS] * unit,
        clip=point.clip,
        losses=residual.losses if residual else None,
    )


def loadings_of(point: Iterate, side: int) -> Loadings:
    """Of a side that has features, which is named by the column of its offsets."""
    owner: LongBasis | Metric | None
    if side == LONG_OFFSETS:
        owner, loadings = point.long_basis, point.by_feature(point.loadings)
    else:
        owner, loadings = point.metric, point.short_loadings()
        loadings[:, point.components] /= point.stretches()
    assert owner is not None and owner.features is not None
    offsets = loadings[:, side] * (point.passes.entries.unit if point.first else 0)
    matrix = np.column_stack([offsets, point.over_roots(loadings)])
    return Loadings(matrix, owner.features.centre, owner.moments)


@dataclass(frozen=True)
class _SavedRows:
    """A solution's long side, as rows of A."""

    long: Rows
    offsets: Array | None
    blank: Array  # one row, with only the constant column set
    components: slice
    roots: Array
    unit: float

    def of_lines(self, block: Block, lines: Array) -> Array:
        rows = aligned_zeros(len(lines), self.blank.shape[1], self.blank.dtype, np.empty)
        rows[:] = self.blank
        rows[:, self.components] = take_rows(self.long, block.start + lines) * self.roots
        if self.offsets is not None:
            rows[:, LONG_OFFSETS] = self.offsets[block.start + lines] / self.unit
        return rows


@dataclass(frozen=True)
class _PullOnFeatures(Visit[Sum]):
    """Fᵀ W A."""

    source: _SavedRows
    features: LongFeatures

    def zeros(self) -> Sum:
        return Sum(np.zeros((len(self.features.centre), self.source.blank.shape[1])))

    def add(self, block: Block, sums: Sum) -> None:
        rows = self.source.of_lines(block, np.arange(len(block.counts)))
        sums.matrix += self.features.of(block).transposed_times(rows, block.line_weights)


def load(point: Iterate, solution: Solution | None, problem: Problem, light: int) -> None:
    """Move the point to a solution on the same lines, leaving out terms that it does not fit."""
    if solution is None:
        point.clear(light)
        return
    unit = point.passes.entries.unit
    point.d = solution.d / unit
    roots = np.sqrt(point.d).astype(point.dtype)

    offsets = solution.long_offsets if problem.long_ridge is not None else None
    source = _SavedRows(
        solution.long, offsets, point.new_factor(1, SHORT_OFFSETS), point.components, roots, unit
    )
    # Rows that are worked out on demand come from a model that workers may not be able to reach.
    is_portable = not isinstance(solution.long, LazyRows)
    point.fill_tall(light, source.of_lines, is_portable)
    if (basis := point.long_basis) and solution.problem.features:
        # A solution lacks G. That of the least penalty for its A is a far better start than 0.
        pulled = point.passes.sweep(_PullOnFeatures(source, basis.features), is_portable).matrix
        point.loadings[:] = basis.vectors.T @ pulled / (1 + basis.sizes[:, None])
        if point.first:
            point.loadings[:, SHORT_OFFSETS] = 0
    point.short = point.new_factor(len(solution.short), LONG_OFFSETS)
    np.multiply(solution.short, roots, out=point.short[:, point.components], casting="same_kind")
    if problem.short_ridge is not None and solution.short_offsets is not None:
        point.short[:, SHORT_OFFSETS] = solution.short_offsets / unit
    point.mean = solution.mean / unit if problem.has_mean else 0.0
