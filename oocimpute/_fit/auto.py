"""The full problem, with every setting chosen from the data."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from oocimpute._engine.simd import LANES
from oocimpute._fit.grid import descending_grid, while_worthwhile
from oocimpute._fit.job import Job, memory
from oocimpute._fit.job.scaling import column_units
from oocimpute._model import Fitted
from oocimpute._run import BEST, lam_key, read_run
from oocimpute._solution import Problem, Solution
from oocimpute._solve import Limits, Nuclear, Solver, solve_path, tune_ridges

_SCOUTING_TOL = 1e-2  # validation error has settled to four digits by then
_FIRST_RIDGE = 4.0
# A column's centre is the mean of whichever rows it has. Its offset must be free to correct that.
_CENTRED_RIDGE = 0.01
_HEADROOM = 1.01  # λ_max rests on offsets that are not quite final, and the path starts at rank 0
_LAM_MAX_PRECISION = 1e-3
_UNVALIDATED = 0.25  # the share of λ_max that is used when no entries can be spared
_FIRST_CAP = 30  # With the offsets, it fills two vectors.
_WORTH_MORE_RANK = 0.02  # Tripling a cap has gained under a tenth of what the cap gains.


@dataclass(frozen=True)
class Terms:
    mean: bool
    row_offsets: bool
    col_offsets: bool
    alpha: float
    scale: bool
    clip: bool

    def made(self, model: Fitted) -> bool:
        """Whether the model solves this problem, so that its λ means the same here."""
        problem = model.solution.problem
        sides = (problem.long_ridge is not None, problem.short_ridge is not None)
        offsets = sides[::-1] if model.axes.transposed else sides
        theirs = (problem.has_mean, *offsets, problem.alpha, problem.col_scales is not None)
        return theirs == (self.mean, self.row_offsets, self.col_offsets, self.alpha, self.scale)


class Caps(NamedTuple):
    """A path starts under the first, and takes the other once the rank proves its worth."""

    first: int
    most: int


def rank_caps(job: Job, is_chosen: bool, earlier: Fitted | None) -> Caps:
    """`is_chosen`: whether validation chooses λ. `earlier` is a model to bring up to date."""
    options, store = job.options, job.store
    most = options.max_rank or memory.default_max_rank(store)
    if options.max_rank or not (is_chosen or earlier):
        return Caps(most, most)
    first = memory.default_max_rank(store, least=_FIRST_CAP)
    if first < most:  # A vector that is only part full costs as much as a whole one.
        first -= (first - _FIRST_CAP) % LANES
    if earlier:
        first = most = min(max(first, earlier.rank), most) if earlier.report.capped else most
    while most > first and not memory.fits(store, most, options.memory):
        most -= 1
    return Caps(first, most)


class AutoFit:
    """`is_strict`: whether `tol` was given, and so binds every model."""

    def __init__(self, job: Job, terms: Terms, caps: Caps, is_strict: bool) -> None:
        self._job, self._caps, self._is_strict = job, caps, is_strict
        self.limits = job.limits(caps.first)  # those of the model that the user gets
        self._problem = _problem(job, terms)
        self._clip = (job.store.stats.min, job.store.stats.max) if terms.clip else None

    def models(self, lams: list[float] | None, is_update: bool) -> Iterator[Solution]:
        """Those that the user gets: the path's end overshoots on purpose if there is a refit."""
        if self._job.validation.holdout is None:
            yield from self._path(lams, is_update)
        else:
            deque(self._path(lams, is_update), maxlen=0)
            yield self._refit()

    def _path(self, lams: list[float] | None, is_update: bool) -> Iterator[Solution]:
        """An update keeps the λ and the ridges of the warm start."""
        job, checkpoints = self._job, self._job.checkpoints
        solver, start = job.solver(self._problem, self._caps.most), job.warm_start(self._caps.first)
        ridges = checkpoints.noted(
            "offset_ridges", lambda: self._ridges(solver, is_update and start)
        )
        self._problem = solver.problem = replace(self._problem, **ridges)
        if lams is None and not self._is_strict:
            self.limits = replace(self.limits, capped_tol=_SCOUTING_TOL)

        def lam_max() -> float:
            return checkpoints.noted("lam_max", lambda: solver.lam_max(_LAM_MAX_PRECISION))

        if lams is None and not job.validation:
            lams = [start.lam if is_update and start and start.lam else _UNVALIDATED * lam_max()]
        errors: list[float] = []

        def solve(lam: float, start: Solution | None) -> Solution:
            if (
                start
                and start.report.capped
                and errors
                and min(errors) < (1 - _WORTH_MORE_RANK) * errors[0]
            ):
                self.limits = replace(self.limits, max_rank=self._caps.most)
            limits = self.limits
            if self._job.validation.holdout and not self._is_strict:
                limits = replace(limits, tol=_SCOUTING_TOL, is_scouting=True)
            solution = self._model(lam_key(lam), solver, lam, limits, start)
            errors.append(solution.report.validation_rmse or 0.0)
            return solution

        path = solve_path(solve, lams or descending_grid(lam_max(), _HEADROOM), start)
        return path if lams else while_worthwhile(path)

    def _refit(self) -> Solution:
        """The best λ again, on all entries."""
        job = self._job
        path = read_run(job.writer.location).path  # with the λs of earlier calls
        best = min(reversed(path), key=lambda model: model.report.validation_rmse or 0.0)
        if (refit := job.writer.finished(BEST)) and refit.lam != best.lam:
            job.writer.discard(BEST)
        solver = job.solver(replace(self._problem, holdout=None), self.limits.max_rank)
        return self._model(BEST, solver, best.lam, self.limits, best.load())

    def _model(
        self, key: str, solver: Solver, lam: float, limits: Limits, start: Solution | None
    ) -> Solution:
        def find() -> Solution:
            progress = checkpoints.writer.progress(key)
            found = checkpoints.solve(key, solver, Nuclear(lam), limits, progress or start)
            return replace(found, clip=self._clip)

        checkpoints = self._job.checkpoints
        return checkpoints.kept(key, find)

    def _ridges(self, solver: Solver, earlier: Solution | bool | None) -> dict[str, float]:
        """Those of an earlier model that is being brought up to date, or else tuned ones."""
        problem, transposed = self._problem, self._job.store.axes.transposed
        names = [name for name in ("long_ridge", "short_ridge") if getattr(problem, name)]
        if problem.col_centres is not None:
            names = [name for name in names if (name == "long_ridge") != transposed]
        if isinstance(earlier, Solution):
            problem = earlier.problem
        elif names:
            problem = tune_ridges(solver.point, problem, names)
        return {name: getattr(problem, name) for name in names}


def _problem(job: Job, terms: Terms) -> Problem:
    col_ridge = _CENTRED_RIDGE if terms.scale else _FIRST_RIDGE
    ridges = [_FIRST_RIDGE if terms.row_offsets else None, col_ridge if terms.col_offsets else None]
    long_ridge, short_ridge = ridges[::-1] if job.store.axes.transposed else ridges
    centres, scales = column_units(job.store) if terms.scale else (None, None)
    return Problem(
        terms.mean, long_ridge, short_ridge, terms.alpha, job.validation.holdout, centres, scales
    )
