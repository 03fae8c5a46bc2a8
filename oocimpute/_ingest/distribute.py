"""The second pass: give the records their final numbers, and bring each block's together."""

from contextlib import closing

import numpy as np

from oocimpute._base.jit import kernel
from oocimpute._base.progress import task
from oocimpute._base.threads import in_order
from oocimpute._ingest.records import Spool, sort_by

_RUN_ENTRIES = 1 << 20


def distribute(
    source: Spool,
    target: Spool,
    long_counts: np.ndarray,
    long_line_of: np.ndarray,
    short_line_of: np.ndarray,
    transposed: bool,
    bounds: np.ndarray,
    threads: int,
) -> np.ndarray:
    """Fill `target` block by block, keeping the order of arrival within each.

    Its records hold the row within the block and the short line. Returns where each block starts,
    and the end.
    """
    starts = np.concatenate([[0], np.cumsum(np.add.reduceat(long_counts, bounds[:-1]))])
    places = _places(long_line_of, bounds)

    def sort_run(start: int) -> tuple[np.ndarray, np.ndarray]:
        records = source.read(start, min(start + _RUN_ENTRIES, len(source)))
        blocks, run = np.empty(len(records), np.uint32), np.empty_like(records)
        _renumber(records, int(transposed), places, short_line_of, blocks)
        return run, sort_by(records, blocks, len(bounds) - 1, run)

    cursors = starts[:-1].copy()
    with (
        task("Sorting", len(source)) as progress,
        closing(in_order(sort_run, range(0, len(source), _RUN_ENTRIES), threads)) as runs,
    ):
        for run, cuts in runs:
            sizes = np.diff(cuts)
            for block in np.flatnonzero(sizes).tolist():
                target.write(int(cursors[block]), run[cuts[block] : cuts[block + 1]])
            cursors += sizes
            progress.advance(len(run))
    return starts


def _places(line_of: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Block and row within it, side by side so that an entry costs one miss of the cache."""
    block_of_line = np.repeat(np.arange(len(bounds) - 1, dtype=np.uint32), np.diff(bounds))
    blocks = block_of_line[line_of]
    return np.column_stack([blocks, line_of - bounds.astype(np.uint32)[blocks]])


@kernel
def _renumber(
    records: np.ndarray,
    long_field: int,
    places: np.ndarray,
    short_line_of: np.ndarray,
    blocks: np.ndarray,
) -> None:
    for i in range(len(records)):
        long, short = records[i, long_field], records[i, 1 - long_field]
        blocks[i] = places[long, 0]
        records[i, 0], records[i, 1] = places[long, 1], short_line_of[short]
