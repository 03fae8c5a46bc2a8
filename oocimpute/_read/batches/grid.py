"""Entries from the rows of a wide table, whatever holds the table."""

from typing import Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import text_array, text_lengths
from oocimpute._base.errors import DataError, warn
from oocimpute._read.batches import limits
from oocimpute._read.batches.cells import IdArray, ids_as_text, narrow_ids
from oocimpute._read.batches.sieve import Sieve, select
from oocimpute._read.batches.source import Batch, Declared, Part, Source
from oocimpute._read.batches.totals import Totals


class Weights(Protocol):
    """Of a table's cells, by their positions."""

    def check_shape(self, shape: tuple[int, ...]) -> None: ...

    def weigh(self, part: Part, rows: np.ndarray, cols: np.ndarray) -> Part: ...


class Grid:
    """Turns rows of cells into entries. `finish` records every id, even those with no entries.

    `by_position` numbers rows and columns from 0 even if they have labels, which may then repeat.
    """

    def __init__(
        self,
        source: Source,
        where: str,
        names: list[str] | None,
        columns: list[int],
        by_position: bool = False,
        weights: Weights | None = None,
    ) -> None:
        if not columns:
            raise DataError(f"{where} has no column of numbers", "check $delimiter and $skip_cols")
        shown = [names[at] if names else str(at) for at in columns]
        self._col_labels = None
        if names and not by_position:
            lengths = text_lengths(labels := text_array(shown))
            if lengths.min() == 0 or lengths.max() > limits.MAX_ID_BYTES:
                raise DataError(
                    f"{where}: a column's name is empty or longer than {limits.MAX_ID_BYTES:,} "
                    "bytes",
                    "rename it, or leave it out with $skip_cols",
                    skip_cols=columns[lengths.argmax() if lengths.min() else lengths.argmin()],
                )
            self._col_labels = narrow_ids(labels)
        self._source = source
        self._where = where
        self._by_position = by_position
        self._weights = weights
        self._totals = Totals(source, where, shown)
        self._width = len(columns)
        self._row_labels: list[pa.Array] = []
        self._height = 0

    def part(self, sieve: Sieve, labels: IdArray | None, cells: np.ndarray) -> Part:
        """`cells` holds only the rows that are alive in the sieve; `labels` holds every row."""
        words = select(labels, sieve.alive) if isinstance(labels, pa.Array) else None
        self._totals.add(words, cells)
        if self._by_position:
            labels = None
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
        part = sieve.account(batch, cells.size - len(rows))
        return (
            self._weights.weigh(part, numbers[sieve.alive][rows], cols) if self._weights else part
        )

    def finish(self) -> None:
        self._totals.finish()
        if self._weights:
            self._weights.check_shape((self._height, self._width))
        rows: Declared = range(self._height)
        cols: Declared = range(self._width)
        if self._row_labels:
            rows = self._distinct(pa.concat_arrays(self._row_labels), "row")
        elif self._source.row_ids is not None or self._source.stores:
            raise DataError(
                f"{self._where} has no row labels, so its rows would overwrite those of the source "
                "before it",
                "join the files, or name the label column with $row",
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
