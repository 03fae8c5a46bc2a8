"""A pass: one Dask graph that visits every block and sums what the visits find."""

import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from oocimpute._engine.entries import Block, Entries
from oocimpute._engine.schedulers import Scheduler
from oocimpute._engine.simd import aligned_zeros, product, realigned
from oocimpute._engine.tall import Tall

_ROW_COST = 12  # a long line's fixed work, in entries


class Stopped(Exception):
    """A pass was given up on request, and has changed nothing."""


class Sums(dict[str, Any]):
    """One lane's accumulators, by name."""

    def add(self, name: str, value: Any) -> None:
        self[name] = self.get(name, 0) + value

    def vector(self, name: str, length: int) -> np.ndarray:
        if name not in self:
            self[name] = np.zeros(length)
        return self[name]

    def matrix(self, name: str, like: np.ndarray) -> np.ndarray:
        """An accumulator for a kernel to add to."""
        if name not in self:
            self[name] = aligned_zeros(len(like), like.shape[1], like.dtype)
        return self[name]


Visit = Callable[..., np.ndarray | None]
"""`visit(block, its rows of the tall factor, sums, **shared)`; one that writes returns new rows."""


@dataclass(frozen=True)
class _Job:
    entries: Entries
    visit: Visit
    shared: dict[str, Any]
    source: Tall
    target: Tall | None
    rotation: np.ndarray | None
    stop: threading.Event | None


class Passes:
    """Runs passes over the entries, and owns the tall factor that they read and write."""

    def __init__(
        self,
        entries: Entries,
        tall: Tall,
        scheduler: Scheduler,
        stop: threading.Event | None = None,
        between: Callable[[], None] = lambda: None,
    ) -> None:
        """Setting `stop` raises `Stopped` as soon as is safe. `between` is called before a pass."""
        self._between = between
        self.entries, self.count = entries, 0
        self._tall, self._scheduler, self._stop = tall, scheduler, stop
        self._rotation: np.ndarray | None = None
        self._rows = np.diff(entries.blocks.bounds)
        self._deal = cache(partial(_deal, entries.blocks.sizes + _ROW_COST * self._rows))

    def run(self, visit: Visit, writes: bool = False, **shared: Any) -> Sums:
        if self._stop is not None and self._stop.is_set():
            raise Stopped
        self._between()
        writes = writes or self._rotation is not None
        target = self._tall.successor() if writes else None
        may_stop = self._scheduler.is_local and (not writes or self._tall.survives_abandoned_pass)
        stop = self._stop if may_stop else None
        job = _Job(self.entries, visit, shared, self._tall, target, self._rotation, stop)

        lanes = self._deal(self._scheduler.lanes())
        sums, *others = self._scheduler.compute(_run_lane, job, lanes)

        for name, value in sums.items():
            sums[name] = realigned(value)
            for lane_sums in others:  # always in this order, so that results repeat
                sums[name] += lane_sums[name]
        if target is not None:
            self._advance(target)
        self.count += 1
        return sums

    def rotate(self, rotation: np.ndarray) -> None:
        """Multiply the tall factor by a small matrix, when a pass next reads it anyway."""
        self._rotation = rotation if self._rotation is None else self._rotation @ rotation

    def tall_block(self, number: int) -> np.ndarray:
        return _rotated(self._tall.read(number, self._rows[number]), self._rotation)

    def replace_tall(self, make_block: Callable[[int, int], np.ndarray]) -> None:
        """Set the tall factor from `make_block(first row, row past the last)`."""
        target, bounds = self._tall.successor(), self.entries.blocks.bounds
        for number in range(len(self._rows)):
            target.write(number, make_block(int(bounds[number]), int(bounds[number + 1])))
        self._advance(target)

    def _advance(self, target: Tall) -> None:
        previous, self._tall, self._rotation = self._tall, target, None
        previous.retire()


def _deal(costs: np.ndarray, lanes: int) -> list[np.ndarray]:
    """Share the blocks among lanes of equal cost, each in the order of the disk."""
    loads, owners = np.zeros(min(lanes, len(costs))), np.empty(len(costs), int)
    for number in np.argsort(-costs, kind="stable"):
        owners[number] = loads.argmin()
        loads[owners[number]] += costs[number]
    return [np.flatnonzero(owners == lane) for lane in range(len(loads))]


def _rotated(rows: np.ndarray, rotation: np.ndarray | None) -> np.ndarray:
    return rows if rotation is None else product(rows, rotation)


def _run_lane(job: _Job, numbers: np.ndarray) -> Sums:
    sums = Sums()
    shared = {name: realigned(value) for name, value in job.shared.items()}
    orders: list[str] = []  # Many visits need one order only, and the first block tells which.
    for place, number in enumerate(numbers.tolist()):
        if job.stop is not None and job.stop.is_set():
            raise Stopped
        if place + 1 < len(numbers) and not job.entries.is_small:
            job.entries.blocks.prefetch(int(numbers[place + 1]), orders)
        block: Block = job.entries.block(number)
        rows = _rotated(job.source.read(number, block.stop - block.start), job.rotation)
        updated = job.visit(block, rows, sums, **shared)
        orders = block.orders_used()
        if job.target is not None:
            job.target.write(number, rows if updated is None else updated)
    return sums
