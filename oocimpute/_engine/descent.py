"""Kernels for conjugate gradients on each line's ridge regression. `lines.py` has the terms."""

from typing import Any

import numpy as np

from oocimpute._base.jit import helper, kernel
from oocimpute._engine.lines import Pointer, add_row, clear, visit_line
from oocimpute._engine.simd import (
    LANES,
    add,
    divide,
    fma,
    load,
    multiply,
    pointer,
    splat,
    store,
    subtract,
    total,
)

Array = np.ndarray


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
        clear(pull, 3 * width)
        visit_line(where, count, gathered, row, width, seen, mean, pull, inverse, None)
        _start_descent(row, terms, weight, width, pull, inverse)
        size = 0.0
        for step in range(steps):
            size = _turn(pull, inverse, width, size, direction)
            if step < steps - 1:
                clear(bend, width)
                curve = visit_line(
                    where, count, gathered, direction, width, None, None, bend, None, None
                )
            else:
                curve = visit_line(
                    where, count, gathered, direction, width, None, None, None, None, None
                )
            length = _step_length(direction, terms, weight, width, size, curve)
            add_row(direction, relaxation * length, width, row, None)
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
        add_row(along, relaxation * length, width, pointer(own, at), None)
        fall += 0.5 * length * sizes[line]
        if len(bend):
            _bend_pull(along, pointer(bend, at), terms, weight, width, length, line_pull)
            sizes[line] = _turn(line_pull, pointer(inverse, at), width, sizes[line], along)
    return fall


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
