"""How the candidates' guesses are weighed for each kind of hole, and how far off they may be."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from oocimpute._tables.series import gaps
from oocimpute._tables.series.periods import moving_means, slot_means
from oocimpute._tables.series.views import Periods, candidates
from oocimpute._tables.simplex import least_on_simplex

Array = np.ndarray

_POOLED_CELLS = 20.0  # A kind is shrunk to the nearest kinds, with this many cells' weight.
_OUTLYING = 5.0  # typical errors; beyond this, the loss grows only as the error does
_NEARBY_ROWS = 25
_STEPS, _RIDGE = 15, 10.0  # of the regression of the errors' sizes
_LEVEL = 0.9  # at which the kinds' intervals are made to agree
_TINY = 1e-7


class Evidence(NamedTuple):
    """What a window says of some holes, in standard deviations. Each array has a row a hole."""

    kinds: Array
    means: Array  # a column for each candidate
    variances: Array
    signs: Array  # logarithms of what may go with a large error

    @classmethod
    def of(cls, cells: Array, units: Array, asked: Array, periods: Periods) -> "Evidence":
        holes, found, misses = np.isnan(cells), [], np.full(cells.shape, np.inf)
        for means, variances in candidates(cells, units, periods):
            found.append(np.array([means[asked], variances[asked]], np.float32))
            own = abs(cells - means)
            misses = np.where(np.nansum(own, axis=0) < np.nansum(misses, axis=0), own, misses)
        misses[holes] = np.nan
        usual = np.nansum(misses, axis=0) / (~holes).sum(axis=0).clip(1) + _TINY
        excess = misses / usual - 1
        nearby = [
            moving_means(excess, _NEARBY_ROWS),
            slot_means(excess, periods[0]) if periods else np.zeros(1),
            np.nansum(excess, axis=1, keepdims=True) / ((~holes).sum(axis=1, keepdims=True) + 3),
        ]
        signs = [usual, gaps.distances(holes), *(1.2 + one for one in nearby)]
        means, variances = np.stack(found, axis=2)
        logs = [np.log(np.broadcast_to(sign, cells.shape)[asked]) for sign in signs]
        return cls(gaps.kinds(holes)[asked], means, variances, np.array(logs, np.float32).T)

    def with_candidate(self, means: Array, deviations: Array) -> "Evidence":
        return self._replace(
            means=np.column_stack([self.means, means]),
            variances=np.column_stack([self.variances, deviations**2]),
        )


@dataclass(frozen=True)
class Blend:
    weights: Array  # kinds x candidates
    slopes: Array  # of the logarithm of an error's size
    ends: Array  # The regressors are held within those that were validated.
    factors: Array  # of each kind's deviations

    @classmethod
    def of(cls, evidence: Evidence, answers: Array) -> "Blend":
        kinds, errors = evidence.kinds, evidence.means - answers[:, None]
        sizes = np.median(abs(errors), axis=1)
        weights = []
        for kind in range(gaps.KINDS):
            shares = _shares(kinds, kind)
            typical = np.average(sizes, weights=shares) + _TINY
            damped = errors * np.sqrt(shares / np.maximum(sizes / typical / _OUTLYING, 1))[:, None]
            gram = damped.T @ damped
            gram /= max(gram.diagonal().min(), _TINY**2)
            weights.append(least_on_simplex(gram + np.eye(len(gram)) / shares.sum()))
        means, expected, regressors = _blended(evidence, np.array(weights))
        misses = abs(means - answers) / expected
        slopes = _log_linear(regressors, misses)
        scores, factors = misses / np.exp(regressors @ slopes), []
        for kind in range(gaps.KINDS):
            shares = _shares(kinds, kind)
            factors.append(np.quantile(scores, _LEVEL, weights=shares, method="inverted_cdf"))
        ends = np.array([regressors.min(axis=0), regressors.max(axis=0)])
        return cls(np.array(weights), slopes, ends, np.array(factors).clip(_TINY))

    def guess(self, evidence: Evidence) -> tuple[Array, Array]:
        """The means, and numbers in proportion to the deviations."""
        means, expected, regressors = _blended(evidence, self.weights)
        scales = np.exp(regressors.clip(*self.ends) @ self.slopes)
        return means, expected * scales * self.factors[evidence.kinds]


def _shares(kinds: Array, kind: int) -> Array:
    """The weight of each validation cell in what is learnt for one kind."""
    apart = abs(kinds // 2 - kind // 2) + gaps.KINDS // 2 * (kinds % 2 != kind % 2)
    others = (apart > 0) * 0.03**apart / np.bincount(kinds)[kinds]
    return (apart == 0) + _POOLED_CELLS * others / (others.sum() or 1)


def _blended(evidence: Evidence, weights: Array) -> tuple[Array, Array, Array]:
    """The means, the deviations that the candidates expect, and the regressors that mend those."""
    weights = weights.astype(np.float32)[evidence.kinds]
    means = np.einsum("hc,hc->h", weights, evidence.means, dtype=float)
    expected = np.einsum("hc,hc->h", weights, evidence.variances, dtype=float) ** 0.5 + _TINY
    disagreement = np.einsum("hc,hc->h", weights, (evidence.means - means[:, None]) ** 2) ** 0.5
    signs = evidence.signs.astype(float)
    signs[:, 0] -= np.log(expected)
    more = np.log1p(disagreement / expected), np.arcsinh(means), np.log1p(means**2)
    return means, expected, np.column_stack([np.ones(len(means)), signs, *more])


def _log_linear(regressors: Array, sizes: Array) -> Array:
    """Slopes under which the sizes have the means exp(regressors @ slopes): a gamma regression."""
    ridge = np.diag([_TINY] + [_RIDGE] * (regressors.shape[1] - 1))
    curvature, slopes = regressors.T @ regressors + ridge, np.zeros(len(ridge))
    slopes[0] = np.log(sizes.mean() + _TINY)
    for _ in range(_STEPS):
        surprises = (sizes / np.exp(regressors @ slopes)).clip(max=_OUTLYING) - 1
        slopes += np.linalg.solve(curvature, regressors.T @ surprises - ridge @ slopes)
    return slopes
