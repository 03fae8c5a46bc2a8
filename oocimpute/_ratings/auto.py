"""The full problem, with its λ, ridges and features chosen from the data."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from oocimpute._base.progress import say, task
from oocimpute._job import Job, memory
from oocimpute._job.shortfalls import Reports, reports_of
from oocimpute._model import StoredSolution
from oocimpute._model.metrics import RMSE
from oocimpute._ratings.featured import Featured, default_weights, feature_count, raised_lam
from oocimpute._ratings.grid import descending_grid, while_gaining, while_worthwhile
from oocimpute._ratings.terms import Caps, Terms, first_problem
from oocimpute._run import BEST, lam_key, read_run
from oocimpute._solution import FeatureWeights, Problem, Solution
from oocimpute._solve import Limits, Nuclear, solve_path, tune_ridges

_SCOUTING_TOL = 1e-2  # Validation error has settled to four digits by then,
_FEATURED_SCOUTING_TOL = 1e-1  # and as soon as this where features magnify the residual's norm.
_PROBE_PASSES = 4  # Most of what features gain shows after so many.
_HEADROOM = 1.01  # λ_max rests on offsets that are not quite final, and the path starts at rank 0
_LAM_MAX_PRECISION = 1e-3
_UNVALIDATED = 0.25  # the share of λ_max that is used when no entries can be spared
_WORTH_MORE_RANK = 0.02  # Tripling a cap has gained under a tenth of what the cap gains.
_CHOICE, _FEATURED = "choice", "-features"  # a note of the run, and the end of a model's name


class _Choice(NamedTuple):
    """The features of a run, and where their path starts."""

    weights: FeatureWeights | None
    lam: float | None
    max_rank: int


class AutoFit:
    """`is_strict`: whether `tol` was given, and so binds every model."""

    def __init__(self, job: Job, terms: Terms, caps: Caps, is_strict: bool) -> None:
        self._job, self._terms, self._caps, self._is_strict = job, terms, caps, is_strict
        self.limits = job.limits(caps.first)  # those of the model that the user gets
        self._problem = first_problem(job, terms)
        self._clip = (job.store.stats.min, job.store.stats.max) if terms.clip else None

    def models(self, lams: list[float] | None, is_update: bool) -> Reports:
        """Of those that the user gets: the path's end overshoots on purpose if there is a refit."""
        job = self._job
        if job.writer.begun_in_format == 1:  # It goes on with the problem that it began with.
            self._terms = replace(self._terms, pattern=False)
            self._caps = Caps(self._caps.most, self._caps.most)
            self.limits = job.limits(self._caps.most)
        elif lams is None and not self._is_strict:
            self.limits = replace(self.limits, capped_tol=_SCOUTING_TOL)
        weights = job.options.warm_start.solution.problem.features if is_update else None
        if self._terms.pattern is None and not (lams is None and job.validation):
            self._terms = replace(self._terms, pattern=bool(weights and weights.pattern))
        room = job.store, self._caps.first, job.options.memory
        if self._terms.pattern is None and not memory.fits(*room, feature_count(job, True)):
            say("There is too little memory to learn from which cells are observed")
            self._terms = replace(self._terms, pattern=False)
        self._features = feature_count(job, self._terms.pattern is not False)
        self._caps = self._caps.within(job, self._features)
        path = self._path(lams, is_update)
        return reports_of([self._refit()]) if job.validation.holdout else path

    def _path(self, lams: list[float] | None, is_update: bool) -> Reports:
        """An update keeps the λ, the ridges and the features' weights of the warm start."""
        job, start = self._job, self._job.warm_start(self._caps.first)
        earlier = start if is_update else None
        self._begin(self._problem)
        ridges = job.checkpoints.noted("offset_ridges", lambda: self._ridges(earlier))
        self._problem = self._solver.problem = replace(self._problem, **ridges)
        if lams is None and job.validation:
            return self._validated_path(start)
        weights = earlier.problem.features if earlier else default_weights(job, self._terms.pattern)
        weights = self._choice(weights).weights
        if lams is None:
            lams = [
                (earlier and earlier.lam) or raised_lam(_UNVALIDATED * self._lam_max(), weights)
            ]
        self._featured.use(weights)
        self._drop_other_problems()
        return reports_of(self._solved(lams, start))

    def _validated_path(self, start: Solution | None) -> Reports:
        """Go down without features until the error turns; then, if any are chosen, with them."""
        job, pattern, reports = self._job, self._terms.pattern, []
        noted = job.writer.notes.get(_CHOICE)
        if not (noted and noted["weights"]):
            grid = descending_grid(self._lam_max(), _HEADROOM)
            reports = reports_of(while_worthwhile(self._solved(grid, start)))
        weights, lam = None, None
        if not noted and self._features:
            start = self._best().load()
            with task("Trying features"):
                weights = self._featured.choose(pattern, start, partial(self._probe, start))
            lam = raised_lam(start.lam, weights)
            if weights and (tried := self._solver.latest) and tried.problem.features == weights:
                start = tried
        weights, lam, max_rank = choice = self._choice(weights, lam)
        if weights:
            grid = descending_grid(lam or raised_lam(_UNVALIDATED * self._lam_max(), weights))
            self.limits = replace(self.limits, max_rank=max_rank)
            self._featured.use(weights)
            featured = reports_of(while_gaining(self._solved(grid, start)))
            is_optional = pattern is None and not job.features
            if is_optional and not self._best().group.attrs["key"].endswith(_FEATURED):
                # The trial misled.
                job.writer.note(_CHOICE, choice._replace(weights=None)._asdict())
            else:
                reports = featured
        self._drop_other_problems()
        return reports

    def _choice(self, weights: FeatureWeights | None, lam: float | None = None) -> _Choice:
        """These, unless the run has chosen before."""
        writer = self._job.writer
        if _CHOICE not in writer.notes:
            writer.note(_CHOICE, _Choice(weights, lam, self.limits.max_rank)._asdict())
        noted = _Choice(**writer.notes[_CHOICE])
        return noted._replace(weights=noted.weights and FeatureWeights(*noted.weights))

    def _drop_other_problems(self) -> None:
        """A run's models all solve the chosen problem. The others have served to choose it."""
        writer, has_features = self._job.writer, bool(self._choice(None).weights)
        for key in writer.model_keys():
            if key != BEST and key.endswith(_FEATURED) != has_features:
                writer.discard(key)

    def _solved(self, lams: list[float], start: Solution | None) -> Iterator[Solution]:
        errors: list[float] = []
        suffix = _FEATURED if self._solver.problem.features else ""

        def solve(lam: float, start: Solution | None) -> Solution:
            is_worth_more = errors and min(errors) < (1 - _WORTH_MORE_RANK) * errors[0]
            if is_worth_more and start and start.report.capped:
                self.limits = replace(self.limits, max_rank=self._caps.most)
            limits = self.limits
            if self._job.validation.holdout and not self._is_strict:
                tol = _FEATURED_SCOUTING_TOL if suffix else _SCOUTING_TOL
                limits = replace(limits, tol=tol, is_scouting=True)
            solution = self._model(lam_key(lam) + suffix, lam, limits, start)
            errors.append(solution.report.validation_rmse or 0.0)
            return solution

        return solve_path(solve, lams, start)

    def _probe(self, start: Solution, lam: float) -> Solution:
        return replace(self._solver.probe(Nuclear(lam), start, _PROBE_PASSES), clip=self._clip)

    def _refit(self) -> Solution:
        """The best λ again, on all entries."""
        best = self._best().load()
        if (refit := self._job.writer.finished(BEST)) and refit.lam != best.lam:
            self._job.writer.discard(BEST)
        self._begin(replace(self._problem, holdout=None))
        self._featured.use(best.problem.features)
        return self._model(BEST, best.lam, self.limits, best)

    def _best(self) -> StoredSolution:
        path = read_run(self._job.writer.location).path  # with the λs of earlier calls
        return RMSE.best(reversed(path)) or path[-1]

    def _begin(self, problem: Problem) -> None:
        for name in ("_featured", "_solver"):  # Two solvers would take twice the memory.
            vars(self).pop(name, None)
        self._solver = self._job.solver(problem, self._caps.most, features=self._features)
        self._featured = Featured(self._job, self._solver)

    def _lam_max(self) -> float:
        return self._job.checkpoints.noted(
            "lam_max", partial(self._solver.lam_max, _LAM_MAX_PRECISION)
        )

    def _model(self, key: str, lam: float, limits: Limits, start: Solution | None) -> Solution:
        def find() -> Solution:
            progress = checkpoints.writer.progress(key)
            found = checkpoints.solve(key, self._solver, Nuclear(lam), limits, progress or start)
            return replace(self._featured.finished(found), clip=self._clip)

        checkpoints = self._job.checkpoints
        return checkpoints.kept(key, find)

    def _ridges(self, earlier: Solution | None) -> dict[str, float]:
        """Those of an earlier model that is being brought up to date, or else tuned ones."""
        problem, transposed = self._problem, self._job.store.axes.transposed
        names = [name for name in ("long_ridge", "short_ridge") if getattr(problem, name)]
        if problem.col_centres is not None:
            names = [name for name in names if (name == "long_ridge") != transposed]
        if earlier:
            problem = earlier.problem
        elif names:
            problem = tune_ridges(self._solver.point, problem, names)
        return {name: getattr(problem, name) for name in names}
