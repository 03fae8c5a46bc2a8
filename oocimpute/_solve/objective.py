"""What is minimised: its value, its ridges on the factors, its residual, and its dual bound."""

import math
from dataclasses import dataclass, replace

import numpy as np

from oocimpute._engine.entries import Entries
from oocimpute._engine.rows import Ridges
from oocimpute._engine.simd import aligned
from oocimpute._engine.spreading import by_rows, sum_of_squares
from oocimpute._solution import Problem
from oocimpute._solve.iterate import LONG_OFFSETS, SHORT_OFFSETS, Iterate
from oocimpute._solve.lanczos import Spectrum
from oocimpute._solve.penalties import ConvexPenalty, Penalty
from oocimpute._solve.residual import Residual

_DAMPING = 0.1  # of the curvature that the data gives an average line


@dataclass(frozen=True)
class Objective:
    """½ ‖P_Ω(X − μ − a1ᵀ − 1bᵀ − Z)‖² + penalty(D_r Z D_c) + ½ γ_r ‖a‖² + ½ γ_c ‖b‖²"""

    penalty: Penalty
    problem: Problem

    @classmethod
    def of(cls, penalty: Penalty, problem: Problem, entries: Entries) -> "Objective":
        """From the data's units to those in which the passes give the values and weights."""
        weight = entries.weight_unit
        long_ridge, short_ridge = (
            r and r / weight for r in (problem.long_ridge, problem.short_ridge)
        )
        problem = replace(problem, long_ridge=long_ridge, short_ridge=short_ridge)
        return cls(penalty.in_units_of(entries.unit).over(weight), problem)

    def residual(self, point: Iterate, steps: int) -> Residual:
        """R, after `steps` more on each stored line of the long side."""
        return Residual(point, self.ridges(point, LONG_OFFSETS), steps)

    def value(self, residual: Residual) -> float:
        offsets = sum(
            ridge / 2 * residual.offset_squares[side] for side, ridge in self._offset_ridges.items()
        )
        return residual.sse / 2 + offsets + self.penalty.value(residual.d)

    def dual_bound(self, residual: Residual, spectrum: Spectrum) -> float:
        """A lower bound on the optimum, if `spectrum` bounds R's singular values from above.

        It is g(M) = ⟨M, X − μ⟩ − ½‖M‖² − ‖M1‖² / 2γ_r − ‖Mᵀ1‖² / 2γ_c − conjugate(M), at M = R
        scaled down until the conjugate is finite, and 0 on the singular values that are unseen.
        """
        penalty, dual = self.penalty, residual.dual
        assert isinstance(penalty, ConvexPenalty)
        limits = (penalty.dual_radius, spectrum.norm), (penalty.threshold, spectrum.rest)
        scale = min([1, *(limit / size for limit, size in limits if size > limit)])
        squares = dual.squares + sum(
            dual.line_squares[side] / ridge for side, ridge in self._offset_ridges.items()
        )
        conjugate = penalty.conjugate(np.minimum(scale * spectrum.leading, penalty.dual_radius))
        return scale * dual.alignment - scale**2 / 2 * squares - conjugate

    def gap(self, residual: Residual, spectrum: Spectrum) -> float:
        """(f − g) / f. Rounding can take it below zero, but cannot prove it below its own size."""
        value = self.value(residual)
        return abs(value - self.dual_bound(residual, spectrum)) / value if value else 0.0

    def gradient_norm(self, residual: Residual) -> float:
        """Among the matrices of the present rank."""
        slopes = self.penalty.slope(residual.d).astype(residual.point.dtype)
        short = residual.right_vectors()
        by_rows(np.multiply, short, slopes, out=short)
        by_rows(np.subtract, short, residual.on_left_vectors, out=short)
        return math.sqrt(sum_of_squares(short) + residual.long_gradient)

    def ridges(self, point: Iterate, side: int) -> Ridges:
        """On a side's factor, in the problem over A and B that has the same stationary points."""
        ridges = Ridges(*aligned(np.zeros((4, point.components.stop)), point.dtype))
        ridges.weighted[point.components] = self.penalty.slope(point.d)
        ridges.moves[point.components] = 1
        if not self.penalty.is_linear:
            # With no ridge, a line with fewer entries than the rank could leap anywhere.
            density = point.entries / point.n_long / len(point.short)
            ridges.damping[point.components] = _DAMPING * density * point.d
        if side in self._offset_ridges:
            ridges.flat[side], ridges.moves[side] = self._offset_ridges[side], 1
        return ridges

    @property
    def _offset_ridges(self) -> dict[int, float]:
        both = {LONG_OFFSETS: self.problem.long_ridge, SHORT_OFFSETS: self.problem.short_ridge}
        return {side: ridge for side, ridge in both.items() if ridge is not None}
