"""The paper's paths: Soft-Impute, and the concave penalties that start from it."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from oocimpute._job import Job
from oocimpute._ratings.grid import RATIO
from oocimpute._run import lam_key
from oocimpute._solution import Solution
from oocimpute._solve import Limits, Nuclear, Penalty, Rank, Solver, solve_path, unshrink

_SOFT_START = "soft"  # the Soft-Impute path that concave ones start from is kept as progress
_START_TOL = 1e-3
_LONGEST_SEARCH = 32  # λs, for one that gives a rank


@dataclass(frozen=True)
class PlainPaths:
    job: Job
    solver: Solver
    limits: Limits
    warm_start: Solution | None

    def lam_max(self) -> float:
        return self.job.checkpoints.noted("lam_max", self.solver.lam_max)

    def soft(self, lams: Iterable[float], is_unshrunk: bool) -> Iterator[Solution]:
        def solve(lam: float, start: Solution | None) -> Solution:
            def find() -> Solution:
                progress = self.job.writer.progress(lam_key(lam))
                found = self.solve(
                    lam_key(lam), Nuclear(lam), self.limits, progress or _shrunk(start)
                )
                return self._unshrunk(found) if is_unshrunk else found

            return self.job.checkpoints.kept(lam_key(lam), find)

        return solve_path(solve, lams, self.warm_start)

    def concave(self, penalties: Iterable[Penalty]) -> Iterator[Solution]:
        """Each starts from the unshrunk Soft-Impute solution that has the same threshold."""
        for penalty in penalties:
            yield self._from_soft(lam_key(penalty.lam), penalty, self.limits, [penalty.threshold])

    def by_rank(self, ranks: list[int]) -> Iterator[Solution]:
        """Each starts from the first unshrunk Soft-Impute solution of the grid with its rank."""
        lams = [self.lam_max() * RATIO**step for step in range(1, _LONGEST_SEARCH)]
        for rank in ranks:
            yield self._from_soft(
                f"rank-{rank}", Rank(0), replace(self.limits, max_rank=rank), lams
            )

    def _from_soft(self, key: str, penalty: Penalty, limits: Limits, lams: list[float]) -> Solution:
        def find() -> Solution:
            start = self.job.writer.progress(key) or self._unshrunk(self._soft_start(lams, limits))
            found = self.solve(key, penalty, limits, start)
            is_capped = (
                found.report.capped and len(lams) == 1
            )  # A rank that was asked for is no cap.
            return replace(found, report=replace(found.report, capped=is_capped))

        return self.job.checkpoints.kept(key, find)

    def _soft_start(self, lams: list[float], wanted: Limits) -> Solution:
        """Go on down the Soft-Impute path through `lams`, until it has the rank."""
        writer, limits = self.job.writer, self.limits
        progress = writer.progress(_SOFT_START)
        reached = progress.lam if progress else math.inf
        limits = replace(limits, tol=max(limits.tol, _START_TOL))
        if len(lams) > 1:
            limits = replace(limits, max_rank=min(limits.max_rank, 2 * wanted.max_rank + 10))
        for soft in solve_path(
            lambda lam, start: self.solve(_SOFT_START, Nuclear(lam), limits, start),
            [lam for lam in lams if lam <= reached] or lams[-1:],
            progress or self.warm_start,
        ):
            if len(soft.d) >= wanted.max_rank:
                break
        writer.save_progress(_SOFT_START, soft)
        return soft

    def solve(self, key: str, penalty: Penalty, limits: Limits, start: Solution | None) -> Solution:
        return self.job.checkpoints.solve(key, self.solver, penalty, limits, start)

    def _unshrunk(self, solution: Solution) -> Solution:
        return unshrink(self.solver.point.passes.entries, solution, self.job.options.threads)


def _shrunk(solution: Solution | None) -> Solution | None:
    if solution is None or solution.shrunk_d is None:
        return solution
    signs = np.sign(solution.shrunk_d).astype(solution.short.dtype)
    return replace(solution, d=abs(solution.shrunk_d), short=solution.short * signs)
