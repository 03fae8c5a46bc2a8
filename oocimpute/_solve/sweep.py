"""Factor sweeps: descent on ½‖P_Ω(X - ABᵀ)‖² + ½λ(‖A‖² + ‖B‖²), which has the same optimum.

A sweep takes a few conjugate-gradient steps on each line's ridge regression and overshoots
them by less than double, so it never raises the objective.
"""

import math

import numpy as np

from oocimpute._engine import descent, visits
from oocimpute._engine.passes import Sums
from oocimpute._engine.simd import aligned_zeros
from oocimpute._solve.iterate import LONG_OFFSETS, SHORT_OFFSETS, Iterate
from oocimpute._solve.penalties import Penalty

_MOST_SWEEPS = 6  # between two Lanczos steps
_LEAST_RELAXATION, _MOST_RELAXATION = 1.3, 1.8


class Sweeper:
    """Sweeps, with an over-relaxation that it learns from their rate of convergence."""

    def __init__(self, point: Iterate) -> None:
        self._point, self._relaxation = point, _LEAST_RELAXATION

    def descend(self, penalty: Penalty, reduction: float, steps: int, last_pass: float) -> None:
        """Sweep until a sweep gains only `reduction` times what the first one did."""
        point, falls, unbalanced = self._point, list[float](), None
        while len(falls) < _MOST_SWEEPS and point.passes.count < last_pass:
            # A concave penalty's ridges follow d; otherwise balancing often only costs time.
            if unbalanced and (not penalty.is_convex or len(falls) % 4 == 0):
                point.balance(unbalanced)
            fall, unbalanced = self._sweep(penalty, steps, self._relaxation)
            falls.append(fall)
            if fall <= reduction * falls[0]:
                break
            if len(falls) >= 3:
                self._learn(math.sqrt(fall / falls[-2]))
        if unbalanced:
            point.balance(unbalanced)
        if steps > 1:  # On a hard problem, the overshoot alone would keep the gap open.
            point.balance(self._sweep(penalty, steps, 1.0)[1])

    def restart(self) -> None:
        """A new λ first has large errors that die quickly, which overshooting would prolong."""
        self._relaxation = _LEAST_RELAXATION

    def _learn(self, rate: float) -> None:
        """Young's formula for the best over-relaxation of two alternating blocks."""
        omega = self._relaxation
        if omega - 1 < rate < 1:
            plain_rate = (rate + omega - 1) ** 2 / (rate * omega**2)
            self._relaxation = min(2 / (1 + math.sqrt(max(1 - plain_rate, 0))), _MOST_RELAXATION)

    def _sweep(self, penalty: Penalty, steps: int, relaxation: float) -> tuple[float, Sums]:
        """Improve A in one pass, then B in `steps` more; give the latter's gain, and A's Gram."""
        point = self._point
        ridges = point.ridges(penalty, LONG_OFFSETS)
        sums = point.run(
            visits.descend, True, ridges=ridges, steps=steps + 1, relaxation=relaxation
        )

        short, ridges = point.short, point.ridges(penalty, SHORT_OFFSETS)
        direction, sizes = (
            aligned_zeros(len(short), short.shape[1], point.dtype),
            np.zeros(len(short)),
        )
        state = (
            short,
            ridges,
            point.short_weights,
            sums["pull"],
            sums["squares"],
            direction,
            sizes,
        )
        descent.start_columns(*state)
        fall = 0.0
        for left in reversed(range(steps)):
            bent = point.passes.run(visits.bend, direction=direction, is_last=not left)
            fall += descent.advance_columns(*state, bent["curves"], bent["bend"], relaxation)
        return fall, Sums(gram=sums["gram"], totals=sums["totals"])
