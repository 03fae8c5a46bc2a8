"""Features in a fit: which to use and how strongly, and what a model keeps of them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from oocimpute._base.progress import say
from oocimpute._engine.features import Features, LongFeatures, pattern_sums
from oocimpute._engine.simd import realigned
from oocimpute._job import Job
from oocimpute._ratings.grid import rounded
from oocimpute._solution import (
    ColdLines,
    FeatureWeights,
    JoinedRows,
    LazyRows,
    LineFeatures,
    Prior,
    Rows,
    Solution,
)
from oocimpute._solve import PATTERN_COUNT, Pattern, Solver, find_pattern, loadings_of
from oocimpute._solve.features import Loadings
from oocimpute._solve.iterate import LONG_OFFSETS, SHORT_OFFSETS

_COLD_RIDGE = 5  # lines: a category with fewer says little of who rates its members
PATTERN_WEIGHT = 0.05  # From 0.03 to 0.1 predict much alike, on every set tried.
# For the user's features. None is 0, as ids without entries have nothing else to go by.
_LADDER = 0.02, 0.1, 0.5, 2.5
_UNVALIDATED_WEIGHT = 0.1
_PATTERN_RISE, _GIVEN_RISE = 1.3, 1.2  # The best λ rises by about so much with these features.


def default_weights(job: Job, pattern: bool | None) -> FeatureWeights | None:
    """For when validation does not choose."""
    given = [_UNVALIDATED_WEIGHT * (side is not None) for side in _given(job)]
    weights = FeatureWeights(PATTERN_WEIGHT * bool(pattern), *given)
    return weights if any(weights) else None


def feature_count(job: Job, pattern: bool) -> int:
    return PATTERN_COUNT * pattern + job.dense_features


def raised_lam(lam: float, weights: FeatureWeights | None) -> float:
    """From the best λ without features, to where a path with them starts."""
    if weights is None:
        return lam
    return rounded(lam * (_PATTERN_RISE if weights.pattern else _GIVEN_RISE))


class Featured:
    """Puts features into a solver. The pattern is that of the entries that the solver sees."""

    def __init__(self, job: Job, solver: Solver) -> None:
        self._job, self._solver = job, solver
        self._pattern: Pattern | None = None

    def use(self, weights: FeatureWeights | None) -> None:
        solver, point = self._solver, self._solver.point
        if weights == solver.problem.features:
            return
        solver.problem = replace(solver.problem, features=weights)
        if not (weights and weights.pattern):
            self._pattern = None
        elif self._pattern is None:
            seed = self._job.options.seed or 0
            self._pattern = find_pattern(point.passes, point.short_counts, weights.pattern, seed)
        nothing = np.empty((len(point.short), 0), point.dtype)
        long_table, short, _ = self._pattern or (nothing, nothing, None)
        of_long, of_short = (lines and lines.known * root for lines, root in self._sides())
        has_long, has_short = (self._pattern or given is not None for given in (of_long, of_short))
        solver.set_features(
            LongFeatures.centred(point.passes, long_table, of_long) if has_long else None,
            Features.centred(short, of_short) if has_short else None,
        )

    def choose(
        self, pattern: bool | None, plain: Solution, tried: Callable[[FeatureWeights], Solution]
    ) -> FeatureWeights | None:
        """By validation, against the best `plain` model. `tried` gives a rough fit."""
        validation = self._job.validation
        if pattern is None:
            pattern = validation.is_better(tried(FeatureWeights(PATTERN_WEIGHT)), plain)
            say(f"Which cells are observed {'helps' if pattern else 'does not help'} to predict")
        weights = FeatureWeights(PATTERN_WEIGHT * pattern)
        sides = [
            side for side, given in zip(("rows", "cols"), _given(self._job), strict=True) if given
        ]
        weights = weights._replace(**dict.fromkeys(sides, _LADDER[0]))
        for side in sides:
            least = np.inf
            for trial in (weights._replace(**{side: weight}) for weight in _LADDER):
                if (error := validation.rmse(tried(trial)) or 0.0) >= least:
                    break
                weights, least = trial, error
        return weights if any(weights) else None

    def finished(self, solution: Solution) -> Solution:
        """The solver's latest solution, with what predicts lines that it has not seen."""
        point, pattern = self._solver.point, self._pattern
        long_cold, short_cold = (
            _cold(lines, root, loadings_of(point, side)) if lines and lines.cold.shape[0] else None
            for side, (lines, root) in zip(
                (LONG_OFFSETS, SHORT_OFFSETS), self._sides(), strict=True
            )
        )
        solution = replace(solution, long_cold=long_cold, short_cold=short_cold)
        if pattern is None:
            return solution
        if pattern.short_table is None:
            prior = _prior(pattern.long_table, loadings_of(point, LONG_OFFSETS))
            return replace(solution, long_prior=prior)
        entries, table = point.passes.entries, realigned(pattern.short_table)
        rows = JoinedRows(
            lambda number: pattern_sums(entries.block(number), table),
            *(entries.blocks.bounds, table.dtype, table.shape[1]),
        )
        return replace(solution, short_prior=_prior(rows, loadings_of(point, SHORT_OFFSETS)))

    def _sides(self) -> list[tuple[LineFeatures | None, float]]:
        """The user's features of the long side and of the short, and the roots of their weights."""
        job, weights = self._job, self._solver.problem.features or FeatureWeights()
        sides = zip(_given(job), (weights.rows, weights.cols), strict=True)
        rooted = [(lines if weight else None, weight**0.5) for lines, weight in sides]
        return rooted[::-1] if job.store.axes.transposed else rooted


def _given(job: Job) -> tuple[LineFeatures | None, ...]:
    """Of the rows, and of the columns."""
    sides = job.long_features, job.short_features
    return sides[::-1] if job.store.axes.transposed else sides


def _cold(lines: LineFeatures, root: float, loadings: Loadings) -> ColdLines:
    """Who will rate a new item is unknown, which is not the same as that nobody does."""
    cold = lines.cold * root
    slopes, intercept = loadings.given_last(cold.shape[1], _COLD_RIDGE * root**2)
    factor = LazyRows(
        (cold.shape[0], len(intercept) - 1),
        cold.dtype,
        lambda start, stop: (cold[start:stop] @ slopes[:, 1:] + intercept[1:]).astype(cold.dtype),
    )
    return ColdLines(lines.cold_numbers, factor, cold @ slopes[:, 0] + intercept[0])


def _prior(table: Rows, loadings: Loadings) -> Prior:
    """The pattern's features come first."""
    matrix, centre = loadings.matrix[: table.shape[1]], loadings.centre[: table.shape[1]]
    return Prior(table, centre, matrix[:, 1:], matrix[:, 0])
