"""The search for a ranking model's settings: the power of the counts, the rank and the prior."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any, NamedTuple

from oocimpute._base.errors import warn
from oocimpute._base.progress import task
from oocimpute._job import Job, Recipe
from oocimpute._job.options import DEFAULT_MAX_PASSES
from oocimpute._job.shortfalls import reports_of, warn_of_shortfalls
from oocimpute._job.validation import at_random, default_fraction
from oocimpute._model.judging.relevance import Relevance
from oocimpute._ranking.decomposition import Decomposition
from oocimpute._ranking.interest import interest_in
from oocimpute._ranking.search import UNTESTED, key_of
from oocimpute._ranking.svd.judge import Judge
from oocimpute._ranking.svd.kind import SvdRanking, SvdSolution
from oocimpute._ranking.svd.matrix import Filled
from oocimpute._ranking.svd.memory import default_max_rank, needs
from oocimpute._run import BEST, Run
from oocimpute._solution import Holdout, Problem
from oocimpute._solve import Limits

_ALPHAS = 0.5, 0.25  # On public ratings, 0 and 0.75 never beat both by more than the noise.
_FIRST_RANK, _ALWAYS_TRIED = 2, 64  # The first ranks often learn only what is popular.
_USUAL_RANK, _LINES_A_RANK = 32, 4  # Where nothing validates; a full rank would only echo X.
_GAIN = 1.01  # A higher rank costs more and may win by chance, so it must gain this much.
# The weights of a column's share of the rows. The first only orders what the factors leave tied.
_PRIORS = 1e-3, 0.1, 1.0
_SCOUTING_TOL = 1e-3


class Settings(NamedTuple):
    alpha: float
    rank: int
    prior: float


def settings_of(solution: SvdSolution, rows: int) -> Settings:
    return Settings(
        solution.problem.alpha, max(len(solution.d), 1), round(solution.interest.prior * rows, 12)
    )


def resume(job: Job, given: dict[str, Any], alpha: float | None) -> Run:
    """Finish a run that release 2 began. `given` holds the arguments of the call."""
    options, store, earlier, tol = job.options, job.store, job.options.warm_start, given["tol"]
    if given["validation"] is None:
        options.validation = None if earlier else default_fraction(store.nnz)
        job = replace(job, validation=at_random(store, options.validation or 0, options.seed or 0))
    job = replace(job, recipe=Recipe(SvdRanking, lambda validation, solution: None, needs))
    kept = None
    if earlier and earlier.kind is SvdRanking:
        kept = settings_of(earlier.solution, len(earlier.axes.row_index))
    rank = options.max_rank or default_max_rank(store, options.memory)
    tasks = job.plan(rank).tasks if job.scheduler.is_local else None
    limits = Limits(options.tol, rank, options.max_passes or DEFAULT_MAX_PASSES)
    job.begin(method="ranking", tol=tol and options.tol, alpha=alpha, warm_start=kept)
    best = Search(job, limits, tasks, is_strict=bool(tol)).best(alpha, kept)
    warn_of_shortfalls(reports_of([best]), limits, store.dtype)
    return job.finish()


class Search:
    """`tol` binds every model if it was given, and otherwise only the one that the user gets."""

    def __init__(self, job: Job, limits: Limits, tasks: int | None, is_strict: bool) -> None:
        self._job, self._limits, self._tasks = job, limits, tasks
        self._judge: Judge | None = None
        self._scouting = limits if is_strict else replace(limits, tol=_SCOUTING_TOL)
        self._interest = interest_in(job.store)
        self._least = Relevance.of(job.store, self._interest.takes_counts).least
        self._rows = len(job.store.axes.row_index)

    def best(self, alpha: float | None, earlier: Settings | None) -> SvdSolution:
        """The run gets the best model for each α that is tried, and the best of all refitted."""
        job = self._job
        if job.validation and self._can_judge():
            alphas = _ALPHAS if alpha is None else [alpha]
            best = job.best_of({key_of(alpha): partial(self._scouted, alpha) for alpha in alphas})
            chosen = settings_of(best, self._rows)
            del best
            return job.checkpoints.kept(BEST, partial(self._fitted, chosen))
        rank = min(_USUAL_RANK, max(job.store.blocks.n_short // _LINES_A_RANK, _FIRST_RANK))
        settings = earlier or Settings(_ALPHAS[0], job.options.max_rank or rank, _PRIORS[0])
        if alpha is not None:
            settings = settings._replace(alpha=alpha)
        return job.checkpoints.kept(key_of(settings.alpha), partial(self._fitted, settings))

    def _can_judge(self) -> bool:
        if self._job.writer.finished(BEST):
            return True
        matrix = self._matrix(0.0, self._job.validation.holdout)
        self._judge = Judge.of(self._job, matrix, self._least)
        if self._judge is None:
            warn(UNTESTED)
        return self._judge is not None

    def _scouted(self, alpha: float) -> SvdSolution:
        """Double the rank while that helps, and then raise the prior while that does."""
        with task(f"alpha {alpha:g}") as shown:
            matrix = self._matrix(alpha, self._job.validation.holdout)
            judge = self._judge = self._judge or Judge.of(self._job, matrix, self._least)
            assert judge is not None
            shares = matrix.counts[1].clip(1) / self._rows
            svd, most = self._decomposition(matrix, shown.note), self._limits.max_rank
            best, rank = -1.0, min(_FIRST_RANK, most)
            while True:
                found = svd.at_rank(replace(self._scouting, max_rank=rank))
                factors = *judge.factors(matrix, found), found.sizes - found.lam
                ndcg = judge.ndcg(*factors, _PRIORS[0] * shares)
                if ndcg > _GAIN * best:
                    best, chosen, its_factors = ndcg, found, factors
                elif rank >= _ALWAYS_TRIED:
                    break
                if rank == most or rank >= len(found.v):
                    break
                rank = min(2 * rank, most)
                del found
            del svd
        prior = _PRIORS[0]
        for stronger in _PRIORS[1:]:
            if (ndcg := judge.ndcg(*its_factors, stronger * shares)) <= best:
                break
            best, prior = ndcg, stronger
        chosen = chosen._replace(report=replace(chosen.report, validation_ndcg=best))
        return matrix.solution(chosen, prior / self._rows)

    def _fitted(self, settings: Settings) -> SvdSolution:
        limits = replace(self._limits, max_rank=min(settings.rank, self._limits.max_rank))
        with task(f"alpha {settings.alpha:g}, rank {limits.max_rank}") as shown:
            matrix = self._matrix(settings.alpha, None)
            found = self._decomposition(matrix, shown.note).at_rank(limits)
        return matrix.solution(found, settings.prior / self._rows)

    def _matrix(self, alpha: float, holdout: Holdout | None) -> Filled:
        passes = self._job.passes(Problem(alpha=alpha, holdout=holdout), self._tasks)
        return Filled(passes, self._interest)

    def _decomposition(self, matrix: Filled, note: Callable[[str], None]) -> Decomposition:
        numbers = count(1)
        matrix.passes.before_each = lambda: note(f"pass {next(numbers)}")
        return Decomposition(matrix, self._job.options.seed or 0)
