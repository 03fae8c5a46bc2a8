"""Block Lanczos on RᵀR, a pass for each block, with the basis on the short side.

The basis starts from V, so the Gram matrix of Y = Z + tR on it follows from small matrices,
for any t. Those are in float64; only the products with R are in the data's precision.
"""

import math

import numpy as np

from oocimpute._engine import visits
from oocimpute._engine.simd import aligned
from oocimpute._solve.iterate import Iterate

OUTER_ROOM = 320  # basis vectors besides V, unless two blocks need more


class Krylov:
    """An orthonormal basis Q = [V, outer part], with `gram` = QᵀRᵀRQ and `core` = UᵀRQ.

    In the full problem, R stands for D_r⁻¹ R D_c⁻¹ throughout.
    """

    def __init__(self, point: Iterate, pulled: np.ndarray, start: np.ndarray) -> None:
        """`pulled` is RᵀU, and the columns of `start` begin the outer part."""
        self._point, self._pulled, self.rank = point, pulled, point.rank
        self._width, lines = start.shape[1], len(point.short)
        room = min(lines, self.rank + max(OUTER_ROOM, 2 * self._width))
        self._basis = np.empty((room, lines), point.dtype)
        self._gram, self._core = np.zeros((room, room)), np.zeros((self.rank, room))
        self._basis[: self.rank] = point.weighted(point.over_roots(point.short)).T
        self.size, self.depth = self.rank, 0
        self._inner_image = self._append(self._orthonormal(start.T), 0)[: self.rank]
        self.inner_norm = _top_root(self.gram[: self.rank, : self.rank])

    @property
    def gram(self) -> np.ndarray:
        return self._gram[: self.size, : self.size]

    @property
    def core(self) -> np.ndarray:
        return self._core[:, : self.size]

    def outer_values(self) -> np.ndarray:
        """R's singular values outside V, from below, largest first."""
        return np.sqrt(np.linalg.eigvalsh(self.gram[self.rank :, self.rank :])[::-1].clip(0))

    def vectors(self, coefficients: np.ndarray) -> np.ndarray:
        """Combinations of the last `len(coefficients)` basis vectors."""
        basis = self._basis[self.size - len(coefficients) : self.size]
        return basis.T @ coefficients.astype(basis.dtype)

    def extend(self) -> bool:
        """Add the next Lanczos block, unless there is no room or nothing new."""
        if self.size == len(self._basis):
            return False
        block = self._orthonormal(self._last_image)
        if len(block):
            self._append(block, self.size)
        return len(block) > 0

    def norm_bounds(self) -> tuple[float, float]:
        """‖R‖₂ from below, and with what the Ritz vectors' residuals say is still to come."""
        lower = _top_root(self.gram) ** 2
        values, vectors = np.linalg.eigh(self.gram[self.rank :, self.rank :])
        if not len(values):
            return math.sqrt(lower), math.sqrt(lower)
        # A block finds as many values as it is wide; the rest of the spectrum lies below them.
        rest = values[-min(self._width, len(values))]
        top_image = vectors[-len(self._last_image) :, -1] @ self._last_image
        outer = values[-1] + self._allowance(top_image[None], (values[-1] - rest) / 4)
        upper = max(outer, lower + self._allowance(self._inner_image, lower - rest))
        return math.sqrt(lower), math.sqrt(upper)

    def _allowance(self, images: np.ndarray, separation: float) -> float:
        """How far an eigenvalue can lie above a Ritz value: its residual, or that squared over
        its distance from the spectrum that the basis misses."""
        images = self._outside(images.astype(self._basis.dtype, copy=False))
        residual = _top_root((images @ images.T).astype(np.float64))
        return residual**2 / max(residual, separation) if residual else 0.0

    def _outside(self, rows: np.ndarray) -> np.ndarray:
        basis = self._basis[: self.size]
        return rows - (rows @ basis.T) @ basis

    def _orthonormal(self, rows: np.ndarray) -> np.ndarray:
        """What `rows` add to the basis. Done twice, since once leaves the rounding behind."""
        eps = self._point.eps
        for is_repeat in (False, True):
            lengths = np.sqrt(np.einsum("kj,kj->k", rows, rows), dtype=np.float64)
            lengths[lengths == 0] = 1
            rows = self._outside(rows)
            values, vectors = np.linalg.eigh(rows @ rows.T / np.outer(lengths, lengths))
            noise = max(30 * eps * values.max(initial=0), (30 * eps) ** 2)
            kept = np.flatnonzero(values > (0.25 if is_repeat else noise))[::-1]
            kept = kept[: len(self._basis) - self.size]
            whitening = vectors[:, kept] / np.sqrt(values[kept]) / lengths[:, None]
            rows = whitening.T.astype(rows.dtype) @ rows
        return rows

    def _append(self, block: np.ndarray, first_unseen: int) -> np.ndarray:
        """Apply RᵀR to the basis from `first_unseen` on, and return the result as rows."""
        point, old = self._point, self.size
        self.size, self.depth = old + len(block), self.depth + 1
        self._basis[old : self.size] = block
        new = slice(first_unseen, self.size)
        vectors = aligned(point.unweighted(self._basis[new].T), point.dtype)
        image = point.run(visits.residual_gram, vectors=vectors)["image"]
        image = point.unweighted(image[:, : self.size - first_unseen])
        columns = self._basis[: self.size] @ image
        self._gram[: self.size, new], self._gram[new, : self.size] = columns, columns.T
        self._core[:, new] = (self._basis[new] @ self._pulled).T
        self._last_image = image[:, old - first_unseen :].T
        return image.T


def _top_root(gram: np.ndarray) -> float:
    return math.sqrt(np.linalg.eigvalsh(gram).max(initial=0))
