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

Array = np.ndarray
_Result = TypeVar("_Result")

_LEAST_WORK = 100_000  # values that a part touches; less does not repay waking a thread
_PRODUCTS_A_VALUE = 40  # A GEMM does about so many multiplications in the time of touching a value.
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


def by_rows(operation: Any, left: Array, right: Array, out: Array | None = None) -> Array:
    """A ufunc on two arrays with the same rows; `right` may be one row for all."""
    result = np.empty_like(left) if out is None else out

    def work(part: slice) -> None:
        operation(left[part], right if right.ndim < left.ndim else right[part], out=result[part])

    in_parts(work, len(left), 2 * left.size)
    return result
