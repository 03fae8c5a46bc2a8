"""Algebra on the short side, between passes, spread over the threads that would else be idle.

BLAS is held to one thread, as its own threads go on spinning after a call and slow the next pass.
"""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from oocimpute._engine.simd import aligned_zeros

Array = np.ndarray
_Result = TypeVar("_Result")

_LEAST_WORK = 300_000  # values that a part touches; less does not repay waking a thread
_PRODUCTS_A_VALUE = 40  # A GEMM does about so many multiplications in the time of touching a value.
_TILE_VALUES = 1 << 17  # so that a tile stays in a core's own cache
_threads: ContextVar[tuple[Executor, int] | None] = ContextVar("threads", default=None)


@contextmanager
def spreading_over(helpers: Executor, count: int) -> Iterator[None]:
    """`count` includes the caller's own thread."""
    outer = _threads.get()
    _threads.set((helpers, count))
    try:
        yield
    finally:
        _threads.set(outer)


def in_parts(work: Callable[[slice], _Result], length: int, values: float) -> list[_Result]:
    """`work` on even parts of `length` lines, which touches so many `values` in all."""
    helpers, count = _threads.get() or (None, 1)
    count = int(min(count, values // _LEAST_WORK, length))
    if helpers is None or count <= 1:
        return [work(slice(0, length))]
    *others, own = (
        slice(*ends) for ends in pairwise(length * n // count for n in range(count + 1))
    )
    pending = [helpers.submit(work, part) for part in others]
    try:
        last = work(own)
    finally:
        results = [one.result() for one in pending]
    return [*results, last]


def matmul(left: Array, right: Array, out: Array | None = None) -> Array:
    """`left @ right`, split along the longest of its three dimensions."""
    (height, depth), width = left.shape, right.shape[1]
    values = left.size + right.size + height * width * (1 + depth / _PRODUCTS_A_VALUE)
    if out is None and depth > max(height, width):
        first, *others = in_parts(lambda part: left[:, part] @ right[part], depth, values)
        return sum(others, first)
    result = np.empty((height, width), np.result_type(left, right)) if out is None else out
    if height >= width:
        in_parts(lambda part: np.matmul(left[part], right, out=result[part]), height, values)
    else:
        in_parts(lambda part: np.matmul(left, right[:, part], out=result[:, part]), width, values)
    return result


def rotated(factor: Array, small: Array) -> Array:
    """`factor @ small` as a factor, in the memory of `factor` if it is as wide.

    Fresh memory of a large short side's size takes longer to get than the product takes.
    """
    small = small.astype(factor.dtype, copy=False)
    out = factor
    if small.shape[1] != factor.shape[1]:
        out = aligned_zeros(len(factor), small.shape[1], factor.dtype, np.empty)

    def work(part: slice) -> None:
        for tile in _tiles(factor, part):
            out[tile] = factor[tile] @ small

    in_parts(work, len(factor), factor.size * (2 + small.shape[1] / _PRODUCTS_A_VALUE))
    return out


def weighted_gram(factor: Array, roots: Array | None, part: slice = slice(None)) -> Array:
    """Of those rows of `factor * roots`, in float64, on this thread."""
    gram = np.zeros((factor.shape[1],) * 2)
    for tile in _tiles(factor, part):
        rows = factor[tile] if roots is None else factor[tile] * roots[tile]
        gram += rows.T @ rows
    return gram


def sum_of_squares(matrix: Array) -> float:
    def work(part: slice) -> float:
        return float(np.einsum("jk,jk->", matrix[part], matrix[part], dtype=np.float64))

    return sum(in_parts(work, len(matrix), matrix.size))


def _tiles(factor: Array, part: slice) -> Iterator[slice]:
    (start, stop, _), width = part.indices(len(factor)), factor.shape[1]
    step = max(_TILE_VALUES // width, width)
    return (slice(at, min(at + step, stop)) for at in range(start, stop, step))


def by_rows(operation: Any, left: Array, right: Array, out: Array | None = None) -> Array:
    """A ufunc on two arrays with the same rows; `right` may be one row for all."""
    result = np.empty_like(left) if out is None else out

    def work(part: slice) -> None:
        operation(left[part], right if right.ndim < left.ndim else right[part], out=result[part])

    in_parts(work, len(left), 2 * left.size)
    return result
