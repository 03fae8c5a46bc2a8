"""Kernels that multiply one block of a sparse matrix M, given by rows, by dense factors."""

from typing import Any

import numpy as np

from oocimpute._base.jit import helper, kernel
from oocimpute._engine.lines import Pointer, gather, row_of, scatter, unweighted, visit_line
from oocimpute._engine.simd import LANES, load, optional, pointer, prefetch, splat, store

Array = np.ndarray

_AHEAD = 24  # entries: about as many cache misses as a core keeps in flight
_PANEL = 4 * LANES


@kernel
def multiply(
    indptr: Array, indices: Array, values: Array, vectors: Array, light: int, product: Array
) -> None:
    """Add M @ vectors to `product`, which has only the lines of more than `light` entries."""
    width, place = vectors.shape[1], 0
    for line in range(len(indptr) - 1):
        start, count = indptr[line], indptr[line + 1] - indptr[line]
        if count > light:
            where, out = pointer(indices, start), pointer(product, place * width)
            gather(where, count, pointer(values, start), pointer(vectors, 0), width, out)
            place += 1


@kernel
def multiply_transposed(
    indptr: Array, indices: Array, values: Array, rows: Array, product: Array
) -> None:
    """Add Mᵀ @ rows to `product`."""
    width = rows.shape[1]
    for line in range(len(rows)):
        start, count = indptr[line], indptr[line + 1] - indptr[line]
        where, row = pointer(indices, start), pointer(rows, line * width)
        scatter(where, count, pointer(values, start), row, width, pointer(product, 0))


@kernel
def multiply_residual(
    lines: Array,
    indptr: Array,
    indices: Array,
    values: Array,
    mean: Any,
    own: Array,
    other: Array,
    product: Array,
    weights: Array | None,
) -> None:
    """Add R @ other to those `lines` of `product`, where R is what `mean + own otherᵀ` leaves."""
    width, gathered = own.shape[1], pointer(other, 0)
    residuals = np.empty(len(other) + LANES, own.dtype)
    for n in range(len(lines)):
        start, count, at = indptr[n], indptr[n + 1] - indptr[n], np.intp(lines[n]) * width
        where, row, seen = pointer(indices, start), pointer(own, at), pointer(values, start)
        out = pointer(residuals, 0), pointer(product, at), None, optional(weights, start)
        visit_line(where, count, gathered, row, width, seen, mean, *out)


@kernel
def multiply_gram(
    indptr: Array,
    indices: Array,
    values: Array,
    shift: Any,
    weights: Array,
    vectors: Array,
    product: Array,
) -> None:
    """Add Mᵀ diag(weights)⁻¹ M @ vectors to `product`, with `shift` taken off M's entries.

    It takes a panel of the columns at a time, whose rows then stay in the cache.
    """
    width, matrix = vectors.shape[1], (indptr, indices, values, shift, weights)
    if width == LANES:  # The usual case gets its own copy of the loops, without their tests.
        _add_gram_panel(matrix, pointer(vectors, 0), pointer(product, 0), LANES, LANES)
        return
    for first in range(0, width, _PANEL):
        basis, out = pointer(vectors, first), pointer(product, first)
        _add_gram_panel(matrix, basis, out, width, min(width - first, _PANEL))


@helper
def _add_gram_panel(matrix: Any, basis: Pointer, out: Pointer, stride: int, width: int) -> None:
    """A line's image stays in four registers between its gather and its scatter."""
    indptr, indices, values, shift, weights = matrix
    every, ahead, last = pointer(indices, 0), np.uint64(_AHEAD), np.uint64(max(len(indices) - 1, 0))
    for line in range(len(weights)):
        start, stop = np.uint64(indptr[line]), np.uint64(indptr[line + 1])
        even = odd = second = third = fourth = splat(basis, 0)
        for entry in range(start, stop):
            row, value = row_of(basis, every, entry, stride), splat(basis, values[entry] - shift)
            coming = row_of(basis, every, min(entry + ahead, last), stride)
            even, odd = odd, _gathered(even, value, row, coming, 0, width)
            second = _gathered(second, value, row, coming, LANES, width)
            third = _gathered(third, value, row, coming, 2 * LANES, width)
            fourth = _gathered(fourth, value, row, coming, 3 * LANES, width)
        scale = splat(basis, 1 / weights[line])
        first, second = (even + odd) * scale, second * scale
        third, fourth = third * scale, fourth * scale
        for entry in range(start, stop):
            row, value = row_of(out, every, entry, stride), splat(out, values[entry] - shift)
            coming = row_of(out, every, min(entry + ahead, last), stride)
            _scatter_vector(first, value, row, coming, 0, width)
            _scatter_vector(second, value, row, coming, LANES, width)
            _scatter_vector(third, value, row, coming, 2 * LANES, width)
            _scatter_vector(fourth, value, row, coming, 3 * LANES, width)


@helper
def _gathered(sums: Any, value: Any, row: Pointer, coming: Pointer, at: int, width: int) -> Any:
    if at >= width:
        return sums
    prefetch(coming, at)
    return sums + load(row, at) * value


@helper
def _scatter_vector(
    image: Any, value: Any, row: Pointer, coming: Pointer, at: int, width: int
) -> None:
    if at < width:
        prefetch(coming, at)
        store(row, at, load(row, at) + image * value)


@kernel
def by_line(indptr: Array, numbers: Array) -> Array:
    """Each line's number at each of its entries. The next line overwrites a vector's excess."""
    values = np.empty(indptr[-1] + LANES, numbers.dtype)
    out = pointer(values, 0)
    for line in range(len(numbers)):
        at = indptr[line]
        while True:
            store(out, at, splat(out, numbers[line]))
            if (at := at + LANES) >= indptr[line + 1]:
                break
    return values[:-LANES]


@kernel
def dual_sums(
    indptr: Array,
    values: Array,
    mean: float,
    residuals: Array,
    shift: Any,
    row_sums: Array,
    weights: Array | None,
) -> tuple[float, float]:
    """For M = residuals − shift: write M1, and return ⟨M, values − mean⟩ and Σ M² / weights."""
    alignment = squares = 0.0
    for line in range(len(row_sums)):
        line_sum = 0.0
        for entry in range(np.uint64(indptr[line]), np.uint64(indptr[line + 1])):
            m = np.float64(residuals[entry] - shift)
            alignment += m * (values[entry] - mean)
            squares += unweighted(m * m, weights, entry)
            line_sum += m
        row_sums[line] = line_sum
    return alignment, squares
