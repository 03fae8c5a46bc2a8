"""Rows as draws from a few groups, each a Student's t with a mean and covariance of its own."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from oocimpute._model import spans
from oocimpute._tables.conditioning import TAIL, condition
from oocimpute._tables.limits import are_holes

Array = np.ndarray

_CELLS_AT_ONCE = 100_000  # of all the groups together, which then stay in cache
_POOLED_ROWS = 15.0  # A group's covariance is shrunk to the pooled one, as by so many rows.
_FACTOR_ROUNDS = 2  # Each step of EM goes on from the last one's noise, so a few are enough.
_LEAST_NOISE = 1e-6  # as a share of a column's variance
_CLUSTERING_ROUNDS = 3
_SPARSE = 0.75  # A column is sparse if it has less than this share of the fullest one's values.
_REGRESSED_PASSES = 4  # Refitting the sparse columns may cost as much as this many steps of EM.


class Recipe(NamedTuple):
    ridge: float  # The covariance is shrunk to the identity, with the weight of this many rows.
    groups: int = 1
    rank: int | None = None  # The covariance is then W Wᵀ + Ψ, with this many columns in W.
    tail: float = TAIL  # Student's degrees of freedom


@dataclass
class Moments:
    """Sums over the completed rows, by group, about the group's mean."""

    shares: Array  # of the rows, by their chances of being in the group
    weights: Array  # the same, times Student's weights
    sums: Array
    scatters: Array  # Only the lower triangles count.

    @classmethod
    def zeros(cls, groups: int, width: int) -> "Moments":
        counts = np.zeros(groups), np.zeros(groups)
        return cls(*counts, np.zeros((groups, width)), np.zeros((groups, width, width)))

    def split(self, groups: list[int]) -> list["Moments"]:
        """Views of so many groups each."""
        parts = (np.split(sums, np.cumsum(groups)[:-1]) for sums in vars(self).values())
        return [Moments(*views) for views in zip(*parts, strict=True)]


class Holes(NamedTuple):
    """What each group expects of each hole: groups x holes, with the holes row by row."""

    shares: Array
    means: Array
    variances: Array


class Mixture:
    """Of standardised columns. It never changes: a step of EM makes a new one."""

    def __init__(
        self,
        recipe: Recipe,
        sizes: Array,
        means: Array,
        covariances: Array,
        noise: Array | None = None,
    ) -> None:
        self.recipe, self.means = recipe, means
        self._precisions = np.linalg.inv(covariances)
        self._precisions = (self._precisions + self._precisions.mT) / 2
        self._noise = 1 / np.diag(self._precisions[0]) if noise is None else noise
        self._log_heights = np.log(sizes) - np.linalg.slogdet(covariances)[1] / 2

    @classmethod
    def independent(cls, width: int) -> "Mixture":
        return cls(Recipe(1.0), np.ones(1), np.zeros((1, width)), np.eye(width)[None])

    def parameters(self) -> Array:
        """All of them, end to end."""
        parts = self.means, self._precisions, self._log_heights, self._noise
        return np.concatenate([part.ravel() for part in parts])

    @classmethod
    def restored(cls, recipe: Recipe, width: int, parameters: Array) -> "Mixture":
        """The very mixture that had these `parameters`, to the last bit."""
        self, ends = cls.__new__(cls), recipe.groups * np.cumsum([width, width**2, 1])
        means, precisions, self._log_heights, self._noise = np.split(np.array(parameters), ends)
        self.recipe, self.means = recipe, means.reshape(-1, width)
        self._precisions = precisions.reshape(-1, width, width)
        return self

    def towards(self, recipe: Recipe) -> "Mixture":
        """This single group, as the start for another recipe of one."""
        return Mixture(recipe, np.ones(1), self.means, np.linalg.inv(self._precisions))

    def clustered(self, recipe: Recipe, rows: Array, random: np.random.Generator) -> "Mixture":
        """A start for several groups: k-means of the rows as this single group completes them."""
        points = rows.copy()
        points[are_holes(rows)] = self.holes(rows).means[0]
        means = points[random.choice(len(rows), recipe.groups, replace=False)]
        for _ in range(_CLUSTERING_ROUNDS):
            nearest = ((means**2).sum(axis=1) - 2 * points @ means.T).argmin(axis=1)
            for group in np.unique(nearest):
                means[group] = points[nearest == group].mean(axis=0)
        points -= means[nearest]
        covariance = (np.linalg.inv(self._precisions) + points.T @ points / len(rows)) / 2
        return Mixture(recipe, np.ones(len(means)), means, covariance.repeat(len(means), axis=0))

    def fitted(self, rows: Array, steps: int) -> "Mixture":
        for _ in range(steps):
            self.add_moments(rows, moments := Moments.zeros(*self.means.shape))
            self = self.updated(moments)
        return self

    def regressed(self, rows: Array) -> "Mixture":
        """This single group, with each sparse column's regression on the others fitted anew.

        EM converges slowly for a column that few rows have. A fit to those rows alone is quick.
        """
        counts = np.count_nonzero(~np.isnan(rows), axis=0)
        order = np.argsort(counts, kind="stable")
        is_sparse = (counts[order] > 0) & (counts[order] < _SPARSE * counts.max())
        for col in order[is_sparse & (counts[order].cumsum() < _REGRESSED_PASSES * len(rows))]:
            own = self.fitted(rows[~np.isnan(rows[:, col])], 1)
            self = self._with_regression(col, *own.regression(col))
        return self

    def regression(self, col: int) -> tuple[Array, float, float]:
        """The slopes, intercept and noise variance of one column on the others."""
        noise = 1 / self._precisions[0, col, col]
        slopes = -noise * self._precisions[0, col]
        slopes[col] = 0
        return slopes, self.means[0, col] - slopes @ self.means[0], noise

    def _with_regression(
        self, col: int, slopes: Array, intercept: float, noise: float
    ) -> "Mixture":
        means, [covariance] = self.means.copy(), np.linalg.inv(self._precisions)
        means[0, col] = intercept + slopes @ means[0]
        covariance[col] = covariance[:, col] = covariance @ slopes
        covariance[col, col] = noise + slopes @ covariance[col]
        return Mixture(self.recipe, np.ones(1), means, covariance[None])

    def add_moments(self, rows: Array, to: Moments) -> None:
        """The E step."""
        for part in (rows[span] for span in spans(len(rows), self.means.size, _CELLS_AT_ONCE)):
            deviations, shares, student_weights = self._condition(
                part, to.scatters, np.empty((0, 0))
            )
            weights = shares * student_weights
            to.shares += shares.sum(axis=1)
            to.weights += weights.sum(axis=1)
            to.sums += (weights[:, None] @ deviations)[:, 0]
            deviations *= np.sqrt(weights)[..., None]
            to.scatters += deviations.mT @ deviations

    def updated(self, moments: Moments) -> "Mixture":
        """The M step."""
        ridge, groups, rank, _ = self.recipe
        shifts = moments.sums / np.maximum(moments.weights, np.finfo(float).eps)[:, None]
        scatters = np.tril(moments.scatters) + np.tril(moments.scatters, -1).mT
        scatters -= shifts[:, :, None] * moments.sums[:, None]
        prior = ridge * np.eye(shifts.shape[1])
        pooled = (scatters.sum(axis=0) + prior) / (moments.shares.sum() + ridge)
        covariances, noise = pooled[None], None
        if groups > 1:
            counts = moments.shares + ridge + _POOLED_ROWS
            covariances = (scatters + prior + _POOLED_ROWS * pooled) / counts[:, None, None]
        elif rank:
            covariances[0], noise = factored(pooled, rank, self._noise)
        return Mixture(self.recipe, moments.shares + 1, self.means + shifts, covariances, noise)

    def holes(self, rows: Array, asked: Array | slice = slice(None)) -> Holes:
        """`asked` picks among the holes."""
        at_rows, at_cols = np.nonzero(are_holes(rows))
        variances = np.zeros((len(self.means), len(at_rows)))
        deviations, shares, _ = self._condition(rows, np.empty((0, 0, 0)), variances)
        at_rows, at_cols = at_rows[asked], at_cols[asked]
        means = deviations[:, at_rows, at_cols] + self.means[:, at_cols]
        return Holes(shares[:, at_rows], means, variances[:, asked])

    def _condition(self, rows: Array, scatters: Array, variances: Array) -> tuple[Array, ...]:
        shape = len(self.means), len(rows)
        found = np.empty((*shape, rows.shape[1])), np.empty(shape), np.empty(shape)
        model = np.ascontiguousarray(rows), self.means, self._precisions, self._log_heights
        condition(*model, self.recipe.tail, *found, scatters, variances)
        return found


def factored(covariance: Array, rank: int, noise: Array) -> tuple[Array, Array]:
    """Nearly the likeliest W Wᵀ + Ψ, and its Ψ, from a first guess at the diagonal Ψ.

    For a given Ψ, the best W has the leading eigenvalues of Ψ^-½ C Ψ^-½, each less 1.
    """
    variances = np.diag(covariance)
    for _ in range(_FACTOR_ROUNDS):
        roots = np.sqrt(noise)
        values, vectors = np.linalg.eigh(covariance / np.outer(roots, roots))
        loadings = roots[:, None] * vectors[:, -rank:] * np.sqrt((values[-rank:] - 1).clip(0))
        noise = np.maximum(variances - (loadings**2).sum(axis=1), _LEAST_NOISE * variances)
    return loadings @ loadings.T + np.diag(noise), noise
