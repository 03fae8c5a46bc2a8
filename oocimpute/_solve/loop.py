"""The one solver loop: the paper's Algorithm 1 for one λ, and Algorithm 2 by another penalty."""

import math
import time
from dataclasses import dataclass, replace

from oocimpute._solution import Report, Solution
from oocimpute._solve import snapshots
from oocimpute._solve.iterate import Iterate
from oocimpute._solve.lanczos import Krylov
from oocimpute._solve.penalties import Nuclear, Penalty
from oocimpute._solve.search import Search, explore
from oocimpute._solve.step import Step
from oocimpute._solve.survey import Survey
from oocimpute._solve.sweep import Sweeper
from oocimpute._solve.verdict import History, Verdict, judge


@dataclass(frozen=True)
class Limits:
    tol: float
    max_rank: int
    max_passes: int


class Solver:
    """Solves for one penalty after another, each from where the last one ended."""

    def __init__(self, point: Iterate, seed: int, accelerate: bool = True) -> None:
        self.point, self._accelerate = point, accelerate
        self._search, self._sweeper = Search(point, seed), Sweeper(point)
        self._unit = point.passes.entries.unit
        self._seen: tuple[Survey, Krylov] | None = None  # of the present point, for any penalty
        self._level = math.inf  # the threshold that the point suits
        self._is_rough = point.first > 0  # some lines have yet to be fitted at all
        self._counted = point.passes.count
        self.status = ""

    @property
    def passes(self) -> int:
        """Since the last solution."""
        return self.point.passes.count - self._counted

    def solve(self, penalty: Penalty, limits: Limits) -> Solution:
        """Minimise, from the present point. The solution's `long` is valid until the next call."""
        started, given, penalty = time.perf_counter(), penalty, penalty.in_units_of(self._unit)
        point, history = self.point, History(self.point.eps, self.point.entries)
        last_pass = point.passes.count + limits.max_passes
        self._sweeper.restart()
        self._smooth(penalty, last_pass)
        while True:
            is_last = point.passes.count >= last_pass or history.has_stalled
            verdict, step, aim = self._consider(penalty, limits, history, is_last)
            if is_last or (verdict.converged and not history.polishes()):
                return self._solution(given, verdict, time.perf_counter() - started)

            # Z ← S_λ(P_Ω(X) + P_Ω⊥(Z))
            is_settling = aim is penalty and abs(step.rank - point.rank) <= point.rank // 6
            self._search.remember(step)
            step.take()
            self._seen, self._level = None, aim.threshold
            del step  # It holds the Lanczos basis, the largest thing on the short side.

            if self._accelerate:
                # A sweep's gain falls as the square of the gap.
                enough = (limits.tol / 2 / max(verdict.distance, limits.tol)) ** 2
                reduction = 0 if verdict.converged else max(enough, 1e-3 if is_settling else 0.1)
                self._sweeper.descend(aim, reduction, history.descent_steps, last_pass)

    def lam_max(self) -> float:
        """The least λ at which Z = 0 is optimal. The point must still have rank 0."""
        self._smooth(Nuclear(0), math.inf)
        return self._search.largest_singular_value(Survey(self.point)) * self._unit

    def clear(self) -> None:
        self.point.clear()
        self._seen, self._level = None, math.inf

    def start_from(self, solution: Solution) -> None:
        self._seen, self._is_rough = None, True
        snapshots.load(self.point, solution)
        self._level = solution.lam / self._unit if self.point.rank else math.inf

    def snapshot(self, penalty: Penalty) -> Solution:
        """The point as it is, unmeasured: enough to go on from."""
        report = Report(0.0, None, None, False, False, 0.0, self.point.entries)
        return snapshots.view(self.point, penalty, report)

    def _consider(
        self, penalty: Penalty, limits: Limits, history: History, is_last: bool
    ) -> tuple[Verdict, Step, Penalty]:
        """One Lanczos run both judges the point and gives the SVD for the next step."""
        point = self.point
        if self._seen is None:
            survey = Survey(point)
            self._seen = survey, self._search.begin(survey, whole_svd=not self._accelerate)
        survey, krylov = self._seen
        norm = explore(krylov, penalty.threshold, max(limits.max_rank - point.rank, 0))
        aim, curvatures = penalty, None
        if self._accelerate and penalty.is_convex:
            aim, curvatures = self._stage(penalty, norm), survey.curvatures * history.caution
        step = Step(point, krylov, aim, limits.max_rank, curvatures)
        verdict = judge(penalty, survey, krylov, step, norm, limits.tol, is_last)
        history.add(verdict)
        self.status = f"rank {point.rank}, {verdict}, "
        if krylov.depth > step.depth:
            step = Step(point, krylov, aim, limits.max_rank, curvatures)
        return verdict, step, aim

    def _smooth(self, penalty: Penalty, last_pass: float) -> None:
        """Fit new lines and offsets first, or Lanczos would take their residuals for components."""
        has_terms = self.point.rank or self.point.first
        if self._is_rough and has_terms and self._accelerate and penalty.is_convex:
            self._sweeper.descend(penalty, 0.1 if self.point.rank else 1e-8, 1, last_pass)
        self._is_rough = False

    def _stage(self, penalty: Penalty, residual_norm: float) -> Penalty:
        """Come down to a distant λ in stages: a leap would overshoot the rank many times."""
        lam = min(self._level, residual_norm) / 4
        return replace(penalty, lam=lam) if lam > 1.2 * penalty.lam else penalty

    def _solution(self, penalty: Penalty, verdict: Verdict, seconds: float) -> Solution:
        passes, self._counted, self.status = self.passes, self.point.passes.count, ""
        report = Report(
            verdict.objective * self._unit**2,
            verdict.gap,
            verdict.stationarity,
            verdict.converged,
            verdict.capped,
            verdict.sse * self._unit**2,
            self.point.entries,
            passes,
            seconds,
        )
        return snapshots.view(self.point, penalty, report)
