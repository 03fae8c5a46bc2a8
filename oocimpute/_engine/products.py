"""Kernels that multiply one block's residual R by a factor. `lines.py` has the terms."""

from typing import Any

import numpy as np

from oocimpute._engine.lines import Pointer, add_row, combine_rows, visit_line
from oocimpute._engine.simd import (
    LANES,
    add,
    fma,
    load,
    multiply,
    pointer,
    splat,
    store,
)
from oocimpute._jit import helper, kernel

Array = np.ndarray


@kernel
def pull_lines(
    lines: Array,
    indptr: Array,
    indices: Array,
    values: Array,
    mean: Any,
    own: Array,
    other: Array,
    pull: Array,
    squares: Array,
) -> float:
    """Add R @ other to `pull` and the data Hessian's diagonal to `squares`; return the SSE."""
    width, sse = own.shape[1], 0.0
    for n in range(len(lines)):
        start, at = indptr[n], np.intp(lines[n]) * width
        sse += visit_line(
            pointer(indices, start),
            indptr[n + 1] - start,
            pointer(other, 0),
            pointer(own, at),
            width,
            pointer(values, start),
            mean,
            pointer(pull, at),
            pointer(squares, at),
            None,
        )
    return sse


@kernel
def bend_lines(
    lines: Array,
    indptr: Array,
    indices: Array,
    direction: Array,
    other: Array,
    curves: Array,
    bend: Array,
) -> None:
    """For a move of the lines' factor by `direction`, add the data term's second derivative to
    `curves`, and the change in R @ other to `bend`, unless that has no rows."""
    width, gathered = direction.shape[1], pointer(other, 0)
    for n in range(len(lines)):
        line, count = np.intp(lines[n]), indptr[n + 1] - indptr[n]
        where, own = pointer(indices, indptr[n]), pointer(direction, line * width)
        if len(bend):
            out = pointer(bend, line * width)
            curves[line] += visit_line(
                where, count, gathered, own, width, None, None, out, None, None
            )
        else:
            curves[line] += visit_line(
                where, count, gathered, own, width, None, None, None, None, None
            )


@kernel
def multiply_residual(
    indptr: Array,
    indices: Array,
    values: Array,
    mean: Any,
    own: Array,
    other: Array,
    vectors: Array,
    scales: Array,
    work: Array,
    product: Array,
    scatter: bool,
) -> None:
    """Add diag(scales) R @ vectors to `product`; with `scatter`, add Rᵀ times that instead.

    A row's residuals serve both products while they are at hand, so one look at the entries
    gives RᵀR. `work` has room for a row of `product` and then for those residuals.
    """
    width, across, basis = own.shape[1], vectors.shape[1], pointer(vectors, 0)
    image, kept, out = pointer(work, 0), pointer(work, across), pointer(product, 0)
    for line in range(len(own)):
        start, count, scale = indptr[line], indptr[line + 1] - indptr[line], scales[line]
        where, row = pointer(indices, start), pointer(own, line * width)
        seen = pointer(values, start)
        visit_line(where, count, pointer(other, 0), row, width, seen, mean, None, None, kept)
        if scatter and across == LANES:
            _scatter_one_vector(where, count, kept, basis, scale, out)
            continue
        combine_rows(where, count, kept, basis, across, image)
        if not scatter:
            add_row(image, scale, across, pointer(out, line * across), None)
            continue
        for entry in range(count):
            target = pointer(out, np.intp(where[entry]) * across)
            add_row(image, scale * kept[entry], across, target, None)


@helper
def _scatter_one_vector(
    indices: Pointer, count: int, residuals: Pointer, basis: Pointer, scale: Any, out: Pointer
) -> None:
    """Most Lanczos blocks are one vector wide, and then the row's product fits in a register."""
    even = odd = splat(basis, 0)
    for entry in range(count):
        gathered = load(basis, np.intp(indices[entry]) * LANES)
        even, odd = odd, fma(gathered, splat(basis, residuals[entry]), even)
    image = multiply(add(even, odd), splat(basis, scale))
    for entry in range(count):
        at = np.intp(indices[entry]) * LANES
        store(out, at, fma(image, splat(basis, residuals[entry]), load(out, at)))
