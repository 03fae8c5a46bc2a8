"""Checkpointing, wrapped around the solver: what the run has is kept, and the rest is committed."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from oocimpute._base.progress import say, task
from oocimpute._engine.cluster import ClusterLost, Stopped
from oocimpute._model import figures, one_line
from oocimpute._run import BEST, RunWriter
from oocimpute._solution import Solution
from oocimpute._solve import Limits, Penalty, Solver

SAVE_INTERVAL = 60.0  # seconds of solving between two saves inside one λ


@dataclass(frozen=True)
class Checkpoints:
    writer: RunWriter
    validate: Callable[[Solution], float | None]

    def noted(self, key: str, find: Callable[[], Any]) -> Any:
        """A figure that is found once, so that a resumed run has the very same."""
        if key not in self.writer.notes:
            with task(f"Finding {key.replace('lam_', 'lambda_').replace('_', ' ')}"):
                self.writer.note(key, find())
        return self.writer.notes[key]

    def kept(self, key: str, find: Callable[[], Solution]) -> Solution:
        """The run's model of this name, which is found and committed if it is not there."""
        if finished := self.writer.finished(key):
            solution, how = finished.solution, "kept"
        else:
            solution, how = self.validated(find()), "refitted" if key == BEST else "solved"
            self.writer.save(key, solution)
        say(f"{one_line(figures(solution))} ({how})")
        return solution

    def validated(self, solution: Solution) -> Solution:
        report = replace(solution.report, validation_rmse=self.validate(solution))
        return replace(solution, report=report)

    def solve(
        self, key: str, solver: Solver, penalty: Penalty, limits: Limits, start: Solution | None
    ) -> Solution:
        """`solver.solve`, saving its progress under `key` every minute and when told to stop."""
        saved_at, passes = time.monotonic(), solver.point.passes

        def save_progress() -> None:
            nonlocal saved_at
            self.writer.save_progress(key, solver.snapshot(penalty))
            saved_at = time.monotonic()

        def before_each_pass() -> None:
            shown.note(solver.status)
            if time.monotonic() - saved_at > SAVE_INTERVAL:
                save_progress()

        idle, passes.before_each = passes.before_each, before_each_pass
        try:
            with task(f"lambda {penalty.lam:.4g}") as shown:
                return solver.solve(penalty, limits, start)
        except (Stopped, ClusterLost):
            save_progress()
            raise
        finally:
            passes.before_each = idle
