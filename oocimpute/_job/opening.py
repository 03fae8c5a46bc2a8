"""From the arguments of a fit to its data, its run and the means to solve."""

import os
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from oocimpute._base.budget import limited_to
from oocimpute._base.errors import SettingError, warn
from oocimpute._base.progress import say, showing
from oocimpute._base.threads import cached_property
from oocimpute._disk import Location, copies_of, kind_of
from oocimpute._engine.entries import Entries
from oocimpute._engine.passes import Passes
from oocimpute._engine.schedulers import Scheduler, open_scheduler
from oocimpute._engine.shelves import InMemory, OnDisk, Shelf
from oocimpute._ingest import store_of
from oocimpute._job import memory
from oocimpute._job.checkpoints import Checkpoints
from oocimpute._job.features import KEYWORDS, SideFeatures, matched, read_tables
from oocimpute._job.options import DEFAULT_MAX_PASSES, Options
from oocimpute._job.recipe import Recipe
from oocimpute._job.scaling import mean_weight, unit_of
from oocimpute._job.signals import deferred_signals, telling_what_is_saved
from oocimpute._job.validation import Validation, default_fraction
from oocimpute._job.warm import carried_over, check_kind, chosen_at, is_outgrown, warn_of_lost_rows
from oocimpute._model import Fitted
from oocimpute._read import origin_of
from oocimpute._run import Run, RunWriter
from oocimpute._solution import LineFeatures, Problem, Solution
from oocimpute._solve import Limits, Solver, Workspace
from oocimpute._store import Axes, Store, StoredMatrix, open_store


@dataclass(frozen=True)
class Job:
    """What one call of a fit works with."""

    store: StoredMatrix
    validation: Validation
    options: Options
    writer: RunWriter
    scheduler: Scheduler
    stop: threading.Event
    features: dict[str, SideFeatures]  # by the keyword that gave them
    recipe: Recipe
    chosen_at: int  # the data's entries; or, where a warm start's settings are kept, its figure

    @property
    def long_features(self) -> LineFeatures | None:
        side = self.features.get(self.store.axes.turned(*KEYWORDS)[0])
        return side.lines if side else None

    @property
    def short_features(self) -> LineFeatures | None:
        side = self.features.get(self.store.axes.turned(*KEYWORDS)[1])
        return side.lines if side else None

    @property
    def dense_features(self) -> int:
        """How many columns the user's features add to a pass. The short side's stay sparse."""
        return self.long_features.known.shape[1] if self.long_features else len(self.features)

    @cached_property
    def checkpoints(self) -> Checkpoints:
        measure = partial(self.recipe.measure, self.validation)
        return Checkpoints(self.writer, measure, self.chosen_at)

    def best_of(self, candidates: Mapping[str, Callable[[], Any]]) -> Any:
        """Fit each candidate, unless the run has it under its name, and give the best.

        It is None if validation scored none of them.
        """
        models = (self.checkpoints.kept(key, find) for key, find in candidates.items())
        return self.recipe.kind.metric.best(models)

    @contextmanager
    def sample(self, take: Callable[[StoredMatrix], StoredMatrix | None]) -> Iterator["Job | None"]:
        """This job on the blocks that `take` picks, in a scratch run; or None if it has no use.

        The user's own validation entries and features are for the whole store.
        """
        is_possible = self.validation.holdout and not self.features
        if not (is_possible and (store := take(self.store))):
            yield None
            return
        validation = self.recipe.split(store, default_fraction(store.nnz), self.options.seed or 0)
        with RunWriter(self.writer.scratch / uuid.uuid4().hex) as writer:
            writer.begin(store, {})
            yield replace(self, store=store, validation=validation, writer=writer)

    def finish(self) -> Run:
        return Run(self.writer.finish())

    def limits(self, max_rank: int | None = None) -> Limits:
        """Those of the options. Refuses a budget that is too small for them."""
        options = self.options
        max_rank = max_rank or options.max_rank or memory.default_max_rank(self.store)
        self.plan(max_rank)
        memory.warn_if_short_of_space(self.store.blocks, max_rank, self.writer.location)
        return Limits(options.tol, max_rank, options.max_passes or DEFAULT_MAX_PASSES)

    def begin(self, **settings: Any) -> None:
        """Start the run, or refuse to resume one with other data or settings."""
        options, given = self.options, self.validation.given
        validation = f"entries {given.fingerprint[:12]}" if given else options.validation or 0
        shared = {
            "max_rank": options.max_rank,
            "tol": options.tol,
            "max_passes": options.max_passes,
            "validation": validation,
            "seed": options.seed,
        }
        shared |= {"values": options.values} if options.values else {}
        given_features = {keyword: side.fingerprint for keyword, side in self.features.items()}
        self.writer.begin(self.store, shared | given_features | settings)
        if self.features:
            self.writer.note("features", {key: side.account for key, side in self.features.items()})

    def warm_start(self, max_rank: int) -> Solution | None:
        earlier = self.options.warm_start
        return earlier and carried_over(earlier, self.store.axes, max_rank)

    def passes(self, problem: Problem, most_tasks: int | None = None) -> Passes:
        """Over the entries that are trained on."""
        store, left_out = self.store, self.validation.cells_in_data
        unit = unit_of(store) if problem.col_scales is None else 1.0
        entries = Entries(
            store.blocks, problem, store.axes.transposed, unit, 1.0, left_out, mean_weight(store)
        )
        return Passes(entries, self.scheduler, self.stop, most_tasks)

    def solver(
        self,
        problem: Problem,
        max_rank: int,
        accelerate: bool = True,
        features: int = 0,
        clips: bool = False,
    ) -> Solver:
        """A solver whose memory plan leaves room for this many `features`."""
        plan, stats = self.plan(max_rank, features=features), self.store.stats
        passes = self.passes(problem, plan.tasks if self.scheduler.is_local else None)
        unit, is_scaled = passes.entries.unit, problem.col_scales is not None
        sizes: tuple[float, float] = (
            (self.store.nnz, 0.0) if is_scaled else (stats.sum_squares / unit**2, stats.mean / unit)
        )
        shelves = partial(self._shelf, plan.tall_bytes), partial(self._shelf, plan.residual_bytes)
        workspace = Workspace(
            passes, *shelves, max_rank, *sizes, (stats.min, stats.max) if clips else None
        )
        return Solver(workspace, self.options.seed or 0, accelerate)

    def plan(self, max_rank: int, features: int = 0) -> memory.Plan:
        """Refuses too small a budget."""
        tasks = self.scheduler.slots() if self.scheduler.is_local else 1
        needs = partial(self.recipe.needs, features=max(features, self.dense_features))
        return memory.plan(self.store, max_rank, tasks, self.options.memory, needs)

    def tasks_beside(self, plan: memory.Plan, max_rank: int, features: int) -> int | None:
        """For a model that needs less than was planned for, whose room can take more tasks."""
        if not self.scheduler.is_local:
            return None
        budget, slots = self.options.memory, self.scheduler.slots()
        needs = self.recipe.needs(self.store, max_rank, features=max(features, self.dense_features))
        return memory.tasks_beside(plan, needs, slots, budget)

    def _shelf(self, most_bytes: int, values: int) -> Shelf:
        if self.scheduler.is_local and values * self.store.dtype.itemsize <= most_bytes:
            return InMemory()
        return OnDisk(self.writer.scratch / uuid.uuid4().hex, self.store.dtype)


@contextmanager
def open_job(
    data: Any,
    options: Options,
    recipe: Recipe,
    validates: bool = False,
    updates: bool | Callable[[StoredMatrix], bool] = False,
) -> Iterator[Job]:
    """`validates` holds entries out by default, to choose the settings by.

    `updates` says that the warm start's settings would serve, or tells that from the store. Then
    no entries are held out by default, until the data has outgrown those settings.
    """
    earlier, bare_pairs = options.warm_start, not recipe.kind.predicts_values
    if earlier:
        check_kind(earlier, recipe.kind)
    with ExitStack() as stack:
        stack.enter_context(showing(options.progress))
        stack.enter_context(limited_to(options.threads))
        scheduler = stack.enter_context(open_scheduler(options.scheduler, options.threads or 1))
        writer = stack.enter_context(RunWriter(options.path, bool(options.overwrite)))
        # First, as the data takes longer.
        tables = read_tables(options.features, options.reading, options.memory)
        kept = writer.kept_store(origin_of(data, options.reading | _ignoring(options)))
        store = kept or _as_store(data, writer, "store", options, bare_pairs, scheduler=scheduler)
        memory.check_room_for_features(tables, store, options.max_rank, options.memory)
        store, features = matched(tables, store, options.keywords)
        del tables
        store = recipe.prepare(store, options)
        if earlier:
            warn_of_lost_rows(earlier, store.axes)
        scheduler.keep(partial(copies_of, store.location))
        updates = updates(store) if callable(updates) else updates
        keeps_settings = updates and not _must_choose_again(earlier, store, writer)
        if options.validation is None and validates and not keeps_settings:
            options.validation = recipe.share(store)
        if isinstance(share := options.validation, float | None):
            validation = recipe.split(store, share or 0.0, options.seed or 0)
        else:
            given = _as_store(share, writer, "validation", options, bare_pairs, store.axes)
            validation = Validation(store, None, given)
        entries = chosen_at(earlier) if updates and not validation else store.nnz
        if options.path is not None:
            stack.enter_context(telling_what_is_saved(writer))
        with deferred_signals() as stop:
            yield Job(
                store, validation, options, writer, scheduler, stop, features, recipe, entries
            )


def _must_choose_again(earlier: Fitted, store: StoredMatrix, writer: RunWriter) -> bool:
    """A run that is resumed goes on as it began."""
    if settings := writer.resumed_settings():
        return bool(settings.get("validation"))
    if is_outgrown(earlier, store.nnz):
        say(
            f"The warm start's settings were chosen at {chosen_at(earlier):,} entries, and there "
            f"are now {store.nnz:,}, so they are chosen again"
        )
    return is_outgrown(earlier, store.nnz)


def _ignoring(options: Options) -> dict[str, Any]:
    """Values that are to be ignored are not read, so that a line without one is no hole."""
    is_ignored = (options.values or options.earlier_values) == "ignore"
    return {"ignores_values": True} if is_ignored else {}


def _as_store(
    data: Any,
    writer: RunWriter,
    name: str,
    options: Options,
    bare_pairs: bool,
    like: Axes | None = None,
    scheduler: Scheduler | None = None,
) -> StoredMatrix:
    if isinstance(data, str | os.PathLike) and data != "-":
        kind = kind_of(Location.of(data))
        if kind in ("run", "model"):
            raise SettingError(f"{data} is a {kind}, not data; give a store or a file of entries")
        data = open_store(data) if kind == "store" else data
    if not isinstance(data, Store):
        home, reading = writer.data_location(name), options.reading
        if like:  # Validation entries may lack these fields. If not, `like` knows their names.
            reading = {key: one for key, one in reading.items() if key not in ("weight", "time")}
        return store_of(
            data,
            home,
            like=like,
            bare_pairs=bare_pairs,
            memory=options.memory,
            scheduler=scheduler,
            **reading,
            **_ignoring(options),
        ).__wrapped__
    reads_others = options.features or not isinstance(options.validation, float | None)
    if options.reading and name == "store" and not reads_others:
        warn(f"the data is a store already, so {', '.join(options.reading)} has no effect")
    return data.__wrapped__
