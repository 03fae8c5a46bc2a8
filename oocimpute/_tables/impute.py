"""Fill the holes of a wide table, and leave everything else in it as it was written."""

import codecs
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import text_array, to_arrow
from oocimpute._base.errors import DataError, SettingError
from oocimpute._base.progress import task
from oocimpute._base.threads import in_order
from oocimpute._read import ReadOptions, Rows, Table, open_table, parse_rows
from oocimpute._read.batches.cells import ids_as_text
from oocimpute._read.batches.formula import unescape_formulas
from oocimpute._read.batches.sieve import select
from oocimpute._read.detect.wide_layout import WideLayout
from oocimpute._read.text.chunks import Text, as_written
from oocimpute._read.text.records import Records
from oocimpute._tables.filler import Filler, Fills
from oocimpute._tables.report import Report
from oocimpute._write.csv import Destination, joined, open_output
from oocimpute._write.sheets import Write, is_excel, is_typed, open_sheet

_LEVEL = 0.9
_INTERVAL_NAMES = "row", "col", "fill", "low", "high"
_EXACT = 2.0**53  # Below this, a float holds every whole number.


class _Piece(NamedTuple):
    rows: Rows
    numbers: np.ndarray  # of the rows in the table
    fills: Fills
    values: np.ndarray  # as they are written


def impute_table(
    table: str | os.PathLike[str],
    out: Destination,
    read_options: ReadOptions,
    fit: Callable[[Any], Filler],
    intervals: str | os.PathLike[str] | None = None,
) -> int:
    """Write `table` to `out` with its holes filled, and return how many there were.

    `fit` gets something that `ingest` takes, whose ids are positions from 0. `out` is a path,
    replaced only when the table is complete, or None for standard output.
    """
    if intervals is not None and _place(intervals) in (_place(out), Path(table).resolve()):
        raise SettingError(f"the table itself is in {intervals}", "give $intervals another name")
    if is_typed(out):  # Observed cells are then written from their numbers.
        read_options = replace(read_options, dtype="float64")
    with ExitStack() as stack:
        opened = stack.enter_context(open_table(os.fspath(table), read_options))
        # The outputs are opened first, so that a bad path is known before the fit.
        output: Any = stack.enter_context(open_sheet(out) if is_typed(out) else open_output(out))
        listing = None if intervals is None else stack.enter_context(open_sheet(intervals))
        filler = fit(opened.source)
        with opened.open() as (text, layout), task("Filling", filler.columns.height) as filling:
            report = Report(text.name, layout, filler)
            names = layout.names and [*layout.names, *[""] * layout.width][: layout.width]
            head = text.lines_before(layout.first_line)
            if not is_typed(out):
                output.write(codecs.BOM_UTF8 * text.has_mark + head)
            elif is_excel(out) and layout.first_line - 1 > bool(names):  # more than the names
                _write_head(output, head, layout)
                names = None
            for piece in in_order(
                partial(_filled, filler), _numbered(opened, text, layout, filler)
            ):
                if is_excel(out):
                    for columns in _among_notes(piece.rows, _as_columns(piece, layout, filler)):
                        output(names, columns)
                elif is_typed(out):
                    output(names, _as_columns(piece, layout, filler))
                else:
                    output.write(_as_text(piece, layout, opened.decimal))
                if listing:
                    listing(_INTERVAL_NAMES, _intervals(piece, layout, filler))
                report.add(piece.rows)
                filling.advance(len(piece.numbers))
        report.tell(keeps_notes=is_excel(out) or not is_typed(out))
    return report.holes


def _place(name: Destination) -> Path | None:
    return None if name is None or name == "-" else Path(name).resolve()


def _numbered(
    table: Table, text: Text, layout: WideLayout, filler: Filler
) -> Iterator[tuple[Rows, np.ndarray]]:
    top = 0
    for rows in parse_rows(text, layout, table.source):
        numbers = top + np.cumsum(rows.sieve.counted)[rows.sieve.alive] - 1
        top += int(np.count_nonzero(rows.sieve.counted))
        if top > filler.columns.height or rows.cells.shape[1] != len(filler.columns.counts):
            raise DataError(f"{text.name} changed while it was being completed")
        yield rows, numbers


def _filled(filler: Filler, numbered: tuple[Rows, np.ndarray]) -> _Piece:
    rows, numbers = numbered
    fills = filler.fill(rows.cells, numbers)
    values = (
        filler.columns.written(fills.values, fills.cols) if filler.keeps_range else fills.values
    )
    return _Piece(rows, numbers, fills, values.astype(rows.cells.dtype) + 0.0)


def _spelt(values: np.ndarray) -> pa.Array:
    """With the fewest digits that read back exactly, and no exponent on a whole number."""
    is_whole = (values == np.rint(values)) & (abs(values) < _EXACT)
    wholes = to_arrow(np.where(is_whole, values, 0).astype(np.int64)).cast("string")
    return pc.if_else(to_arrow(is_whole), wholes, to_arrow(values).cast("string"))


def _as_text(piece: _Piece, layout: WideLayout, decimal: str) -> bytes:
    """The piece as it was written, with its fills spliced in."""
    records, (quote, nothing) = piece.rows.records, text_array(['"', ""])
    fields = records.first[piece.rows.sieve.alive][piece.fills.rows]
    fields += np.array(layout.columns.data)[piece.fills.cols]
    fills = pc.replace_substring(_spelt(piece.values), ".", decimal)
    if decimal in layout.delimiter:
        fills = pc.binary_join_element_wise(quote, fills, quote, nothing)
    resumes = np.concatenate([[0], records.ends[fields]])
    between = records.slices(resumes[:-1], records.starts[fields])
    spliced = joined(pc.binary_join_element_wise(between, fills, nothing))
    return as_written(b"".join((spliced, records.data[resumes[-1] :])), records.breaks)


def _as_columns(piece: _Piece, layout: WideLayout, filler: Filler) -> list[pa.Array]:
    """Labels and annotations stay text, as do whole numbers that a float would round."""
    rows, holes = piece.rows, np.isnan(piece.rows.cells)
    cells, found = rows.cells.copy(), {}
    cells[holes] = piece.values

    def text(field: int) -> pa.Array:
        return unescape_formulas(select(rows.records.column(field), rows.sieve.alive))

    sizes, are_whole = abs(filler.columns.ends).max(axis=0), filler.columns.decimals == 0
    for col, field in enumerate(layout.columns.data):
        if are_whole[col] and _EXACT <= sizes[col] < 2.0**64:
            found[field] = pc.if_else(to_arrow(holes[:, col]), _spelt(cells[:, col]), text(field))
        else:
            is_integer = are_whole[col] and sizes[col] < _EXACT and filler.keeps_range
            found[field] = to_arrow(cells[:, col].astype(np.int64 if is_integer else float))
    return [found[field] if field in found else text(field) for field in range(layout.width)]


def _write_head(write: Write, head: bytes, layout: WideLayout) -> None:
    """The titles and every line of the header, as text."""
    records = Records.of(b"".join(line + b"\n" for line in head.splitlines()), layout.delimiter)
    for cells in records.as_lists(0, len(records)):
        if layout.names and cells == layout.names[1:]:  # R leaves the labels' name out.
            cells = layout.names
        write(None, [unescape_formulas(text_array([cell])) for cell in cells or [""]])


def _among_notes(rows: Rows, columns: list[pa.Array]) -> Iterator[list[pa.Array]]:
    """Runs of the piece's rows, and between them, as text, the lines that are no rows."""
    records, alive, top = rows.records, rows.sieve.alive, 0
    width = 0 if alive.all() else max(int(records.used[~alive].max()), 1)
    notes = [unescape_formulas(records.column(field)) for field in range(width)]
    for start, stop in pairwise(np.flatnonzero(np.diff(alive, prepend=-1, append=-1)).tolist()):
        if alive[start]:
            yield [column[top : top + stop - start] for column in columns]
            top += stop - start
        else:
            yield [column[start:stop] for column in notes]


def _intervals(piece: _Piece, layout: WideLayout, filler: Filler) -> list[pa.Array]:
    rows, fills, values = piece.rows, piece.fills, piece.values
    bounds = filler.interval(fills, _LEVEL)
    if filler.keeps_range:
        bounds = filler.columns.narrowed(*bounds, fills.cols)
    lows, highs = (bound.astype(values.dtype) + 0.0 for bound in bounds)
    labels = piece.numbers if rows.labels is None else select(rows.labels, rows.sieve.alive)
    data = layout.columns.data
    names = text_array(layout.names[at] for at in data) if layout.names else np.arange(len(data))
    ids = ids_as_text(select(labels, fills.rows)), ids_as_text(select(names, fills.cols))
    return [*ids, *map(to_arrow, (values, np.minimum(lows, values), np.maximum(highs, values)))]
