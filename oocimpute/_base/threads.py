"""Work done beside the caller, or by the caller itself where only one core may be used."""

import functools
from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, nullcontext
from itertools import chain, islice
from typing import TYPE_CHECKING, Any, TypeVar

from oocimpute._base.budget import usable_cores

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")

MOST_THREADS = 4  # for reading and writing files; more would only wait for the disk

if TYPE_CHECKING:
    from functools import cached_property as cached_property
else:

    class cached_property(functools.cached_property):
        """Without Python 3.11's lock, which all instances share: one slow read would block all."""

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


def ending(items: Iterable[Any]) -> AbstractContextManager[Any]:
    """Closes a generator, which may have threads, even while a traceback holds on to it.

    The garbage collector would join those threads at any moment, and that can deadlock.
    """
    return closing(items) if isinstance(items, Generator) else nullcontext()


def in_order(
    work: Callable[[_Item], _Result], items: Iterable[_Item], threads: int = MOST_THREADS
) -> Generator[_Result, None, None]:
    """Like `map`, on threads, with few results waiting. Closing it waits for work under way."""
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
