"""The residual R = P_Ω(X − Z) of a point, as an operator."""

from typing import NamedTuple

import numpy as np

from oocimpute._engine import visits
from oocimpute._engine.rows import Ridges
from oocimpute._engine.simd import aligned
from oocimpute._solve.iterate import SHORT_OFFSETS, Iterate

_LEAST_CURVATURE, _TINY = 1e-9, 1e-150


class Dual(NamedTuple):
    """Of M, which is R less its mean if μ is fitted: only such a matrix bounds the optimum."""

    alignment: float  # ⟨M, X − μ⟩
    squares: float
    line_squares: tuple[float, float]  # ‖M1‖² and ‖Mᵀ1‖²


class Residual:
    """One pass writes R beside the blocks and balances the point. It holds until the point moves.

    In the full problem, the operator is D_r⁻¹ R D_c⁻¹.
    """

    def __init__(self, point: Iterate, ridges: Ridges, steps: int) -> None:
        self.point, before = point, point.components
        sums = point.solve_rows(ridges, steps, is_measured=True, keeps_residuals=True)
        rotation = point.balance(sums.gram)
        self.d, self.sse = point.d, sums.sse
        self.shift = point.dtype.type(sums.residual_sum / point.entries if point.has_mean else 0)
        offsets = point.short[:, SHORT_OFFSETS].astype(np.float64)
        self.offset_squares = sums.first_squares, float(offsets @ offsets)
        totals = sums.product[:, SHORT_OFFSETS] - np.float64(self.shift) * point.short_counts
        self._short_squares = float(totals @ totals)
        self._dual: Dual | None = None

        turn = rotation.long[:, point.components] / np.sqrt(self.d)
        self.on_left_vectors = point.unweighted(sums.product @ turn.astype(point.dtype))  # RᵀU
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
        return self.point.weighted(self.point.over_roots(self.point.short))

    def gram_product(self, vectors: np.ndarray) -> np.ndarray:
        """RᵀR @ vectors, in one pass."""
        point = self.point
        given = aligned(point.unweighted(vectors), point.dtype)
        image = point.passes.run(visits.MultiplyGram(point.residuals, self.shift, given)).matrix
        return point.unweighted(image[:, : vectors.shape[1]])

    @property
    def dual(self) -> Dual:
        if self._dual is None:
            point = self.point
            mean = float(point.dtype.type(point.mean))
            sums = point.passes.run(visits.SumDual(point.residuals, self.shift, mean))
            self._dual = Dual(
                sums.alignment, sums.squares, (sums.long_squares, self._short_squares)
            )
        return self._dual
