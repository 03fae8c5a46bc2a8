"""A block as a pass sees it. Both kinds have the same products, so a pass need not know which.

M stands for an array of the block's `shape` with a number for each entry, such as the residuals.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from oocimpute._engine import dense, products, rows
from oocimpute._engine.simd import LANES, aligned_zeros
from oocimpute._store import Sparse

Array = np.ndarray

_CACHE_BYTES = 500_000  # a core's own cache
_WORTH_A_LOOP = 4  # entries of a block for each short line, from which that line's loop pays


class Held(NamedTuple):
    """Entries that are held out: their long and short lines, their values, and any weights."""

    long: Array
    short: Array
    values: Array
    weights: Array | None


class Regression(NamedTuple):
    """The ridge regressions of a block's lines on the short side's factor; see `rows.py`."""

    mean: Any
    short: Array
    priors: Array
    ridges: Array
    light: int
    steps: int


class Solved(NamedTuple):
    rows: Array  # of every line, if they were asked for
    residuals: Array  # likewise
    sse: float
    ridge_cost: float
    residual_sum: float


@dataclass(frozen=True)
class Block:
    """The long lines from `start` on. Either order is read when it is first used."""

    number: int
    start: int
    counts: Array
    line_weights: Array  # in the penalty; the loss has `entry_weights`
    has_line_weights: bool
    by_long: Callable[[], Sparse]
    by_short: Callable[[], Sparse]

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + len(self.counts))

    @property
    def indptr(self) -> Array:
        return self.by_long().indptr

    @property
    def indices(self) -> Array:
        return self.by_long().indices

    @property
    def values(self) -> Array:
        return self.by_long().values

    @property
    def entry_weights(self) -> Array | None:
        return self.by_long().weights

    @property
    def sparse(self) -> tuple[Array, Array, Array]:
        return self.indptr, self.indices, self.values

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def is_stored(self, light: int) -> Array:
        """Which lines keep their row of the factor between passes."""
        return self.counts > light

    def count_short(self, counts: Array) -> None:
        np.add.at(counts, self.indices, 1)

    def by_line(self, numbers: Array) -> Array:
        """The M that has a line's number at each of its entries."""
        return read_only(products.by_line(self.indptr, numbers))

    def multiply(self, m: Array, vectors: Array, light: int, product: Array) -> None:
        """Add M @ vectors to `product`, which has only the stored lines."""
        products.multiply(self.indptr, self.indices, m, vectors, light, product)

    def multiply_transposed(self, m: Array, shift: Any, rows: Array, product: Array) -> None:
        """Add Mᵀ @ rows to `product`, with `shift` taken off M's entries."""
        products.multiply_transposed(self.indptr, self.indices, m - shift, rows, product)

    def multiply_gram(
        self, m: Array, shift: Any, weights: Array, vectors: Array, product: Array
    ) -> None:
        """Add Mᵀ diag(weights)⁻¹ M @ vectors to `product`, with `shift` taken off M's entries."""
        products.multiply_gram(self.indptr, self.indices, m, shift, weights, vectors, product)

    def dual_sums(self, m: Array, shift: Any, mean: float, row_sums: Array) -> tuple[float, float]:
        return products.dual_sums(
            self.indptr, self.values, mean, m, shift, row_sums, self.entry_weights
        )

    def solve_rows(
        self,
        problem: Regression,
        stored: Array,
        product: Array,
        by_column: Array,
        wants_rows: bool,
        wants_residuals: bool,
    ) -> Solved:
        """Update `stored` in place, and add to `product` and `by_column` as `rows.py` says."""
        mean, short, priors, ridges, light, steps = problem
        width, dtype = short.shape[1], short.dtype
        # Adding into a factor that is out of the cache costs more than reading the other order.
        gathers = short.nbytes > _CACHE_BYTES and len(self.values) > _WORTH_A_LOOP * len(short)
        solved = aligned_zeros(len(self.counts) * (gathers or wants_rows), width, dtype, np.empty)
        residuals = np.empty(len(self.values) + LANES, dtype)
        totals = rows.solve_rows(
            *(*self.sparse, mean, short, self.line_weights, priors, ridges, light, steps),
            *(stored, solved, residuals, product[: 0 if gathers else None], by_column),
            aligned_zeros(rows.WORK_ROWS, width, dtype),
            np.empty(len(short) + LANES, dtype),
            np.empty((light + 1) ** 2),
            self.entry_weights,
        )
        if gathers:
            turned = self.by_short()
            products.multiply_residual(*turned[:4], mean, short, solved, product, turned.weights)
        return Solved(solved, residuals[:-LANES], *totals)


@dataclass(frozen=True)
class DenseBlock(Block):
    """Here M has every cell, with NaN in the holes. No line is light."""

    width: int
    cells: Callable[[], Array]

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.counts), self.width

    @property
    def entry_weights(self) -> None:
        return None

    def is_stored(self, light: int) -> Array:
        return np.ones(len(self.counts), bool)

    def count_short(self, counts: Array) -> None:
        counts += len(self.counts) - np.isnan(self.cells()).sum(axis=0, dtype=np.int32)

    def by_line(self, numbers: Array) -> Array:
        return self.cells() * 0 + numbers[:, None]

    def multiply(self, m: Array, vectors: Array, light: int, product: Array) -> None:
        dense.multiply(m, vectors, product)

    def multiply_transposed(self, m: Array, shift: Any, rows: Array, product: Array) -> None:
        dense.multiply_transposed(m, shift, rows, product)

    def multiply_gram(
        self, m: Array, shift: Any, weights: Array, vectors: Array, product: Array
    ) -> None:
        dense.multiply_gram(m, shift, weights, vectors, product)

    def dual_sums(self, m: Array, shift: Any, mean: float, row_sums: Array) -> tuple[float, float]:
        return dense.dual_sums(self.cells(), mean, m, shift, row_sums)

    def solve_rows(
        self,
        problem: Regression,
        stored: Array,
        product: Array,
        by_column: Array,
        wants_rows: bool,
        wants_residuals: bool,
    ) -> Solved:
        mean, short, priors, ridges, _, steps = problem
        residuals = np.empty((len(stored) * wants_residuals, self.width), short.dtype)
        totals = dense.solve_rows(
            *(self.cells(), self.counts, mean, short, self.line_weights, priors, ridges, steps),
            *(stored, residuals, product, by_column),
        )
        return Solved(stored[: None if wants_rows else 0].copy(), residuals, *totals)


def read_only(array: Array) -> Array:
    """Like a mapped array, so that Numba compiles each kernel once."""
    array.flags.writeable = False
    return array
