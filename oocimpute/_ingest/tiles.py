"""The short way for a matrix that comes as dense tiles: it needs no numbering and no sorting."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from oocimpute._disk import Location
from oocimpute._ids import Ids
from oocimpute._ingest.collect import Side
from oocimpute._ingest.output import BlockOutput, BlockSummary
from oocimpute._ingest.plan import Budget
from oocimpute._ingest.records import LONG, SHORT, Form, Spool, sort_by
from oocimpute._read import Batch, Part, Source, Tile
from oocimpute._store import Axes, layout


class Tiles:
    """Keeps the tiles until it is known which lines have entries, and so where blocks are cut.

    A wide matrix is kept transposed, so that a block's part of a tile is in one piece.
    """

    def __init__(self, budget: Budget, scratch: Location) -> None:
        self._budget, self._scratch, self.entries = budget, scratch, 0
        self._places: list[tuple[int, ...]] = []  # top, bottom, left, right, start in the spool

    def intercept(self, source: Source) -> Iterator[Part]:
        """The source's parts. An array's tiles stay here, unless entries follow them."""
        if not (source.stored_entries or source.extras):
            source.take_tile = partial(self._add, source)
        for part in source.parts():
            source.take_tile = None
            yield from self._as_parts()
            yield part
        source.take_tile = None

    def sides(self) -> list[Side]:
        """The rows and the columns, once the source is read."""
        self._table = np.array(self._places)
        numbers = map(np.flatnonzero, self._counts)
        return [
            Side(Ids(range(len(counts))), index, counts[index], np.empty(0, np.uint32))
            for counts, index in zip(self._counts, numbers, strict=True)
        ]

    def write(self, output: BlockOutput, axes: Axes, block: int) -> BlockSummary:
        long, short = axes.long_index[slice(*output.bounds[block : block + 2])], axes.short_index
        entries = int(self._counts[axes.transposed][long].sum())
        if layout.is_dense(entries, len(long), len(short)):
            return output.write_cells(block, self._lines(long, axes))
        records, at = output.form.new(entries), 0
        step = max(layout.MAX_BLOCK_ENTRIES // 4 // len(short), 1)
        for first in range(0, len(long), step):
            lines = self._lines(long[first:][:step], axes)
            _, indptr, indices, values = layout.sparse_of(lines)[:4]
            part, at = records[at : at + len(values)], at + len(values)
            part[:, LONG] = np.repeat(first + np.arange(len(indptr) - 1), np.diff(indptr))
            part[:, SHORT], output.form.values(part)[:] = indices, values
        ordered = np.empty_like(records)
        sort_by(records, records[:, SHORT], len(short), ordered)
        del records, part
        return output.write_records(block, ordered)

    def close(self) -> None:
        if self._places:
            self._spool.close()
        self._places = []

    def _add(self, source: Source, tile: Tile) -> None:
        if not self._places:
            shape = [len(ids or ()) for ids in (source.row_ids, source.col_ids)]
            self._budget.note_lines(sum(shape))
            form = Form(source.dtype, keys=0)
            self._spool = Spool(form, self._budget.buffered_entries, self._scratch)
            self._counts = [np.zeros(side, np.int64) for side in shape]
            self._is_turned = shape[1] > shape[0]
        top, left, cells = tile
        (height, width), is_seen = cells.shape, ~np.isnan(cells)
        self._counts[0][top : top + height] += is_seen.sum(axis=1, dtype=np.int32)
        self._counts[1][left : left + width] += is_seen.sum(axis=0, dtype=np.int32)
        self.entries += int(np.count_nonzero(is_seen))
        spans = (top, top + height), (left, left + width)
        rows, cols = spans[::-1] if self._is_turned else spans
        self._places.append((*rows, *cols, len(self._spool)))
        values = np.ascontiguousarray(cells.T if self._is_turned else cells).reshape(-1, 1)
        self._spool.write(len(self._spool), values.view(np.uint32))

    def _as_parts(self) -> Iterator[Part]:
        for place in self._places:
            top, bottom, left, _, _ = place
            tile = self._read(place, top, bottom)
            rows, cols = np.nonzero(~np.isnan(tile))
            ids = (left + cols, top + rows) if self._is_turned else (top + rows, left + cols)
            yield Part(Batch(*ids, tile[rows, cols]))
        self.close()

    def _lines(self, long: np.ndarray, axes: Axes) -> np.ndarray:
        """The cells of these ascending long lines."""
        if axes.transposed != self._is_turned:  # Empty lines have made the longer side the short.
            return np.ascontiguousarray(self._cells(axes.short_index, long).T)
        return self._cells(long, axes.short_index)

    def _cells(self, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        cells, table = np.empty((len(rows), len(cols)), self._spool.form.dtype), self._table
        downs, acrosses = rows.searchsorted(table[:, :2]), cols.searchsorted(table[:, 2:4])
        for at in np.flatnonzero(np.diff(downs) * np.diff(acrosses)).tolist():
            place, down, across = self._places[at], slice(*downs[at]), slice(*acrosses[at])
            part = self._read(place, int(rows[down][0]), int(rows[down][-1]) + 1)
            if part.shape != cells[down, across].shape:
                part = part[np.ix_(rows[down] - rows[down][0], cols[across] - place[2])]
            cells[down, across] = part
        return cells

    def _read(self, place: tuple[int, ...], first: int, end: int) -> np.ndarray:
        """These rows of a tile."""
        top, _, left, right, start = place
        words = self._spool.read(*(start + (row - top) * (right - left) for row in (first, end)))
        return words.view(self._spool.form.dtype).reshape(end - first, right - left)
