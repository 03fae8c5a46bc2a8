"""Features in the penalty. A side's factor is A₀ + F G, and the ridge is on A₀ and on G.

That is the penalty on ‖K_r^-½ Z K_c^-½‖_*, with K = W⁻¹ + F Fᵀ on each side.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from oocimpute._engine.features import FeatureMoments, Features, LongFeatures
from oocimpute._engine.passes import Passes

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
    L = W^-½ (I + F̃ F̃ᵀ)^½, which differs from W^-½ only on the span of F̃."""

    def __init__(self, weights: Array, features: Features | None) -> None:
        self.features, self._weights = features, weights
        self._roots = np.sqrt(weights)[:, None] if np.any(weights != 1) else None
        if features is not None:
            self.moments = features.moments(weights)
            sizes, self._basis = np.linalg.eigh(self.moments[:-1, :-1])
            self._stretches = np.sqrt(1 + sizes.clip(0))

    def to_factor(self, vectors: Array) -> Array:
        """L @ vectors."""
        return self._scaled(self._stretched(vectors, lambda s: 1 / (s + 1)), np.divide)

    def from_gradient(self, gradient: Array) -> Array:
        """Lᵀ @ gradient."""
        return self._stretched(self._scaled(gradient, np.divide), lambda s: 1 / (s + 1))

    def from_factor(self, factor: Array) -> Array:
        """L⁻¹ @ factor."""
        return self._stretched(self._scaled(factor, np.multiply), lambda s: -1 / s / (s + 1))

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
        return matrix if self._roots is None else how(matrix, self._roots)

    def _stretched(self, matrix: Array, gain: Callable[[Array], Array]) -> Array:
        """(I + F̃ C F̃ᵀ) @ matrix, where C has the eigenvalues `gain(stretches)`."""
        if self.features is None:
            return matrix
        roots = None if self._roots is None else self._roots[:, 0]
        along = self._basis.T @ self.features.transposed_times(matrix, roots)
        change = self.features.times(self._basis * gain(self._stretches) @ along)
        if self._roots is not None:
            change *= self._roots
        return np.add(change, matrix, out=change)


class LongBasis:
    """On the long side, lines are solved for a given G, so G descends beside B. It is kept in
    the eigenvectors of Fᵀ W F, in which a diagonal preconditioner suits it."""

    def __init__(self, passes: Passes, features: LongFeatures) -> None:
        self.features, self.moments = features, passes.run(FeatureMoments(features)).matrix
        sizes, self.vectors = np.linalg.eigh(self.moments[:-1, :-1])
        self.sizes = sizes.clip(0)
