"""Entries from the rows of a wide table, whatever holds the table."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import text_lengths
from oocimpute._base.errors import DataError, warn
from oocimpute._read.batches import limits
from oocimpute._read.batches.cells import IdArray, ids_as_text, narrow_ids
from oocimpute._read.batches.sieve import Sieve, select
from oocimpute._read.batches.source import Batch, Declared, Part, Source


class Grid:
    """Numbers or labels the rows as they come, and declares every id at the end."""

    def __init__(self, source: Source, where: str, col_labels: IdArray | None, width: int) -> None:
        if width == 0:
            raise DataError(f"{where} has no column of numbers; check --delimiter and --skip-cols")
        if isinstance(col_labels, pa.Array):
            lengths = text_lengths(col_labels)
            if lengths.min() == 0 or lengths.max() > limits.MAX_ID_BYTES:
                raise DataError(
                    f"{where}: a column's name is empty or longer than {limits.MAX_ID_BYTES:,} "
                    "bytes; rename it, or leave it out with --skip-cols"
                )
        self._source = source
        self._where = where
        self._col_labels = col_labels
        self._width = width
        self._row_labels: list[pa.Array] = []
        self._height = 0

    def part(self, sieve: Sieve, labels: IdArray | None, cells: np.ndarray) -> Part:
        """`cells` has a line for each row that is alive in the sieve; `labels` covers them all."""
        if labels is not None:
            given = sieve.alive.copy()
            sieve.check_ids(labels, "the label")
            cells = cells[sieve.alive[given]]
            labels = select(labels, sieve.alive)
            self._row_labels.append(ids_as_text(labels))
            labels = narrow_ids(self._row_labels[-1])
        numbers = self._height + np.cumsum(sieve.counted) - 1
        self._height += int(np.count_nonzero(sieve.counted))
        rows, cols = np.nonzero(~np.isnan(cells))
        batch = Batch(
            select(numbers[sieve.alive] if labels is None else labels, rows),
            cols if self._col_labels is None else select(self._col_labels, cols),
            None if self._source.pairs else cells[rows, cols],
        )
        return sieve.account(batch, cells.size - len(rows))

    def finish(self) -> None:
        rows: Declared = range(self._height)
        cols: Declared = range(self._width)
        if self._row_labels:
            rows = self._distinct(pa.concat_arrays(self._row_labels), "row")
        elif self._source.row_ids is not None:
            raise DataError(
                f"{self._where} has no row labels, so its rows would overwrite those of the file "
                "before it; join the files, or name the label column with --row"
            )
        if self._col_labels is not None:
            cols = self._distinct(ids_as_text(self._col_labels), "column")
        self._source.declare(rows, cols)

    def _distinct(self, labels: pa.Array, side: str) -> IdArray:
        distinct = pc.unique(labels)
        if len(distinct) < len(labels):
            warn(
                f"{self._where}: {len(labels) - len(distinct):,} {side} label(s) repeat an "
                f"earlier one; {side}s with the same label are merged"
            )
        return narrow_ids(distinct)
