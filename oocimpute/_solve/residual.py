"""The residual R = P_Ω(X − Z) of a point, as an operator."""

from typing import NamedTuple

import numpy as np

from oocimpute._engine import visits
from oocimpute._engine.features import MultiplyFeatures
from oocimpute._engine.rows import Ridges
from oocimpute._engine.simd import aligned
from oocimpute._engine.spreading import matmul
from oocimpute._solve.iterate import SHORT_OFFSETS, Iterate

_LEAST_CURVATURE, _TINY = 1e-9, 1e-150


class Dual(NamedTuple):
    """Of M, which is R less its mean if μ is fitted: only such a matrix bounds the optimum."""

    alignment: float  # ⟨M, X − μ⟩
    squares: float
    line_squares: tuple[float, float]  # ‖M1‖² and ‖Mᵀ1‖², with ‖FᵀM1‖² and the like


class Residual:
    """One pass writes R beside the blocks and balances the point. It holds until the point moves.

    In the full problem, the operator is K_r^½ R K_c^½, which without features is D_r⁻¹ R D_c⁻¹.
    """

    def __init__(self, point: Iterate, ridges: Ridges, steps: int) -> None:
        self.point, before = point, point.components
        sums = point.solve_rows(ridges, steps, is_measured=True, keeps_residuals=True)
        of_loadings = ridges.weighted * point.loadings - sums.feature_product
        sums.gradient_squares += np.square(of_loadings).sum(axis=0)
        rotation = point.balance(sums.gram)
        self.d, self.sse = point.d, sums.sse
        self.losses = sums.losses if point.passes.entries.problem.holdout else None
        self.shift = point.dtype.type(sums.residual_sum / point.entries if point.has_mean else 0)
        offsets = point.offset_metric.from_factor(point.short[:, SHORT_OFFSETS, None])
        self.offset_squares = sums.first_squares, _squares(offsets)
        totals = sums.product[:, SHORT_OFFSETS] - np.float64(self.shift) * point.short_counts
        self._short_squares = _squares(point.offset_metric.from_gradient(totals[:, None]))
        self._dual: Dual | None = None
        self._on_features: np.ndarray | None = None

        turn = rotation.long[:, point.components] / np.sqrt(self.d)
        # RᵀU
        self.on_left_vectors = point.metric.from_gradient(
            matmul(sums.product, turn.astype(point.dtype))
        )
        # The columns of B had these squared lengths when the pass summed over them.
        lengths = np.maximum(np.square(turn[before] * self.d).sum(axis=1), _TINY)
        self.long_gradient = float(np.sum(sums.gradient_squares[before] / lengths))
        # ‖P_Ω(u vᵀ)‖² of each component: the data term's second derivative along it.
        shares = np.abs(rotation.long * rotation.short)[before, point.components]
        sizes = np.maximum(np.diag(sums.gram)[before] * lengths, _TINY)
        self.curvatures = np.clip(
            (sums.curvatures[before] / sizes) @ shares, _LEAST_CURVATURE, None
        )
        # A light line's row of U is its residuals times the short side's V, times this.
        inverse = np.divide(1, ridges.weighted, where=ridges.weighted > 0, out=0 * ridges.weighted)
        self.light_mix = (turn * self.d).T * inverse @ turn

    def right_vectors(self) -> np.ndarray:
        """V, of the point's own SVD."""
        return self.point.metric.from_factor(self.point.over_roots(self.point.short))

    def gram_product(self, vectors: np.ndarray) -> np.ndarray:
        """RᵀR @ vectors, in one pass."""
        point = self.point
        given = aligned(point.metric.to_factor(vectors), point.dtype)
        image = point.passes.run(visits.MultiplyGram(point.residuals, self.shift, given)).matrix
        if point.long_features:
            image += self.on_features @ (self.on_features.T @ given)
        del given
        return point.metric.from_gradient(image[:, : vectors.shape[1]])

    @property
    def on_features(self) -> np.ndarray:
        """Rᵀ F, for the long side's features."""
        point, features = self.point, self.point.long_features
        if features is None:
            return np.empty((len(point.short), 0), point.dtype)
        if self._on_features is None:
            visit = MultiplyFeatures(point.residuals, self.shift, features)
            self._on_features = point.passes.run(visit).matrix[:, : len(features.centre)]
        return self._on_features

    @property
    def dual(self) -> Dual:
        if self._dual is None:
            point = self.point
            mean = float(point.dtype.type(point.mean))
            sums = point.passes.run(visits.SumDual(point.residuals, self.shift, mean))
            sums.long_squares += _squares(self.on_features.sum(axis=0, dtype=np.float64))
            self._dual = Dual(
                sums.alignment, sums.squares, (sums.long_squares, self._short_squares)
            )
        return self._dual


def _squares(array: np.ndarray) -> float:
    return float(np.square(array, dtype=np.float64).sum())
