"""min ½ ‖S − Z‖² + λ ‖Z‖*, by block Lanczos on SᵀS with thick restarts.

The solution is S's SVD with λ taken off each singular value. So one basis serves every λ, and a
model is asked for by its rank: λ is the first singular value that is left out.
"""

import math
import time
from typing import Any, NamedTuple, Protocol

import numpy as np

from oocimpute._engine.passes import Passes
from oocimpute._engine.simd import LANES, padded
from oocimpute._solution import Report
from oocimpute._solve.certificate import Limits
from oocimpute._solve.lanczos import Krylov

_LEAST_LAM = 0.01  # of the largest singular value; rounding in SᵀS blurs those below
_TIE = 1e-4  # A singular value that exceeds λ by a smaller share adds nothing.


class Operator(Protocol):
    """The matrix S, known by its products."""

    passes: Passes
    dtype: np.dtype[Any]
    lines: int  # its columns
    entries: int
    squares: float  # ‖S‖²

    def gram_product(self, vectors: np.ndarray) -> np.ndarray:
        """SᵀS @ vectors."""


class Thresholded(NamedTuple):
    lam: float
    sizes: np.ndarray  # the singular values above λ
    v: np.ndarray
    report: Report


class Decomposition:
    def __init__(self, matrix: Operator, seed: int) -> None:
        self.matrix, self._began, self._is_whole = matrix, time.monotonic(), False
        lines, dtype = matrix.lines, matrix.dtype
        start = np.random.default_rng(seed).standard_normal((lines, LANES), np.float32)
        self._krylov = Krylov(
            matrix.gram_product, np.empty((lines, 0), dtype), start.astype(dtype)
        ).begun()

    def at_rank(self, limits: Limits) -> Thresholded:
        """The optimum for the least λ that keeps the rank within `limits.max_rank`."""
        rank, passes = limits.max_rank, self.matrix.passes
        while True:
            # The check below costs the cube of the basis's size, and a smaller one seldom passes.
            is_whole = self._grow(2 * rank + LANES)
            squares, mix = np.linalg.eigh(self._krylov.gram)
            sizes, mix = np.sqrt(squares[::-1].clip(0)), mix[:, ::-1]
            if len(sizes) > rank or is_whole:
                lam = _threshold(sizes, rank)
                kept = int(np.count_nonzero(sizes[:rank] > (1 + _TIE) * lam))
                report = self._report(lam, sizes, mix, kept, limits.tol)
                if report.converged or is_whole or passes.count >= limits.max_passes:
                    v = self._krylov.vectors(mix[:, :kept])
                    return Thresholded(lam, sizes[:kept], v, report)
            if self._krylov.is_full:
                self._restart(mix[:, : padded(rank + 1)])
            self._grow(self._krylov.size + max(rank // 2, 1))

    def _grow(self, size: int) -> bool:
        """Towards that size, as far as there is room. True if there is nothing more to find."""
        while self._krylov.size < size and not self._krylov.is_full and not self._is_whole:
            self._is_whole = not self._krylov.extend()
        return self._is_whole

    def _restart(self, mix: np.ndarray) -> None:
        """Keep these Ritz vectors, and go on from the block that holds their residuals."""
        krylov = self._krylov
        del self._krylov
        parts = [krylov.escaping().T, krylov.vectors(mix)]
        del krylov  # Popping the parts frees them before the new basis has its first pass.
        self._krylov = Krylov(self.matrix.gram_product, parts.pop(), parts.pop()).begun()

    def _report(
        self, lam: float, sizes: np.ndarray, mix: np.ndarray, rank: int, tol: float
    ) -> Report:
        """R = S − Z has ⟨R, Z⟩ = λ ‖Z‖*, and scaling it to the norm λ makes it dual feasible."""
        matrix, d, escaping = self.matrix, sizes[:rank] - lam, self._krylov.escaping()
        sse = max(matrix.squares - float(sizes[:rank] @ sizes[:rank]), 0) + rank * lam**2
        penalty = lam * float(d.sum())
        # RᵀR is λ² on the kept vectors; their residuals and the next one's may lift that.
        last = mix[len(mix) - len(escaping) :, : rank + 1]
        residuals = last.T @ (escaping @ escaping.T) @ last
        damping = lam / sizes[:rank]
        inner = np.linalg.eigvalsh(residuals[:rank, :rank] * np.outer(damping, damping))
        lift = math.sqrt(inner.max(initial=0)) + math.sqrt(residuals[rank:, rank:].max(initial=0))
        largest = max(lam, sizes[rank:].max(initial=0))
        excess = 1 - lam / math.sqrt(largest**2 + lift)
        objective = sse / 2 + penalty
        gap = (excess**2 * sse / 2 + excess * penalty) / (objective or 1)
        cost = matrix.passes.count, time.monotonic() - self._began
        return Report(objective, gap, None, gap <= tol, False, sse, matrix.entries, *cost)


def _threshold(sizes: np.ndarray, rank: int) -> float:
    """Where S has no more than `rank` values, half the last keeps them all."""
    least = _LEAST_LAM * sizes[0] or 1.0
    if rank < len(sizes) and sizes[rank] > least:
        return float(sizes[rank])
    return float(max(sizes[sizes > least].min(initial=2 * least) / 2, least))
