"""Kernels that multiply one block's residual R by a factor. `lines.py` has the terms."""

from typing import Any

import numpy as np

from oocimpute._base.jit import kernel
from oocimpute._engine.lines import add_rows, visit_line
from oocimpute._engine.simd import (
    LANES,
    add,
    divide,
    fma,
    load,
    pointer,
    splat,
    store,
)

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
    lines: Array,
    indptr: Array,
    indices: Array,
    values: Array,
    mean: Any,
    own: Array,
    other: Array,
    vectors: Array,
    work: Array,
    product: Array,
) -> None:
    """Add R @ vectors to `product`. `work` has room for one line's residuals."""
    width, across, kept = own.shape[1], vectors.shape[1], pointer(work, 0)
    for n in range(len(lines)):
        line, start, count = np.intp(lines[n]), indptr[n], indptr[n + 1] - indptr[n]
        where, seen = pointer(indices, start), pointer(values, start)
        row, out = pointer(own, line * width), pointer(product, line * across)
        visit_line(where, count, pointer(other, 0), row, width, seen, mean, None, None, kept)
        add_rows(where, count, kept, pointer(vectors, 0), across, out)


@kernel
def narrow_residual_gram(
    indptr: Array,
    indices: Array,
    values: Array,
    mean: Any,
    own: Array,
    other: Array,
    vectors: Array,
    weights: Array,
    work: Array,
    product: Array,
) -> None:
    """Add Rᵀ diag(weights)⁻¹ R @ vectors to `product`, for `vectors` one register wide.

    So narrow a product can be scattered from row order, and one look at the entries does.
    """
    width, kept = own.shape[1], pointer(work, 0)
    basis, out = pointer(vectors, 0), pointer(product, 0)
    for line in range(len(own)):
        start, count = indptr[line], indptr[line + 1] - indptr[line]
        where, seen = pointer(indices, start), pointer(values, start)
        row = pointer(own, line * width)
        visit_line(where, count, pointer(other, 0), row, width, seen, mean, None, None, kept)
        even = odd = splat(basis, 0)
        for entry in range(count):
            gathered = load(basis, np.intp(where[entry]) * LANES)
            even, odd = odd, fma(gathered, splat(basis, kept[entry]), even)
        image = divide(add(even, odd), splat(basis, weights[line]))
        for entry in range(count):
            at = np.intp(where[entry]) * LANES
            store(out, at, fma(image, splat(basis, kept[entry]), load(out, at)))
