"""From a store, in either orientation, to blocks of rows in time order."""

import uuid
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from oocimpute._disk import commit, open_group
from oocimpute._engine.entries import kept_bytes
from oocimpute._job import Job
from oocimpute._ranking.history import History, Rows, write_history
from oocimpute._ranking.interest import Interest
from oocimpute._store import StoredMatrix, layout

BLOCKS_A_SWEEP = 4  # Where the store's blocks hold columns, each sweep has to read them all.


def rows_of(store: StoredMatrix, item_of: np.ndarray, interest: Interest) -> Iterator[Rows]:
    """`item_of` gives the item of each column that has entries."""
    bounds, step = store.blocks.bounds, 1
    if store.axes.transposed:
        counts = np.zeros(store.blocks.n_short, np.int64)
        for number in range(len(store.blocks)):
            counts += np.bincount(store.blocks.by_long(number).indices, minlength=len(counts))
        bounds, step = layout.cut(counts, 0), BLOCKS_A_SWEEP
    for first in range(0, len(bounds) - 1, step):
        edges = bounds[first : first + step + 1]
        rows = _sweep(store, int(edges[0]), int(edges[-1]), item_of, interest)
        for start, stop in pairwise(edges - edges[0]):
            block = rows if step == 1 else rows.take(np.arange(start, stop))
            yield block.where(block.interests > 0) if interest.takes_counts else block


def kept(job: Job, blocks: Iterable[Rows], n_items: int) -> History:
    """In memory if the store is small enough to be kept there, and else in the run's scratch."""
    if job.scheduler.is_local and kept_bytes(job.store.blocks):
        return History.in_memory(blocks, n_items)
    location = job.writer.scratch / uuid.uuid4().hex
    with commit(location, "checkpoint", durable=False) as draft:
        write_history(draft, blocks)
    return History.on_disk(open_group(location, "checkpoint"), n_items)


def _sweep(
    store: StoredMatrix, start: int, stop: int, item_of: np.ndarray, interest: Interest
) -> Rows:
    """The rows from `start` to `stop`, which are counted among those with entries."""
    blocks, parts = store.blocks, []
    homes = range(len(blocks)) if store.axes.transposed else [blocks.bounds.searchsorted(start)]
    for number in homes:
        block = blocks.by_long(int(number))
        lines = np.arange(*blocks.bounds[number : number + 2], dtype=np.int32)
        rows, cols = store.axes.turned(np.repeat(lines, np.diff(block.indptr)), block.indices)
        at = np.flatnonzero((rows >= start) & (rows < stop))
        entries = [rows[at].astype(np.int32) - start, item_of[cols[at]], block.values[at]]
        parts.append(entries if block.times is None else [*entries, block.times[at]])
    rows, items, values, *times = map(np.concatenate, zip(*parts, strict=True))
    del parts
    order = np.lexsort([*times, rows]) if times else np.argsort(rows, kind="stable")
    lengths = np.bincount(rows, minlength=stop - start)
    ordered = times[0][order] if times else None
    return Rows.of(lengths, items[order], interest.of(values[order]), ordered)
