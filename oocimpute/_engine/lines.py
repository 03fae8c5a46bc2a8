"""The loop over one line's entries, which every kernel is made of.

A *line* is a row or a column; `own` is its row of one factor, and `other` the factor that its
entries index. Factors are padded to whole vectors. An entry's residual is
`value - mean - own @ other[index]`, and none outlives its line.

Numba compiles a branch on `argument is None` away, so the options cost nothing. The loops
over the width test at their end, which measures a fifth faster than `range`.
"""

from typing import Any

import numpy as np

from oocimpute._base.jit import helper
from oocimpute._engine.simd import (
    LANES,
    add,
    fma,
    four_totals,
    load,
    load_four,
    multiply,
    pointer,
    splat,
    spread_four,
    store,
    subtract,
    total,
)

Pointer = Any


@helper
def _four_rows(indices: Pointer, entry: int, matrix: Pointer, width: int) -> Any:
    return (
        pointer(matrix, np.intp(indices[entry]) * width),
        pointer(matrix, np.intp(indices[entry + 1]) * width),
        pointer(matrix, np.intp(indices[entry + 2]) * width),
        pointer(matrix, np.intp(indices[entry + 3]) * width),
    )


@helper
def _dot(left: Pointer, right: Pointer, width: int) -> Any:
    sums = splat(left, 0)
    at = 0
    while True:
        sums = fma(load(left, at), load(right, at), sums)
        if (at := at + LANES) >= width:
            break
    return total(sums)


@helper
def _four_dots(rows: Any, own: Pointer, width: int) -> Any:
    s0 = s1 = s2 = s3 = splat(own, 0)
    at = 0
    while True:
        x = load(own, at)
        s0, s1 = fma(load(rows[0], at), x, s0), fma(load(rows[1], at), x, s1)
        s2, s3 = fma(load(rows[2], at), x, s2), fma(load(rows[3], at), x, s3)
        if (at := at + LANES) >= width:
            break
    return four_totals(s0, s1, s2, s3)


@helper
def add_row(row: Pointer, weight: Any, width: int, out: Pointer, squares: Pointer) -> None:
    w = splat(row, weight)
    at = 0
    while True:
        x = load(row, at)
        store(out, at, fma(x, w, load(out, at)))
        if squares is not None:
            store(squares, at, fma(x, x, load(squares, at)))
        if (at := at + LANES) >= width:
            break


@helper
def _add_four_rows(rows: Any, weights: Any, width: int, out: Pointer, squares: Pointer) -> None:
    w0, w1, w2, w3 = spread_four(weights)
    at = 0
    while True:
        x0, x1, x2, x3 = load(rows[0], at), load(rows[1], at), load(rows[2], at), load(rows[3], at)
        part = fma(x0, w0, fma(x1, w1, fma(x2, w2, multiply(x3, w3))))
        store(out, at, add(part, load(out, at)))
        if squares is not None:
            part = fma(x0, x0, fma(x1, x1, fma(x2, x2, multiply(x3, x3))))
            store(squares, at, add(part, load(squares, at)))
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
    pull: Pointer,
    squares: Pointer,
    residuals: Pointer,
) -> float:
    """One line's sum of squared residuals; without `values`, as if they were all `mean`.

    Adds Σ residual · other[index] to `pull` and Σ other[index]² to `squares`, and writes
    `residuals`. Four entries share each horizontal sum, which would otherwise dominate.
    """
    sse = 0.0
    whole = count - count % 4
    for start in range(0, whole, 1024):  # short runs keep a float32 sum accurate
        sums = splat(own, 0)
        for entry in range(start, min(start + 1024, whole), 4):
            rows = _four_rows(indices, entry, other, width)
            targets = splat(own, 0)
            if values is not None:
                targets = subtract(load_four(values, entry), splat(own, mean))
            four = subtract(targets, _four_dots(rows, own, width))
            sums = fma(four, four, sums)
            if pull is not None:
                _add_four_rows(rows, four, width, pull, squares)
            if residuals is not None:
                store(residuals, entry, four)
        sse += total(sums) / (LANES // 4)
    for entry in range(whole, count):
        row = pointer(other, np.intp(indices[entry]) * width)
        residual = -_dot(row, own, width)
        if values is not None:
            residual += values[entry] - mean
        sse += residual * residual
        if pull is not None:
            add_row(row, residual, width, pull, squares)
        if residuals is not None:
            residuals[entry] = residual
    return sse


@helper
def clear(row: Pointer, width: int) -> None:
    at = 0
    while True:
        store(row, at, splat(row, 0))
        if (at := at + LANES) >= width:
            break


@helper
def add_rows(
    indices: Pointer, count: int, weights: Pointer, matrix: Pointer, width: int, out: Pointer
) -> None:
    """Add Σ weight · matrix[index] to `out`."""
    whole = count - count % 4
    for entry in range(0, whole, 4):
        rows = _four_rows(indices, entry, matrix, width)
        _add_four_rows(rows, load_four(weights, entry), width, out, None)
    for entry in range(whole, count):
        add_row(pointer(matrix, np.intp(indices[entry]) * width), weights[entry], width, out, None)
