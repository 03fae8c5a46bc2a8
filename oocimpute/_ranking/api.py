"""The public `fit_ranking`."""

import os
from dataclasses import replace
from functools import partial
from typing import Any

from oocimpute._base.errors import warn
from oocimpute._disk import Location, kind_of
from oocimpute._job import Recipe, open_job
from oocimpute._job import options as check
from oocimpute._job.options import DEFAULT_MAX_PASSES, Options
from oocimpute._job.shortfalls import warn_of_shortfalls
from oocimpute._model import Fitted, Model
from oocimpute._ranking import memory as planning
from oocimpute._ranking import values as meanings
from oocimpute._ranking.interest import interest_in
from oocimpute._ranking.kind import Ranking
from oocimpute._ranking.search import LARGE, SCOUTING_TOL, Choice, Search
from oocimpute._ranking.splitting import usual_share
from oocimpute._ranking.svd.search import resume
from oocimpute._run import Run
from oocimpute._solve import Limits
from oocimpute._store import Store, StoredMatrix

# The search measures its models itself, on the rows that it fitted their weights on.
RANKING = Recipe(
    Ranking,
    lambda validation, solution: None,
    planning.needs,
    usual_share,
    prepare=meanings.with_meaning,
)


def fit_ranking(
    data: Any,
    path: str | os.PathLike[str] | None = None,
    *,
    values: str | None = None,
    col_features: Any = None,
    repeats: bool = False,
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

    The model is item to item: a row's scores are its history times a sparse matrix plus a low-rank
    one, and popularity. These signals are weighed on held-out entries: the latest, if the data has
    a `time`. Its predictions are scores that order a row's columns, and are not ratings.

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
    col_features : DataFrame or path, optional
        What you know of the columns, as in `fit`. One with features and no entries can be listed.
    repeats : bool, default False
        What a row has had may be what it wants next, as with groceries. The values of a
        repeated pair are then summed. Ask for such lists with ``include_observed=True``.
    alpha : float, optional
        From 0 to 1: how much long rows and popular columns are scaled down. By default, chosen.
    max_rank : int, optional
        The rank of the low-rank part: by default 256, less for large data or a tight `memory`.
    tol : float, optional
        The low-rank part's relative duality gap. By default 1e-4; but 1e-2 for large data, and for
        the models that only serve to choose the settings.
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
        A model for each `alpha` that was tried. Its `best` is the one to use.
    """
    given = dict(locals())
    meanings.check(values)
    options, repeats = Options.of(given, tol=1e-4), bool(repeats)
    if alpha is not None:
        alpha = check.number("alpha", alpha, "from 0 to 1", lambda alpha: 0 <= alpha <= 1)
    if repeats and values != "ratings" and not _is_stored(data):
        options.reading.setdefault("duplicates", "sum")
    earlier, features = options.warm_start, len(options.features)
    can_keep_weights = partial(_has_same_signals, earlier, alpha, repeats, bool(features))
    with open_job(data, options, RANKING, validates=True, updates=can_keep_weights) as job:
        store, begun = job.store, job.writer.resumed_settings()
        if begun.get("method") == "ranking" and "repeats" not in begun and not repeats:
            return resume(job, given, alpha)  # Release 2 began this run.
        kept = None  # the warm start's α and weights
        if can_keep_weights(store) and not job.validation:
            kept = Choice(earlier.attributes["alpha"], earlier.attributes["weights"])
        rank = options.max_rank or planning.default_rank(store, options.memory, features)
        if kept and not options.max_rank:
            rank = min(rank, max(earlier.rank, 1))
        neighbours = planning.most_neighbours(store, rank, options.memory, features)
        needs = partial(planning.needs, neighbours=neighbours)
        tasks = replace(job, recipe=replace(RANKING, needs=needs)).plan(rank).tasks
        if store.nnz > LARGE and not tol:
            options.tol = SCOUTING_TOL
        limits = Limits(options.tol, rank, options.max_passes or DEFAULT_MAX_PASSES)
        settings = {"tol": tol and options.tol, "alpha": alpha, "warm_start": kept and kept.alpha}
        job.begin(method="ranking", repeats=repeats, **settings)
        interest = interest_in(store)
        if repeats and not (interest.is_logged and store.stats.max > 1):
            warn(
                "repeats are learned from how often each pair occurs, and the values do not say",
                "give a line for each pick, or counts with $values",
                values="counts",
            )
        search = Search(job, interest, repeats, limits, bool(tol), neighbours, tasks)
        best = search.best(alpha, kept)
        warn_of_shortfalls([(best.lam, best.report)], limits, store.dtype)
        return job.finish()


def _has_same_signals(
    earlier: Fitted | None, alpha: float | None, repeats: bool, features: bool, store: StoredMatrix
) -> bool:
    """Whether the weights of a warm start mean the same in this fit."""
    if not earlier or earlier.kind is not Ranking:
        return False
    theirs = earlier.attributes
    before = theirs["repeats"], theirs["has_features"], theirs["has_times"]
    now = repeats, features, store.blocks.has_times
    has_same_meaning = theirs["interest"]["meaning"] == meanings.meaning_in(store)
    return before == now and has_same_meaning and alpha in (None, theirs["alpha"])


def _is_stored(data: Any) -> bool:
    if isinstance(data, str | os.PathLike) and data != "-":
        return kind_of(Location.of(data)) == "store"
    return isinstance(data, Store)
