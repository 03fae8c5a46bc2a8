"""The loops over a block's entries.

A *line* is a row or a column; `own` is the factor of the lines' side and `other` the factor
that their entries index. Factors are padded to whole vectors. An entry's residual is
`value - mean - own[line] @ other[index]`, and none outlives its line.

Numba compiles a branch on `argument is None` away, so the options cost nothing.
"""

from typing import Any

import numpy as np

from oocimpute._engine.simd import (
    LANES,
    add,
    divide,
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
from oocimpute._jit import helper, kernel

Pointer = Any
Array = np.ndarray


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
    for at in range(0, width, LANES):
        sums = fma(load(left, at), load(right, at), sums)
    return total(sums)


@helper
def _four_dots(rows: Any, own: Pointer, width: int) -> Any:
    s0 = s1 = s2 = s3 = splat(own, 0)
    for at in range(0, width, LANES):
        x = load(own, at)
        s0, s1 = fma(load(rows[0], at), x, s0), fma(load(rows[1], at), x, s1)
        s2, s3 = fma(load(rows[2], at), x, s2), fma(load(rows[3], at), x, s3)
    return four_totals(s0, s1, s2, s3)


@helper
def _add_row(row: Pointer, weight: Any, width: int, out: Pointer, squares: Pointer) -> None:
    w = splat(row, weight)
    for at in range(0, width, LANES):
        x = load(row, at)
        store(out, at, fma(x, w, load(out, at)))
        if squares is not None:
            store(squares, at, fma(x, x, load(squares, at)))


@helper
def _add_four_rows(rows: Any, weights: Any, width: int, out: Pointer, squares: Pointer) -> None:
    w0, w1, w2, w3 = spread_four(weights)
    for at in range(0, width, LANES):
        x0, x1, x2, x3 = load(rows[0], at), load(rows[1], at), load(rows[2], at), load(rows[3], at)
        part = fma(x0, w0, fma(x1, w1, fma(x2, w2, multiply(x3, w3))))
        store(out, at, add(part, load(out, at)))
        if squares is not None:
            part = fma(x0, x0, fma(x1, x1, fma(x2, x2, multiply(x3, x3))))
            store(squares, at, add(part, load(squares, at)))


@helper
def _line(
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
            _add_row(row, residual, width, pull, squares)
        if residuals is not None:
            residuals[entry] = residual
    return sse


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
        sse += _line(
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
            curves[line] += _line(where, count, gathered, own, width, None, None, out, None, None)
        else:
            curves[line] += _line(where, count, gathered, own, width, None, None, None, None, None)


@helper
def _turn(pull: Pointer, inverse: Pointer, width: int, previous: Any, direction: Pointer) -> Any:
    """Set the next conjugate direction, and return the pull's preconditioned squared norm."""
    sums = splat(pull, 0)
    for at in range(0, width, LANES):
        x = load(pull, at)
        sums = fma(multiply(x, load(inverse, at)), x, sums)
    size = total(sums)
    keep = splat(pull, size / previous if previous > 0 else 0)
    for at in range(0, width, LANES):
        steepest = multiply(load(pull, at), load(inverse, at))
        store(direction, at, fma(keep, load(direction, at), steepest))
    return size


@helper
def _start_descent(
    own: Pointer, terms: Pointer, weight: Any, width: int, pull: Pointer, squares: Pointer
) -> None:
    """Add the ridge to `pull`, and turn `squares` into the diagonal preconditioner."""
    for at in range(0, width, LANES):
        ridge = _ridge(terms, weight, width, at)
        store(pull, at, subtract(load(pull, at), multiply(ridge, load(own, at))))
        diagonal = add(
            add(load(squares, at), _stiffness(terms, weight, width, at)), splat(own, 1e-20)
        )
        store(squares, at, divide(load(terms, 2 * width + at), diagonal))


@helper
def _ridge(terms: Pointer, weight: Any, width: int, at: int) -> Any:
    return fma(load(terms, at), splat(terms, weight), load(terms, width + at))


@helper
def _stiffness(terms: Pointer, weight: Any, width: int, at: int) -> Any:
    return add(_ridge(terms, weight, width, at), load(terms, 3 * width + at))


@helper
def _step_length(
    direction: Pointer, terms: Pointer, weight: Any, width: int, size: Any, curvature: Any
) -> Any:
    sums = splat(direction, 0)
    for at in range(0, width, LANES):
        x = load(direction, at)
        sums = fma(multiply(x, _stiffness(terms, weight, width, at)), x, sums)
    curvature += total(sums)
    return size / curvature if curvature > 1e-30 else 0.0


@helper
def _bend_pull(
    direction: Pointer,
    bend: Pointer,
    terms: Pointer,
    weight: Any,
    width: int,
    length: float,
    pull: Pointer,
) -> None:
    for at in range(0, width, LANES):
        ridge_part = multiply(_stiffness(terms, weight, width, at), load(direction, at))
        change = subtract(load(bend, at), ridge_part)
        store(pull, at, fma(change, splat(pull, length), load(pull, at)))


@helper
def _clear(row: Pointer, width: int) -> None:
    for at in range(0, width, LANES):
        store(row, at, splat(row, 0))


@kernel
def descend_rows(
    indptr: Array,
    indices: Array,
    values: Array,
    mean: Any,
    own: Array,
    other: Array,
    ridges: Array,
    weights: Array,
    steps: int,
    relaxation: float,
    work: Array,
) -> None:
    """Move each row of `own` by `steps` of conjugate gradients on its ridge regression.

    Row i has the ridge `weights[i] * ridges[0] + ridges[1]`, and only the components where
    `ridges[2]` is 1 move; `ridges[3]` is a further ridge on the move itself.
    The rows that it gathers stay in cache between the steps.
    """
    width, terms, gathered = own.shape[1], pointer(ridges, 0), pointer(other, 0)
    pull, inverse = pointer(work, 0), pointer(work, width)
    direction, bend = pointer(work, 2 * width), pointer(work, 3 * width)
    for line in range(len(own)):
        start, count, weight = indptr[line], indptr[line + 1] - indptr[line], weights[line]
        where, row, seen = (
            pointer(indices, start),
            pointer(own, line * width),
            pointer(values, start),
        )
        _clear(pull, 3 * width)
        _line(where, count, gathered, row, width, seen, mean, pull, inverse, None)
        _start_descent(row, terms, weight, width, pull, inverse)
        size = 0.0
        for step in range(steps):
            size = _turn(pull, inverse, width, size, direction)
            if step < steps - 1:
                _clear(bend, width)
                curve = _line(
                    where, count, gathered, direction, width, None, None, bend, None, None
                )
            else:
                curve = _line(
                    where, count, gathered, direction, width, None, None, None, None, None
                )
            length = _step_length(direction, terms, weight, width, size, curve)
            _add_row(direction, relaxation * length, width, row, None)
            if step < steps - 1:
                _bend_pull(direction, bend, terms, weight, width, length, pull)


@kernel
def start_columns(
    own: Array,
    ridges: Array,
    weights: Array,
    pull: Array,
    squares: Array,
    direction: Array,
    sizes: Array,
) -> None:
    """Begin the descent of `descend_rows` for lines whose sums take a whole pass."""
    width, terms = own.shape[1], pointer(ridges, 0)
    for line in range(len(own)):
        at = line * width
        line_pull, inverse = pointer(pull, at), pointer(squares, at)
        _start_descent(pointer(own, at), terms, weights[line], width, line_pull, inverse)
        sizes[line] = _turn(line_pull, inverse, width, 0.0, pointer(direction, at))


@kernel
def advance_columns(
    own: Array,
    ridges: Array,
    weights: Array,
    pull: Array,
    inverse: Array,
    direction: Array,
    sizes: Array,
    curves: Array,
    bend: Array,
    relaxation: float,
) -> float:
    """Take the step along `direction` and, if `bend` has rows, turn to the next one.

    Returns the fall in the objective, had the step not been over-relaxed.
    """
    width, terms, fall = own.shape[1], pointer(ridges, 0), 0.0
    for line in range(len(own)):
        at, weight = line * width, weights[line]
        along, line_pull = pointer(direction, at), pointer(pull, at)
        length = _step_length(along, terms, weight, width, sizes[line], curves[line])
        _add_row(along, relaxation * length, width, pointer(own, at), None)
        fall += 0.5 * length * sizes[line]
        if len(bend):
            _bend_pull(along, pointer(bend, at), terms, weight, width, length, line_pull)
            sizes[line] = _turn(line_pull, pointer(inverse, at), width, sizes[line], along)
    return fall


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
    residuals: Array,
    product: Array,
    scatter: bool,
) -> None:
    """Add diag(scales) R @ vectors to `product`; with `scatter`, add Rᵀ times that instead.

    Scattering takes the row's residuals from `residuals` while they are at hand, so one look
    at the entries gives RᵀR. `residuals` is scratch, and begins with the row's product.
    """
    width, across, basis = own.shape[1], vectors.shape[1], pointer(vectors, 0)
    kept, image = pointer(residuals, across), pointer(residuals, 0)
    for line in range(len(own)):
        start, count = indptr[line], indptr[line + 1] - indptr[line]
        where, row, seen = (
            pointer(indices, start),
            pointer(own, line * width),
            pointer(values, start),
        )
        _line(where, count, pointer(other, 0), row, width, seen, mean, None, None, kept)
        _clear(image, across)
        whole = count - count % 4
        for entry in range(0, whole, 4):
            rows = _four_rows(where, entry, basis, across)
            _add_four_rows(rows, load_four(kept, entry), across, image, None)
        for entry in range(whole, count):
            gathered = pointer(basis, np.intp(where[entry]) * across)
            _add_row(gathered, kept[entry], across, image, None)
        if scatter:
            for entry in range(count):
                target = pointer(product, np.intp(where[entry]) * across)
                _add_row(image, scales[line] * kept[entry], across, target, None)
        else:
            _add_row(image, scales[line], across, pointer(product, line * across), None)
