"""Fits the models that the search asks for. The search itself keeps only their figures."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from oocimpute._job import Job
from oocimpute._ratings.featured import Featured
from oocimpute._run import lam_key
from oocimpute._solution import FeatureWeights, Losses, Problem, Report, Solution
from oocimpute._solve import Limits, Nuclear, Reweighted

_PROBE_PASSES = 4  # Most of what a change of the penalty gains shows after so many.


class Variant(NamedTuple):
    """A form of the penalty."""

    features: FeatureWeights | None = None
    is_reweighted: bool = False

    @classmethod
    def of(cls, problem: Problem) -> "Variant":
        return cls(problem.features, problem.reweighting is not None)

    def penalty(self, lam: float, caution: float = 1.0) -> Nuclear:
        return Reweighted(lam, caution) if self.is_reweighted else Nuclear(lam)

    def key(self, lam: float) -> str:
        return lam_key(lam) + "-features" * bool(self.features) + "-reweighted" * self.is_reweighted

    def names(self, key: str) -> bool:
        """Whether a model of the path is of this variant."""
        return ("-features" in key, "-reweighted" in key) == (bool(self.features), self[1])


@dataclass(frozen=True)
class Step:
    """A model that is in the run, without its factors."""

    key: str
    variant: Variant
    max_rank: int
    lam: float
    d: np.ndarray
    report: Report
    losses: Losses | None

    @property
    def error(self) -> float:
        return self.report.validation_rmse or 0.0


Start = Step | Solution | None


class Fitter:
    def __init__(
        self,
        job: Job,
        problem: Problem,
        max_rank: int,
        features: int,
        clips: bool,
    ) -> None:
        """Memory is planned for `max_rank`, and for so many `features`."""
        self.job = job
        self.solver = job.solver(problem, max_rank, features=features, clips=clips)
        self.featured = Featured(job, self.solver)
        self._held: str | None = None  # the key of the model that the solver is at
        self._plan, self._features = job.plan(max_rank, features), features
        self._share_memory(Variant(), 0)

    def fit(
        self,
        variant: Variant,
        lam: float,
        limits: Limits,
        start: Start,
        key: str | None = None,
        caution: float = 1.0,
    ) -> Step:
        """Take the model from the run if it is there; else solve for it and commit it."""
        checkpoints, name = self.job.checkpoints, key or variant.key(lam)

        def find() -> Solution:
            first = self._prepared(variant, checkpoints.writer.progress(name) or start, limits)
            found = checkpoints.solve(
                name, self.solver, variant.penalty(lam, caution), limits, first
            )
            self._held = name
            return self.featured.finished(found)

        solution = checkpoints.kept(name, find)
        return Step(
            name, variant, limits.max_rank, lam, solution.d, solution.report, solution.losses
        )

    def probe(self, variant: Variant, lam: float, start: Start) -> Solution:
        """A rough fit at the rank of `start`. It is not kept, and lasts until the next fit."""
        first = self._prepared(variant, start)
        assert first is not None
        return self.solver.probe(variant.penalty(lam), first, _PROBE_PASSES)

    def trial(self, variant: Variant, lam: float, limits: Limits, start: Start) -> Solution:
        """Like `probe`, but the rank may grow."""
        first = self._prepared(variant, start, limits)
        return self.solver.solve(variant.penalty(lam), limits, first)

    def solution(self, step: Step) -> Solution:
        finished = self.job.writer.finished(step.key)
        assert finished is not None
        return replace(finished.solution, losses=step.losses)

    def _prepared(
        self, variant: Variant, start: Start, limits: Limits | None = None
    ) -> Solution | None:
        """Give the solver these features, and return the solution that it is to start from."""
        ranks = self.solver.point.rank, len(start.d) if start else 0
        self._share_memory(variant, max(*ranks, limits.max_rank if limits else 0))
        self.featured.use(variant.features)
        held, self._held = self._held, None
        if not isinstance(start, Step):
            return start
        return (start.key == held and self.solver.latest) or self.solution(start)

    def _share_memory(self, variant: Variant, max_rank: int) -> None:
        """Most models need less than the largest that is planned for. Threads get what is left."""
        point = self.solver.point
        is_plain = variant == Variant() == Variant.of(self.solver.problem)
        features = 0 if is_plain and not point.metric.is_reweighted else self._features
        point.passes.most_tasks = self.job.tasks_beside(self._plan, max_rank, features)
