"""Delimited text and Excel sheets, in which all but the holes stays as it was written."""

import codecs
import re
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import text_array, to_arrow
from oocimpute._base.errors import DataError, SettingError, warn
from oocimpute._base.missing import is_missing
from oocimpute._read import Rows, Table, parse_rows
from oocimpute._read.batches import limits
from oocimpute._read.batches.formula import unescape_formulas
from oocimpute._read.batches.sieve import select
from oocimpute._read.detect.names import field_name
from oocimpute._read.detect.wide_layout import WideLayout
from oocimpute._read.detect.words import are_text
from oocimpute._read.formats.excel import is_workbook
from oocimpute._read.text.chunks import as_written
from oocimpute._read.text.records import Records
from oocimpute._tables.columns import Columns
from oocimpute._tables.contents import Contents
from oocimpute._tables.filler import Filler
from oocimpute._tables.forms.form import (
    PIECE_CELLS,
    Form,
    Piece,
    filled_piece,
    opened,
    or_null,
    tell_of_text,
    warn_of_values_alone,
)
from oocimpute._write.arrays import is_array
from oocimpute._write.csv import joined, open_output
from oocimpute._write.guard import Destination, overlaps, refuse_own_source
from oocimpute._write.sheets import Write, is_excel, is_parquet, is_typed, open_sheet

_EXACT = 2.0**53  # Below this, a float holds every whole number.
_LEAST_ROWS = 32
_PEEKED_BYTES, _PEEKED_LINES = 1 << 20, 50
_BYTES_OF_A_COLUMN, _BYTES_OF_A_CELL = 650, 300  # all the while; and in the pieces of a thread
_SHEET = re.compile(r"xl/\w*sheets/[^/]+\.xml")
_FORMULA = re.compile(rb"<(\w+:)?f[ />]")
_OTHER_PARTS = re.compile(r"xl/(drawings|media|comments|tables|pivot|externalLinks|vba)")


class TextForm(Form):
    def __init__(self, table: Table, contents: Contents) -> None:
        self.contents = contents
        self._table, self.source, self.title = table, table.source, table.file.title
        self._first_empty_line = self._other_lines = self._bad_lines = 0

    def parts(self, filler: Filler) -> Iterator[tuple[Rows, np.ndarray]]:
        columns = filler.columns
        seen = columns.counts.sum() / columns.height / len(columns.counts)
        # A hole takes a byte of text, and a value at least two; a piece has at least a few lines.
        cells = max(PIECE_CELLS, _LEAST_ROWS * len(columns.counts))
        self.source.most_chunk_bytes = cells * (1 + 2 * seen)
        with self._table.open() as (text, layout):
            self._layout, top = layout, 0
            self._head, self._has_mark = text.lines_before(layout.first_line), text.has_mark
            self._other_lines = len(layout.above) + max(layout.header_lines - 1, 0)
            self.names = layout.names and [layout.names[at] for at in layout.columns.data]
            for rows in parse_rows(text, layout, self.source):
                numbers = top + np.cumsum(rows.sieve.counted)[rows.sieve.alive] - 1
                top += int(np.count_nonzero(rows.sieve.counted))
                if top > filler.columns.height or rows.cells.shape[1] != len(filler.columns.counts):
                    raise DataError(f"{text.name} changed while it was being completed")
                self._note_lines(rows)
                yield rows, numbers

    def _note_lines(self, rows: Rows) -> None:
        alive = rows.sieve.alive
        empty = np.flatnonzero(alive)[np.isnan(rows.cells).all(axis=1)]
        if len(empty) and not self._first_empty_line:
            self._first_empty_line = rows.records.line(int(empty[0]))
        if not alive.all():
            self._bad_lines += int(np.count_nonzero(rows.sieve.counted & ~alive))
            self._other_lines += int(np.count_nonzero(rows.records.used[~alive]))

    def filled(self, filler: Filler, part: tuple[Rows, np.ndarray]) -> Piece:
        rows, numbers = part
        piece = filled_piece(filler, rows.cells, numbers)
        piece.labels = None if rows.labels is None else select(rows.labels, rows.sieve.alive)
        piece.original = rows
        return piece

    def columns(self, filler: Filler, piece: Piece) -> tuple[list[str] | None, list[pa.Array]]:
        layout = self._layout
        names = layout.names and [*layout.names, *[""] * layout.width][: layout.width]
        return names, _as_columns(piece, layout, filler)

    @contextmanager
    def open_output(self, out: Destination) -> Iterator[Callable[[Filler, Piece], None]]:
        is_first = True

        def splice(filler: Filler, piece: Piece) -> None:
            nonlocal is_first
            if is_first:
                output.write(codecs.BOM_UTF8 * self._has_mark + self._head)
            output.write(_as_text(piece, self._layout, self._table.decimal))
            is_first = False

        def add_to_sheet(filler: Filler, piece: Piece) -> None:
            nonlocal is_first
            names, columns = self.columns(filler, piece)
            if is_first and self._layout.first_line - 1 > bool(names):  # more than the names
                _write_head(output, self._head, self._layout)
            for run in _among_notes(piece.original, columns):
                output(names, run)  # The names are written only to an empty sheet.
            is_first = False

        output: Any
        if is_parquet(out):
            with super().open_output(out) as write:
                yield write
            return
        with open_sheet(out) if is_excel(out) else open_output(out) as output:
            yield add_to_sheet if is_excel(out) else splice

    def check_output(self, out: Destination) -> None:
        """A table may be completed in place, unless its file holds more than the output will."""
        if is_array(out) and self.source.options.on_bad == "skip":
            raise SettingError(f"{out} has no place for a bad line", "leave out $on_bad")
        if self.path and overlaps(out, self.path) and (loss := self._lost_in_place(out)):
            refuse_own_source(out, [self.path], loss)

    def _lost_in_place(self, out: Destination) -> str:
        with self._table.file.open() as file:
            if not zipfile.is_zipfile(file):
                return "its text" if is_typed(out) or is_array(out) else ""
            with zipfile.ZipFile(file) as archive:
                if not (is_workbook(archive) and is_excel(out)):
                    return "all but one table"
                if loss := _beyond_one_sheet(archive):
                    return loss
        with self._table.open() as (_, layout):
            labels, data, _ = layout.columns
            is_all_read = len(labels) + len(data) >= layout.width
            is_all_read &= not any(are_text(_cells_of(layout, at)) for at in data)
        return "" if is_all_read else "the types of the columns that are passed over"

    def needs(self) -> tuple[int, int]:
        """From the first lines, as reading the header of a very wide table takes much itself."""
        with opened(self._table.file) as stream:
            top = stream.peek(_PEEKED_BYTES)
            top = top if top.count(b"\n") > _PEEKED_LINES else stream.peek(limits.MAX_LINE_BYTES)
        lines = [] if top.startswith(b"PK") else top.split(b"\n", _PEEKED_LINES)[:_PEEKED_LINES]
        gaps = (max(map(line.count, b",;\t|")) or line.count(b" ") for line in lines)
        width = 1 + max(gaps, default=0)
        cells = max(PIECE_CELLS, min(_LEAST_ROWS * width, limits.CHUNK_BYTES // 4), width)
        return width * _BYTES_OF_A_COLUMN, cells * _BYTES_OF_A_CELL

    def empty_rows(self, columns: Columns) -> tuple[str, int] | None:
        count = columns.empty_rows - self._bad_lines
        return (f"the row on line {self._first_empty_line:,}", count) if count else None

    def count_holes(self, filler: Filler) -> int:
        return super().count_holes(filler) - self._bad_lines * len(filler.wanted)

    def place_of_col(self, number: int) -> str:
        return field_name(self._layout.names, self._layout.columns.data[number])

    def warn_of_losses(self, out: Destination) -> None:
        if not is_array(out):
            fields = [field_name(self._layout.names, at) for at in self._table.passed_over]
            tell_of_text(self.title, fields)
        if is_array(out) and (others := self._layout.width - len(self._layout.columns.data)):
            warn_of_values_alone(out, others)
        if self._other_lines and (is_array(out) or is_parquet(out)):
            warn(
                f"{self.title}: {self._other_lines:,} line(s) of titles, units, notes or bad data "
                "are not rows of the table, and are left out",
                "to keep them, give the output a name such as out.csv or out.xlsx",
            )


def _cells_of(layout: WideLayout, field: int) -> list[str]:
    return [row[field] for row in layout.sample if not is_missing(row[field])]


def _beyond_one_sheet(book: zipfile.ZipFile) -> str:
    """What a workbook holds besides the values of one sheet, and their styles."""
    sheets = [name for name in book.namelist() if _SHEET.fullmatch(name)]
    if len(sheets) != 1:
        return "its other sheets"
    with book.open(sheets[0]) as xml:
        tail = b""
        while block := xml.read(1 << 20):
            if _FORMULA.search(tail + block):
                return "its formulas"
            tail = block[-100:]
    has_more = any(map(_OTHER_PARTS.match, book.namelist()))
    return "its charts, comments or other attachments" if has_more else ""


def _spelt(values: np.ndarray) -> pa.Array:
    """With the fewest digits that read back exactly, and no exponent on a whole number."""
    is_whole = (values == np.rint(values)) & (abs(values) < _EXACT)
    wholes = to_arrow(np.where(is_whole, values, 0).astype(np.int64)).cast("string")
    return pc.if_else(to_arrow(is_whole), wholes, to_arrow(values).cast("string"))


def _quoted(word: str, delimiter: str) -> str:
    needs_quotes = word != word.strip() or any(mark in word for mark in (delimiter, *'"\r\n'))
    return '"' + word.replace('"', '""') + '"' if needs_quotes else word


def _as_text(piece: Piece, layout: WideLayout, decimal: str) -> bytes:
    """The piece as it was written, with its fills spliced in."""
    records, (quote, nothing) = piece.original.records, text_array(['"', ""])
    assert piece.fills is not None and piece.written is not None
    fields = records.first[piece.original.sieve.alive][piece.fills.rows]
    fields += np.array(layout.columns.data)[piece.fills.cols]
    fills = pc.replace_substring(_spelt(piece.written), ".", decimal)
    if decimal in layout.delimiter:
        fills = pc.binary_join_element_wise(quote, fills, quote, nothing)
    for col, field in enumerate(layout.columns.data):
        if (category := layout.worded.get(field)) and (own := piece.fills.cols == col).any():
            words = text_array(
                _quoted(one, layout.delimiter) for one in category.values.to_pylist()
            )
            fills = pc.if_else(
                to_arrow(own), select(words, (piece.written * own).astype(int)), fills
            )
    resumes = np.concatenate([[0], records.ends[fields]])
    between = records.slices(resumes[:-1], records.starts[fields])
    spliced = joined(pc.binary_join_element_wise(between, fills, nothing))
    return as_written(b"".join((spliced, records.data[resumes[-1] :])), records.breaks)


def _as_columns(piece: Piece, layout: WideLayout, filler: Filler) -> list[pa.Array]:
    """Labels and annotations stay text, as do whole numbers that a float would round."""
    rows, cells, found = piece.original, piece.cells, {}
    holes = filler.columns.holes(rows.cells) & ~np.isnan(cells)  # those that were filled

    def text(field: int) -> pa.Array:
        return unescape_formulas(select(rows.records.column(field), rows.sieve.alive))

    sizes, are_whole = abs(filler.columns.ends).max(axis=0), filler.columns.decimals == 0
    for col, field in enumerate(layout.columns.data):
        if category := layout.worded.get(field):
            words = unescape_formulas(category.values)
            found[field] = words.take(or_null(cells[:, col], np.int64))
        elif filler.columns.has_limits[col] and col not in filler.wanted:
            continue
        elif are_whole[col] and _EXACT <= sizes[col] < 2.0**64:
            fills = _spelt(np.nan_to_num(cells[:, col]))
            found[field] = pc.if_else(to_arrow(holes[:, col]), fills, text(field))
        else:
            is_integer = are_whole[col] and sizes[col] < _EXACT and filler.keeps_range
            found[field] = or_null(cells[:, col], np.int64 if is_integer else float)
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
