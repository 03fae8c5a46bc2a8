"""Fit a table: with the ensemble, or with a low-rank fit where that is asked for or better."""

from typing import Any

import numpy as np

from oocimpute._base.budget import LIBRARY_BYTES, limited_to, release_freed_memory, usable_cores
from oocimpute._base.progress import task
from oocimpute._engine.entries import Entries
from oocimpute._engine.passes import Passes
from oocimpute._engine.schedulers import Scheduler, open_scheduler
from oocimpute._ingest import ingest
from oocimpute._job.paired import is_clear_gain
from oocimpute._model import Fitted
from oocimpute._solution import Problem
from oocimpute._store import StoredMatrix
from oocimpute._tables.calibration import Calibration, Checked
from oocimpute._tables.columns import Columns, sample_rows
from oocimpute._tables.ensemble import Ensemble, SumMoments
from oocimpute._tables.filler import ByEnsemble, ByLowRank, Filler, folder_of
from oocimpute._tables.low_rank import by_low_rank, quiet_fit
from oocimpute._tables.selection import Selection, row_work
from oocimpute._tables.settings import Settings
from oocimpute._write.workspace import Workspace

Array = np.ndarray

_MOST_ROW_WORK = 2e5  # some 250 columns with a fifth missing, or 100 with half
_SAMPLED_ROWS, _SAMPLED_CELLS = 2000, 40_000  # whichever is more
_LARGE = 4  # times the sample
_PASSES = 3  # over every row, from where validation left the ensemble
_TASK_BYTES = 80 * 10**6  # a block, and the rows made of it
# Enough to tell which model is better. λ is in units of the largest singular value of pure noise.
_RIVAL_LAMS, _RIVAL_TOL, _RIVAL_PASSES = (0.5, 0.2, 0.08, 0.03), 3e-2, 30


def fit_table(
    data: Any, settings: Settings, work: Workspace | None = None, finds_decimals: bool = False
) -> Filler:
    """`data` has ids that count from 0. Only with `finds_decimals` can the filler round."""
    work = work or Workspace()
    with limited_to(settings.threads):
        store = ingest(data, work.fresh("store"), memory=settings.memory, **settings.of_store)
        matrix, method = store.__wrapped__, getattr(settings.solve, "__name__", None)
        work.identity = [matrix.fingerprint, method, settings.of_low_rank, settings.seed]
        release_freed_memory()
        columns = Columns.of(matrix, finds_decimals and settings.keeps_range)
        if not settings.asks_for_low_rank and _is_narrow(matrix, columns):
            with open_scheduler(settings.scheduler, usable_cores()) as scheduler:
                filler = _by_ensemble(matrix, columns, scheduler, settings.memory, settings.seed)
            if filler:
                return filler
        return by_low_rank(store, columns, settings, work)


def _is_narrow(store: StoredMatrix, columns: Columns) -> bool:
    holes = (1 - columns.counts[columns.varying] / len(store.axes.row_index)).sum()
    return len(columns.varying) > 0 and row_work(store.shape[1], holes) <= _MOST_ROW_WORK


def _by_ensemble(
    store: StoredMatrix, columns: Columns, scheduler: Scheduler, memory: int | None, seed: int
) -> Filler | None:
    """None if the low-rank fit does better."""
    varying, about = columns.varying, max(_SAMPLED_ROWS, _SAMPLED_CELLS // store.shape[1])
    with task("Choosing a model"):
        sample = sample_rows(store, columns, about, seed)[:, varying]
        selection = Selection(sample, columns.ends[:, varying], seed)
        ensemble, guesses = selection.choose(len(store.axes.row_index) > _LARGE * len(sample))
        rival, is_better = _rival(selection, guesses, seed)
    if is_better and not selection.has_wild_cells:  # They would spoil it in the whole table.
        return None
    tasks = memory and min(max((memory - LIBRARY_BYTES) // _TASK_BYTES, 1), scheduler.slots())
    entries = Entries(store.blocks, Problem(), store.axes.transposed)
    passes = Passes(entries, scheduler, most_tasks=tasks if scheduler.is_local else None)
    slots = store.axes.col_index.searchsorted(varying)
    with task("Fitting", _PASSES) as fitting:
        for _ in range(_PASSES):
            ensemble = _step(ensemble, passes, slots, sample)
            fitting.advance()
    cols, *rest = selection.checked(ensemble, guesses)
    calibration = Calibration.of(Checked(varying[cols], *rest), columns)
    return Filler(columns, ByEnsemble(ensemble, columns), calibration, True, rival.lam, rival.rank)


def _step(ensemble: Ensemble, passes: Passes, slots: Array, sample: Array) -> Ensemble:
    if not passes.entries.transposed:
        return ensemble.updated(
            passes.run(SumMoments(ensemble, passes.entries.blocks.n_short, slots))
        )
    # The blocks hold columns, but with fewer rows than columns the sample is the whole table.
    ensemble.add_moments(sample, moments := ensemble.zeros())
    return ensemble.updated(moments)


def _rival(selection: Selection, to_beat: Array, seed: int) -> tuple[Fitted, bool]:
    """The low-rank fit of the first fold, and whether it clearly beats the ensemble there."""
    fold = selection.folds[0]
    lams = np.sqrt(fold.training.shape).sum() * np.array(_RIVAL_LAMS)
    run = quiet_fit(fold.training, lams=lams, tol=_RIVAL_TOL, max_passes=_RIVAL_PASSES, seed=seed)
    model = run.best.__wrapped__
    guesser = ByLowRank(folder_of(model), selection.units)
    guesses = guesser.guess(fold.questions, None)[0][fold.asked]
    both = np.array([to_beat[: len(guesses)], guesses])
    gains = np.subtract(*((both - fold.answers) / selection.units[fold.cols]) ** 2)
    rows = len(fold.training) / 4  # The cells of a row err together, so only rows count.
    return model, is_clear_gain([gains], rows)
