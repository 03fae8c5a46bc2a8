"""The terms of the full problem, and the rank that it may have."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from oocimpute._engine.simd import LANES
from oocimpute._job import Job, memory
from oocimpute._job.scaling import column_units, mean_weight
from oocimpute._model import Fitted
from oocimpute._solution import FeatureWeights, Problem

_FIRST_RIDGE = 4.0
# A column's centre is the mean of whichever rows it has. Its offset must be free to correct that.
_CENTRED_RIDGE = 0.01
_FIRST_CAP = 30  # With the two columns of offsets a factor is then 32 wide: two SIMD vectors.


@dataclass(frozen=True)
class Terms:
    mean: bool
    row_offsets: bool
    col_offsets: bool
    alpha: float
    scale: bool
    clip: bool
    pattern: bool | None
    reweight: bool | None

    def settled(self, earlier: Fitted | None) -> "Terms":
        """For when validation does not choose: what is left open follows `earlier`, or is off."""
        problem = earlier.solution.problem if earlier else Problem()
        has_pattern = bool(problem.features and problem.features.pattern)
        return replace(
            self,
            pattern=self.pattern or has_pattern,
            reweight=self.reweight or problem.reweighting is not None,
        )

    def made(self, model: Fitted, has_features: tuple[bool, bool]) -> bool:
        """Whether the model solves this problem, so that its λ means the same here."""
        problem = model.solution.problem
        weights = problem.features or FeatureWeights()
        if has_features != (weights.rows > 0, weights.cols > 0):
            return False
        if self.pattern not in (None, weights.pattern > 0):
            return False
        if self.reweight not in (None, problem.reweighting is not None):
            return False
        sides = (problem.long_ridge is not None, problem.short_ridge is not None)
        offsets = sides[::-1] if model.axes.transposed else sides
        theirs = (problem.has_mean, *offsets, problem.alpha, problem.col_scales is not None)
        return theirs == (self.mean, self.row_offsets, self.col_offsets, self.alpha, self.scale)


class Caps(NamedTuple):
    """A path starts under the first, and takes the other once the rank proves its worth."""

    first: int
    most: int

    def within(self, job: Job, features: int) -> "Caps":
        """As far as the budget allows."""
        most = self.most
        while most > self.first and not memory.fits(job.store, most, job.options.memory, features):
            most -= 1
        return Caps(self.first, most)


def rank_caps(job: Job, is_chosen: bool, earlier: Fitted | None) -> Caps:
    """`is_chosen`: whether validation chooses λ. `earlier` is a model to bring up to date."""
    options, store = job.options, job.store
    most = options.max_rank or memory.default_max_rank(store)
    if options.max_rank or not (is_chosen or earlier):
        return Caps(most, most)
    first = memory.default_max_rank(store, least=_FIRST_CAP)
    if first < most:  # A vector that is only part full costs as much as a whole one.
        first -= (first - _FIRST_CAP) % LANES
    if first == _FIRST_CAP and not memory.fits(store, first, options.memory):
        first -= LANES
    if earlier:
        first = most = min(max(first, earlier.rank), most) if earlier.report.capped else most
    return Caps(first, most)


def first_problem(job: Job, terms: Terms) -> Problem:
    col_ridge = _CENTRED_RIDGE if terms.scale else _FIRST_RIDGE
    ridges = [_FIRST_RIDGE if terms.row_offsets else None, col_ridge if terms.col_offsets else None]
    ridges = [ridge and ridge * mean_weight(job.store) for ridge in ridges]
    long_ridge, short_ridge = ridges[::-1] if job.store.axes.transposed else ridges
    centres, scales = column_units(job.store) if terms.scale else (None, None)
    return Problem(
        terms.mean, long_ridge, short_ridge, terms.alpha, job.validation.holdout, centres, scales
    )
