"""From the solver's point to a `Solution`, and back."""

from functools import lru_cache

import numpy as np

from oocimpute._engine import visits
from oocimpute._solution import LazyRows, Report, Solution
from oocimpute._solve.iterate import LONG_OFFSETS, SHORT_OFFSETS, Iterate
from oocimpute._solve.penalties import Penalty


def view(point: Iterate, penalty: Penalty, report: Report) -> Solution:
    """The point in the data's units. Its `long` is valid until the solver moves on."""
    problem, entries = point.problem, point.passes.entries
    bounds, block_at = entries.blocks.bounds, lru_cache(1)(point.passes.tall_block)

    def between(start: int, stop: int) -> np.ndarray:
        rows = np.empty((stop - start, point.rank), point.dtype)
        for number in range(bounds.searchsorted(start, "right") - 1, bounds.searchsorted(stop)):
            first, last = max(start, bounds[number]), min(stop, bounds[number + 1])
            part = block_at(number)[first - bounds[number] : last - bounds[number]]
            rows[first - start : last - start] = point.over_roots(part)
        return rows

    long_offsets = short_offsets = None
    if problem.long_ridge is not None:
        parts = [
            block_at(number)[:, LONG_OFFSETS] * entries.unit for number in range(len(bounds) - 1)
        ]
        long_offsets = np.concatenate(parts)
    if problem.short_ridge is not None:
        short_offsets = point.short[:, SHORT_OFFSETS] * entries.unit
    d = point.d * entries.unit
    return Solution(
        penalty.lam,
        LazyRows((entries.blocks.n_long, point.rank), point.dtype, between),
        d,
        point.over_roots(point.short),
        penalty.slope(d),
        report,
        problem,
        point.mean * entries.unit,
        long_offsets,
        short_offsets,
    )


def load(point: Iterate, solution: Solution) -> None:
    """Move the point to a solution on the same lines, leaving out terms that it does not fit."""
    problem, unit = point.problem, point.passes.entries.unit
    point.d = solution.d / unit
    roots = np.sqrt(point.d).astype(point.dtype)

    def long_block(start: int, stop: int) -> np.ndarray:
        block = point.new_factor(stop - start, point.rank, ones=SHORT_OFFSETS)
        block[:, point.components] = solution.long[start:stop] * roots
        if problem.long_ridge is not None and solution.long_offsets is not None:
            block[:, LONG_OFFSETS] = solution.long_offsets[start:stop] / unit
        return block

    point.passes.replace_tall(long_block)
    point.short = point.new_factor(len(solution.short), point.rank, ones=LONG_OFFSETS)
    point.short[:, point.components] = solution.short * roots
    if problem.short_ridge is not None and solution.short_offsets is not None:
        point.short[:, SHORT_OFFSETS] = solution.short_offsets / unit
    point.mean = solution.mean / unit if problem.has_mean else 0.0
    point.balance(point.passes.run(visits.gram))
