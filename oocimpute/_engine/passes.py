"""A pass: one Dask graph that visits every block and sums what the visits find."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import pairwise
from operator import add
from typing import Any, Generic, TypeVar

import numpy as np

from oocimpute._base.blas import ONE_BLAS_THREAD
from oocimpute._base.budget import blocks_read_from_disk, release_freed_memory
from oocimpute._engine.blocks import Block
from oocimpute._engine.cluster import Check, ClusterLost, Stopped, Work
from oocimpute._engine.entries import Entries
from oocimpute._engine.schedulers import Scheduler
from oocimpute._engine.simd import realigned
from oocimpute._engine.spreading import by_rows

_LINE_COST = 2  # a long line's fixed work, in entries
_MANY_LINES = 100_000  # From here, what the allocator keeps of freed short-side arrays counts.

Sums = TypeVar("Sums")


class Visit(ABC, Generic[Sums]):
    """What a kind of pass does with each block. It is a dataclass, and so are its sums."""

    @property
    def can_be_abandoned(self) -> bool:
        return True

    @abstractmethod
    def zeros(self) -> Sums:
        """The sums of no blocks. Each task has its own, and they are added field by field."""

    @abstractmethod
    def add(self, block: Block, sums: Sums) -> None: ...


@dataclass(frozen=True)
class _Job:
    entries: Entries
    visit: Any
    stop: threading.Event | None


class Passes:
    """Runs passes over the entries. `before_each` is called before every one."""

    def __init__(
        self,
        entries: Entries,
        scheduler: Scheduler,
        stop: threading.Event | None = None,
        most_tasks: int | None = None,
    ) -> None:
        """Setting `stop` raises `Stopped` as soon as is safe."""
        self.entries, self.count = entries, 0
        self.before_each: Callable[[], None] = lambda: None
        self._scheduler, self._stop, self.most_tasks = scheduler, stop, most_tasks
        self._is_cluster_lost = False
        costs = entries.blocks.sizes + _LINE_COST * np.diff(entries.blocks.bounds)
        self._deal = cache(partial(_deal, costs))

    def run(self, visit: Visit[Sums]) -> Sums:
        check = partial(_check, self._stop)
        check()
        self.before_each()
        self.tidy()
        may_stop = self._scheduler.is_local and visit.can_be_abandoned
        job = _Job(self.entries, visit, self._stop if may_stop else None)
        with ONE_BLAS_THREAD:
            sums = self._map_reduce(_visit_share, job, self._deal, _merged, check)
        self.count += 1
        return _realigned(sums)

    def sweep(self, visit: Visit[Sums], is_portable: bool = True) -> Sums:
        """An uncounted pass that always finishes, as those that load or save a model must."""
        job = _Job(self.entries, visit, None)
        return self._finished(_visit_share, job, self._deal, _merged, is_portable)

    def spread(self, work: Callable[[Any, range], list[Any]], job: Any, count: int) -> list[Any]:
        """`work(job, numbers)` for runs of the numbers below `count`, joined; likewise."""

        def runs(tasks: int) -> list[range]:
            ends = np.linspace(0, count, max(min(tasks, count), 1) + 1).astype(int).tolist()
            return [range(*pair) for pair in pairwise(ends)]

        return self._finished(work, job, runs, add, is_portable=True)

    def _finished(
        self, work: Work, job: Any, deal: Callable[[int], list[Any]], merge: Work, is_portable: bool
    ) -> Any:
        """On the scheduler; or here, if that is a cluster that cannot be used or waited for."""
        scheduler = self._scheduler
        check = partial(_check, None if scheduler.is_local else self._stop)
        with ONE_BLAS_THREAD:
            if scheduler.is_local or (is_portable and not self._is_cluster_lost):
                with suppress(Stopped, ClusterLost):
                    return self._map_reduce(work, job, deal, merge, check)
            return work(job, deal(1)[0])

    def _map_reduce(
        self, work: Work, job: Any, deal: Callable[[int], list[Any]], merge: Work, check: Check
    ) -> Any:
        try:
            check()
            shares = deal(self.most_tasks or self._scheduler.slots(check))
            return self._scheduler.map_reduce(work, job, shares, merge, check)
        except ClusterLost:
            self._is_cluster_lost = True
            raise

    def each(self, work: Callable[[Any, Any], Any], job: Any, shares: list[Any]) -> Iterator[Any]:
        """`work(job, share)` for each share in order, for tasks that read the blocks themselves."""
        check = partial(_check, self._stop)
        tasks = self.most_tasks or self._scheduler.slots(check)
        for start in range(0, len(shares), tasks):
            check()
            some = shares[start : start + tasks]
            with ONE_BLAS_THREAD:
                done = self._scheduler.map_reduce(partial(_as_list, work), job, some, add, check)
            yield from done

    def tidy(self) -> None:
        if self.entries.blocks.n_short > _MANY_LINES:
            release_freed_memory()


def _as_list(work: Callable[[Any, Any], Any], job: Any, share: Any) -> list[Any]:
    return [work(job, share)]


def _check(stop: threading.Event | None) -> None:
    if stop is not None and stop.is_set():
        raise Stopped


def _deal(costs: np.ndarray, tasks: int) -> list[np.ndarray]:
    """Deal the blocks into shares of equal cost, each in the order of the disk."""
    loads, owners = np.zeros(min(tasks, len(costs))), np.empty(len(costs), int)
    for number in np.argsort(-costs, kind="stable"):
        owners[number] = loads.argmin()
        loads[owners[number]] += costs[number]
    return [np.flatnonzero(owners == task) for task in range(len(loads))]


def _visit_share(job: _Job, numbers: np.ndarray) -> Any:
    visit = _realigned(job.visit)
    sums, read = visit.zeros(), blocks_read_from_disk()
    for place, number in enumerate(numbers.tolist()):
        _check(job.stop)
        # Where all is in the page cache, the calls that prefetch would only hold up other threads.
        read_before, read = read, blocks_read_from_disk()
        if read != read_before and place + 1 < len(numbers):
            job.entries.blocks.prefetch(int(numbers[place + 1]))
        visit.add(job.entries.block(number), sums)
    return sums


def _merged(sums: Any, more: Any) -> Any:
    """Adds in place, so `sums` must be the caller's own."""
    if sums is not None:
        for name, value in vars(more).items():
            if isinstance(value, np.ndarray) and value.ndim == 2:
                by_rows(np.add, vars(sums)[name], value, out=vars(sums)[name])
            else:
                vars(sums)[name] += value
    return sums


def _realigned(fields: Any) -> Any:
    if fields is None:
        return None
    return replace(fields, **{name: realigned(value) for name, value in vars(fields).items()})
