"""How deep each Lanczos run goes, and what it starts from."""

import math
from collections.abc import Callable

import numpy as np

from oocimpute._engine.simd import LANES, padded
from oocimpute._solve.iterate import Iterate
from oocimpute._solve.lanczos import Krylov
from oocimpute._solve.step import Step
from oocimpute._solve.survey import Survey

WIDEST_BLOCK = 64
_NOISE = 0.05  # the length of the random part of each starting vector
_LEAST_DEPTH = 6  # blocks before a bound is believed: a hidden direction needs them to show


class Search:
    """Looks for singular values of R outside the point's own, carrying the best from run to run."""

    def __init__(self, point: Iterate, seed: int) -> None:
        self._point, self._random = point, np.random.default_rng(seed)
        self._width, self._leads = LANES, np.zeros((len(point.short), 0), point.dtype)

    def begin(self, survey: Survey, whole_svd: bool = False) -> Krylov:
        """`whole_svd` refines V itself too, which is otherwise left to the sweeps."""
        lines = len(self._leads)
        # Noise on every lead lets in directions that share no line with them.
        start = self._random.random((lines, self._width), np.float32) - np.float32(0.5)
        start = (start * (_NOISE * math.sqrt(12 / lines))).astype(self._point.dtype, copy=False)
        start[:, : self._leads.shape[1]] += self._leads
        return Krylov(
            self._point, survey.pulled, np.hstack([survey.pulled, start]) if whole_svd else start
        )

    def remember(self, step: Step) -> None:
        """Keep the step's runners-up; more of them while the rank is growing fast."""
        self._width = min(padded((step.rank - self._point.rank) // 2), WIDEST_BLOCK)
        self._leads = step.runners_up(self._width)

    def largest_singular_value(self, survey: Survey) -> float:
        """‖R‖₂ to about the precision of the data."""
        for _ in range(10):
            krylov = self.begin(survey)
            lower, upper = converge(krylov, lambda low, high: high <= low * (1 + 1e-7))
            self._leads = krylov.vectors(np.linalg.eigh(krylov.gram)[1][:, : -self._width - 1 : -1])
            if upper <= lower * (1 + 1e-6):
                break
        return upper


def explore(krylov: Krylov, threshold: float, room: int) -> float:
    """Extend while that finds more above `threshold`; return ‖R‖₂ from below."""
    values = krylov.outer_values()
    # What is far below the error inside V can wait for a later round.
    matters = threshold + 0.3 * max(krylov.inner_norm - threshold, 0)

    def gain(values: np.ndarray) -> float:
        return float(np.square((values[:room] - threshold).clip(0)).sum())

    while krylov.extend():
        before, values = values, krylov.outer_values()
        within_reach = values[0] + 3 * (values[0] - before[0]) > matters
        if not room or not within_reach or 0 < gain(values) < 1.1 * gain(before):
            break
    return max(krylov.inner_norm, values.max(initial=0))


def converge(krylov: Krylov, is_decided: Callable[[float, float], bool]) -> tuple[float, float]:
    """Extend until the bounds on ‖R‖₂ decide the matter, or the basis is full."""
    while krylov.depth < _LEAST_DEPTH and krylov.extend():
        pass
    bounds = krylov.norm_bounds()
    while not is_decided(*bounds) and krylov.extend():
        bounds = krylov.norm_bounds()
    return bounds
