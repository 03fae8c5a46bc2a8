"""How good the current point is: its objective, duality gap and stationarity."""

import math

import numpy as np

from oocimpute._engine import visits
from oocimpute._engine.passes import Sums
from oocimpute._solve.iterate import LONG_OFFSETS, SHORT_OFFSETS, Iterate
from oocimpute._solve.penalties import Penalty


class Survey:
    """What a pass over the residual R tells of a balanced point, whatever the penalty."""

    def __init__(self, point: Iterate) -> None:
        self._point, problem = point, point.problem
        sums = _pull_at_best_mean(point)
        pull, short = sums["pull"], point.short
        self.sse = float(sums["sse"])
        self.pulled = point.unweighted(point.over_roots(pull))  # RᵀU
        # ‖P_Ω(u vᵀ)‖² of each component: the data term's second derivative along it.
        curvatures = np.einsum("jk,jk,jk->k", sums["squares"], short, short)
        self.curvatures = np.maximum(curvatures[point.components] / point.d**2, 1e-9)

        self._offset_penalty = 0.0
        self._alignment = self.sse + float(np.einsum("jk,jk->", pull, short, dtype=np.float64))
        self._dual_squares = self.sse
        if (ridge := problem.long_ridge) is not None:
            self._offset_penalty += ridge / 2 * float(sums["long_squares"])
            self._dual_squares += float(sums["long_pull"]) / ridge
        if (ridge := problem.short_ridge) is not None:
            offsets, totals = (side[:, SHORT_OFFSETS].astype(float) for side in (short, pull))
            self._offset_penalty += ridge / 2 * float(offsets @ offsets)
            self._dual_squares += float(totals @ totals) / ridge

    def objective(self, penalty: Penalty) -> float:
        return self.sse / 2 + self._offset_penalty + penalty.value(self._point.d)

    def gap(self, penalty: Penalty, residual_norm: float) -> float:
        """(f - g) / f, where g is the dual value of R scaled down to the spectral norm λ.

        g(M) = ⟨M, X - μ⟩ - ½‖M‖² - ‖M1‖² / 2γ_r - ‖Mᵀ1‖² / 2γ_c bounds the optimum from below
        when ‖D_r⁻¹ M D_c⁻¹‖₂ ≤ λ and, if μ is fitted, M sums to zero.
        """
        scale = penalty.lam / max(penalty.lam, residual_norm) if residual_norm else 1
        lower = scale * self._alignment - scale**2 / 2 * self._dual_squares
        upper = self.objective(penalty)
        # Rounding can take the difference below zero, but cannot prove it below its own size.
        return abs(upper - lower) / upper if upper else 0.0

    def stationarity(self, penalty: Penalty, tol: float, enough: float = math.inf) -> float:
        """The gradient among matrices of this rank, relative to ‖R‖.

        The long side's part takes a pass, which is skipped if the rest exceeds `enough`.
        """
        point = self._point
        slopes = penalty.slope(point.d)
        v = point.weighted(point.over_roots(point.short))
        squares = float(np.square(self.pulled - v * slopes.astype(v.dtype)).sum(dtype=float))
        # Where the fit is exact, R vanishes with the gradient or is rounding noise: no measure.
        scale = max(math.sqrt(self.sse), max(tol, 4 * point.eps / tol) * point.data_norm)
        if point.rank and math.sqrt(squares) <= enough * scale:
            sums = point.run(visits.long_gradient, ridges=point.ridges(penalty, LONG_OFFSETS))
            squares += float(np.sum(sums["long_gradient"][point.components] / point.d))
        return math.sqrt(squares) / scale if scale else 0.0


def _pull_at_best_mean(point: Iterate) -> Sums:
    """Move μ until R sums to zero, as the certificate needs."""
    visit = visits.pull if point.problem.long_ridge is None else visits.pull_with_offsets
    sums = point.run(visit)
    if point.problem.has_mean:
        shift = float(sums["pull"][:, SHORT_OFFSETS].sum(dtype=np.float64)) / point.entries
        if abs(shift) > 1e-5 * math.sqrt(sums["sse"] / point.entries):
            point.mean += shift
            sums = point.run(visit)
    return sums
