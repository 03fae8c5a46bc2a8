"""From the solver's point to a `Solution`, and back."""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from oocimpute._engine.blocks import Block
from oocimpute._solution import STORED, LazyRows, Problem, Report, Solution, SparseRows, take_rows
from oocimpute._solve.features import Loadings, LongBasis, Metric
from oocimpute._solve.iterate import LONG_OFFSETS, SHORT_OFFSETS, Iterate
from oocimpute._solve.penalties import Penalty
from oocimpute._solve.residual import Residual
from oocimpute._store.layout import short_dtype


def view(
    point: Iterate, penalty: Penalty, problem: Problem, report: Report, residual: Residual | None
) -> Solution:
    """The point in the data's units. Its `long` is valid until the solver moves on.

    Light lines follow from the point's `residual`. Without it they are left at zero.
    """
    entries, tall, residuals = point.passes.entries, point.tall, point.residuals
    components, roots = point.components, np.sqrt(point.d).astype(point.dtype)
    block_at = lru_cache(1)(entries.block)
    features, loadings = point.long_features, point.by_feature(point.loadings)

    def light_entries(block: Block) -> np.ndarray:
        return np.repeat((block.counts <= tall.light) & (residual is not None), block.counts)

    def indices(block: Block) -> np.ndarray:
        return block.indices[light_entries(block)]

    def coefficients(block: Block) -> np.ndarray:
        whole = residuals.read(block.number, block.values.shape)
        return (whole / np.repeat(block.weights, block.counts))[light_entries(block)]

    lengths, offsets, sizes = [], [], []
    for block in map(block_at, range(len(entries.blocks))):
        is_stored = block.is_stored(tall.light)
        light_counts = np.where(is_stored | (residual is None), 0, block.counts)
        lengths.append(np.where(is_stored, STORED, light_counts).astype(np.uint8))
        sizes.append((light_counts.sum(), is_stored.sum()))
        if problem.long_ridge is not None:
            part = np.zeros(len(is_stored), point.dtype)
            if residual is not None and not is_stored.all():
                totals = np.cumsum(residuals.read(block.number, block.values.shape), dtype=float)
                part[:] = np.diff(np.append(0, totals)[block.indptr])
                part *= entries.weight_unit / problem.long_ridge
            if features:
                part += features.of(block).times(loadings[:, LONG_OFFSETS])
            part[is_stored] = tall.rows(block)[:, LONG_OFFSETS]
            offsets.append(part * entries.unit)
    of_entries, of_lines = np.cumsum([(0, 0), *sizes], axis=0).T

    def joined(part: Callable[[Block], np.ndarray], bounds: np.ndarray, *like: Any) -> LazyRows:
        return LazyRows.joined(lambda number: part(block_at(number)), bounds, *like)

    # A reweighted model is given in the plain metric, where each component has a ridge of its own.
    short, stretches = point.over_roots(point.short), point.stretches()
    short /= stretches.astype(point.dtype)
    d, problem = (
        point.d * stretches * entries.unit,
        replace(problem, reweighting=point.metric.reweighting()),
    )
    sparse = SparseRows(
        np.concatenate(lengths),
        joined(indices, of_entries, short_dtype(len(short))),
        joined(coefficients, of_entries, point.dtype),
        joined(
            lambda block: tall.rows(block)[:, components] / roots, of_lines, point.dtype, len(d)
        ),
        short,
        np.zeros((len(d), len(d))) if residual is None else residual.light_mix,
    )

    def with_priors(block: Block) -> np.ndarray:
        assert features is not None
        rows, is_light = sparse[block.span], ~block.is_stored(tall.light)
        priors = features.of(block).of_lines(is_light).times(loadings[:, components] / roots)
        rows[is_light] += priors
        return rows

    long = joined(with_priors, entries.blocks.bounds, point.dtype, len(d)) if features else sparse
    return Solution(
        *(penalty.lam, long, d, short, penalty.slope(d) / stretches, report, problem),
        point.mean * entries.unit,
        np.concatenate(offsets) if offsets else None,
        None if problem.short_ridge is None else point.short[:, SHORT_OFFSETS] * entries.unit,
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


def load(point: Iterate, solution: Solution | None, problem: Problem, light: int) -> None:
    """Move the point to a solution on the same lines, leaving out terms that it does not fit."""
    if solution is None:
        point.clear(light)
        return
    unit = point.passes.entries.unit
    point.d = solution.d / unit
    roots = np.sqrt(point.d).astype(point.dtype)

    def long_rows(start: int, lines: np.ndarray) -> np.ndarray:
        rows = point.new_factor(len(lines), SHORT_OFFSETS)
        rows[:, point.components] = take_rows(solution.long, start + lines) * roots
        if problem.long_ridge is not None and solution.long_offsets is not None:
            rows[:, LONG_OFFSETS] = solution.long_offsets[start + lines] / unit
        return rows

    point.fill_tall(light, long_rows)
    if (basis := point.long_basis) and solution.problem.features:
        # A solution lacks G. That of the least penalty for its A is a far better start than 0.
        blocks = map(point.passes.entries.block, range(len(point.passes.entries.blocks)))
        pulled = sum(
            basis.features.of(block).transposed_times(
                long_rows(block.start, np.arange(len(block.counts))), block.weights
            )
            for block in blocks
        )
        point.loadings[:] = basis.vectors.T @ pulled / (1 + basis.sizes[:, None])
        if point.first:
            point.loadings[:, SHORT_OFFSETS] = 0
    point.short = point.new_factor(len(solution.short), LONG_OFFSETS)
    np.multiply(solution.short, roots, out=point.short[:, point.components], casting="same_kind")
    if problem.short_ridge is not None and solution.short_offsets is not None:
        point.short[:, SHORT_OFFSETS] = solution.short_offsets / unit
    point.mean = solution.mean / unit if problem.has_mean else 0.0
