"""Kernels for a quasi-Newton step on a factor that is in memory, each one sweep over it.

The gradient of line j is g = ridge · own − product. Its preconditioner D is the inverse of the
ridge plus `counts[j] * energies`. `step` is the last move s, and y is g less `last_gradient`.
"""

from typing import Any

import numpy as np

from oocimpute._base.jit import helper, kernel
from oocimpute._engine.rows import inverse_curvature, ridge_at, rows_of
from oocimpute._engine.simd import LANES, load, pointer, splat, store, total

Array = np.ndarray

_RUN = 32  # lines in one sum of the data's precision


@kernel
def inner_products(
    own: Array,
    product: Array,
    weights: Array,
    counts: Array,
    energies: Array,
    ridges: Array,
    step: Array,
    last_gradient: Array,
    scales: Array,
) -> Array:
    """Σ ridge · own², Σ scales · g² / weight, gDg, sg, sy, yDg and yDy."""
    terms = rows_of(ridges)
    width, found = own.shape[1], np.zeros(7)
    for first in range(0, len(own), _RUN):
        cost = norm = gdg = sg = sy = ydg = ydy = splat(pointer(own, 0), 0)
        for line in range(first, min(first + _RUN, len(own))):
            weight, lightness = weights[line], splat(cost, 1 / weights[line])
            for at in range(0, width, LANES):
                cell = line * width + at
                x, s = load(pointer(own, 0), cell), load(pointer(step, 0), cell)
                g, d = _gradient(x, product, cell, terms, weight, at, counts[line], energies)
                y = g - load(pointer(last_gradient, 0), cell)
                cost = cost + ridge_at(terms, weight, at) * x * x
                norm = norm + load(pointer(scales, 0), at) * g * g * lightness
                gdg, sg, sy = gdg + g * d * g, sg + s * g, sy + s * y
                ydg, ydy = ydg + y * d * g, ydy + y * d * y
        for place, sums in enumerate((cost, norm, gdg, sg, sy, ydg, ydy)):
            found[place] += total(sums)
    return found


@kernel
def move(
    own: Array,
    product: Array,
    weights: Array,
    counts: Array,
    energies: Array,
    ridges: Array,
    step: Array,
    last_gradient: Array,
    of_gradient: float,
    of_change: float,
    of_step: float,
) -> None:
    """Move `own` by that combination of Dg, Dy and s, which is then `step`; remember g."""
    terms = rows_of(ridges)
    width, factor = own.shape[1], pointer(own, 0)
    steps, last = pointer(step, 0), pointer(last_gradient, 0)
    for line in range(len(own)):
        for at in range(0, width, LANES):
            cell = line * width + at
            x = load(factor, cell)
            g, d = _gradient(x, product, cell, terms, weights[line], at, counts[line], energies)
            turn = splat(x, of_gradient) * g + splat(x, of_change) * (g - load(last, cell))
            s = d * turn + splat(x, of_step) * load(steps, cell)
            store(factor, cell, x + s)
            store(steps, cell, s)
            store(last, cell, g)


@helper
def _gradient(
    x: Any, product: Array, cell: int, terms: Any, weight: Any, at: int, count: Any, energies: Array
) -> tuple[Any, Any]:
    gradient = ridge_at(terms, weight, at) * x - load(pointer(product, 0), cell)
    of_data = splat(x, count) * load(pointer(energies, 0), at)
    return gradient * load(terms[2], at), inverse_curvature(terms, weight, at, of_data)
