"""Features in the penalty. A side's factor is A₀ + F G, and the ridge is on A₀ and on G.

That is the penalty on ‖K_r^-½ Z K_c^-½‖_*, with K = W⁻¹ + F Fᵀ on each side.
"""

from collections.abc import Callable
from copy import copy
from functools import partial
from typing import NamedTuple

import numpy as np

from oocimpute._engine.features import FeatureMoments, Features, LongFeatures
from oocimpute._engine.passes import Passes
from oocimpute._engine.spreading import by_rows, in_parts, weighted_gram

Array = np.ndarray


class Loadings(NamedTuple):
    """One side's G, in the units of a `Solution`: the offsets' column, and then the factor's."""

    matrix: Array
    centre: Array
    moments: Array

    def given_last(self, count: int, ridge: float) -> tuple[Array, Array]:
        """The slopes and the intercept of F G on the last `count` features as they were before
        centring, for a line of which the others are unknown: they follow by regression."""
        first, slopes = len(self.centre) - count, np.zeros((count + 1, self.matrix.shape[1]))
        normal = self.moments[first:, first:] + np.diag([ridge] * count + [0])
        slopes[:count] = self.matrix[first:]
        slopes += np.linalg.solve(normal, self.moments[first:, :first]) @ self.matrix[:first]
        return slopes[:count], slopes[count] - self.centre[first:] @ slopes[:count]


class Metric:
    """K = L Lᵀ on the short side, where G follows from the factor. With F̃ = W^½ F, the root is
    L = W^-½ (I + F̃ F̃ᵀ)^½, which differs from W^-½ only on the span of F̃.

    Reweighting multiplies L on the right by I + V (s − 1) Vᵀ, for orthonormal directions V.
    """

    def __init__(self, weights: Array, features: Features | None) -> None:
        self.features, self._weights = features, weights
        self._directions: Array | None = None
        self._gains = np.ones(0)
        self._roots = np.sqrt(weights)[:, None] if np.any(weights != 1) else None
        if features is not None:
            self.moments = features.moments(weights)
            sizes, self._basis = np.linalg.eigh(self.moments[:-1, :-1])
            self._stretches = np.sqrt(1 + sizes.clip(0))

    @property
    def is_reweighted(self) -> bool:
        return self._directions is not None

    def reweighted(self, directions: Array | None, stretches: Array) -> "Metric":
        """This metric's weights and features, with these V and s in place of any earlier ones."""
        metric = copy(self)
        vars(metric).update(_directions=directions, _gains=stretches)
        return metric

    def reweighting(self) -> Array | None:
        """The D for which reweighting adds D Dᵀ to K."""
        if self._directions is None:
            return None
        lengths = np.sqrt(1 - self._gains**-2).astype(self._directions.dtype)
        return self.to_factor(self._directions * lengths)

    def to_factor(self, vectors: Array) -> Array:
        """L @ vectors."""
        featured = self._with_features(self._along_directions(vectors, 1), lambda s: 1 / (s + 1))
        return self._scaled(featured, np.divide)

    def from_gradient(self, gradient: Array) -> Array:
        """Lᵀ @ gradient."""
        featured = self._with_features(self._scaled(gradient, np.divide), lambda s: 1 / (s + 1))
        return self._along_directions(featured, 1)

    def from_factor(self, factor: Array) -> Array:
        """L⁻¹ @ factor."""
        featured = self._with_features(self._scaled(factor, np.multiply), _inverse_gain)
        return self._along_directions(featured, -1)

    def gram(self, factor: Array) -> Array:
        """factorᵀ K⁻¹ factor."""
        roots = self._roots
        if self.features is not None or self.is_reweighted:
            factor, roots = self.from_factor(factor), None
        return np.sum(in_parts(partial(weighted_gram, factor, roots), len(factor), factor.size), 0)

    def spared(self, factor: Array) -> Array:
        """What reweighting takes off K⁻¹ @ factor."""
        assert self._directions is not None
        pulls = self._scaled(self._with_features(self._directions, _inverse_gain), np.multiply)
        return pulls @ ((1 - self._gains[:, None] ** -2) * (pulls.T @ factor)).astype(factor.dtype)

    def loadings(self, factor: Array) -> Array:
        """The G with the least ridge penalty: (I + Fᵀ W F)⁻¹ Fᵀ W @ factor."""
        assert self.features is not None
        pulled = self.features.transposed_times(factor, self._weights)
        return self._basis / self._stretches**2 @ (self._basis.T @ pulled)

    def unexplained(self, factor: Array) -> Array:
        """The factor less F G."""
        if self.features is None:
            return factor
        return factor - self.features.times(self.loadings(factor))

    def _scaled(self, matrix: Array, how: np.ufunc) -> Array:
        return matrix if self._roots is None else by_rows(how, matrix, self._roots)

    def _along_directions(self, matrix: Array, power: int) -> Array:
        if self._directions is None:
            return matrix
        along = (self._gains[:, None] ** power - 1) * (self._directions.T @ matrix)
        return matrix + self._directions @ along.astype(matrix.dtype)

    def _with_features(self, matrix: Array, gain: Callable[[Array], Array]) -> Array:
        """(I + F̃ C F̃ᵀ) @ matrix, where C has the eigenvalues `gain(stretches)`."""
        if self.features is None:
            return matrix
        roots = None if self._roots is None else self._roots[:, 0]
        along = self._basis.T @ self.features.transposed_times(matrix, roots)
        change = self.features.times(self._basis * gain(self._stretches) @ along)
        if self._roots is not None:
            change *= self._roots
        return np.add(change, matrix, out=change)


def _inverse_gain(stretches: Array) -> Array:
    return -1 / stretches / (stretches + 1)


class LongBasis:
    """On the long side, lines are solved for a given G, so G descends beside B. It is kept in
    the eigenvectors of Fᵀ W F, in which a diagonal preconditioner suits it."""

    def __init__(self, passes: Passes, features: LongFeatures) -> None:
        self.features, self.moments = features, passes.run(FeatureMoments(features)).matrix
        sizes, self.vectors = np.linalg.eigh(self.moments[:-1, :-1])
        self.sizes = sizes.clip(0)
