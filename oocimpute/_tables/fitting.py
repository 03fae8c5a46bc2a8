"""Fit a table: with the ensemble, or with a low-rank fit where that is asked for or better."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from oocimpute._base.budget import LIBRARY_BYTES, limited_to, parse_memory, usable_cores
from oocimpute._base.errors import OocImputeWarning
from oocimpute._base.progress import showing, task
from oocimpute._engine.entries import Entries
from oocimpute._engine.passes import Passes
from oocimpute._engine.schedulers import Scheduler, open_scheduler
from oocimpute._ingest import ingest
from oocimpute._job.options import whole
from oocimpute._job.paired import is_clear_gain
from oocimpute._job.scaling import column_units
from oocimpute._job.validation import Validation
from oocimpute._model import Fitted
from oocimpute._ratings.api import fit
from oocimpute._run import Run
from oocimpute._solution import Problem
from oocimpute._store import Store, StoredMatrix
from oocimpute._tables.calibration import Calibration, Checked
from oocimpute._tables.columns import Columns, sample_rows
from oocimpute._tables.ensemble import Ensemble, SumMoments
from oocimpute._tables.filler import ByEnsemble, ByLowRank, Filler, folder_of
from oocimpute._tables.selection import Selection, row_work

Array = np.ndarray

fit_low_rank = partial(fit, scale=True, clip=False, pattern=False)

_STORING = {"format", "duplicates", "compress", "memory"}
_RUNNING = {"threads", "memory", "scheduler", "seed"}  # Any other keyword sets a low-rank fit.
_MOST_ROW_WORK = 2e5  # some 250 columns with a fifth missing, or 100 with half
_SAMPLED_ROWS, _SAMPLED_CELLS = 2000, 40_000  # whichever is more
_LARGE = 4  # times the sample
_PASSES = 3  # over every row, from where validation left the ensemble
_TASK_BYTES = 80 * 10**6  # a block, and the rows made of it
# Enough to tell which model is better. λ is in units of the largest singular value of pure noise.
_RIVAL_LAMS, _RIVAL_TOL, _RIVAL_PASSES = (0.5, 0.2, 0.08, 0.03), 3e-2, 30
_MOST_CHECKED = 1_000_000


def fit_table(data: Any, solve: Callable[..., Run] = fit_low_rank, **keywords: Any) -> Filler:
    """`data` has ids that count from 0. The keywords are those of `solve`."""
    threads = whole("threads", keywords.get("threads"), least=1)
    seed = whole("seed", keywords.get("seed"), least=0) or 0
    is_free = solve is fit_low_rank and keywords.keys() <= _STORING | _RUNNING
    with limited_to(threads):
        store = ingest(data, **{name: keywords[name] for name in _STORING & keywords.keys()})
        keywords = {name: keywords[name] for name in keywords.keys() - (_STORING - _RUNNING)}
        columns = Columns.of(store.__wrapped__)
        if is_free and _is_narrow(store.__wrapped__, columns):
            with open_scheduler(keywords.get("scheduler"), usable_cores()) as scheduler:
                memory = parse_memory(keywords.get("memory"))
                if filler := _by_ensemble(store.__wrapped__, columns, scheduler, memory, seed):
                    return filler
        return _by_low_rank(store, columns, solve(store, **keywords), keeps_range(solve, keywords))


def keeps_range(solve: Callable[..., Run], keywords: dict[str, Any]) -> bool:
    """A model that the user has pinned down gives its own predictions, as they are."""
    return solve is fit_low_rank and "lams" not in keywords and keywords.get("clip", True)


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
    solve = partial(fit_low_rank, lams=lams, tol=_RIVAL_TOL, max_passes=_RIVAL_PASSES, seed=seed)
    with warnings.catch_warnings(action="ignore", category=OocImputeWarning), showing(False):
        model = solve(fold.training, format="wide").best.__wrapped__
    guesses = ByLowRank(folder_of(model), selection.units).guess(fold.questions, None)[0][
        fold.asked
    ]
    both = np.array([to_beat[: len(guesses)], guesses])
    gains = np.subtract(*((both - fold.answers) / selection.units[fold.cols]) ** 2)
    rows = len(fold.training) / 4  # The cells of a row err together, so only rows count.
    return model, is_clear_gain([gains], rows)


def _by_low_rank(store: Store, columns: Columns, run: Run, in_range: bool) -> Filler:
    matrix, best = store.__wrapped__, run.best.__wrapped__
    deviations = np.ptp(columns.ends, axis=0) / 2
    with np.errstate(over="ignore", invalid="ignore"):
        deviations[matrix.axes.col_index] = column_units(matrix)[1]
    found, count = [(np.empty(0, int), np.empty(0), np.empty(0))], 0
    # The path has this λ as it was fitted without the validation cells.
    held = next((one.__wrapped__ for one in run if one.lam == best.lam), best)
    for rows, cols, values in Validation(matrix, held.solution.problem.holdout).batches():
        found.append((cols, values, held.predictor.at_pairs(rows, cols)))
        if (count := count + len(cols)) >= _MOST_CHECKED:
            break
    cols, answers, means = map(np.concatenate, zip(*found, strict=True))
    means = means.clip(*columns.ends[:, cols]) if in_range else means
    calibration = Calibration.of(Checked(cols, answers, means, deviations[cols]), columns)
    return Filler(columns, ByLowRank(best, deviations), calibration, in_range, best.lam, best.rank)
