"""The low-rank model of `fit` as a filler of tables, and whether to standardise for it."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from oocimpute._base.budget import release_freed_memory
from oocimpute._base.errors import OocImputeWarning
from oocimpute._base.progress import showing, task
from oocimpute._job import memory
from oocimpute._job.paired import is_clear_gain
from oocimpute._job.scaling import column_units
from oocimpute._job.validation import Validation
from oocimpute._model.metrics import RMSE
from oocimpute._ratings.api import fit
from oocimpute._run import Run
from oocimpute._solution import standardised
from oocimpute._store import Store, StoredMatrix
from oocimpute._tables.calibration import Calibration, Checked
from oocimpute._tables.columns import Columns, cells_at
from oocimpute._tables.filler import ByLowRank, Filler
from oocimpute._tables.memory import require, unplanned_bytes
from oocimpute._tables.settings import Settings
from oocimpute._write.workspace import Workspace

Array = np.ndarray

_TERMS: dict[str, Any] = {"scale": True, "clip": False, "pattern": False}
_MOST_CHECKED = 200_000  # validation cells that calibrate the intervals
# The two scalings are compared on so many rows and columns, by fits that are good enough for that.
_TRIAL_SIDE, _TRIAL_ENTRIES = 2000, 100_000
_TRIAL = {"max_rank": 30, "tol": 2e-2}
_FEWEST_TRIAL_ENTRIES = 500
_UNLIKE_SPREADS = 100  # Columns that differ by this factor have different units, and need no trial.
_LEAST_RANK_CAP = 30


def by_low_rank(store: Store, columns: Columns, settings: Settings, work: Workspace) -> Filler:
    matrix, keywords = store.__wrapped__, dict(settings.of_low_rank)
    deviations = np.ptp(columns.ends, axis=0) / 2
    with np.errstate(over="ignore", invalid="ignore"):
        deviations[matrix.axes.col_index] = column_units(matrix)[1]
    if settings.solve is None:
        keywords = _TERMS | _rank_within(matrix, settings.running["memory"]) | keywords
    usual = memory.default_max_rank(matrix)
    if settings.solve is None and "lams" not in keywords:  # It goes higher only if there is room.
        usual = memory.default_max_rank(matrix, least=_LEAST_RANK_CAP)
    rank = keywords.get("max_rank") or usual
    needed = settings.held_bytes + sum(memory.solver_needs(matrix, rank))
    require(settings.memory, needed, f"a low-rank model of up to rank {rank}")
    if settings.chooses_scale:
        with task("Choosing a scale"):
            keywords["scale"] = _should_standardise(matrix, deviations, settings.seed)
    if settings.memory:  # What the fit may spend on speed shrinks by what is in use already.
        held = min(unplanned_bytes(), settings.memory - needed) + settings.held_bytes
        settings = replace(settings, held_bytes=held)
    path: Any = work.kept("run", [work.identity, keywords]) if work.lasts else None
    run = (settings.solve or fit)(store, path, **keywords, **settings.running)
    release_freed_memory()
    cols, answers, means = _validated(matrix, run)
    means = columns.kept_in(means, cols) if settings.keeps_range else means
    calibration = Calibration.of(Checked(cols, answers, means, deviations[cols]), columns)
    best = run.best.__wrapped__
    guesser = ByLowRank(best, deviations)
    return Filler(columns, guesser, calibration, settings.keeps_range, best.lam, best.rank)


def quiet_fit(cells: Array, **keywords: Any) -> Run:
    """A fit of a sample, which only serves a choice."""
    with warnings.catch_warnings(action="ignore", category=OocImputeWarning), showing(False):
        return fit(cells, format="wide", **_TERMS | keywords)


def _should_standardise(store: StoredMatrix, deviations: Array, seed: int) -> bool:
    """True unless validation is clearly against it.

    Errors are measured in each column's deviation, so that large units give a column no weight.
    """
    spreads = deviations[store.axes.col_index]
    spreads = spreads[spreads > 0]
    if store.nnz < _FEWEST_TRIAL_ENTRIES or not len(spreads) or not np.isfinite(spreads).all():
        return True
    low, high = np.quantile(spreads, [0.05, 0.95])
    if high > _UNLIKE_SPREADS * low:
        return True
    rows, cols = _trial_lines(store, np.random.default_rng(seed))
    sample, units = cells_at(store, rows, cols).astype(store.dtype), deviations[cols]
    if np.count_nonzero(~np.isnan(sample)) < _FEWEST_TRIAL_ENTRIES:
        return True

    def squared_errors(scale: bool) -> Array:
        run = quiet_fit(sample, scale=scale, seed=seed, **_TRIAL)
        at, answers, means = _validated(run.best.__wrapped__.store("validation needs it"), run)
        return standardised(means - answers, units[at]) ** 2

    return not is_clear_gain([squared_errors(True) - squared_errors(False)])


def _trial_lines(store: StoredMatrix, random: np.random.Generator) -> list[Array]:
    """Rows and columns at random, about as many of each."""
    lines = store.axes.row_index, store.axes.col_index
    cells = _TRIAL_ENTRIES * len(lines[0]) * len(lines[1]) / store.nnz
    short = min(int(cells**0.5), _TRIAL_SIDE, *map(len, lines))
    long = min(int(cells / short), _TRIAL_SIDE, max(map(len, lines)))
    counts = (short, long) if store.axes.transposed else (long, short)
    picked = (random.choice(side, n, replace=False) for side, n in zip(lines, counts, strict=True))
    return list(map(np.sort, picked))


def _rank_within(store: StoredMatrix, budget: int | None) -> dict[str, int]:
    """A lower cap on the rank, where the budget is too small for the usual one."""
    usual = cap = memory.default_max_rank(store, least=_LEAST_RANK_CAP)
    while cap > _LEAST_RANK_CAP and not memory.fits(store, cap, budget):
        cap = max(cap * 7 // 8, _LEAST_RANK_CAP)
    return {} if cap == usual else {"max_rank": cap}


def _validated(store: StoredMatrix, run: Run) -> tuple[Array, Array, Array]:
    """The columns, values and predictions of the validation cells."""
    best = run.best.__wrapped__
    # The path has this λ as it was fitted without those cells.
    held = RMSE.best(one.__wrapped__ for one in run if one.lam == best.lam) or best
    found, count = [(np.empty(0, int), np.empty(0), np.empty(0))], 0
    for rows, cols, values in Validation(store, held.solution.problem.holdout).batches():
        found.append((cols, values, held.predictor.at_pairs(rows, cols)))
        if (count := count + len(cols)) >= _MOST_CHECKED:
            break
    cols, answers, means = map(np.concatenate, zip(*found, strict=True))
    return cols, answers, means
