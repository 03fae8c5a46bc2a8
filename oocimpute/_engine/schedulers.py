"""What runs a pass's graph: this process's threads, or a `dask.distributed` cluster."""

import threading
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from functools import cache, partial, reduce
from itertools import chain, cycle, repeat
from typing import Any, Protocol

from threadpoolctl import ThreadpoolController

from oocimpute._base.errors import OocImputeError, SettingError, import_extra
from oocimpute._base.threads import AtOnce

_PATIENCE = 60  # seconds to wait for a cluster to have a worker

Work = Callable[[Any, Any], Any]


class Scheduler(Protocol):
    is_local: bool

    def slots(self) -> int:
        """How many tasks can run at once."""

    def map_reduce(self, work: Work, job: Any, shares: list[Any], merge: Work) -> Any:
        """`work(job, share)` for each share, merged in a fixed order so that results repeat."""


class Threads:
    """The caller's thread takes a share too: waking another costs as much as a small pass."""

    is_local = True

    def __init__(self, helpers: ThreadPoolExecutor, count: int) -> None:
        self._helpers, self._count = helpers, count

    def slots(self) -> int:
        return self._count

    def map_reduce(self, work: Work, job: Any, shares: list[Any], merge: Work) -> Any:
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


class Cluster:
    is_local = False

    def __init__(self, client: Any) -> None:
        self._client = client

    def slots(self) -> int:
        return len(self._seats())

    def map_reduce(self, work: Work, job: Any, shares: list[Any], merge: Work) -> Any:
        client, name = self._client, f"job-{uuid.uuid4().hex}"
        # A node can be made again, while scattered data would die with its worker.
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            [shared] = client.get({name: job}, [name], sync=False)
        # Left to itself, Dask would queue every task on the worker that has the job.
        submit = partial(client.submit, _on_one_thread, pure=False, allow_other_workers=True)
        seated = zip(shares, cycle(self._seats()))
        tasks = [submit(work, shared, share, workers=[seat]) for share, seat in seated]
        return reduce(merge, map(deepcopy, client.gather(tasks)))

    def _seats(self) -> list[str]:
        """Each worker once for each of its threads, in a steady order that keeps caches warm."""
        while not (threads := self._client.nthreads()):
            try:
                self._client.wait_for_workers(1, timeout=_PATIENCE)
            except TimeoutError:
                raise OocImputeError(
                    "the cluster has no workers; start some, then run the same command again"
                ) from None
        return [worker for worker in sorted(threads) for _ in range(threads[worker])]


@contextmanager
def open_scheduler(cluster: Any, threads: int) -> Iterator[Scheduler]:
    """`cluster` is None, an address or a `Client`. BLAS gets one thread, as each task is one."""
    with ExitStack() as stack:
        stack.enter_context(_ONE_BLAS_THREAD)
        if cluster is None or cluster == "threads":
            pool = stack.enter_context(ThreadPoolExecutor(threads, "oocimpute"))
            yield Threads(pool, threads)
            return
        distributed = import_extra("distributed", "cluster")
        if isinstance(cluster, str):
            try:
                cluster = stack.enter_context(distributed.Client(cluster, set_as_default=False))
            except (OSError, ValueError) as error:
                raise OocImputeError(
                    f"cannot reach a Dask scheduler at {cluster}: {error}; check the address"
                ) from error
        elif not isinstance(cluster, distributed.Client):
            raise SettingError(f"scheduler must be an address or a Client, not {cluster!r}")
        yield Cluster(cluster)


@cache
def _blas() -> ThreadpoolController:
    """Finding the loaded libraries takes milliseconds; NumPy's, which we use, is always there."""
    return ThreadpoolController()


class _BlasLimit:
    """The limit is the whole process's, so of fits that overlap, the last to end lifts it."""

    def __init__(self) -> None:
        self._lock, self._fits, self._limit = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._fits:
                self._limit.enter_context(_blas().limit(limits=1, user_api="blas"))
            self._fits += 1

    def __exit__(self, *failure: object) -> None:
        with self._lock:
            self._fits -= 1
            if not self._fits:
                self._limit.close()


_ONE_BLAS_THREAD = _BlasLimit()


def _on_one_thread(function: Any, *arguments: Any) -> Any:
    _blas().limit(limits=1, user_api="blas")  # not undone: another task may be in mid-product
    return function(*arguments)
