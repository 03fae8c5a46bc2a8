"""The paper's post-processing: least squares on the singular values, in one pass."""

from dataclasses import dataclass, replace

import numpy as np

from oocimpute._base.budget import usable_cores
from oocimpute._engine.entries import Block, Entries
from oocimpute._engine.passes import Passes, Visit
from oocimpute._engine.schedulers import open_scheduler
from oocimpute._solution import LazyRows, Rows, Solution

_CELLS = 200_000  # of the design matrix at a time, which then stays in cache


@dataclass
class _NormalEquations:
    gram: np.ndarray
    target: np.ndarray
    sse: float = 0.0


@dataclass(frozen=True)
class _Regress(Visit[_NormalEquations]):
    """The residual, on each component's values at the entries."""

    solution: Solution

    def zeros(self) -> _NormalEquations:
        rank = len(self.solution.d)
        return _NormalEquations(np.zeros((rank, rank)), np.zeros(rank))

    def add(self, block: Block, sums: _NormalEquations) -> None:
        solution, rows = self.solution, np.repeat(np.arange(len(block.counts)), block.counts)
        long, targets = (
            solution.long[block.span] * solution.d,
            block.values - np.float64(solution.mean),
        )
        if solution.long_offsets is not None:
            targets -= solution.long_offsets[block.span][rows]
        if solution.short_offsets is not None:
            targets -= solution.short_offsets[block.indices]
        step = max(1, _CELLS // max(long.shape[1], 1))
        for part in (slice(start, start + step) for start in range(0, len(rows), step)):
            terms = long[rows[part]] * solution.short[block.indices[part]]
            residuals = targets[part] - terms.sum(axis=1)
            if block.entry_weights is not None:
                roots = np.sqrt(block.entry_weights[part], dtype=np.float64)
                terms, residuals = terms * roots[:, None], residuals * roots
            sums.gram += terms.T @ terms
            sums.target += residuals @ terms
            sums.sse += residuals @ residuals


def unshrink(entries: Entries, solution: Solution, threads: int | None = None) -> Solution:
    """Refit d with all else fixed. The objective is then what was minimised: half the SSE."""
    if (entries.unit, entries.weight_unit) != (1, 1):
        entries = replace(entries, unit=1, weight_unit=1)
    with open_scheduler(None, threads or usable_cores()) as scheduler:
        sums = Passes(entries, scheduler).run(_Regress(solution))

    normal, target = sums.gram, sums.target
    lengths = np.sqrt(np.diag(normal)).clip(np.finfo(float).tiny ** 0.5)
    change = np.linalg.lstsq(normal / np.outer(lengths, lengths), target / lengths)[0] / lengths
    sse = max(float(sums.sse - change @ target), 0.0)
    signed = solution.d * (1 + change)
    order = np.argsort(-abs(signed), kind="stable")[: np.count_nonzero(signed)]
    report, signs = solution.report, np.sign(signed[order]).astype(solution.short.dtype)

    def ordered(factor: Rows, signs: np.ndarray | int = 1) -> Rows:
        shape = (factor.shape[0], len(order))
        return LazyRows(shape, factor.dtype, lambda a, b: factor[a:b][:, order] * signs)

    shrunk_d = solution.d if solution.shrunk_d is None else solution.shrunk_d
    return replace(
        solution.with_factors(ordered, lambda short: ordered(short, signs)),
        d=abs(signed[order]),
        ridge=solution.ridge[order],
        losses=None,
        shrunk_d=(shrunk_d * np.sign(signed))[order],
        report=replace(
            report, objective=sse / 2, sse=sse, gap=None, stationarity=None, validation_rmse=None
        ),
    )
