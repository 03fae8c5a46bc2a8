"""Descent on the factors: ½‖P_Ω(X − ABᵀ)‖² + ½λ(‖A‖² + ‖B‖²) has the same optimum.

With A solved for B in each pass, that is a function of B alone, and the same pass gives its
gradient. B then takes a quasi-Newton step (BFGS that remembers one move).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from operator import methodcaller
from typing import Any, NamedTuple

import numpy as np

from oocimpute._engine import columns
from oocimpute._engine.entries import count_weights
from oocimpute._engine.rows import Ridges
from oocimpute._engine.simd import aligned, aligned_zeros
from oocimpute._engine.spreading import in_parts, rotated
from oocimpute._engine.visits import RowSums
from oocimpute._solve.certificate import gradient_scale
from oocimpute._solve.iterate import LONG_OFFSETS, SHORT_OFFSETS, Iterate
from oocimpute._solve.objective import Objective

_BALANCE_EVERY = 5  # passes; more often costs more than it gains
_NOISE = 4  # machine epsilons by which the objective may seem to rise
_RETREATS = 3  # in a row; after that it is the stored lines that lag, not the step that is long
_RETREAT_BOUNDS = 0.1, 0.5
_SCALE_BOUNDS = 1e-3, 1e3
_PROMISE = (
    0.6  # of the penalty times the stationarity; a weak component has a small gradient anyway
)


@dataclass(frozen=True)
class Goal:
    """Descent ends at the first of these that is met."""

    passes: float
    reduction: float = 0.0  # of the gradient's squared norm
    stationarity: float = 0.0  # and then a step must also promise this little, beside the penalty


class _Products(NamedTuple):
    """In the terms of `_engine/columns.py`."""

    ridge_cost: float
    gradient_squares: float
    gdg: float
    sg: float
    sy: float
    ydg: float
    ydy: float


class _Variable:
    """An array that descends, with its last move and gradient."""

    def __init__(self, values: np.ndarray, weights: np.ndarray, counts: np.ndarray) -> None:
        self.values, self._weights, self._counts = values, weights, counts
        self.step, self._gradient = (
            aligned_zeros(len(values), values.shape[1], values.dtype) for _ in range(2)
        )

    def observe(self, downhill: np.ndarray, energies: np.ndarray, ridges: Ridges) -> None:
        """Of the data term: the negative gradient, and the curvature that an entry gives."""
        energies = energies.astype(self.values.dtype)
        self._seen: tuple[np.ndarray, ...] = downhill, energies, ridges.stacked()

    def products(self, scales: np.ndarray) -> np.ndarray:
        return np.sum(self._sweep(columns.inner_products, scales), axis=0)

    def move(self, *coefficients: float) -> None:
        self._sweep(columns.move, *coefficients)
        self._seen = ()

    def _sweep(self, kernel: Callable[..., Any], *more: Any) -> list[Any]:
        def work(part: slice) -> Any:
            by_line = (
                self.values[part],
                self._seen[0][part],
                self._weights[part],
                self._counts[part],
            )
            return kernel(*by_line, *self._seen[1:], self.step[part], self._gradient[part], *more)

        return in_parts(work, len(self.values), 4 * self.values.size)

    def retreat(self, share: float) -> None:
        """Keep only that share of the last move."""
        self.values -= self.step
        self.step *= share
        self.values += self.step
        self._seen = ()

    def turn(self, values: np.ndarray, own: np.ndarray, other: np.ndarray) -> None:
        """To `values`, which the rotation `own` gave. A gradient turns with the `other` side."""
        self.values, self._seen = values, ()
        self.step = rotated(self.step, own)
        self._gradient = rotated(self._gradient, other)


class Descent:
    """It converges far faster than thresholding, but can neither raise the rank nor certify."""

    def __init__(self, point: Iterate) -> None:
        self._point, self._scale = point, 1.0

    def run(self, objective: Objective, goal: Goal, row_steps: int) -> None:
        point = self._point
        self._objective, self._last_pass = objective, point.passes.count + goal.passes
        self._short = _Variable(point.short, point.short_weights, point.short_masses)
        one = np.ones(1, point.dtype)
        self._mean = _Variable(aligned(one[None] * 0, point.dtype), one, one * point.entries)
        sizes = point.long_basis.sizes.astype(point.dtype) if point.long_basis else one[:0]
        self._loadings = _Variable(point.loadings, np.ones_like(sizes), sizes)
        try:
            self._iterate(goal, row_steps)
        finally:
            del self._short, self._mean, self._loadings

    def _iterate(self, goal: Goal, row_steps: int) -> None:
        point, objective = self._point, self._objective
        best, slope, first_size, moves, retreats = math.inf, 0.0, 0.0, 0, 0
        while point.passes.count < self._last_pass:
            # Other penalties' ridges follow d, which only balancing tells.
            balances = moves % _BALANCE_EVERY == 0 or not objective.penalty.is_linear
            ridges = objective.ridges(point, LONG_OFFSETS)
            sums = point.solve_rows(ridges, row_steps + retreats, balances)
            found = self._observe(sums)
            value = (sums.sse + sums.ridge_cost + found.ridge_cost) / 2
            if value > best * (1 + _NOISE * point.eps) and retreats < _RETREATS:
                share = float(np.clip(slope / (2 * (slope + best - value)), *_RETREAT_BOUNDS))
                self._change(methodcaller("retreat", share))
                slope, retreats = slope * share, retreats + 1
                del sums
                continue
            if balances:
                self._balance(sums)
                found = self._observe(sums)
            best, retreats = (sums.sse + sums.ridge_cost + found.ridge_cost) / 2, 0
            first_size, gradient = first_size or found.gdg, math.sqrt(found.gradient_squares)
            scale = gradient_scale(point, sums.sse, goal.stationarity or 1)
            is_done = found.gdg <= goal.reduction * first_size or (
                gradient <= goal.stationarity * scale
                and found.gdg <= _PROMISE * goal.stationarity * objective.penalty.value(point.d)
            )
            if moves < 2 and (is_done or point.passes.count >= self._last_pass):
                return  # The last move is not checked, and the first ones are guesses.
            slope = self._move(found)
            moves += 1
            del sums
            if is_done:
                return

    def _observe(self, sums: RowSums) -> _Products:
        point = self._point
        ridges = self._objective.ridges(point, SHORT_OFFSETS)
        scales = np.zeros_like(ridges.moves)
        scales[point.components] = 1 / point.d
        downhill, found = self._with_short_features(sums.product, ridges, scales)
        self._short.observe(downhill, sums.energies / point.entries, ridges)
        found += self._short.products(scales)
        if point.long_features:
            found[1:] += self._observe_loadings(sums, scales)[1:]  # The pass counts their cost.
        if point.has_mean:
            zero, first, downhill = aligned(np.outer([0, 1, sums.residual_sum], [1]), point.dtype)
            self._mean.observe(downhill[None], first, Ridges(zero, zero, first, zero))
            found += self._mean.products(zero)
        return _Products(*found.tolist())

    def _with_short_features(
        self, product: np.ndarray, ridges: Ridges, scales: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """With features or reweighting the ridges do not draw B towards 0. Correct the gradient's
        `product` for that, and give the corrections to the `_Products`."""
        point, found = self._point, np.zeros(len(_Products._fields))
        if (features := point.metric.features) is not None:
            loadings = point.short_loadings()
            drawn = features.times(loadings)
            drawn *= point.short_weights[:, None] * ridges.weighted + ridges.flat
            of_loadings = ridges.weighted * loadings - features.transposed_times(product)
            found[1] = np.sum(scales * of_loadings**2)
            if point.metric.is_reweighted:
                drawn += point.metric.spared(point.short) * ridges.weighted
        elif point.metric.is_reweighted:
            drawn = point.metric.spared(point.short) * ridges.weighted
        else:
            return product, found
        found[0] = -np.einsum("jk,jk->", drawn, point.short, dtype=float)
        drawn += product
        return drawn, found

    def _observe_loadings(self, sums: RowSums, scales: np.ndarray) -> np.ndarray:
        """Estimate the objective's curvature in G, for the preconditioner.

        For one line that is solved again as G moves, it is data · ridge / (data + ridge), where
        those are the curvatures of its two terms. The mean of that over the lines is too low where
        features and B are correlated, and the ridge alone is too high for light lines, so the
        geometric mean of the two is used.
        """
        point, by_count = self._point, self._point.counts.long_by_count
        ridges, counts = self._objective.ridges(point, LONG_OFFSETS), np.flatnonzero(by_count)
        entries = point.passes.entries
        weights = count_weights(counts, entries.mean_count, entries.problem.alpha)
        of_data = np.outer(counts, point.short_masses @ np.square(point.short) / point.entries)
        of_ridge = np.outer(weights, ridges.weighted) + ridges.flat
        in_series = of_data * of_ridge / np.maximum(of_data + of_ridge, np.finfo(float).tiny)
        energies = by_count[counts] @ in_series / (by_count[counts] @ weights)
        energies = np.sqrt(energies * (ridges.weighted + ridges.flat))
        self._loadings.observe(sums.feature_product.astype(point.dtype), energies, ridges)
        return self._loadings.products(scales)

    def _balance(self, sums: RowSums) -> None:
        """Balance the point, and bring `sums` to what a pass would now give."""
        point, objective = self._point, self._objective
        long_mean = sums.first_sum / point.n_long
        rotation = point.balance(sums.gram, long_mean if point.has_mean else None)
        self._short.turn(point.short, rotation.short, rotation.long)
        self._loadings.turn(point.loadings, rotation.long, rotation.short)
        sums.feature_product = sums.feature_product @ rotation.short
        sums.product = rotated(sums.product, rotation.long)
        # The entries weigh the lines otherwise than W does, but turn much as the Gram matrix.
        ratios = sums.energies / np.maximum(np.diag(sums.gram), np.finfo(float).tiny ** 0.5)
        energies = np.zeros(point.short.shape[1])
        energies[: point.first] = sums.energies[: point.first]
        shares = np.abs(rotation.long * rotation.short)[point.first :, point.components]
        energies[point.components] = ratios[point.first :] @ shares * point.d
        sums.energies = energies
        ridges = objective.ridges(point, LONG_OFFSETS)
        squares = sums.first_squares - point.has_mean * long_mean * sums.first_sum
        of_offsets = float(ridges.flat[LONG_OFFSETS]) * squares
        sums.ridge_cost = of_offsets + float(ridges.weighted[point.components] @ point.d)

    def _move(self, found: _Products) -> float:
        """Take the step, and return the objective's derivative along it."""
        if found.sy > 0 and found.ydy > 0:
            self._scale = scale = float(np.clip(found.sy / found.ydy, *_SCALE_BOUNDS))
            along = found.sg / found.sy
            turn = scale * (found.ydg - along * found.ydy) / found.sy - along
            of_gradient, of_change, of_step = -scale, scale * along, turn
        else:  # No curvature is known: at the start, or where a new component is still growing.
            self._scale = min(self._scale, 1.0)
            of_gradient, of_change, of_step = -self._scale, 0.0, float(found.sg < 0)
        self._change(methodcaller("move", of_gradient, of_change, of_step))
        return of_gradient * found.gdg + of_change * found.ydg + of_step * found.sg

    def _change(self, change: Callable[[_Variable], None]) -> None:
        change(self._short)
        if self._point.long_features:
            change(self._loadings)
        if self._point.has_mean:
            change(self._mean)
            self._point.mean += float(self._mean.values[0, 0])
            self._mean.values[0, 0] = 0
