"""One call of a fit: its data, its run and its solver, with checkpoints between them."""

import math
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from oocimpute._base.budget import limited_to
from oocimpute._base.errors import SettingError, warn
from oocimpute._base.progress import Task, say, showing, task
from oocimpute._disk import Location, kind_of
from oocimpute._engine.entries import Entries
from oocimpute._engine.passes import Passes, Stopped
from oocimpute._engine.schedulers import Scheduler, open_scheduler
from oocimpute._engine.tall import Tall, TallInMemory, TallOnDisk
from oocimpute._fit import memory
from oocimpute._fit.options import DEFAULT_MAX_PASSES, Options
from oocimpute._fit.scaling import unit_of
from oocimpute._fit.shortfalls import warn_of_shortfalls
from oocimpute._fit.signals import deferred_signals
from oocimpute._fit.validation import default_fraction, refuse_unrelated, validation_rmse
from oocimpute._fit.warm import carried_over
from oocimpute._ingest import ingest
from oocimpute._model import Fitted
from oocimpute._model.summary import figures, one_line
from oocimpute._run import BEST, Run, RunWriter
from oocimpute._solution import Holdout, Problem, Solution
from oocimpute._solve import Iterate, Limits, Penalty, Solver
from oocimpute._store import Store, StoredMatrix, open_store

SAVE_INTERVAL = 60.0  # seconds of solving between two saves inside one λ


class Session:
    """Solves what the run lacks, each model from the one before, and commits it."""

    def __init__(
        self,
        store: StoredMatrix,
        given: StoredMatrix | None,
        options: Options,
        writer: RunWriter,
        scheduler: Scheduler,
        stop: threading.Event,
        most_rank: int | None,
    ) -> None:
        self.store, self.writer, self.options = store, writer, options
        self._given, self._scheduler, self._stop = given, scheduler, stop
        max_rank = most_rank or options.max_rank or memory.default_max_rank(store.blocks)
        self.limits = Limits(options.tol, max_rank, options.max_passes or DEFAULT_MAX_PASSES)
        lanes = scheduler.lanes() if scheduler.is_local else 1
        fits = memory.tall_fits(store.blocks, max_rank, lanes, options.memory)
        self._tall_in_memory = fits and scheduler.is_local
        copies = 1 if self._tall_in_memory else 3  # the checkpoint, and two versions in scratch
        memory.warn_if_short_of_space(store.blocks, max_rank, copies, writer.location)

        fraction = options.validation if given is None else 0
        self.holdout = Holdout(fraction, options.seed or 0) if fraction else None
        self.is_validated = given is not None or self.holdout is not None
        earlier = options.warm_start
        self.warm_start = earlier and carried_over(earlier, store.axes, max_rank)
        self.start: Callable[[], Solution] | None = None  # where the next solve begins, if not here
        self.models: list[Fitted] = []
        self._unsaved: tuple[str, Penalty] | None = None
        self._task, self._saved_at = Task(), 0.0

    def begin(self, **settings: Any) -> None:
        """Start the run, or refuse to resume one with other data or settings."""
        options, given = self.options, self._given
        validation = (
            options.validation or 0 if given is None else f"entries {given.fingerprint[:12]}"
        )
        shared = {
            "max_rank": options.max_rank,
            "tol": options.tol,
            "max_passes": options.max_passes,
            "validation": validation,
            "seed": options.seed,
        }
        self.writer.begin(self.store, shared | settings)
        if self.warm_start is not None:
            self.start = lambda: self.warm_start

    def pose(self, problem: Problem, accelerate: bool = True) -> None:
        """Set the solver to a problem, at Z = 0."""
        self.__dict__.pop("solver", None)  # Two tall factors must not be in memory at once.
        store, is_scaled = self.store, problem.col_scales is not None
        unit = 1.0 if is_scaled else unit_of(store)
        tall: Tall = TallInMemory()
        if not self._tall_in_memory:
            tall = TallOnDisk(self.writer.scratch / uuid.uuid4().hex, store.dtype)
        entries = Entries(store.blocks, problem, store.axes.transposed, unit)
        passes = Passes(entries, tall, self._scheduler, self._stop, self._between_passes)
        point = Iterate(
            passes, math.sqrt(store.nnz if is_scaled else store.stats.sum_squares) / unit
        )
        if problem.has_mean and not is_scaled:
            point.mean = store.stats.mean / unit
        self.solver = Solver(point, self.options.seed or 0, accelerate)

    def noted(self, key: str, find: Callable[[], Any]) -> Any:
        """A figure that is found once, so that a resumed run has the very same."""
        if key not in self.writer.notes:
            with task(f"Finding {key.replace('lam_', 'lambda_').replace('_', ' ')}"):
                self.writer.note(key, find())
        return self.writer.notes[key]

    def lam_max(self) -> float:
        return self.noted("lam_max", self.solver.lam_max)

    def model(self, key: str, find: Callable[[], Solution]) -> Fitted:
        """The run's model of this name, which is found and committed if it is not there."""
        if model := self.writer.finished(key):
            self.start = lambda: _shrunk(model.solution)
            how = "kept"
        else:
            solution = find()
            rmse = validation_rmse(solution, self.store, self._given)
            report = replace(solution.report, validation_rmse=rmse)
            model = self.writer.save(key, replace(solution, report=report))
            how = "refitted" if key == BEST else "solved"
        say(f"{one_line(figures(model.source))} ({how})")
        # A copy that has loaded nothing: the path would otherwise hold every short factor.
        self.models.append(Fitted(model.source, model.axes))
        return model

    def solve(self, key: str, penalty: Penalty, limits: Limits | None = None) -> Solution:
        """Minimise, saving progress under `key` every minute and when told to stop."""
        if self.start is not None:
            self.solver.start_from(self.start())
            self.start = None
        self._unsaved, self._saved_at = (key, penalty), time.monotonic()
        try:
            with task(f"lambda {penalty.lam:.6g}") as self._task:
                return self.solver.solve(penalty, limits or self.limits)
        except Stopped:
            self._save_progress()
            raise
        finally:
            self._unsaved, self._task = None, Task()

    def resume(self, key: str) -> bool:
        """Go on from the progress saved under `key`, if there is any."""
        if (progress := self.writer.progress(key)) is not None:
            self.start = lambda: progress
        return progress is not None

    def finish(self) -> Run:
        warn_of_shortfalls(self.models, self.limits, self.store.dtype)
        return Run(self.writer.finish())

    def _between_passes(self) -> None:
        if self._unsaved is not None:
            self._task.note(f"{self.solver.status}pass {self.solver.passes}")
            if time.monotonic() - self._saved_at > SAVE_INTERVAL:
                self._save_progress()

    def _save_progress(self) -> None:
        if self._unsaved is not None:
            key, penalty = self._unsaved
            self.writer.save_progress(key, self.solver.snapshot(penalty))
            self._saved_at = time.monotonic()


@contextmanager
def open_session(
    data: Any, options: Options, validates: bool = False, most_rank: int | None = None
) -> Iterator[Session]:
    """`validates` holds entries out by default; `most_rank` is a rank known in advance."""
    with ExitStack() as stack:
        stack.enter_context(showing(options.progress))
        stack.enter_context(limited_to(options.threads))
        scheduler = stack.enter_context(open_scheduler(options.scheduler, options.threads or 1))
        writer = stack.enter_context(RunWriter(options.path, bool(options.overwrite)))
        store = _as_store(data, writer, "store", options)
        given = None
        if options.validation is None and validates:
            options.validation = default_fraction(store.nnz)
        if not isinstance(options.validation, float | None):
            given = _as_store(options.validation, writer, "validation", options)
            refuse_unrelated(store, given)
        try:
            with deferred_signals() as stop:
                yield Session(store, given, options, writer, scheduler, stop, most_rank)
        except (KeyboardInterrupt, SystemExit) as interruption:
            if options.path is not None:
                interruption.add_note(
                    f"Progress is saved in {writer.location}; run the same command again to resume."
                )
            raise


def _as_store(data: Any, writer: RunWriter, name: str, options: Options) -> StoredMatrix:
    if isinstance(data, str | os.PathLike) and data != "-":
        kind = kind_of(Location.of(data))
        if kind in ("run", "model"):
            raise SettingError(f"{data} is a {kind}, not data; give a store or a file of entries")
        data = open_store(data) if kind == "store" else data
    if not isinstance(data, Store):
        home = writer.data_location(name)
        return ingest(data, home, memory=options.memory, **options.reading).__wrapped__
    if options.reading and name == "store" and isinstance(options.validation, float | None):
        warn(f"the data is a store already, so {', '.join(options.reading)} has no effect")
    return data.__wrapped__


def _shrunk(solution: Solution) -> Solution:
    if solution.shrunk_d is None:
        return solution
    return replace(
        solution, d=abs(solution.shrunk_d), short=solution.short * np.sign(solution.shrunk_d)
    )
