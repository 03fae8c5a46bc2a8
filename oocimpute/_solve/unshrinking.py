"""The paper's post-processing: least squares on the singular values, in one pass."""

from dataclasses import dataclass, replace

import numpy as np

from oocimpute._base.budget import usable_cores
from oocimpute._engine import visits
from oocimpute._engine.entries import Entries
from oocimpute._engine.passes import Passes
from oocimpute._engine.schedulers import open_scheduler
from oocimpute._engine.tall import Tall
from oocimpute._solution import LazyRows, Solution
from oocimpute._store import Blocks


@dataclass
class _Components(Tall):
    """A solution's tall factor, read where it lies, beside its offsets and a column of ones."""

    solution: Solution
    bounds: np.ndarray

    def read(self, number: int, rows: int) -> np.ndarray:
        span, offsets = slice(*self.bounds[number : number + 2]), self.solution.long_offsets
        first = np.zeros(rows) if offsets is None else offsets[span]
        return np.column_stack([first, np.ones(rows), self.solution.long[span]])


def unshrink(
    blocks: Blocks, solution: Solution, transposed: bool, threads: int | None = None
) -> Solution:
    """Refit d with all else fixed. The objective is then what was minimised: half the SSE."""
    lines = len(solution.short)
    offsets = np.zeros(lines) if solution.short_offsets is None else solution.short_offsets
    short = np.column_stack([np.ones(lines), offsets, solution.short * solution.d])
    with open_scheduler(None, threads or usable_cores()) as scheduler:
        entries = Entries(blocks, solution.problem, transposed)
        passes = Passes(entries, _Components(solution, blocks.bounds), scheduler)
        sums = passes.run(visits.component_products, short=short, mean=solution.mean)

    normal, target = sums["normal"][2:, 2:], sums["target"][2:]
    lengths = np.sqrt(np.diag(normal)).clip(np.finfo(float).tiny ** 0.5)
    change = np.linalg.lstsq(normal / np.outer(lengths, lengths), target / lengths)[0] / lengths
    sse = max(float(sums["sse"] - change @ target), 0.0)
    signed = solution.d * (1 + change)
    order = np.argsort(-abs(signed), kind="stable")[: np.count_nonzero(signed)]
    long, report = solution.long, solution.report
    shrunk_d = solution.d if solution.shrunk_d is None else solution.shrunk_d
    return replace(
        solution,
        long=LazyRows((long.shape[0], len(order)), long.dtype, lambda a, b: long[a:b][:, order]),
        d=abs(signed[order]),
        short=solution.short[:, order] * np.sign(signed[order]).astype(solution.short.dtype),
        ridge=solution.ridge[order],
        shrunk_d=(shrunk_d * np.sign(signed))[order],
        report=replace(
            report, objective=sse / 2, sse=sse, gap=None, stationarity=None, validation_rmse=None
        ),
    )
