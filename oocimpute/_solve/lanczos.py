"""Block Lanczos on RᵀR, a pass for each block, with the basis on the short side.

The basis starts from given vectors V, so the Gram matrix of Y = Z + tR on it follows from small
matrices, for any t. Those are in float64; only the products with R are in the data's precision.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from oocimpute._engine.simd import LANES
from oocimpute._engine.spreading import by_rows, matmul

_ROOM_CELLS = 20_000_000  # The basis besides V has about so many values, within the next bounds.
_LEAST_ROOM, _MOST_ROOM = 48, 320
LEAST_DEPTH = 6  # blocks before a bound is believed: a hidden direction needs them to show
_PANEL_CELLS = 1 << 22  # Each task sums a copy of what is multiplied, so more goes in panels.
_ROUNDING = 30  # machine epsilons: what a projection leaves of a vector that was in the basis
_INTACT = 0.25  # the squared length that a unit vector keeps in a second projection, if it is new


class Spectrum(NamedTuple):
    """Estimates of R's singular values: one for each column of V, and one for all the rest."""

    leading: np.ndarray
    rest: float

    @property
    def norm(self) -> float:
        return float(self.leading.max(initial=self.rest))


def outer_room(lines: int) -> int:
    """How many vectors the basis takes besides V, unless two blocks need more."""
    return min(max(_ROOM_CELLS // lines, _LEAST_ROOM), _MOST_ROOM)


def least_width(lines: int) -> int:
    """Of a block: a whole vector of the kernels, or what lets the least depth fit in the room."""
    return min(outer_room(lines) // LEAST_DEPTH, LANES)


def panel_width(lines: int) -> int:
    """The most vectors that one pass multiplies."""
    return max(_PANEL_CELLS // lines // LANES, 1) * LANES


class Krylov:
    """An orthonormal basis Q = [V, outer part], with `gram` = QᵀRᵀRQ."""

    def __init__(
        self, gram_product: Callable[[np.ndarray], np.ndarray], v: np.ndarray, start: np.ndarray
    ) -> None:
        """The columns of `start` begin the outer part."""
        self._gram_product, (lines, self.rank), self._width = gram_product, v.shape, start.shape[1]
        room = min(lines, self.rank + max(outer_room(lines), 2 * self._width))
        self._basis, self._gram = np.empty((room, lines), v.dtype), np.zeros((room, room))
        self._basis[: self.rank] = v.T
        self.size, self.depth, self._outer = self.rank, 0, (-1, np.zeros(0))
        self._append(start.T)

    def begun(self) -> Self:
        """After the first pass. That is apart from making it, so that `v` and `start` are freed."""
        room, lines = self._basis.shape
        image, self._first_size = self._multiply(0)[: self.rank], self.size
        inside = self.gram[: self.rank].astype(image.dtype)
        self._escaped, step = np.zeros((self.rank,) * 2), _PANEL_CELLS // room + 1
        for part in (slice(at, at + step) for at in range(0, lines, step)):  # Memory peaks here.
            escaped = image[:, part] - matmul(inside, self._basis[: self.size, part])
            self._escaped += matmul(escaped, escaped.T)
        self.inner_values = _roots(self.gram[: self.rank, : self.rank])
        return self

    @property
    def gram(self) -> np.ndarray:
        return self._gram[: self.size, : self.size]

    @property
    def outer_values(self) -> np.ndarray:
        if self._outer[0] != self.size:  # Each round asks for them many times.
            self._outer = self.size, _roots(self.gram[self.rank :, self.rank :])
        return self._outer[1]

    @property
    def from_below(self) -> Spectrum:
        return Spectrum(self.inner_values, float(self.outer_values.max(initial=0)))

    def from_above(self) -> Spectrum:
        """The Ritz values, with what their vectors' residuals say is still to come."""
        leading = _roots(self.gram)[: self.rank] ** 2 if self.rank else np.zeros(0)
        values, vectors = np.linalg.eigh(self.gram[self.rank :, self.rank :])
        if not len(values):
            return Spectrum(np.sqrt(leading), 0.0)
        # A block finds as many values as it is wide; the rest of the spectrum lies below them.
        missed = values[-min(self._width, len(values))]
        top = vectors[-len(self._last_image) :, -1].astype(self._basis.dtype) @ self._last_image
        top_residual = float(np.linalg.norm(self._outside(top[None])))
        rest = values[-1] + _allowance(top_residual, (values[-1] - missed) / 4)
        caught = self.gram[self._first_size :, : self.rank]
        inner_residual = _roots(self._escaped - caught.T @ caught).max(initial=0)
        leading += _allowance(inner_residual, leading - missed)
        return Spectrum(np.sqrt(leading), math.sqrt(max(float(rest), 0)))

    def coordinates(self, columns: np.ndarray) -> np.ndarray:
        """columnsᵀ Q."""
        return matmul(self._basis[: self.size], columns).T.astype(np.float64)

    def vectors(self, coefficients: np.ndarray) -> np.ndarray:
        """Combinations of the last `len(coefficients)` basis vectors."""
        basis = self._basis[self.size - len(coefficients) : self.size]
        return matmul(basis.T, coefficients.astype(basis.dtype))

    @property
    def is_full(self) -> bool:
        """Whether the next block would be cut short, though there is more to find."""
        room, lines = self._basis.shape
        return room < min(self.size + self._width, lines)

    def escaping(self) -> np.ndarray:
        """As rows, the part of the last block's image that lies outside the basis."""
        return self._outside(self._last_image)

    def extend(self) -> bool:
        """Add the next Lanczos block, unless there is no room or nothing new."""
        old = self.size
        if old < len(self._basis):
            self._append(self._last_image)
        if self.size > old:
            self._multiply(old)
        return self.size > old

    def _outside(self, rows: np.ndarray) -> np.ndarray:
        basis = self._basis[: self.size]
        inside = matmul(matmul(rows, basis.T), basis)
        return by_rows(np.subtract, rows, inside, out=inside)

    def _orthonormal(self, rows: np.ndarray) -> np.ndarray:
        """What `rows` add to the basis. Done twice, since once leaves the rounding behind."""
        noise = _ROUNDING * float(np.finfo(rows.dtype).eps)
        for is_repeat in (False, True):
            lengths = np.sqrt(np.einsum("kj,kj->k", rows, rows), dtype=np.float64)
            lengths[lengths == 0] = 1
            rows = self._outside(rows)
            values, vectors = np.linalg.eigh(matmul(rows, rows.T) / np.outer(lengths, lengths))
            least = _INTACT if is_repeat else noise * max(values.max(initial=0), noise)
            kept = np.flatnonzero(values > least)[::-1][: len(self._basis) - self.size]
            whitening = vectors[:, kept] / np.sqrt(values[kept]) / lengths[:, None]
            rows = matmul(whitening.T.astype(rows.dtype), rows)
        return rows

    def _append(self, rows: np.ndarray) -> None:
        block = self._orthonormal(rows)
        self._basis[self.size : self.size + len(block)] = block
        self.size += len(block)

    def _multiply(self, first: int) -> np.ndarray:
        """Apply RᵀR to the basis from `first` on, and return the result as rows."""
        new, panel = slice(first, self.size), panel_width(self._basis.shape[1])
        vectors = self._basis[new].T
        self._last_image = np.empty(0)
        if vectors.shape[1] <= panel:
            image = self._gram_product(vectors)
        else:
            image = np.empty(vectors.shape, vectors.dtype)
            for at in range(0, vectors.shape[1], panel):
                image[:, at : at + panel] = self._gram_product(vectors[:, at : at + panel])
        columns = matmul(self._basis[: self.size], image)
        self._gram[: self.size, new], self._gram[new, : self.size] = columns, columns.T
        self._last_image = np.ascontiguousarray(image[:, max(self.rank - first, 0) :]).T
        self.depth += 1
        return image.T


def _allowance(residual: float, separation: np.ndarray) -> np.ndarray:
    """How far an eigenvalue can lie above a Ritz value: its residual, or that squared over its
    distance from the spectrum that the basis misses."""
    return residual**2 / np.maximum(separation, residual or 1)


def _roots(gram: np.ndarray) -> np.ndarray:
    """The singular values behind a Gram matrix, largest first."""
    return np.sqrt(np.linalg.eigvalsh(gram)[::-1].clip(0))
