"""The loops over one line's entries, which the kernels are made of.

A *line* is a row or a column; `own` is its row of one factor, and `other` the factor that its
entries index. Factors are padded to whole vectors.

Numba compiles a branch on `argument is None` away, so the options cost nothing. The loops
over the width test at their end, which measures a fifth faster than `range`.
"""

from typing import Any

import numpy as np

from oocimpute._base.jit import helper
from oocimpute._engine.simd import (
    LANES,
    four_totals,
    load,
    load_four,
    pointer,
    prefetch,
    splat,
    spread_four,
    store,
    total,
)

Pointer = Any

_AHEAD = 8  # entries whose rows are on their way from memory
_RUN = 1024  # entries in one sum of the data's precision, which a longer run would wear out


@helper
def row_of(matrix: Pointer, indices: Pointer, entry: int, width: int) -> Pointer:
    return pointer(matrix, np.intp(indices[entry]) * width)


@helper
def weighted(value: Any, weights: Pointer, entry: int) -> Any:
    if weights is None:
        return value
    return value * weights[entry]


@helper
def unweighted(value: Any, weights: Pointer, entry: int) -> Any:
    if weights is None:
        return value
    return value / weights[entry]


@helper
def _four_rows(matrix: Pointer, indices: Pointer, entry: int, width: int) -> Any:
    return (
        row_of(matrix, indices, entry, width),
        row_of(matrix, indices, entry + 1, width),
        row_of(matrix, indices, entry + 2, width),
        row_of(matrix, indices, entry + 3, width),
    )


@helper
def fetch_row(row: Pointer, width: int) -> None:
    at = 0
    while True:
        prefetch(row, at)
        if (at := at + LANES) >= width:
            break


@helper
def dot(left: Pointer, right: Pointer, width: int) -> Any:
    sums = splat(left, 0)
    at = 0
    while True:
        sums = sums + load(left, at) * load(right, at)
        if (at := at + LANES) >= width:
            break
    return total(sums)


@helper
def _four_dots(rows: Any, own: Pointer, width: int, coming: Any) -> Any:
    s0 = s1 = s2 = s3 = splat(own, 0)
    at = 0
    while True:
        if coming is not None:
            prefetch(coming[0], at)
            prefetch(coming[1], at)
            prefetch(coming[2], at)
            prefetch(coming[3], at)
        x = load(own, at)
        s0, s1 = s0 + load(rows[0], at) * x, s1 + load(rows[1], at) * x
        s2, s3 = s2 + load(rows[2], at) * x, s3 + load(rows[3], at) * x
        if (at := at + LANES) >= width:
            break
    return four_totals(s0, s1, s2, s3)


@helper
def add_row(row: Pointer, weight: Any, width: int, out: Pointer, squares: Pointer) -> None:
    w = splat(row, weight)
    at = 0
    while True:
        x = load(row, at)
        store(out, at, load(out, at) + x * w)
        if squares is not None:
            store(squares, at, load(squares, at) + x * x)
        if (at := at + LANES) >= width:
            break


@helper
def _add_four_rows(rows: Any, weights: Any, width: int, out: Pointer, squares: Pointer) -> None:
    w0, w1, w2, w3 = spread_four(weights)
    at = 0
    while True:
        x0, x1, x2, x3 = load(rows[0], at), load(rows[1], at), load(rows[2], at), load(rows[3], at)
        store(out, at, load(out, at) + (x0 * w0 + x1 * w1 + x2 * w2 + x3 * w3))
        if squares is not None:
            store(squares, at, load(squares, at) + (x0 * x0 + x1 * x1 + x2 * x2 + x3 * x3))
        if (at := at + LANES) >= width:
            break


@helper
def visit_line(
    indices: Pointer,
    count: int,
    other: Pointer,
    own: Pointer,
    width: int,
    values: Pointer,
    mean: Any,
    residuals: Pointer,
    product: Pointer,
    squares: Pointer,
    weights: Pointer,
) -> float:
    """Write the residuals `value - mean - own @ other[index]`, and return their sum of squares.

    Without `values`, they are `-own @ other[index]`. Adds Σ residual · other[index] to `product`
    and Σ other[index]² to `squares`. Four entries share each horizontal sum, which would
    otherwise dominate; `residuals` needs room for a vector past its end.

    With the entries' `weights`, each residual and each term of a sum is multiplied by its weight.
    """
    sse = 0.0
    whole = count - count % 4
    for start in range(0, whole, _RUN):
        sums = splat(own, 0)
        for entry in range(start, min(start + _RUN, whole), 4):
            rows = _four_rows(other, indices, entry, width)
            if values is not None:  # Only a line's first visit has them, and misses the cache.
                coming = _four_rows(other, indices, min(entry + _AHEAD, whole - 4), width)
                targets = load_four(values, entry) - splat(own, mean)
                four = targets - _four_dots(rows, own, width, coming)
            else:
                four = splat(own, 0) - _four_dots(rows, own, width, None)
            pulls = four
            if weights is not None:
                pulls = four * load_four(weights, entry)
            sums = sums + four * pulls
            store(residuals, entry, pulls)
            if product is not None:
                if weights is not None:
                    _add_four_rows(rows, pulls, width, product, None)
                else:
                    _add_four_rows(rows, pulls, width, product, squares)
        sse += total(sums) / (LANES // 4)
    for entry in range(whole, count):
        row = row_of(other, indices, entry, width)
        residual = -dot(row, own, width)
        if values is not None:
            residual += values[entry] - mean
        residuals[entry] = pull = weighted(residual, weights, entry)
        sse += residual * pull
        if product is not None:
            if weights is not None:
                add_row(row, pull, width, product, None)
            else:
                add_row(row, pull, width, product, squares)
    if weights is not None:
        _add_weighted_squares(indices, count, other, width, weights, squares)
    return sse


@helper
def _add_weighted_squares(
    indices: Pointer, count: int, other: Pointer, width: int, weights: Pointer, squares: Pointer
) -> None:
    if squares is not None:
        for entry in range(count):
            row, weight = row_of(other, indices, entry, width), splat(other, weights[entry])
            for at in range(0, width, LANES):
                store(squares, at, load(squares, at) + load(row, at) * load(row, at) * weight)


@helper
def clear(row: Pointer, width: int) -> None:
    at = 0
    while True:
        store(row, at, splat(row, 0))
        if (at := at + LANES) >= width:
            break


@helper
def gather(
    indices: Pointer, count: int, weights: Pointer, matrix: Pointer, width: int, out: Pointer
) -> None:
    """Add Σ weight · matrix[index] to `out`."""
    whole = count - count % 4
    for entry in range(0, whole, 4):
        rows = _four_rows(matrix, indices, entry, width)
        _add_four_rows(rows, load_four(weights, entry), width, out, None)
    for entry in range(whole, count):
        add_row(row_of(matrix, indices, entry, width), weights[entry], width, out, None)


@helper
def scatter(
    indices: Pointer, count: int, weights: Pointer, own: Pointer, width: int, matrix: Pointer
) -> None:
    """Add weight · own to each matrix[index]. A line's indices are distinct."""
    whole = count - count % 4
    for entry in range(0, whole, 4):
        r0, r1, r2, r3 = _four_rows(matrix, indices, entry, width)
        w0, w1, w2, w3 = spread_four(load_four(weights, entry))
        at = 0
        while True:
            x = load(own, at)
            y0, y1, y2, y3 = load(r0, at), load(r1, at), load(r2, at), load(r3, at)
            store(r0, at, y0 + x * w0)
            store(r1, at, y1 + x * w1)
            store(r2, at, y2 + x * w2)
            store(r3, at, y3 + x * w3)
            if (at := at + LANES) >= width:
                break
    for entry in range(whole, count):
        add_row(own, weights[entry], width, row_of(matrix, indices, entry, width), None)
