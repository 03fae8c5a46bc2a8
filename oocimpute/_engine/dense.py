"""Kernels on a dense block, whose holes are NaN: GEMMs and a mask, on tiles that fit the cache.

Each does what its namesake in `products.py` or `rows.py` does for a sparse block.
"""

from typing import Any

import numpy as np

from oocimpute._base.jit import helper, kernel
from oocimpute._engine import rows as ridge
from oocimpute._engine.lines import Pointer, add_row
from oocimpute._engine.simd import LANES, load, pointer, rounded, splat, store

Array = np.ndarray

_TILE_BYTES = 200_000  # Three arrays of this size are in a core's own cache at once.
_LEAST_TILE = 48  # lines; with fewer, a GEMM spends its time on packing the factor


@helper
def _new_tile(cells: Array) -> Array:
    lines = max(_TILE_BYTES // (cells.shape[1] * cells.itemsize), _LEAST_TILE)
    return np.empty((max(min(lines, len(cells)), 1), cells.shape[1]), cells.dtype)


@helper
def _line(matrix: Array, number: int) -> Pointer:
    """A slice would cost a reference count, which is as much as a short line's arithmetic."""
    return pointer(matrix, number * matrix.shape[1])


@helper
def _with_zeros(cells: Array, first: int, shift: Any, room: Array) -> Array:
    """The tile that starts at line `first`, less `shift`, and with 0 in its holes."""
    tile, zero = room[: len(cells) - first], room.dtype.type(0)
    for i in range(len(tile)):
        given, line = _line(cells, first + i), _line(tile, i)
        for j in range(tile.shape[1]):
            line[j] = zero if np.isnan(given[j]) else given[j] - shift
    return tile


@helper
def _add_gemm(left: Array, right: Array, room: Array, out: Array) -> None:
    np.dot(left, right, room)
    add_row(pointer(room, 0), 1, room.size, pointer(out, 0), None)


@kernel
def multiply(cells: Array, vectors: Array, product: Array) -> None:
    """Add M @ vectors to `product`."""
    room = _new_tile(cells)
    image = np.empty((len(room), vectors.shape[1]), vectors.dtype)
    for first in range(0, len(cells), len(room)):
        tile = _with_zeros(cells, first, cells.dtype.type(0), room)
        _add_gemm(tile, vectors, image[: len(tile)], product[first : first + len(tile)])


@kernel
def multiply_transposed(cells: Array, shift: Any, rows: Array, product: Array) -> None:
    """Add Mᵀ @ rows to `product`, with `shift` taken off M's entries."""
    room, part = _new_tile(cells), np.empty_like(product)
    for first in range(0, len(cells), len(room)):
        tile = _with_zeros(cells, first, shift, room)
        _add_gemm(tile.T, rows[first : first + len(tile)], part, product)


@kernel
def multiply_gram(cells: Array, shift: Any, weights: Array, vectors: Array, product: Array) -> None:
    """Add Mᵀ diag(weights)⁻¹ M @ vectors to `product`, with `shift` taken off M's entries."""
    room, part = _new_tile(cells), np.empty_like(product)
    images = np.empty((len(room), vectors.shape[1]), vectors.dtype)
    for first in range(0, len(cells), len(room)):
        tile = _with_zeros(cells, first, shift, room)
        image = np.dot(tile, vectors, images[: len(tile)])
        for i in range(len(image)):
            line, weight = _line(image, i), weights[first + i]
            for at in range(0, image.shape[1], LANES):
                store(line, at, load(line, at) / splat(line, weight))
        _add_gemm(tile.T, image, part, product)


@kernel
def dual_sums(
    cells: Array, mean: float, residuals: Array, shift: Any, row_sums: Array
) -> tuple[float, float]:
    """For M = residuals − shift: write M1, and return ⟨M, cells − mean⟩ and ‖M‖², in float64."""
    alignment = squares = 0.0
    for i in range(len(cells)):
        given, left, line_sum = _line(cells, i), _line(residuals, i), 0.0
        for j in range(cells.shape[1]):
            is_hole = np.isnan(given[j])
            m = 0.0 if is_hole else np.float64(left[j] - shift)
            alignment += m * (0.0 if is_hole else given[j] - mean)
            squares, line_sum = squares + m * m, line_sum + m
        row_sums[i] = line_sum
    return alignment, squares


@kernel
def solve_rows(
    cells: Array,
    counts: Array,
    mean: Any,
    short: Array,
    weights: Array,
    priors: Array,
    ridges: Array,
    steps: int,
    rows: Array,
    residuals: Array,
    product: Array,
    by_column: Array,
) -> tuple[float, float, float]:
    """Move every line of `rows` by conjugate gradients. `residuals` is written if it has rows."""
    left_room, spare_room, part = _new_tile(cells), _new_tile(cells), np.empty_like(product)
    (length, width), step = short.shape, len(left_room)
    work, sizes = np.zeros((6, step, width), short.dtype), np.empty((step, 2))
    terms, sums, squared = ridge.rows_of(ridges), ridge.rows_of(by_column), short * short
    stride, is_measured = int(len(priors) > 1), len(by_column) > 1
    sse = cost = residual_sum = 0.0
    for first in range(0, len(cells), step):
        own, height = rows[first : first + step], min(step, len(cells) - first)
        left, spare = np.dot(own, short.T, left_room[:height]), spare_room[:height]
        for i in range(height):
            _subtract(_line(cells, first + i), mean, length, _line(left, i), _line(spare, i))
        downhill = np.dot(left, short, work[0][:height])
        squares = np.dot(spare, squared, work[1][:height])
        inverse, direction, bend, room = work[2], work[3][:height], work[4], work[5][:height]
        for i in range(height):
            weight, prior = weights[first + i], _line(priors, (first + i) * stride)
            line = _line(own, i), _line(squares, i), _line(downhill, i), _line(inverse, i)
            ridge.precondition(width, terms, weight, prior, *line)
            if is_measured:
                ridge.add_product(line[2], line[2], 1 / weight, width, sums[2])
            sizes[i, 0] = 0
        for steps_left in range(steps - 1, -1, -1):
            for i in range(height):
                state = _line(downhill, i), _line(inverse, i), _line(direction, i), _line(bend, i)
                found = ridge.turn(width, terms, weights[first + i], sizes[i, 0], state)
                sizes[i, 0], sizes[i, 1] = found
            np.dot(direction, short.T, spare)
            for i in range(height):
                change, line_left = _line(spare, i), _line(left, i)
                curvature = sizes[i, 1] + _mask(_line(cells, first + i), length, change)
                distance = ridge.step_length(change, sizes[i, 0], curvature)
                add_row(_line(direction, i), distance, width, _line(own, i), None)
                add_row(_line(bend, i), distance, width, _line(downhill, i), None)
                for j in range(length):
                    change[j] *= -distance
                    line_left[j] += change[j]
            if steps_left:
                _add_gemm(spare, short, room, downhill)
        for i in range(height):
            row, prior = _line(own, i), _line(priors, (first + i) * stride)
            line_sse, line_sum = _totals(_line(left, i), length)
            sse, residual_sum = sse + line_sse, residual_sum + line_sum
            cost += ridge.ridge_cost(terms, weights[first + i], width, row, prior)
            ridge.add_product(row, row, counts[first + i], width, sums[0])
            for at in range(0, width * is_measured, LANES):
                a = load(row, at)
                store(sums[1], at, load(sums[1], at) + a * a * load(_line(squares, i), at))
            given, found_left = _line(cells, first + i), _line(left, i)
            out = _line(residuals, first + i)
            for j in range(length if len(residuals) else 0):
                value, residual = given[j], found_left[j]
                out[j] = value if np.isnan(value) else residual
        _add_gemm(left.T, own, part, product)
    return sse, cost, residual_sum


@helper
def _subtract(given: Pointer, mean: Any, length: int, fitted: Pointer, seen: Pointer) -> None:
    """Turn `fitted` into the residuals, which are 0 in the holes. `seen` gets 1 for an entry."""
    zero, one = rounded(given, 0), rounded(given, 1)
    for j in range(length):
        is_hole, residual = np.isnan(given[j]), given[j] - mean - fitted[j]
        fitted[j], seen[j] = zero if is_hole else residual, zero if is_hole else one


@helper
def _mask(given: Pointer, length: int, line: Pointer) -> Any:
    """Put 0 in the line's holes, and return the sum of its squares."""
    squares = zero = rounded(given, 0)
    for j in range(length):
        value = line[j]
        line[j] = value = zero if np.isnan(given[j]) else value
        squares += value * value
    return squares


@helper
def _totals(residuals: Pointer, length: int) -> tuple[float, float]:
    squares = total = 0.0
    for j in range(length):
        residual = np.float64(residuals[j])
        squares, total = squares + residual * residual, total + residual
    return squares, total
