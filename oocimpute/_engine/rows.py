"""The kernel that solves each long line's ridge regression on the short side's factor B.

A line with the values y, the weight w and the prior p minimises

    ½ ‖y − B_J a‖² + ½ Σ_k (w · weighted_k + flat_k) (a_k − p_k)²

over the components k where `moves` is 1. docs/method.md derives both ways of solving it.
With `entry_weights`, each squared residual is multiplied by its own, and so is the residual given.
"""

from typing import Any, NamedTuple

import numpy as np

from oocimpute._base.jit import helper, kernel
from oocimpute._engine.lines import (
    Pointer,
    add_row,
    clear,
    dot,
    fetch_row,
    row_of,
    scatter,
    unweighted,
    visit_line,
    weighted,
)
from oocimpute._engine.simd import LANES, load, optional, pointer, rounded, splat, store, total

Array = np.ndarray

WORK_ROWS = 6
_ENTRIES_AHEAD = 16  # about as many cache misses as a core keeps in flight
_TINY = 1e-20  # keeps a component with neither data nor ridge from dividing by zero


class Ridges(NamedTuple):
    """For each column of a factor. Kernels take them `stacked`."""

    weighted: Array  # is multiplied by the line's weight
    flat: Array
    moves: Array  # 1, or 0 for a column that is fixed
    damping: Array  # a ridge on each move, rather than on where it ends

    def stacked(self) -> Array:
        return np.array(self)


@kernel
def solve_rows(
    indptr: Array,
    indices: Array,
    values: Array,
    mean: Any,
    short: Array,
    weights: Array,
    priors: Array,
    ridges: Array,
    light: int,
    steps: int,
    stored: Array,
    solved: Array,
    residuals: Array,
    product: Array,
    by_column: Array,
    work: Array,
    line_room: Array,
    system_room: Array,
    entry_weights: Array | None,
) -> tuple[float, float, float]:
    """Solve lines of up to `light` entries exactly; move the others by conjugate gradients.

    Those others are the rows of `stored`. `priors` has one row for all lines, or one for each.
    Writes `residuals`, and returns Σ r², Σ ridge (a − p)² and Σ r. If they have rows, writes every
    line's a to `solved` and adds Rᵀ A to `product`. Adds Σ a² over the entries to `by_column[0]`,
    and if it has more rows, Σ a² b² and the Σ gradient² / weight that the lines began with.
    """
    width, other, out = short.shape[1], pointer(short, 0), pointer(product, 0)
    terms, sums = rows_of(ridges), rows_of(by_column)
    own, squares, spare = pointer(work, 0), pointer(work, width), pointer(work, 2 * width)
    changes, factor = pointer(line_room, 0), pointer(system_room, 0)
    is_measured, stride = len(by_column) > 1, width if len(priors) > 1 else 0
    sse, cost, residual_sum, ready = 0.0, 0.0, 0.0, -1.0
    order, every = _by_length(indptr, light), pointer(indices, 0)
    asked, waiting, most_asked = 0, 0, _ENTRIES_AHEAD if len(product) else light
    for place in range(len(order)):
        line = np.intp(order[place])
        start, count, weight = indptr[line], indptr[line + 1] - indptr[line], weights[line]
        where, left = pointer(indices, start), pointer(residuals, start)
        data = where, count, pointer(values, start), mean, optional(entry_weights, start)
        prior, row = pointer(priors, line * stride), own
        # Ask for the first rows that the coming lines need. A long line asks for the rest itself.
        waiting -= min(count, _ENTRIES_AHEAD)
        while waiting < _ENTRIES_AHEAD and asked < len(order):
            coming = np.intp(order[asked])
            first, end = indptr[coming], indptr[coming + 1]
            for entry in range(first, min(end, first + most_asked)):
                fetch_row(row_of(other, every, entry, width), width)
                if len(product):
                    fetch_row(row_of(out, every, entry, width), width)
            asked, waiting = asked + 1, waiting + min(end - first, _ENTRIES_AHEAD)
        if count > light:
            row = pointer(stored, place * width)
            _start_descent(data, other, width, terms, weight, prior, row, left, squares, spare)
            if is_measured:
                add_product(spare, spare, 1 / weight, width, sums[2])
            _descend(data, other, width, terms, weight, steps, row, left, spare, changes)
            cost += ridge_cost(terms, weight, width, row, prior)
        else:
            if weight != ready:
                for at in range(0, width, LANES):
                    store(spare, at, inverse_curvature(terms, weight, at, splat(spare, 0)))
                ready = weight
            if count == 1:
                cost += _solve_single(data, other, width, prior, spare, row, left, squares)
            else:
                cost += _solve_few(data, other, width, prior, factor, spare, row, left, squares)
        mass = rounded(left, count)
        if count == 1:
            sse += unweighted(np.float64(left[0]) ** 2, data[4], 0)
            residual_sum += left[0]
        else:
            for entry in range(count):
                sse += unweighted(np.float64(left[entry]) ** 2, data[4], entry)
                residual_sum += left[entry]
        if entry_weights is not None:
            mass = entry_weights[start : start + count].sum()
        if len(product):
            scatter(where, count, left, row, width, out)
        at, copy = 0, pointer(solved, line * width)
        while True:
            a = load(row, at)
            store(sums[0], at, load(sums[0], at) + a * a * splat(a, mass))
            if is_measured:
                store(sums[1], at, load(sums[1], at) + a * a * load(squares, at))
            if len(solved):
                store(copy, at, a)
            if (at := at + LANES) >= width:
                break
    return sse, cost, residual_sum


@helper
def rows_of(matrix: Array) -> Any:
    width = matrix.shape[1]
    first = pointer(matrix, 0)
    return first, pointer(first, width), pointer(first, 2 * width), pointer(first, 3 * width)


@helper
def _by_length(indptr: Array, light: int) -> Array:
    """The stored lines, then the light ones by length, so that the processor foresees each loop."""
    starts, order = np.zeros(light + 3, np.intp), np.empty(len(indptr) - 1, np.int32)
    for line in range(len(order)):
        starts[max(light + 1 - (indptr[line + 1] - indptr[line]), 0) + 1] += 1
    for group in range(1, len(starts)):
        starts[group] += starts[group - 1]
    for line in range(len(order)):
        group = max(light + 1 - (indptr[line + 1] - indptr[line]), 0)
        order[starts[group]] = line
        starts[group] += 1
    return order


@helper
def ridge_at(terms: Any, weight: Any, at: int) -> Any:
    return load(terms[0], at) * splat(terms[0], weight) + load(terms[1], at)


@helper
def inverse_curvature(terms: Any, weight: Any, at: int, of_data: Any) -> Any:
    """The diagonal preconditioner, which is 0 where nothing moves."""
    stiffness = ridge_at(terms, weight, at) + load(terms[3], at) + splat(of_data, _TINY)
    return load(terms[2], at) / (of_data + stiffness)


@helper
def add_product(left: Pointer, right: Pointer, scale: Any, width: int, out: Pointer) -> None:
    for at in range(0, width, LANES):
        store(out, at, load(out, at) + load(left, at) * load(right, at) * splat(out, scale))


@helper
def _solve_single(
    data: Any,
    other: Pointer,
    width: int,
    prior: Pointer,
    inverse: Pointer,
    row: Pointer,
    residuals: Pointer,
    squares: Pointer,
) -> float:
    """`_solve_few` for one entry, which is most lines of a shop's dump."""
    indices, _, values, mean, weights = data
    b, fitted, leverage, at = row_of(other, indices, 0, width), splat(row, 0), splat(row, 0), 0
    while True:
        x = load(b, at)
        fitted, leverage = fitted + x * load(prior, at), leverage + x * x * load(inverse, at)
        store(squares, at, x * x * splat(x, weighted(1, weights, 0)))
        if (at := at + LANES) >= width:
            break
    residuals[0] = (values[0] - mean - total(fitted)) / (
        unweighted(1, weights, 0) + total(leverage)
    )
    r, at = splat(row, residuals[0]), 0
    while True:
        store(row, at, load(prior, at) + load(b, at) * load(inverse, at) * r)
        if (at := at + LANES) >= width:
            break
    return np.float64(residuals[0]) ** 2 * total(leverage)


@helper
def _solve_few(
    data: Any,
    other: Pointer,
    width: int,
    prior: Pointer,
    factor: Pointer,
    inverse: Pointer,
    row: Pointer,
    residuals: Pointer,
    squares: Pointer,
) -> float:
    """With S the `inverse` ridges, r = (I + B_J S B_Jᵀ)⁻¹ (y − B_J p) and a = p + S B_Jᵀ r.

    `factor` takes the L D Lᵀ of that matrix, and then r. Returns the ridge's cost.
    """
    indices, count, values, mean, weights = data
    scaled, solution, cost = pointer(inverse, width), pointer(factor, count * count), 0.0
    for i in range(count):
        b, fitted, leverage, at = row_of(other, indices, i, width), splat(row, 0), splat(row, 0), 0
        while True:
            x = load(b, at)
            store(scaled, at, x * load(inverse, at))
            fitted, leverage = fitted + x * load(prior, at), leverage + x * load(scaled, at)
            if (at := at + LANES) >= width:
                break
        variance = unweighted(1.0, weights, i)
        target, pivot = np.float64(values[i] - mean - total(fitted)), variance + total(leverage)
        for j in range(i):
            cross = np.float64(dot(row_of(other, indices, j, width), scaled, width))
            for k in range(j):
                cross -= factor[k * count + i] * factor[j * count + k]
            factor[j * count + i], factor[i * count + j] = cross, cross * factor[j * count + j]
            pivot -= cross * factor[i * count + j]
            target -= cross * solution[j]
        factor[i * count + i] = 1 / max(pivot, variance)
        solution[i] = target * factor[i * count + i]
        cost += target * solution[i]
    for i in range(count - 1, -1, -1):
        for j in range(i + 1, count):
            solution[i] -= factor[j * count + i] * solution[j]
        residuals[i] = solution[i]
        cost -= unweighted(solution[i] ** 2, weights, i)
    at = 0
    while True:
        pulled = energy = splat(row, 0)
        for i in range(count):
            x = load(row_of(other, indices, i, width), at)
            pulled = pulled + x * splat(x, residuals[i])
            energy = energy + x * x * splat(x, weighted(1, weights, i))
        store(row, at, load(prior, at) + pulled * load(inverse, at))
        store(squares, at, energy)
        if (at := at + LANES) >= width:
            break
    return cost


@helper
def _start_descent(
    data: Any,
    other: Pointer,
    width: int,
    terms: Any,
    weight: Any,
    prior: Pointer,
    row: Pointer,
    residuals: Pointer,
    squares: Pointer,
    work: Pointer,
) -> None:
    """Put the negative gradient in the first row of `work`, and the preconditioner in the next."""
    indices, count, values, mean, weights = data
    downhill, inverse = work, pointer(work, width)
    clear(squares, width)
    clear(downhill, 3 * width)
    visit_line(
        indices, count, other, row, width, values, mean, residuals, downhill, squares, weights
    )
    precondition(width, terms, weight, prior, row, squares, downhill, inverse)


@helper
def precondition(
    width: int,
    terms: Any,
    weight: Any,
    prior: Pointer,
    row: Pointer,
    squares: Pointer,
    downhill: Pointer,
    inverse: Pointer,
) -> None:
    """Add the ridges' part to the negative gradient, and write the diagonal preconditioner."""
    for at in range(0, width, LANES):
        to_prior = ridge_at(terms, weight, at) * (load(prior, at) - load(row, at))
        store(downhill, at, (load(downhill, at) + to_prior) * load(terms[2], at))
        store(inverse, at, inverse_curvature(terms, weight, at, load(squares, at)))


@helper
def _descend(
    data: Any,
    other: Pointer,
    width: int,
    terms: Any,
    weight: Any,
    steps: int,
    row: Pointer,
    residuals: Pointer,
    work: Pointer,
    change: Pointer,
) -> None:
    """Preconditioned conjugate gradients. The rows of B that it gathers stay in cache."""
    indices, count = data[0], data[1]
    downhill, inverse = work, pointer(work, width)
    direction, hessian_product = pointer(work, 2 * width), pointer(work, 3 * width)
    size, state = 0.0, (downhill, inverse, direction, hessian_product)
    for step in range(steps):
        size, curvature = turn(width, terms, weight, size, state)
        line = indices, count, other, direction, width, None, None, change
        if step < steps - 1:
            curvature += visit_line(*line, hessian_product, None, data[4])
        else:
            curvature += visit_line(*line, None, None, data[4])
        length = step_length(row, size, curvature)
        add_row(direction, length, width, row, None)
        add_row(hessian_product, length, width, downhill, None)
        for entry in range(count):
            residuals[entry] += length * change[entry]


@helper
def turn(width: int, terms: Any, weight: Any, previous: float, state: Any) -> tuple[float, float]:
    """Set the next conjugate direction, and the ridges' part of −Hessian @ direction.

    Returns the gradient's squared size, which is the next call's `previous`, and the ridges'
    curvature along the direction.
    """
    downhill, inverse, direction, hessian_product = state
    sums = zero = splat(downhill, 0)
    for at in range(0, width, LANES):
        sums = sums + load(downhill, at) * load(downhill, at) * load(inverse, at)
    size = np.float64(total(sums))
    keep, sums = splat(downhill, size / previous if previous > 0 else 0), zero
    for at in range(0, width, LANES):
        along = load(downhill, at) * load(inverse, at) + keep * load(direction, at)
        resisted = (ridge_at(terms, weight, at) + load(terms[3], at)) * along
        store(direction, at, along)
        store(hessian_product, at, zero - resisted)
        sums = sums + resisted * along
    return size, np.float64(total(sums))


@helper
def step_length(like: Pointer, size: float, curvature: float) -> Any:
    return rounded(like, size / curvature if curvature > _TINY**1.5 else 0)


@helper
def ridge_cost(terms: Any, weight: Any, width: int, row: Pointer, prior: Pointer) -> Any:
    sums = splat(row, 0)
    for at in range(0, width, LANES):
        deviation = load(row, at) - load(prior, at)
        sums = sums + ridge_at(terms, weight, at) * deviation * deviation
    return total(sums)
