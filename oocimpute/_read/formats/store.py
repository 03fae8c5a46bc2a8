"""A store as a source, so that new entries can be added to it without the files it came from."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import to_arrow
from oocimpute._base.errors import DataError
from oocimpute._ids import Ids
from oocimpute._read.batches import limits
from oocimpute._read.batches.cells import IdArray, ids_as_text, narrow_ids
from oocimpute._read.batches.source import Batch, Part, Source
from oocimpute._store import StoredMatrix


def read_store(store: StoredMatrix, source: Source) -> Iterator[Part]:
    axes = store.axes
    if max(-store.stats.min, store.stats.max) > float(np.finfo(source.dtype).max):
        problem = f"{store.location} has values that are too large for {source.dtype}"
        raise DataError(problem, "use $dtype", dtype="float64")
    source.report.note(f"{store.nnz:,} entries from the store {store.location}")
    source.stores.append(axes)
    longest = sum(
        pc.max(pc.binary_length(ids.data)).as_py() for ids in (axes.rows, axes.cols) if ids.is_text
    )
    step = max(1, min(limits.BATCH_ENTRIES, limits.BATCH_TEXT_BYTES // (longest or 1)))
    source.units = len(store.blocks)
    for rows, cols, values, weights, times in store.whole_entries(
        source.span and range(*source.span[:2])
    ):
        for start in range(0, len(values), step):
            span = slice(start, start + step)
            stored = None if source.pairs else values[span].astype(source.dtype, copy=False)
            yield Part(
                Batch(_ids(axes.rows, rows[span]), _ids(axes.cols, cols[span]), stored),
                weights=None if weights is None else _weights(weights[span], store, source),
                times=None if times is None else times[span],
            )


def _weights(weights: np.ndarray, store: StoredMatrix, source: Source) -> np.ndarray:
    kind = np.finfo(source.dtype)
    if weights.max() > float(kind.max) or weights.min() < float(kind.smallest_subnormal):
        problem = f"{store.location} has weights that are beyond {source.dtype}"
        raise DataError(problem, "use $dtype", dtype="float64")
    return weights.astype(source.dtype, copy=False)


def as_stored(ids: IdArray, known: Ids) -> IdArray:
    """These ids, with those that the store spells in another way spelt as it does."""
    if isinstance(ids, np.ndarray) and not known.is_text:
        return ids
    numbers = known.lookup(ids)
    text, stored = ids_as_text(ids), known.text(numbers.clip(0)).cast(pa.string())
    return narrow_ids(pc.if_else(to_arrow(numbers >= 0), stored, text))


def _ids(ids: Ids, numbers: np.ndarray) -> IdArray:
    return ids.text(numbers).cast(pa.string()) if ids.is_text else ids.take(numbers)
