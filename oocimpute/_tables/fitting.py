"""Fit a table: with the ensemble, or with a low-rank fit where that is asked for or better."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from oocimpute._base.budget import limited_to, release_freed_memory
from oocimpute._base.progress import showing, task
from oocimpute._engine.entries import Entries
from oocimpute._engine.passes import Passes
from oocimpute._ingest import ingest
from oocimpute._job import Job, Options, Recipe, open_job
from oocimpute._job.paired import is_clear_gain
from oocimpute._model import Fitted
from oocimpute._solution import Problem, Report
from oocimpute._store import Store, StoredMatrix
from oocimpute._tables import memory
from oocimpute._tables.calibration import Calibration, Checked
from oocimpute._tables.columns import Columns, sample_rows
from oocimpute._tables.contents import Contents
from oocimpute._tables.draws import rows_for_draws, too_wide
from oocimpute._tables.ensemble import Ensemble, SumMoments
from oocimpute._tables.filler import ByEnsemble, ByLowRank, Filler, folder_of
from oocimpute._tables.folds import Folds
from oocimpute._tables.kind import Table, TableSolution
from oocimpute._tables.low_rank import by_low_rank, quiet_fit
from oocimpute._tables.recoding import Recoding
from oocimpute._tables.selection import Selection, row_work
from oocimpute._tables.series.filling import check_order, in_time
from oocimpute._tables.settings import Settings
from oocimpute._write.workspace import Workspace

Array = np.ndarray

_MOST_ROW_WORK = 2e5  # the table model's limit: some 250 columns with a fifth missing
_LARGE = 4  # With this many times the sample's rows, each member of the ensemble is costly.
_PASSES = 3  # of EM over every row, from where validation left the ensemble
_CHANCE = 2.0  # A mean error counts only if its square is more than this many variances.
# Enough to tell which model is better. λ is in units of the largest singular value of pure noise.
_RIVAL_LAMS, _RIVAL_TOL, _RIVAL_PASSES = (0.5, 0.2, 0.08, 0.03), 3e-2, 30


def fit_table(
    data: Any,
    settings: Settings,
    work: Workspace | None = None,
    finds_decimals: bool = False,
    contents: Contents | None = None,
) -> Filler:
    """`data` has ids that count from 0. Only with `finds_decimals` can the filler round.

    With no `work`, the filler is meant for new rows, and takes no notice of their order.
    """
    fills_own_rows, work = work is not None, work or Workspace()
    with limited_to(settings.threads):
        store = ingest(data, work.fresh("store"), memory=settings.memory, **settings.of_store)
        matrix, method = store.__wrapped__, getattr(settings.solve, "__name__", None)
        check_order(matrix, settings)
        recoding = Recoding(contents or Contents(), matrix.shape[1])
        if recoding.changes_cells:
            store = ingest(recoding.source(matrix), work.fresh("recoded"), memory=settings.memory)
            matrix = store.__wrapped__
        work.identity = [matrix.fingerprint, method, settings.of_low_rank, settings.seed]
        work.identity += [recoding.contents.wanted, list(recoding.slots)]
        release_freed_memory()
        columns = Columns.of(
            matrix, finds_decimals and settings.keeps_range, **recoding.described()
        )
        drawn_rows = rows_for_draws(columns) if settings.may_draw else 0
        if settings.must_draw and not drawn_rows:
            raise too_wide()
        tries_ensemble = not settings.asks_for_low_rank and _is_narrow(matrix, columns)
        filler = _by_ensemble(store, columns, settings, work) if tries_ensemble else None
        filler = filler or by_low_rank(store, columns, settings, work)
        if drawn_rows:
            filler = replace(filler, sample=sample_rows(matrix, columns, drawn_rows, settings.seed))
        is_in_time = fills_own_rows and not settings.must_draw
        return recoding.filler(in_time(filler, matrix, settings, work) if is_in_time else filler)


def _is_narrow(store: StoredMatrix, columns: Columns) -> bool:
    holes = (1 - columns.counts[columns.varying] / len(store.axes.row_index)).sum()
    return len(columns.varying) > 0 and row_work(store.shape[1], holes) <= _MOST_ROW_WORK


def _by_ensemble(
    store: Store, columns: Columns, settings: Settings, work: Workspace
) -> Filler | None:
    """None if the low-rank fit does better."""
    needs = partial(memory.ensemble_needs, columns)
    memory.require(
        settings.memory, settings.held_bytes + sum(needs(store.__wrapped__)), "the table model"
    )
    recipe = Recipe(Table, _rmse, needs, split=partial(Folds, columns))
    path = work.kept("table", work.identity) if work.lasts else None
    with open_job(store, Options(path, **settings.running), recipe) as job:
        folds, tasks = job.validation, job.plan(max_rank=0).tasks
        assert isinstance(folds, Folds)
        job.begin(method="table")
        # A temporary run is never resumed, so it is spared the writing.
        kept: Callable[..., TableSolution] = (
            job.checkpoints.kept if path else lambda _, find: find()
        )
        solution = kept("chosen", partial(_chosen, job, folds))
        if solution.is_beaten:
            return None
        entries = Entries(job.store.blocks, Problem(), job.store.axes.transposed)
        passes = Passes(entries, job.scheduler, job.stop, tasks if job.scheduler.is_local else None)
        slots = job.store.axes.col_index.searchsorted(columns.varying)
        # The passes are not validated again, so each checkpoint's line would repeat the last.
        with task("Fitting", _PASSES) as fitting, showing(False):
            for number in range(1, _PASSES + 1):
                solution = kept(f"pass-{number}", partial(_refined, solution, passes, slots, folds))
                fitting.advance()
    guesser, checked = _checked(solution, folds)
    calibration = Calibration.of(checked, folds.columns).with_decoders(checked, folds.columns)
    return Filler(folds.columns, guesser, calibration, True, solution.lam, len(solution.d))


def _rmse(folds: Any, solution: TableSolution) -> float | None:
    errors = folds.errors(solution.guesses)
    return float(np.sqrt(np.mean(errors**2))) if len(errors) else None


def _chosen(job: Job, folds: Folds) -> TableSolution:
    seed = job.options.seed or 0
    is_large = len(job.store.axes.row_index) > _LARGE * len(folds.sample)
    with task("Choosing a model"):
        with limited_to(memory.threads_within(job.options.memory)):
            ensemble, guesses = Selection(folds, seed).choose(is_large)
        release_freed_memory()
        rival, is_better = _rival(folds, guesses, seed)
    release_freed_memory()
    report = Report.of_formula(job.store.nnz)
    return TableSolution(ensemble, guesses, rival.lam, rival.solution.d, is_better, report)


def _rival(folds: Folds, to_beat: Array, seed: int) -> tuple[Fitted, bool]:
    """The low-rank fit of the first fold, and whether it clearly beats the ensemble there."""
    fold = folds.each[0]
    # In the whole table, it would be misled by wild cells, limits and a category's indicators.
    is_unfit = folds.has_wild_cells or (folds.columns.has_limits | folds.columns.is_indicator).any()
    lams = np.sqrt(fold.training.shape).sum() * np.array(_RIVAL_LAMS[: 1 if is_unfit else None])
    run = quiet_fit(fold.training, lams=lams, tol=_RIVAL_TOL, max_passes=_RIVAL_PASSES, seed=seed)
    model = run.best.__wrapped__
    if is_unfit:
        return model, False
    guesser = ByLowRank(folder_of(model), folds.plain_scale.spreads)
    guesses = guesser.guess(fold.questions, None)[0][fold.asked]
    ours, its = folds.weighted(folds.errors(np.array([to_beat[: len(guesses)], guesses]))) ** 2
    held_out_rows = len(fold.training) / 4  # The cells of a row err together, so only rows count.
    return model, is_clear_gain([ours - its], held_out_rows)


def _refined(solution: TableSolution, passes: Passes, slots: Array, folds: Folds) -> TableSolution:
    """After one step of EM on every row."""
    ensemble: Ensemble = solution.ensemble
    if passes.entries.transposed:
        # The blocks hold columns, but with fewer rows than columns the sample is the whole table.
        ensemble.add_moments(folds.sample, moments := ensemble.zeros())
    else:
        moments = passes.run(SumMoments(ensemble, passes.entries.blocks.n_short, slots))
    return replace(solution, ensemble=ensemble.updated(moments))


def _checked(solution: TableSolution, folds: Folds) -> tuple[ByEnsemble, Checked]:
    """The errors are those of the folds, on rows that they had not seen.

    The deviations are the final ensemble's, since those are what the intervals will scale.
    """
    columns, ensemble = folds.columns, solution.ensemble
    found = [np.array(ensemble.predict(fold.questions))[:, fold.asked] for fold in folds.each]
    (means, deviations), cols = np.hstack(found), columns.varying[folds.cols]
    # Student's weights discount rare values, which leaves the fills of such a column too low.
    misses = (folds.answers - means) / np.ptp(columns.ends, axis=0)[cols]
    sums, squares, short, room = (
        np.bincount(cols, terms, len(columns.counts))
        for terms in (misses, misses**2, folds.answers - means, deviations)
    )
    clarity = sums**2 / np.maximum(squares, np.finfo(float).tiny)  # in squared standard errors
    leans = short / np.where(room > 0, room, np.inf) * (1 - _CHANCE**2 / clarity.clip(_CHANCE) ** 2)
    guesses = columns.kept_in(solution.guesses + leans[cols] * deviations, cols)
    checked = Checked(cols, folds.answers, guesses, deviations, folds.weights)
    return ByEnsemble(ensemble, columns, leans), checked
