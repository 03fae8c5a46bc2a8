"""Work done beside the caller, or by the caller itself where only one core may be used."""

import functools
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import nullcontext
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, TypeVar

from oocimpute._base.budget import usable_cores

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

MOST_THREADS = 4  # More would wait for the disk.

if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """Python 3.11's has one lock for all instances, so a stalled read would stop other fits."""

        def __init__(self, function: Callable[..., Any]) -> None:
            super().__init__(function)
            self.lock = nullcontext()


class AtOnce(Executor):
    """Does the work in the thread that submits it."""

    def submit(self, work: Callable[..., Any], /, *args: Any, **keywords: Any) -> Future[Any]:
        done: Future[Any] = Future()
        done.set_result(work(*args, **keywords))
        return done


def thread_pool(threads: int) -> Executor:
    return ThreadPoolExecutor(threads, "oocimpute") if usable_cores() > 1 else AtOnce()


def in_order(
    work: Callable[[_Item], _Result], items: Iterable[_Item], threads: int = MOST_THREADS
) -> Generator[_Result, None, None]:
    """Map on threads that run only a little ahead of the results' use. Closing waits for them."""
    items = iter(items)
    first = deque(islice(items, 2))
    alone = len(first) < 2 or usable_cores() == 1
    items = chain((first.popleft() for _ in range(len(first))), items)
    if alone:
        yield from map(work, items)
        return
    threads = min(threads, usable_cores())
    with thread_pool(threads) as pool:
        pending: deque[Future[_Result]] = deque()
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
