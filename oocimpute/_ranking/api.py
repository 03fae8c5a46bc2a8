"""The public `fit_ranking`."""

import os
from typing import Any

from oocimpute._job import Recipe, open_job
from oocimpute._job import options as check
from oocimpute._job.options import DEFAULT_MAX_PASSES, Options
from oocimpute._job.shortfalls import reports_of, warn_of_shortfalls
from oocimpute._model import Model
from oocimpute._ranking import values as meanings
from oocimpute._ranking.svd.kind import SvdRanking
from oocimpute._ranking.svd.memory import default_max_rank, needs
from oocimpute._ranking.svd.search import Search, settings_of
from oocimpute._run import Run
from oocimpute._solve import Limits

# The search measures its models itself, as it must to choose their rank.
RANKING = Recipe(
    SvdRanking, lambda validation, solution: None, needs, prepare=meanings.with_meaning
)


def fit_ranking(
    data: Any,
    path: str | os.PathLike[str] | None = None,
    *,
    values: str | None = None,
    alpha: float | None = None,
    max_rank: int | None = None,
    tol: float | None = None,
    max_passes: int | None = None,
    validation: Any = None,
    warm_start: Model | Run | str | os.PathLike[str] | None = None,
    threads: int | None = None,
    memory: str | int | None = None,
    scheduler: Any = None,
    seed: int | None = None,
    progress: bool | None = None,
    overwrite: bool = False,
    **reading: Any,
) -> Run:
    """Learn which columns each row will pick next, for `Model.recommend`.

    A hole counts as no interest, and the model is one soft-thresholded SVD of the matrix scaled
    by its lines' counts. Its settings are chosen by NDCG@10 on held-out entries. Its predictions
    are scores that order a row's columns, and are not ratings.

    Parameters
    ----------
    data : Store, its path, or anything that `ingest` takes
        Ratings, counts, or bare (row, column) pairs, whose repeats are counted.
    path : str or path-like, optional
        The run's folder or URL; temporary by default. The same call again resumes it.
    values : {"ratings", "counts", "weights", "ignore"}, optional
        What the values mean. Counts are damped by a logarithm, and weights are used as they are;
        in both, 0 or less is no pick. By default, as in the warm start, or by their field's name,
        or else by their look.
    alpha : float, optional
        From 0 to 1: how much popular columns are scaled down. By default it is chosen.
    max_rank : int, optional
        The highest rank that is tried: by default from 32 to 256, less for a larger matrix.
        Without validation, the rank itself: by default up to 32.
    tol : float, optional
        The relative duality gap to reach. By default 1e-4, and 1e-3 for the models that only
        serve to choose the settings.
    warm_start : Model, Run or the path of one, optional
        A ranking model, whose settings are kept in place of a search, until the data has a
        quarter more entries than when they were chosen.
    max_passes, validation, threads, memory, scheduler, seed, progress, overwrite
        As in `fit`.
    **reading
        Keywords of `ingest`.

    Returns
    -------
    Run
        The best model for each `alpha` that was tried. Its `best` is the one to use.
    """
    meanings.check(values)
    options = Options.of(locals(), tol=1e-4)
    if alpha is not None:
        alpha = check.number("alpha", alpha, "from 0 to 1", lambda alpha: 0 <= alpha <= 1)
    earlier = options.warm_start
    with open_job(data, options, RANKING, validates=True, updates=bool(earlier)) as job:
        kept = earlier and settings_of(earlier.solution, len(earlier.axes.row_index))
        store, scheduler = job.store, job.scheduler
        rank = options.max_rank or default_max_rank(store, options.memory)
        tasks = job.plan(rank).tasks
        limits = Limits(options.tol, rank, options.max_passes or DEFAULT_MAX_PASSES)
        job.begin(method="ranking", tol=tol and options.tol, alpha=alpha, warm_start=kept)
        search = Search(job, limits, tasks if scheduler.is_local else None, is_strict=bool(tol))
        warn_of_shortfalls(reports_of([search.best(alpha, kept)]), limits, store.dtype)
        return job.finish()
