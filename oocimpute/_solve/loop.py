"""The paper's Algorithm 1 (Soft-Impute), and by another penalty its Algorithm 2 (Hard-Impute)."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TypeVar

from oocimpute._engine.features import Features, LongFeatures
from oocimpute._solution import Report, Solution
from oocimpute._solve import snapshots
from oocimpute._solve.certificate import Certificate, History, Limits, certify
from oocimpute._solve.faster import Descent, FasterSteps, Goal
from oocimpute._solve.iterate import Iterate, Workspace
from oocimpute._solve.objective import Objective
from oocimpute._solve.paper import PaperSteps
from oocimpute._solve.penalties import Nuclear, Penalty, Reweighted
from oocimpute._solve.reweighting import goal_for, is_outgrown, reweight

Setting = TypeVar("Setting")

_REWEIGHTINGS = 3  # the most rounds of reweighting at one λ


def solve_path(
    solve: Callable[[Setting, Solution | None], Solution],
    settings: Iterable[Setting],
    start: Solution | None = None,
) -> Iterator[Solution]:
    """Algorithm 1's outer loop: solve for each λ in turn, starting from the solution before."""
    for setting in settings:
        start = solve(setting, start)
        yield start


def minimise(objective: Objective, limits: Limits, steps: PaperSteps) -> Certificate:
    """Algorithm 1's inner loop, which moves `steps.point` until the gap is closed."""
    history = History(steps.point, limits)
    if certificate := steps.begin(objective, limits, history):
        return certificate
    while True:
        is_last = history.is_exhausted
        filled = steps.fill_in()  # Y = P_Ω(X) + P_Ω⊥(Z), which is sparse plus low-rank
        step = steps.threshold(filled)  # S_λ(Y)
        certificate = certify(objective, filled, step, limits, is_last)
        if history.is_satisfied(certificate, step) or is_last:
            return certificate
        steps.take(step)  # Z ← S_λ(Y)
        del filled, step  # They hold the Lanczos basis, the largest thing on the short side.
        steps.refine()  # nothing, in the paper


class Solver:
    """Holds the point between one λ and the next, and speaks in the data's units."""

    def __init__(self, workspace: Workspace, seed: int, accelerate: bool = True) -> None:
        self.point = Iterate(workspace)
        entries = workspace.passes.entries
        self.problem, self._lam_unit = entries.problem, entries.unit * entries.weight_unit
        self._loss_unit = entries.unit * self._lam_unit
        self._steps = (FasterSteps if accelerate else PaperSteps)(self.point, seed)
        self.latest: Solution | None = None  # To start from this costs nothing.
        self._counted = 0

    @property
    def status(self) -> str:
        latest = self._steps.history and self._steps.history.latest
        parts = [
            f"rank {self.point.rank}",
            latest,
            f"pass {self.point.passes.count - self._counted}",
        ]
        return ", ".join(str(part) for part in parts if part)

    def solve(self, penalty: Penalty, limits: Limits, start: Solution | None = None) -> Solution:
        """Minimise, from `start` or from Z = 0. The solution's `long` is valid until the next call.

        To start from the solution of the last call costs nothing.
        """
        started, point = time.perf_counter(), self.point
        objective = self._objective(penalty)
        self._go_to(start, objective)
        if isinstance(penalty, Reweighted):
            found = self._minimise_reweighted(objective, penalty.caution, limits)
        else:
            found = minimise(objective, limits, self._steps)
        if found.capped:  # The next λ would have no room for what the Lanczos basis holds.
            self._steps.drop_basis()
        point.passes.tidy()
        passes, self._counted = point.passes.count - self._counted, point.passes.count
        report = Report(
            *(found.objective * self._loss_unit, found.gap, found.stationarity, found.converged),
            *(found.capped, found.sse * self._loss_unit, point.entries, passes),
            time.perf_counter() - started,
            mean_weight=point.passes.entries.weight_unit * point.mass / point.entries,
            runners_up=[float(value * self._lam_unit) for value in found.runners_up],
        )
        self.latest = snapshots.view(point, penalty, self.problem, report, self._steps.residual)
        return self.latest

    def set_features(self, long: LongFeatures | None, short: Features | None) -> None:
        """Earlier solutions' `long` is no longer valid."""
        self.point.set_features(long, short)
        self.latest = None
        self._steps.restart(math.inf, False)

    def probe(self, penalty: Penalty, start: Solution, passes: int) -> Solution:
        """A few passes of descent, at the rank of `start`: enough to tell if a change helps."""
        point, objective = self.point, self._objective(penalty)
        self._go_to(start, objective)
        self._steps.restart(objective.penalty.lam, False)
        if penalty.reweights:
            reweight(point, objective.penalty.lam, objective.problem, Goal(passes))
        else:
            Descent(point).run(objective, Goal(passes), row_steps=1)
        residual = objective.residual(point, steps=1)
        self.latest = snapshots.view(point, penalty, self.problem, start.report, residual)
        return self.latest

    def lam_max(self, precision: float = 1e-7) -> float:
        """The least λ at which Z = 0 is optimal."""
        objective = self._objective(Nuclear(0))
        self._go_to(None, objective)
        return self._steps.residual_norm(objective, precision) * self._lam_unit

    def snapshot(self, penalty: Penalty) -> Solution:
        """The point as it is, unmeasured: enough to go on from."""
        report = Report(0.0, None, None, False, False, 0.0, self.point.entries)
        return snapshots.view(self.point, penalty, self.problem, report, None)

    def _objective(self, penalty: Penalty) -> Objective:
        return Objective.of(penalty, self.problem, self.point.passes.entries)

    def _minimise_reweighted(
        self, objective: Objective, caution: float, limits: Limits
    ) -> Certificate:
        """A component that the solve adds is shrunk in full, so a strong one gets another round."""
        point, lam = self.point, objective.penalty.lam
        last_pass = point.passes.count + limits.max_passes
        for _ in range(_REWEIGHTINGS):
            reweight(point, caution * lam, objective.problem, goal_for(limits.tol))
            self._steps.restart(lam if point.rank else math.inf, False)
            left = replace(limits, max_passes=max(last_pass - point.passes.count, 1))
            found = minimise(objective, left, self._steps)
            if point.passes.count >= last_pass or not is_outgrown(point, caution * lam):
                break
        return found

    def _go_to(self, start: Solution | None, objective: Objective) -> None:
        point, latest, self.latest = self.point, self.latest, None
        light = self._steps.light_limit(objective)
        if point.metric.is_reweighted:
            point.stretch(None)
            self._steps.restart(latest.lam / self._lam_unit if latest else math.inf, False)
        is_here = start.long is (latest and latest.long) if start else not point.rank
        if is_here and light == point.tall.light:
            return
        snapshots.load(point, start, self.problem, light)
        level = start.lam / self._lam_unit if start and point.rank else math.inf
        self._steps.restart(level, bool(start and start.report.capped))
