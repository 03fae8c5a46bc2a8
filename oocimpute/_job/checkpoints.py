"""Checkpoints: a model that the run already has is reused, and a new one is committed."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

from oocimpute._base.progress import say, task
from oocimpute._engine.cluster import ClusterLost, Stopped
from oocimpute._model import kind_for, one_line
from oocimpute._run import BEST, RunWriter
from oocimpute._solution import Solution
from oocimpute._solve import Limits, Penalty, Solver

SAVE_INTERVAL = 60.0  # seconds of solving between two saves inside one λ

_Learned = TypeVar("_Learned", bound=Any)


@dataclass(frozen=True)
class Checkpoints:
    writer: RunWriter
    measure: Callable[[Any], float | None]  # a solution's value of its kind's metric
    chosen_at: int

    def noted(self, key: str, find: Callable[[], Any]) -> Any:
        """A figure that is found once, so that a resumed run has the very same."""
        if key not in self.writer.notes:
            with task(f"Finding {key.replace('lam_', 'lambda_').replace('_', ' ')}"):
                self.writer.note(key, find())
        return self.writer.notes[key]

    def kept(self, key: str, find: Callable[[], _Learned]) -> _Learned:
        """The run's model of this name, which is found and committed if it is not there."""
        if finished := self.writer.finished(key):
            self.writer.wait()  # The line about the model before comes first.
            say(f"{one_line(finished.solution)} (kept)")
            return finished.solution
        solution, how = self.validated(find()), "refitted" if key == BEST else "solved"
        self.writer.save(key, solution, then=partial(say, f"{one_line(solution)} ({how})"))
        return solution

    def validated(self, solution: _Learned) -> _Learned:
        """With its report completed: its score on validation, and when its settings date from."""
        measured: dict[str, Any] = {"chosen_at": self.chosen_at}
        if (score := self.measure(solution)) is not None:
            measured[kind_for(solution).metric.field] = score
        return replace(solution, report=replace(solution.report, **measured))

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
