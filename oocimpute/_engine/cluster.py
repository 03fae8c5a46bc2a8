"""Running passes on a `dask.distributed` cluster, any part of which may go away."""

import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, Future, wait
from contextlib import contextmanager, suppress
from copy import deepcopy
from dataclasses import dataclass
from functools import partial, reduce
from itertools import cycle
from typing import Any

from oocimpute._base.blas import ONE_BLAS_THREAD
from oocimpute._base.budget import limited_to
from oocimpute._base.errors import (
    NotFoundError,
    OocImputeError,
    SettingError,
    StorageError,
    import_extra,
)

_PATIENCE = 60  # seconds to wait for a cluster to have a worker, or for its scheduler's answer
_GLANCE = 0.5  # seconds between two looks at the signals and the workers, while waiting
_FAN_IN = 4  # sums that one task adds; with fewer, the tree's depth costs more than it spares
_FRESH_STARTS = 4  # of one pass, each after all of its workers were lost
_OWN_TASKS = ("_work_on", "_merge")
_FILTERS = threading.Lock()  # Uses of `catch_warnings` that overlap leave their filters behind.

Work = Callable[[Any, Any], Any]
Check = Callable[[], None]


class Stopped(Exception):
    """A pass was given up on request, and has changed nothing."""


class ClusterLost(OocImputeError):
    """A pass was given up for want of a cluster, and has changed nothing."""


@dataclass(frozen=True)
class _Sealed:
    """A job that Dask neither hashes nor searches for tasks."""

    name: str
    job: Any

    def __dask_tokenize__(self) -> str:
        return self.name


class _Stranded(Exception):
    """All the workers that a pass began on are gone, and those that came since are idle."""


class Cluster:
    is_local = False

    def __init__(self, client: Any) -> None:
        self._client, self._make_kept = client, lambda: None
        self._kept: dict[str | None, Any] = {}  # a future for each worker, and the caller's own

    def slots(self, check: Check = lambda: None) -> int:
        return len(self._seats(check))

    def keep(self, make: Callable[[], Any]) -> None:
        self._make_kept, self._kept = make, {None: make()}

    def close(self) -> None:
        for worker, kept in self._kept.items():
            if worker is not None:
                kept.release()
        self._kept = {}

    def map_reduce(
        self, work: Work, job: Any, shares: list[Any], merge: Work, check: Check = lambda: None
    ) -> Any:
        for _ in range(_FRESH_STARTS):
            seats = self._seats(check)
            with self._own_errors(), suppress(_Stranded):
                root = self._submit_tree(work, job, list(zip(shares, cycle(seats))), merge)
                try:
                    # What comes off the network may be read-only.
                    return deepcopy(_watched(root.result, partial(self._watch, seats, check)))
                finally:
                    root.release()
        raise _workers_died()

    def _watch(self, seats: list[str], check: Check) -> None:
        """Dask never gives new workers a task that named one, and waited while there were none."""
        if set(seats).isdisjoint(self._seats(check)):
            running = _watched(self._client.processing, partial(self._seats, check)).values()
            if not any(str(key).startswith(_OWN_TASKS) for keys in running for key in keys):
                raise _Stranded

    def in_order(self, work: Work, job: Any, items: Iterable[Any]) -> Generator[Any, None, None]:
        """A worker gets `job` once. These tasks name no worker, so none can be stranded."""
        watch, pending = partial(self._seats, lambda: None), deque[Any]()
        with self._own_errors():
            shared, ahead = self._shared(job), 2 * len(watch())
            for item in items:
                pending.append(self._client.submit(_work_alone, work, shared, item, pure=False))
                if len(pending) > ahead:
                    yield _watched(pending.popleft().result, watch)
            while pending:
                yield _watched(pending.popleft().result, watch)

    def _shared(self, job: Any) -> Any:
        name = f"job-{uuid.uuid4().hex}"
        # A node can be made again, while scattered data would die with its worker.
        with _FILTERS, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            return self._client.get({name: _Sealed(name, job)}, [name], sync=False)[0]

    def _submit_tree(self, work: Work, job: Any, seated: list[Any], merge: Work) -> Any:
        """Gives the one future that is kept. The tree's shape follows from the shares alone."""
        client, shared = self._client, self._shared(job)

        def submit(seat: str, *task: Any) -> Any:
            # Left to itself, Dask would queue every task on the worker that has the job.
            return client.submit(*task, workers=[seat], allow_other_workers=True, pure=False)

        seats, level = [seat for _, seat in seated], []
        for share, seat in seated:
            if seat not in self._kept:  # Dask drops it when the fit ends, or its caller dies.
                self._kept[seat] = submit(seat, self._make_kept)
            level.append(submit(seat, _work_on, work, shared, share, self._kept[seat]))
        while len(level) > 1:
            seats = seats[::_FAN_IN]
            groups = [level[at : at + _FAN_IN] for at in range(0, len(level), _FAN_IN)]
            level = [submit(s, _merge, merge, *g) for s, g in zip(seats, groups, strict=True)]
        return level[0]

    def _seats(self, check: Check) -> list[str]:
        """Each worker once for each of its threads, in a steady order that keeps caches warm."""
        deadline = time.monotonic() + _PATIENCE

        def watch(problem: str, remedy: str) -> None:
            check()
            if self._client.status != "running":
                raise _scheduler_lost()
            if time.monotonic() > deadline:
                raise ClusterLost(
                    f"{problem} for {_PATIENCE} seconds",
                    f"{remedy}, then run the same command again",
                )

        unanswered = partial(watch, "the Dask scheduler has not answered", "check it")
        with self._own_errors():
            unanswered()
            if not (threads := _watched(self._client.nthreads, unanswered)):
                # An adaptive cluster starts a worker only when a task is waiting for one.
                self._kept["any worker"] = self._client.submit(int, pure=False)
                while not (threads := _watched(self._client.nthreads, unanswered)):
                    time.sleep(_GLANCE)
                    watch("the cluster has had no workers", "start some")
        return [worker for worker in sorted(threads) for _ in range(threads[worker])]

    @contextmanager
    def _own_errors(self) -> Iterator[None]:
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        try:
            yield
        except (OocImputeError, Stopped):
            raise
        except KilledWorker as error:
            raise _workers_died() from error
        except Exception as error:
            is_cut_off = isinstance(error, CancelledError | CommClosedError)
            if is_cut_off or self._client.status != "running":
                raise _scheduler_lost() from error
            raise


@contextmanager
def open_cluster(given: Any) -> Iterator[Cluster]:
    """`given` is an address or a `Client`."""
    distributed = import_extra("distributed", "cluster")
    if isinstance(given, str):
        try:
            client = distributed.Client(given, set_as_default=False)
        except (OSError, ValueError) as error:
            raise OocImputeError(
                f"cannot reach a Dask scheduler at {given}: {error}; check the address"
            ) from error
    elif not isinstance(client := given, distributed.Client):
        raise SettingError(f"scheduler must be an address or a Client, not {given!r}")
    elif client.status != "running":
        raise _scheduler_lost()
    cluster = Cluster(client)
    try:
        yield cluster
    finally:
        cluster.close()
        if client is not given:
            client.close()


def _workers_died() -> ClusterLost:
    return ClusterLost(
        "one worker after another died on the same task",
        "give them more memory, or lower $max_rank",
    )


def _scheduler_lost() -> ClusterLost:
    return ClusterLost(
        "the Dask client is closed, or its scheduler has gone or dropped our tasks",
        "connect to one that is running, then run the same command again",
    )


def _watched(call: Callable[[], Any], watch: Callable[[], Any]) -> Any:
    """Dask's calls can wait for ever, so this one is left behind if `watch` raises."""
    outcome: Future[Any] = Future()

    def run() -> None:
        try:
            outcome.set_result(call())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="oocimpute", daemon=True).start()
    while not wait([outcome], _GLANCE).done:
        watch()
    return outcome.result()


def _work_on(work: Work, sealed: _Sealed, share: Any, kept: Any) -> Any:
    try:
        with ONE_BLAS_THREAD:
            return work(sealed.job, share)
    except (NotFoundError, StorageError) as error:
        # The caller can reach the same place, so the bare message would puzzle them.
        needs = "every worker must reach the store and the run as the caller does"
        remedy = f"{needs}: {error.remedy}" if error.remedy else needs
        raise type(error)(f"on a Dask worker, {error.problem}", remedy, **error.values) from error


def _work_alone(work: Work, sealed: _Sealed, item: Any) -> Any:
    with limited_to(1):  # The worker's other threads have tasks of their own.
        return _work_on(work, sealed, item, None)


def _merge(merge: Work, first: Any, *others: Any) -> Any:
    return reduce(merge, others, deepcopy(first))  # A task that is run again needs it unchanged.
