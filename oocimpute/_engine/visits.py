"""What each kind of pass does with one block.

`long` is the block's rows of the tall factor and `short` the whole other factor; R is the
residual of `mean + long @ short.T` on the block's entries. Every sum is as wide as a factor
and at most as long as the short side.
"""

from typing import Any

import numpy as np

from oocimpute._engine import descent, products
from oocimpute._engine.entries import Block
from oocimpute._engine.passes import Sums
from oocimpute._engine.simd import LANES, aligned_zeros, product

Array = np.ndarray


def count(block: Block, long: Array, sums: Sums, lines: int) -> None:
    """Sum `counts`, the entries of each short line."""
    sums.vector("counts", lines)[block.by_short.lines] += np.diff(block.by_short.indptr)


def long_freedom(block: Block, long: Array, sums: Sums, ridge: float) -> None:
    """Sum the first column's `long_squares`, and its degrees of `freedom` under a ridge."""
    counts = np.diff(block.by_long.indptr)
    sums.add("freedom", np.sum(counts / (counts + ridge)))
    sums.add("long_squares", np.square(long[:, 0], dtype=float).sum())


def gram(block: Block, long: Array, sums: Sums) -> None:
    """Sum `gram`, the weighted Gram matrix of the tall factor, and its column `totals`."""
    weighted = long * np.sqrt(block.weights)[:, None] if block.is_weighted else long
    sums.add("gram", (weighted.T @ weighted).astype(np.float64))
    sums.add("totals", (np.ones(len(long), long.dtype) @ long).astype(np.float64))


def pull(block: Block, long: Array, sums: Sums, short: Array, mean: Any) -> None:
    """Sum `sse`, `pull` = Rᵀ long, and `squares`, the diagonal of the short side's Hessian."""
    outputs = sums.matrix("pull", short), sums.matrix("squares", short)
    sums.add("sse", products.pull_lines(*block.by_short, mean, short, long, *outputs))


def descend(
    block: Block,
    long: Array,
    sums: Sums,
    short: Array,
    mean: Any,
    ridges: Array,
    steps: int,
    relaxation: float,
) -> Array:
    """Improve the block's long lines, then sum `gram` and `pull` while they are in cache."""
    work = aligned_zeros(4, long.shape[1], long.dtype)
    descent.descend_rows(
        *block.by_long[1:], mean, long, short, ridges, block.weights, steps, relaxation, work
    )
    gram(block, long, sums)
    pull(block, long, sums, short, mean)
    return long


def bend(block: Block, long: Array, sums: Sums, direction: Array, is_last: bool) -> None:
    """Sum `curves` along `direction` and, unless `is_last`, `bend`: the change in `pull`."""
    outputs = (
        sums.vector("curves", len(direction)),
        sums.matrix("bend", direction[: 0 if is_last else None]),
    )
    products.bend_lines(*block.by_short[:3], direction, long, *outputs)


def pull_with_offsets(block: Block, long: Array, sums: Sums, short: Array, mean: Any) -> None:
    """As `pull`; also sum `long_pull` and `long_squares`, of the first column of each factor."""
    pull(block, long, sums, short, mean)
    sums.add("long_pull", np.square(_long_pull(block, long, short, mean)[:, 0], dtype=float).sum())
    sums.add("long_squares", np.square(long[:, 0], dtype=float).sum())


def long_gradient(
    block: Block, long: Array, sums: Sums, short: Array, mean: Any, ridges: Array
) -> None:
    """Sum `long_gradient`: by column, the squares of the objective's gradient in `long`."""
    pulls = _long_pull(block, long, short, mean)
    pulls -= (block.weights[:, None] * ridges[0] + ridges[1]) * long
    sums.add("long_gradient", (1 / block.weights) @ np.square(pulls, dtype=float))


def _long_pull(block: Block, long: Array, short: Array, mean: Any) -> Array:
    pulls, squares = (aligned_zeros(len(long), long.shape[1], long.dtype) for _ in range(2))
    products.pull_lines(*block.by_long, mean, long, short, pulls, squares)
    return pulls


def residual_gram(
    block: Block, long: Array, sums: Sums, short: Array, mean: Any, vectors: Array
) -> None:
    """Sum `image` = Rᵀ W⁻¹ R vectors, where W holds the long lines' weights."""
    image, work = sums.matrix("image", vectors), _line_of_work(long, short)
    if vectors.shape[1] == LANES:
        products.narrow_residual_gram(
            *block.by_long[1:], mean, long, short, vectors, block.weights, work, image
        )
    else:
        pushed = _push(block, long, short, mean, vectors)
        products.multiply_residual(*block.by_short, mean, short, long, pushed, work, image)


def rebuild(
    block: Block,
    long: Array,
    sums: Sums,
    short: Array,
    mean: Any,
    mix: Array,
    vectors: Array,
    columns: slice,
) -> Array:
    """Replace `long` by `long mix`, plus W⁻¹ R vectors in `columns`; sum its `gram`."""
    new = product(long, mix)
    pushed = _push(block, long, short, mean, vectors)
    new[:, columns] += pushed[:, : columns.stop - columns.start]
    gram(block, new, sums)
    return new


def _push(block: Block, long: Array, short: Array, mean: Any, vectors: Array) -> Array:
    """The block's rows of W⁻¹ R vectors."""
    pushed = aligned_zeros(len(long), vectors.shape[1], long.dtype)
    work = _line_of_work(long, short)
    products.multiply_residual(*block.by_long, mean, long, short, vectors, work, pushed)
    if block.is_weighted:
        pushed /= block.weights[:, None]
    return pushed


def _line_of_work(long: Array, short: Array) -> Array:
    """Room for the longest line's residuals, and for one vector stored past their end."""
    return np.empty(max(len(long), len(short)) + LANES, long.dtype)


def component_products(block: Block, long: Array, sums: Sums, short: Array, mean: Any) -> None:
    """Sum `sse`, and `normal` and `target`: R regressed on each `long[:, k] short[:, k]ᵀ`."""
    _, indptr, indices, values = block.by_long
    rows = np.repeat(np.arange(len(long)), np.diff(indptr))
    step = max(1, 200_000 // long.shape[1])
    for start in range(0, max(len(rows), 1), step):
        part = slice(start, start + step)
        terms = np.multiply(long[rows[part]], short[indices[part]], dtype=np.float64)
        residuals = values[part] - np.float64(mean) - terms.sum(axis=1)
        sums.add("normal", terms.T @ terms)
        sums.add("target", residuals @ terms)
        sums.add("sse", residuals @ residuals)
