"""How deep each Lanczos run goes, and what it starts from."""

import math
from collections.abc import Callable

import numpy as np

from oocimpute._engine.simd import LANES, padded
from oocimpute._solve.lanczos import LEAST_DEPTH, Krylov, Spectrum, least_width
from oocimpute._solve.residual import Residual

WIDEST_BLOCK = 64
_NOISE = 0.05  # the length of the random part of each starting vector
_RESTARTS = 10
_MATTERS = 0.3  # of the error inside V; a value that exceeds λ by less can wait for a later round
_REACH = 3  # a Ritz value is expected to rise by this many times its last rise
_WORTHWHILE = 1.1  # another block must multiply the step's gain by this


class Search:
    """Looks for singular values of R outside the point's own, carrying the best from run to run."""

    def __init__(self, lines: int, seed: int) -> None:
        self._random, self._least_width = np.random.default_rng(seed), least_width(lines)
        self._width = self._least_width
        self._leads: np.ndarray | None = None

    def begin(self, residual: Residual, refines_v: bool = False) -> Krylov:
        """`refines_v` is for the paper's steps, where nothing else improves V."""
        return Krylov(
            residual.gram_product, residual.right_vectors(), self._start(residual, refines_v)
        ).begun()

    def remember(self, leads: Callable[[int], np.ndarray], growth: int) -> None:
        """Keep a step's runners-up; more of them while the rank is growing fast."""
        is_fast = growth // 2 > LANES
        self._width = min(padded(growth // 2), WIDEST_BLOCK) if is_fast else self._least_width
        self._leads = leads(self._width)

    def largest_singular_value(self, residual: Residual, precision: float) -> float:
        """‖R‖₂, from above."""

        def is_decided(below: Spectrum, above: Spectrum) -> bool:
            return above.norm <= below.norm * (1 + precision)

        for _ in range(_RESTARTS):
            krylov = self.begin(residual)
            above = converge(krylov, is_decided)
            self._leads = krylov.vectors(np.linalg.eigh(krylov.gram)[1][:, : -self._width - 1 : -1])
            if above.norm <= krylov.from_below.norm * (1 + 10 * precision):
                break
            del krylov
        return above.norm

    def _start(self, residual: Residual, refines_v: bool) -> np.ndarray:
        lines, dtype = len(residual.point.short), residual.point.dtype
        # Noise on every lead lets in directions that share no line with them.
        start = self._random.random((lines, self._width), np.float32) - np.float32(0.5)
        start = (start * (_NOISE * math.sqrt(12 / lines))).astype(dtype, copy=False)
        if self._leads is not None:
            start[:, : self._leads.shape[1]] += self._leads
            self._leads = None
        return np.hstack([residual.on_left_vectors, start]) if refines_v else start


def explore(krylov: Krylov, threshold: float, room: int) -> None:
    """Extend while that finds more above `threshold`, of which `room` can be used."""
    matters = threshold + _MATTERS * (krylov.inner_values.max(initial=threshold) - threshold)

    def gain(values: np.ndarray) -> float:
        return float(np.square((values[:room] - threshold).clip(0)).sum())

    before = krylov.outer_values
    while krylov.extend():
        values = krylov.outer_values
        within_reach = values[0] + _REACH * (values[0] - before[0]) > matters
        has_enough = (
            0 < gain(values) < _WORTHWHILE * gain(before) if room > 0 else values[0] > threshold
        )
        if has_enough or not within_reach:
            break
        before = values


def converge(krylov: Krylov, is_decided: Callable[[Spectrum, Spectrum], bool]) -> Spectrum:
    """Extend until the estimates from below and above decide the matter, or the basis is full."""
    while krylov.depth < LEAST_DEPTH and krylov.extend():
        pass
    above = krylov.from_above()
    while not is_decided(krylov.from_below, above) and krylov.extend():
        above = krylov.from_above()
    return above
