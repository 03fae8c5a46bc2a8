"""The three public fits."""

import math
import os
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

from oocimpute._base.errors import SettingError
from oocimpute._job import Job, Recipe, open_job
from oocimpute._job import options as check
from oocimpute._job.memory import solver_needs
from oocimpute._job.options import Options
from oocimpute._job.shortfalls import Reports, reports_of, warn_of_shortfalls
from oocimpute._job.validation import Validation
from oocimpute._model import Model
from oocimpute._ratings.auto import fit_auto
from oocimpute._ratings.constrained import constrained
from oocimpute._ratings.grid import descending_grid, while_worthwhile
from oocimpute._ratings.kind import Ratings
from oocimpute._ratings.paths import PlainPaths
from oocimpute._ratings.plan import Plan
from oocimpute._ratings.terms import Terms, rank_caps
from oocimpute._run import Run
from oocimpute._solution import Problem, Solution
from oocimpute._solve import Limits, MinimaxConcave, Rank

Path = str | os.PathLike[str]


def _validation_rmse(validation: Validation, solution: Solution) -> float | None:
    """None for a model that was fitted on the held-out entries too."""
    is_fair = validation.given is not None or solution.problem.holdout is not None
    return validation.rmse(solution) if is_fair else None


RATINGS = Recipe(Ratings, _validation_rmse, solver_needs)


def fit(
    data: Any,
    path: Path | None = None,
    *,
    lams: Iterable[float] | float | None = None,
    mean: bool = True,
    row_offsets: bool = True,
    col_offsets: bool = True,
    alpha: float = 0.5,
    scale: bool = False,
    clip: bool = True,
    pattern: bool | None = None,
    reweight: bool | None = None,
    row_features: Any = None,
    col_features: Any = None,
    max_rank: int | None = None,
    tol: float | None = None,
    max_passes: int | None = None,
    validation: Any = None,
    warm_start: Model | Run | Path | None = None,
    threads: int | None = None,
    memory: str | int | None = None,
    scheduler: Any = None,
    seed: int | None = None,
    progress: bool | None = None,
    overwrite: bool = False,
    **reading: Any,
) -> Run:
    """Predict the missing entries of a matrix, with no settings to tune.

    Fits a mean, row and column offsets and a low-rank term under a count-weighted nuclear
    norm. The offsets' ridges are estimated from the data. λ goes down until validation error
    turns, and the best is refitted on all entries. `alpha` is not tuned.

    Parameters
    ----------
    data : Store, its path, or anything that `ingest` takes
        What is not yet a store is ingested into the run.
    path : str or path-like, optional
        The run's folder or URL; temporary by default. The same call again resumes it.
    lams : floats, optional
        The penalties to try. By default, a geometric grid down from λ_max.
    mean, row_offsets, col_offsets : bool, default True
        Which terms to fit beside the low-rank one.
    alpha : float, default 0.5
        From 0 to 1: how much a line's share of the penalty grows with its count of entries.
    scale : bool, default False
        Standardise each column first, for a table whose columns have different units.
    clip : bool, default True
        Keep predictions within the range of the observed values.
    pattern : bool, optional
        Learn from which cells are observed, as who rated what says much of the ratings. By default
        validation decides; with `lams`, or with no validation, it is off.
    reweight : bool, optional
        Spare the strong components most of their shrinkage, which finds the rank where noise hides
        a low-rank matrix. The problem stays convex. By default validation decides; with `lams`, or
        with no validation, it is off.
    row_features, col_features : DataFrame or path, optional
        What you know of the rows or columns: a frame indexed by id, or a table file whose first
        column is the id. It may hold numbers, dates, categories, ``a|b`` lists and holes. An id
        with features and no entries is predicted from them, and can be recommended.
    max_rank : int, optional
        The most components. By default from 500 down to 30, less for a larger matrix.
    tol : float, optional
        The relative duality gap to reach; where `max_rank` binds, the stationarity. By default
        1e-3; looser where `max_rank` binds, and for the models that only serve to choose λ.
    max_passes : int, default 10000
        Give up on a λ after about this many passes over the data.
    validation : float or entries, optional
        A fraction to hold out (by default a tenth; 0 for none), or entries in any form that
        `data` may have.
    warm_start : Model, Run or the path of one, optional
        Start from this, matched by id. If `fit` made it with the same terms, then without `lams`
        and `validation` its λ and other choices are kept too, which brings it up to date quickly.
        They are chosen again once the data has a quarter more entries than when they were chosen.
    threads : int, optional
        By default, all cores.
    memory : str or int, optional
        A bound on the process's resident memory, such as ``"500MB"``.
    scheduler : str or distributed.Client, optional
        A Dask cluster whose workers can reach the store and the run.
    seed : int, default 0
        For the validation split and the starting vectors.
    progress : bool, optional
        Report on standard error. By default only a terminal gets reports.
    overwrite : bool, default False
        Replace a run at `path` instead of resuming it.
    **reading
        Keywords of `ingest`.

    Returns
    -------
    Run
        Its `best` is the model to use.
    """
    given, lams = locals(), check.descending_lams(lams)
    alpha = check.number("alpha", alpha, "from 0 to 1", lambda alpha: 0 <= alpha <= 1)
    terms = Terms(
        bool(mean),
        bool(row_offsets),
        bool(col_offsets),
        alpha,
        bool(scale),
        bool(clip),
        None if pattern is None else bool(pattern),
        None if reweight is None else bool(reweight),
    )
    options = Options.of(given, tol=1e-3)
    has_features = row_features is not None, col_features is not None
    is_update = (
        lams is None
        and options.warm_start is not None
        and options.warm_start.kind is Ratings
        and terms.made(options.warm_start, has_features)
    )
    with open_job(data, options, RATINGS, validates=True, updates=is_update) as job:
        earlier = options.warm_start if is_update and not job.validation else None
        caps = rank_caps(job, not lams and bool(job.validation), earlier)
        limits = job.limits(caps.first)
        chosen = {name: term for name, term in asdict(terms).items() if term is not None}
        job.begin(method="auto", tol=None if tol is None else options.tol, **chosen)
        if lams or not job.validation:
            terms = terms.settled(earlier)
        plan = Plan.of(job, terms, caps, limits, lams is None, tol is not None)
        return _finished(job, *fit_auto(job, plan, lams, is_update=earlier is not None))


def soft_impute(
    data: Any,
    path: Path | None = None,
    *,
    lams: Iterable[float] | float | None = None,
    delta: float | None = None,
    gamma: float | None = None,
    unshrink: bool = False,
    accelerate: bool = True,
    max_rank: int | None = None,
    tol: float | None = None,
    max_passes: int | None = None,
    validation: Any = None,
    warm_start: Model | Run | Path | None = None,
    threads: int | None = None,
    memory: str | int | None = None,
    scheduler: Any = None,
    seed: int | None = None,
    progress: bool | None = None,
    overwrite: bool = False,
    **reading: Any,
) -> Run:
    """Minimise ``½ Σ (x - z)² + λ ‖Z‖*`` over the observed entries, for each λ.

    Parameters
    ----------
    data, path
        As in `fit`.
    lams : floats, optional
        By default a geometric grid down from λ_max: 20 values, or fewer once `max_rank` binds,
        or with `validation` until its error turns.
    delta : float, optional
        Instead of `lams`: find the least nuclear norm whose training SSE is at most this.
    gamma : float, optional
        Use the concave MC+ penalty: hard thresholding at 1, soft at infinity.
    unshrink : bool, default False
        Keep each solution with its singular values refitted by least squares.
    accelerate : bool, default True
        False takes only the paper's own steps, which reach the same optimum far more slowly.
    tol : float, default 1e-4
        The relative duality gap to reach; where there is none to close, the stationarity.
    validation : float or entries, optional
        What `Run.best` is chosen by. By default there is none.
    max_rank, max_passes, warm_start, threads, memory, scheduler, seed, progress, overwrite
        As in `fit`.
    **reading
        Keywords of `ingest`.

    Returns
    -------
    Run
        One model for each λ, largest first.
    """
    given, lams = locals(), check.descending_lams(lams)
    if gamma is not None:
        gamma = check.number("gamma", gamma, "1 or more", lambda gamma: gamma >= 1)
        gamma = None if gamma == math.inf else gamma
    if delta is not None:
        delta = check.positive("delta", delta)
    check.refuse_both(delta=delta, lams=lams)
    check.refuse_both(delta=delta, gamma=gamma)
    check.refuse_both(delta=delta, unshrink=unshrink or None)
    check.refuse_both(gamma=gamma, unshrink=unshrink or None)
    with open_job(data, Options.of(given, tol=1e-4), RATINGS) as job:
        settings = {"delta": delta, "gamma": gamma, "unshrink": bool(unshrink)}
        paths = _plain_paths(job, job.limits(), bool(accelerate), method="soft", **settings)
        if delta is not None:
            return _finished(job, reports_of([constrained(paths, delta)]), paths.limits)
        grid = lams or descending_grid(paths.lam_max())
        if gamma is None:
            models = paths.soft(grid, bool(unshrink))
        else:
            models = paths.concave(MinimaxConcave(lam, gamma) for lam in grid)
        return _finished(
            job, reports_of(models if lams else while_worthwhile(models)), paths.limits
        )


def hard_impute(
    data: Any,
    path: Path | None = None,
    *,
    lams: Iterable[float] | float | None = None,
    ranks: Iterable[int] | int | None = None,
    accelerate: bool = True,
    max_rank: int | None = None,
    tol: float | None = None,
    max_passes: int | None = None,
    validation: Any = None,
    warm_start: Model | Run | Path | None = None,
    threads: int | None = None,
    memory: str | int | None = None,
    scheduler: Any = None,
    seed: int | None = None,
    progress: bool | None = None,
    overwrite: bool = False,
    **reading: Any,
) -> Run:
    """Find a stationary point of ``½ Σ (x - z)² + λ rank(Z)``, for each λ or each rank.

    Each starts from an unshrunk Soft-Impute solution. The problem is not convex, so the models
    have no `gap`.

    Parameters
    ----------
    data, path
        As in `fit`.
    lams : floats, optional
        Singular values above ``sqrt(2 λ)`` are kept. By default these thresholds follow the
        grid of `soft_impute`.
    ranks : ints, optional
        Instead of `lams`: keep this many singular values. The models then have λ = 0.
    tol : float, default 1e-4
        The gradient among matrices of the same rank, relative to the residual.
    accelerate, validation
        As in `soft_impute`.
    max_rank, max_passes, warm_start, threads, memory, scheduler, seed, progress, overwrite
        As in `fit`.
    **reading
        Keywords of `ingest`.

    Returns
    -------
    Run
        One model for each λ, largest first, or for each rank, least first.
    """
    given, lams, ranks = locals(), check.descending_lams(lams), check.ascending_ranks(ranks)
    check.refuse_both(lams=lams, ranks=ranks)
    options = Options.of(given, tol=1e-4)
    if ranks and ranks[-1] > (options.max_rank or math.inf):
        raise SettingError(f"ranks go up to {ranks[-1]}, but max_rank is {max_rank}; leave it out")
    with open_job(data, options, RATINGS) as job:
        limits = job.limits(ranks[-1] if ranks else None)
        paths = _plain_paths(job, limits, bool(accelerate), method="hard", by_rank=bool(ranks))
        if ranks:
            models = paths.by_rank(ranks)
        elif lams:
            models = paths.concave(map(Rank, lams))
        else:
            thresholds = descending_grid(paths.lam_max())
            models = while_worthwhile(paths.concave(Rank(size**2 / 2) for size in thresholds))
        return _finished(job, reports_of(models), limits)


def _plain_paths(job: Job, limits: Limits, accelerate: bool, **settings: Any) -> PlainPaths:
    job.begin(accelerate=accelerate, **settings)
    solver = job.solver(Problem(holdout=job.validation.holdout), limits.max_rank, accelerate)
    return PlainPaths(job, solver, limits, job.warm_start(limits.max_rank))


def _finished(job: Job, reports: Reports, limits: Limits) -> Run:
    job.writer.wait()  # The last model's line comes before any warning about it.
    warn_of_shortfalls(reports, limits, job.store.dtype)
    return job.finish()
