"""What is settled before the search: its terms, the rank that it may reach, and its tolerances."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

from oocimpute._base.progress import say
from oocimpute._job import Job, memory
from oocimpute._ratings.featured import feature_count
from oocimpute._ratings.fitter import Fitter, Start, Step, Variant
from oocimpute._ratings.terms import Caps, Terms
from oocimpute._solution import Problem
from oocimpute._solve import Limits

_SCOUTING_TOL = 1e-2  # By this gap, validation error has settled to four digits.
_FEATURED_SCOUTING_TOL = 1e-1  # Features inflate the gap, so with them it has settled by this one.
_REWEIGHTED_PASSES = 100  # One that needs more has a rank near full, where it seldom wins.
_LAM_MAX_PRECISION = 1e-3
# A low cap is raised only if the path has lowered the error by this share. On the sets tried, three
# times the rank added under a tenth to that gain.
_WORTH_MORE_RANK = 0.02


@dataclass(frozen=True)
class Plan:
    """In `terms`, None leaves the choice to validation. `limits` are those of the final model."""

    terms: Terms
    caps: Caps
    limits: Limits
    features: int  # the most that a model may have
    has_scouts: bool  # whether the path only serves to choose the λ of a refit

    @classmethod
    def of(
        cls, job: Job, terms: Terms, caps: Caps, limits: Limits, finds_lam: bool, is_strict: bool
    ) -> Self:
        """`is_strict`: whether `tol` was given, and so binds every model."""
        version = job.writer.begun_in_format
        if version < 3:  # A run of an earlier release goes on with the problem that it began with.
            terms = replace(terms, reweight=False)
        if version < 2:
            terms, caps = replace(terms, pattern=False), Caps(caps.most, caps.most)
            limits = job.limits(caps.most)
        elif finds_lam and not is_strict:
            limits = replace(limits, capped_tol=_SCOUTING_TOL)
        room = job.store, caps.first, job.options.memory
        if terms.pattern is None and not memory.fits(*room, feature_count(job, True)):
            say("There is too little memory to learn from which cells are observed")
            terms = replace(terms, pattern=False)
        if terms.reweight is None and not memory.fits(*room, max(feature_count(job, False), 1)):
            say("There is too little memory to try reweighting")
            terms = replace(terms, reweight=False)
        # Reweighting takes the room that any one feature takes.
        features = max(feature_count(job, terms.pattern is not False), terms.reweight is not False)
        has_scouts = job.validation.holdout is not None and not is_strict
        return cls(terms, caps.within(job, features), limits, features, has_scouts)

    def fitter(self, job: Job, problem: Problem) -> Fitter:
        return Fitter(job, problem, self.caps.most, self.features, self.terms.clip)

    def from_rank(self, max_rank: int) -> Self:
        """With a cap that an earlier path has earned."""
        return replace(self, limits=replace(self.limits, max_rank=max_rank))

    def up_to(self, max_rank: int) -> Self:
        """With a cap that will not be raised."""
        return replace(self.from_rank(max_rank), caps=Caps(max_rank, max_rank))

    def scouting(self, variant: Variant, path: list[Step], start: Start) -> Limits:
        """The limits of the next model of a path."""
        limits, errors = self.limits, [step.error for step in path]
        if isinstance(start, Step):
            is_worth_more = errors and min(errors) < (1 - _WORTH_MORE_RANK) * errors[0]
            is_raised = is_worth_more and start.report.capped
            limits = replace(limits, max_rank=self.caps.most if is_raised else start.max_rank)
        if not self.has_scouts:
            return limits
        tol = _FEATURED_SCOUTING_TOL if variant.features else _SCOUTING_TOL
        if variant.is_reweighted:
            limits = replace(limits, max_passes=min(limits.max_passes, _REWEIGHTED_PASSES))
        return replace(limits, tol=tol, is_scouting=True)

    def eligible(self, steps: list[Step], job: Job) -> list[Step]:
        """Those that have the features and the reweighting that the caller asked for."""
        if self.terms.pattern or job.features:
            steps = [step for step in steps if step.variant.features]
        if self.terms.reweight:
            steps = [step for step in steps if step.variant.is_reweighted] or steps
        return steps


def lam_max(fitter: Fitter) -> float:
    find = partial(fitter.solver.lam_max, _LAM_MAX_PRECISION)
    return fitter.job.checkpoints.noted("lam_max", find)


def refit_growth(job: Job) -> float:
    """How much higher the noise's singular values are with the held-out entries back in."""
    return 1 / math.sqrt(1 - job.validation.holdout.fraction) if job.validation.holdout else 1.0
