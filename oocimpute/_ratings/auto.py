"""The full problem, with its λ, ridges, features and reweighting chosen from the data."""

from contextlib import nullcontext
from dataclasses import replace
from itertools import filterfalse
from typing import Any, NamedTuple

import numpy as np

from oocimpute._base.progress import say
from oocimpute._job import Job
from oocimpute._job.scaling import column_units
from oocimpute._job.shortfalls import Reports, reports_of
from oocimpute._model.metrics import RMSE
from oocimpute._ratings import noise
from oocimpute._ratings.featured import default_weights, raised_lam
from oocimpute._ratings.fitter import Fitter, Start, Step, Variant
from oocimpute._ratings.grid import RATIO, descending_grid, rounded, while_gaining
from oocimpute._ratings.plan import Plan, lam_max, refit_growth
from oocimpute._ratings.search import EDGE, above_the_noise, best_of, path, plain_path, search
from oocimpute._ratings.terms import first_problem
from oocimpute._run import BEST, read_run
from oocimpute._solution import FeatureWeights, LazyRows, Problem
from oocimpute._solve import Limits, tune_ridges
from oocimpute._store.sample import sample_of

_UNVALIDATED = 0.25  # the share of λ_max that is used when no entries can be spared
_SPARE_RANK = 30  # The whole store may have twice its sample's rank, and this much more.
_CHOICE, _RIDGES = "choice", "offset_ridges"  # notes of the run


class Choice(NamedTuple):
    """The penalty of all of a run's models, as the run notes it."""

    weights: FeatureWeights | None
    lam: float | None  # where a path with features began, in a run of format 2
    max_rank: int
    reweighted: bool = False
    path: list[tuple[float, bool]] | None = None  # each model's λ, and whether it is reweighted

    @classmethod
    def noted(cls, job: Job) -> "Choice | None":
        if (note := job.writer.notes.get(_CHOICE)) is None:
            return None
        return cls(**note | {"weights": note["weights"] and FeatureWeights(*note["weights"])})

    @property
    def variant(self) -> Variant:
        return Variant(self.weights, self.reweighted)

    def keeps(self, key: str) -> bool:
        """Whether a model stays in the run. The others have only served to make the choice."""
        listed = (Variant(self.weights, flag).key(lam) for lam, flag in self.path or ())
        return key == BEST or self.variant.names(key) or key in listed


def fit_auto(
    job: Job, plan: Plan, lams: list[float] | None, is_update: bool
) -> tuple[Reports, Limits]:
    """Fill the run. Returns the reports of the models that the user gets, and their limits.

    An update keeps the λ, the ridges and the form of the penalty of the warm start.
    """
    problem = first_problem(job, plan.terms)
    if lams is None and job.validation:
        steps = _searched(job, plan, problem)
    else:
        steps = _as_told(job, plan, problem, lams, is_update)
    choice, plan = Choice.noted(job), plan.up_to(max(step.max_rank for step in steps))
    assert choice is not None
    for key in filterfalse(choice.keeps, job.writer.model_keys()):
        job.writer.discard(key)
    if job.validation.holdout:
        steps = [_refit(job, plan, problem, choice.variant)]
    return reports_of(steps), plan.limits


def _as_told(
    job: Job, plan: Plan, problem: Problem, lams: list[float] | None, is_update: bool
) -> list[Step]:
    start, terms = job.warm_start(plan.caps.first), plan.terms
    earlier = start if is_update else None
    fitter = _fitter(job, plan, problem, earlier.problem if earlier else None)
    if (choice := Choice.noted(job)) is None:
        wanted = Variant(default_weights(job, terms.pattern), bool(terms.reweight))
        weights, reweighted = Variant.of(earlier.problem) if earlier else wanted
        choice = Choice(weights, None, plan.limits.max_rank, reweighted)
        job.writer.note(_CHOICE, choice._asdict())
    lams = lams or [
        (earlier and earlier.lam) or raised_lam(_UNVALIDATED * lam_max(fitter), choice.weights)
    ]
    return list(path(plan, fitter, choice.variant, lams, start))


def _searched(job: Job, plan: Plan, problem: Problem) -> list[Step]:
    """The path of the variant that validation chooses."""
    start: Start = job.warm_start(plan.caps.first)
    if choice := Choice.noted(job):
        return _repeated(
            plan.from_rank(choice.max_rank), _fitter(job, plan, problem), choice, start
        )
    with job.sample(sample_of) if job.writer.begun_in_format >= 3 else nullcontext() as sample:
        if sample:
            steps = _from_sample(job, plan, problem, sample)
        else:
            steps = search(plan, _fitter(job, plan, problem), start)
    (weights, reweighted), rank = steps[-1].variant, max(step.max_rank for step in steps)
    listed = [(step.lam, step.variant.is_reweighted) for step in steps]
    job.writer.note(_CHOICE, Choice(weights, None, rank, reweighted, listed)._asdict())
    return steps


def _repeated(plan: Plan, fitter: Fitter, choice: Choice, start: Start) -> list[Step]:
    """The path of a run that has chosen. Only what is damaged or unfinished is solved."""
    if choice.path:
        steps = []
        for lam, is_reweighted in choice.path:
            variant = Variant(choice.weights, is_reweighted)
            steps.append(
                start := fitter.fit(variant, lam, plan.scouting(variant, [], start), start)
            )
        return steps
    if choice.variant == Variant():
        return plain_path(replace(plan, terms=replace(plan.terms, reweight=False)), fitter, start)
    grid = descending_grid(choice.lam or raised_lam(_UNVALIDATED * lam_max(fitter), choice.weights))
    return list(while_gaining(path(plan, fitter, choice.variant, grid, start)))


def _from_sample(job: Job, plan: Plan, problem: Problem, sample: Job) -> list[Step]:
    """Search on some of a tall store's blocks, and then on all of them only near that choice."""
    part, blocks = sample.store.blocks, job.store.blocks
    say(f"Choosing the settings on {part.n_long:,} of the {blocks.n_long:,} lines")
    small = _fitter(sample, plan, _on_sample(problem, sample))
    best = best_of(search(plan, small, None))
    found = small.solution(best)
    del small
    lam, rank = rounded(best.lam * noise.edge_ratio(blocks, part)), len(found.d)
    no_rows = LazyRows(
        (blocks.n_long, rank), blocks.dtype, lambda a, b: np.zeros((b - a, rank), blocks.dtype)
    )
    growth = (blocks.n_long / part.n_long) ** 0.5
    start = replace(found, lam=lam, long=no_rows, d=found.d * growth, long_offsets=None)
    # Memory that is planned for a rank of hundreds would be taken from the threads.
    plan = plan.up_to(min(best.max_rank, job.options.max_rank or 2 * rank + _SPARE_RANK))
    fitter = _fitter(job, plan, problem, found.problem)
    if sample.writer.notes.get(EDGE):
        return list(above_the_noise(plan, fitter, best.variant.features, lam, start))
    grid = descending_grid(rounded(lam / RATIO))
    return list(while_gaining(path(plan, fitter, best.variant, grid, start)))


def _on_sample(problem: Problem, sample: Job) -> Problem:
    problem = replace(problem, holdout=sample.validation.holdout)
    if problem.col_centres is None or not sample.store.axes.transposed:
        return problem
    centres, scales = column_units(sample.store)
    return replace(problem, col_centres=centres, col_scales=scales)


def _fitter(job: Job, plan: Plan, problem: Problem, like: Problem | None = None) -> Fitter:
    """With the ridges of the problem that it is `like`, or else with tuned ones."""
    fitter = plan.fitter(job, problem)
    names = [name for name in ("long_ridge", "short_ridge") if getattr(problem, name)]
    if problem.col_centres is not None:  # The offsets of scaled columns stay nearly free.
        of_rows, _ = job.store.axes.turned("long_ridge", "short_ridge")
        names = [name for name in names if name == of_rows]

    def find() -> dict[str, Any]:
        tuned = like or (tune_ridges(fitter.solver.point, problem, names) if names else problem)
        return {name: getattr(tuned, name) for name in names}

    fitter.solver.problem = replace(problem, **job.checkpoints.noted(_RIDGES, find))
    return fitter


def _refit(job: Job, plan: Plan, problem: Problem, variant: Variant) -> Step:
    """The best λ again, on all entries."""
    models = read_run(job.writer.location).path  # with the λs of earlier calls
    best = (RMSE.best(reversed(models)) or models[-1]).load()
    if (refit := job.writer.finished(BEST)) and refit.lam != best.lam:
        job.writer.discard(BEST)
    fitter = _fitter(job, plan, replace(problem, holdout=None))
    return fitter.fit(variant, best.lam, plan.limits, best, BEST, refit_growth(job))
