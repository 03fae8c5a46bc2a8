"""What runs a pass's graph: this process's threads, or a `dask.distributed` cluster."""

from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager
from functools import partial, reduce
from itertools import chain, repeat
from typing import Any, Protocol

from oocimpute._base.blas import ONE_BLAS_THREAD
from oocimpute._base.threads import MOST_THREADS, AtOnce, in_order
from oocimpute._engine.cluster import Check, Cluster, Work, open_cluster
from oocimpute._engine.spreading import spreading_over


class Scheduler(Protocol):
    """`check` is called while waiting for other processes, and may raise."""

    is_local: bool

    def slots(self, check: Check = ...) -> int:
        """How many tasks can run at once."""

    def keep(self, make: Callable[[], Any]) -> None:
        """Hold what `make` gives in every process that works, until the scheduler is closed."""

    def map_reduce(
        self, work: Work, job: Any, shares: list[Any], merge: Work, check: Check = ...
    ) -> Any:
        """`work(job, share)` for each share, merged in a fixed order so that results repeat."""

    def in_order(self, work: Work, job: Any, items: Iterable[Any]) -> Generator[Any, None, None]:
        """`work(job, item)` for each item, with few results waiting."""


class Threads:
    """The caller's thread takes a share too: waking another costs as much as a small pass."""

    is_local = True

    def __init__(self, count: int) -> None:
        self._helpers, self._count, self._kept = ThreadPoolExecutor(count, "oocimpute"), count, None

    def slots(self, check: Check | None = None) -> int:
        return self._count

    def keep(self, make: Callable[[], Any]) -> None:
        self._kept = make()

    def spreading(self) -> AbstractContextManager[None]:
        return spreading_over(self._helpers, self._count)

    def close(self) -> None:
        self._helpers.shutdown()
        self._kept = None

    def map_reduce(
        self, work: Work, job: Any, shares: list[Any], merge: Work, check: Check | None = None
    ) -> Any:
        if len(shares) == 1:  # Nothing to schedule, and a tiny fit is spared Dask's import.
            return work(job, shares[0])
        from dask.local import get_async

        graph = {f"share-{n}": (partial(work, job, share),) for n, share in enumerate(shares)}
        takers = chain([self._helpers] * (len(shares) - 1), repeat(AtOnce()))
        # With callbacks and a cache of its own, the graph is hidden from those of the user.
        results = get_async(
            lambda *task: next(takers).submit(*task),
            len(graph),
            graph,
            list(graph),
            cache={},
            callbacks=(),
        )
        return reduce(merge, results)

    def in_order(self, work: Work, job: Any, items: Iterable[Any]) -> Generator[Any, None, None]:
        return in_order(partial(work, job), items, min(self._count, MOST_THREADS))


def means_threads(given: Any) -> bool:
    return given is None or given == "threads"


@contextmanager
def open_scheduler(given: Any, threads: int) -> Iterator[Scheduler]:
    """`given` is None, an address, a `Client`, or a scheduler that is open already and stays so."""
    with ONE_BLAS_THREAD:
        if isinstance(given, Threads | Cluster):
            yield given
        elif means_threads(given):
            with closing(Threads(threads)) as own, own.spreading():
                yield own
        else:
            with open_cluster(given) as remote:
                yield remote
