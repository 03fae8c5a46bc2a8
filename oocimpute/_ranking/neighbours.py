"""Sparse item-to-item tables: for each item, the few that share its rows most.

A task takes a range of items and streams the history past them, a shard of rows at a time. It keeps
only each item's strongest partners between shards, so with one shard the table is exact.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from oocimpute._engine.passes import Passes
from oocimpute._ranking import kernels
from oocimpute._ranking.history import History, Rows
from oocimpute._ranking.signals import Csr

SHARD_ENTRIES = 1 << 21  # two full blocks
HEAP_CELLS = 2_000_000  # of a task's partners
_MOST_PAIRS = 2e9  # The pairs number the sum of the squared lengths. Past this, rows are sampled.
_LEAST_WINDOW = 16
_FIRST_STEPS = 50  # An item's weaker neighbours would add much time and little else.
_LEAST_RANGES = 4  # It is fixed, so that the result does not depend on the number of threads.


class Pairing(NamedTuple):
    """Entry (i, j) is `own[i] * partner[j] * Σ x_i x_j / length^row_power`, over the rows."""

    direction: int  # 0 for any two entries of a row, 1 where j came later, -1 where earlier
    row_power: float
    own: np.ndarray
    partner: np.ndarray


@dataclass(frozen=True)
class _Work:
    history: History
    pairing: Pairing
    window: int
    most: int


def strongest_pairs(
    history: History, counts: np.ndarray, pairing: Pairing, most: int, passes: Passes
) -> Csr:
    """At most `most` partners for each item."""
    most = min(most, history.n_items)
    work = _Work(history, pairing, _window(history), most)
    # Pages of these that are never written take no memory.
    indices, values = (np.empty(history.n_items * most, dtype) for dtype in (np.int32, np.float32))
    lengths, size = [np.zeros(1, np.int64)], 0
    for part in passes.each(_of_range, work, _ranges(counts, _heap_size(work))):
        here = slice(size, size := size + len(part.indices))
        indices[here], values[here] = part.indices, part.values
        lengths.append(np.diff(part.indptr))
    return Csr(np.concatenate(lengths).cumsum(), indices[:size], values[:size])


def indirect(neighbours: Csr) -> Csr:
    """For the same pairs, how strongly other neighbours link the two.

    Given a negative weight, it leaves what is special to a pair, as inverting the matrix would.
    """
    values = np.zeros_like(neighbours.values)
    kernels.add_two_steps(*neighbours, _FIRST_STEPS, values)
    return neighbours._replace(values=values)


def _window(history: History) -> int:
    """The most entries of a row that one entry pairs with."""
    lengths, rows = np.unique(np.concatenate([b.lengths for b in history]), return_counts=True)
    window, entries = int(lengths[-1]), lengths * rows.astype(float)
    while window > _LEAST_WINDOW and entries @ lengths.clip(max=window) > _MOST_PAIRS:
        window = window * 7 // 8
    return window


def _heap_size(work: _Work) -> int:
    """Over several shards, spare places let a partner that starts weakly catch up."""
    return work.most * (1 if work.history.sizes.sum() <= SHARD_ENTRIES else 2)


def _ranges(counts: np.ndarray, heap_size: int) -> list[tuple[int, int]]:
    even = counts.cumsum().searchsorted(np.linspace(0, counts.sum(), _LEAST_RANGES + 1)[1:-1])
    ranges: list[tuple[int, int]] = []
    for start, stop in pairwise(np.unique([0, *even, len(counts)]).tolist()):
        pieces = -(-(stop - start) * heap_size // HEAP_CELLS)
        ranges += pairwise(np.linspace(start, stop, pieces + 1).astype(int).tolist())
    return ranges


def _of_range(work: _Work, items: tuple[int, int]) -> Csr:
    (first, stop), pairing = items, work.pairing
    best = np.zeros((stop - first, _heap_size(work)), np.float32)
    partners, scales = np.full(best.shape, -1, np.int32), pairing.partner.astype(np.float32)
    for rows in _shards(work.history, first, stop):
        own = rows.items[(rows.items >= first) & (rows.items < stop)] - first
        counts = np.bincount(own, minlength=stop - first)
        ends, found = counts.cumsum() - counts, np.empty((len(own), 2), np.int32)
        kernels.entries_by_item(rows.indptr, rows.items, first, ends, found)
        weights = (rows.lengths.clip(1) ** -float(pairing.row_power)).astype(np.float32)
        times = Rows.of([], [], [], []).times if rows.times is None else rows.times
        how = weights, pairing.direction, work.window
        kernels.add_pairs(*rows[:3], times, *how, first, ends, found, scales, best, partners)
    if best.shape[1] > work.most:
        places = np.argpartition(-best, work.most, axis=1)[:, : work.most]
        best, partners = (
            np.take_along_axis(best, places, 1),
            np.take_along_axis(partners, places, 1),
        )
    is_kept = best > 0
    best *= pairing.own[first:stop, None]
    return Csr(np.append(0, is_kept.sum(axis=1).cumsum()), partners[is_kept], best[is_kept])


def _shards(history: History, first: int, stop: int) -> Iterator[Rows]:
    """The rows that have one of these items and some other entry."""
    parts: list[Rows] = []
    for block in history:
        hits = np.flatnonzero((block.items >= first) & (block.items < stop))
        is_wanted = (np.diff(hits.searchsorted(block.indptr)) > 0) & (block.lengths > 1)
        part = block.take(np.flatnonzero(is_wanted))
        if parts and sum(len(one.items) for one in [*parts, part]) > SHARD_ENTRIES:
            shard, parts = Rows.joined(parts), []
            yield shard
        parts.append(part)
    yield Rows.joined(parts)
