"""Delimited text with a row of the matrix on each line."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from oocimpute._base.arrow import text_array
from oocimpute._base.threads import in_order
from oocimpute._read.batches.cells import (
    decimal_mark,
    matches,
    narrow_ids,
    not_a_number,
    parse_numbers,
)
from oocimpute._read.batches.formula import unescape_formulas
from oocimpute._read.batches.grid import Grid
from oocimpute._read.batches.sieve import Sieve, not_finite, to_stored
from oocimpute._read.batches.source import Part, Source
from oocimpute._read.detect.columns import field_name
from oocimpute._read.detect.dialect import describe_delimiter
from oocimpute._read.detect.wide_layout import WideLayout, find_wide_layout
from oocimpute._read.text.chunks import Text
from oocimpute._read.text.quotes import Piece, whole_records
from oocimpute._read.text.records import Records


class Rows(NamedTuple):
    """A piece of the table: a line of `cells` for each record that is alive in the sieve."""

    records: Records
    sieve: Sieve
    cells: np.ndarray
    decimal: str | None


def read_wide(text: Text, source: Source) -> Iterator[Part]:
    layout = find_wide_layout(text, source.options)
    describe_wide(layout, source)
    col_labels = None
    if layout.names:
        names = text_array(layout.names[at] for at in layout.data)
        col_labels = narrow_ids(unescape_formulas(names))
    grid = Grid(source, text.name, col_labels, len(layout.data))
    for records, sieve, cells, _ in parse_rows(text, layout, source):
        labels = None if layout.label is None else unescape_formulas(records.column(layout.label))
        yield grid.part(sieve, labels, cells)
    grid.finish()


def describe_wide(layout: WideLayout, source: Source) -> None:
    report = source.report
    report.format = (
        f"{describe_delimiter(layout.delimiter)} wide table, "
        f"{'with a' if layout.names else 'no'} header"
        f"{', decimal comma' if layout.decimal == ',' else ''}"
    )
    labels = "no row labels"
    if layout.label is not None:
        labels = f"row labels in {field_name(layout.names, layout.label)}"
    report.columns = f"{labels}, {len(layout.data):,} columns of values"
    report.ignored += max(0, layout.first_line - 1 - bool(layout.names))


def parse_rows(text: Text, layout: WideLayout, source: Source) -> Iterator[Rows]:
    pieces = whole_records(text.chunks(layout.first_line), layout.delimiter)
    return in_order(partial(_parse_piece, layout, source, text.name), pieces)


def _parse_piece(layout: WideLayout, source: Source, name: str, piece: Piece) -> Rows:
    records = Records(piece, layout.delimiter)
    sieve = Sieve(source, len(records), lambda at: f"{name}, line {records.line(at)}")
    misshapen = (records.counts < layout.width) | (records.used > layout.width)
    # Where the cells are all there is to a row, a line of delimiters is a row of holes.
    only_cells = len(layout.data) == layout.width > 1
    sieve.ignore((records.used == 0) & (misshapen | (not only_cells)))
    marked, comments = records.marked()
    if layout.label == 0 or 0 not in layout.data:
        marked = marked & misshapen
    elif marked.any():  # A spreadsheet's #N/A or #DIV/0! is a cell.
        marked = marked & (misshapen | ~matches(records.column(0), r"^#[A-Z/0]+[!?]?$"))
    sieve.ignore(comments | marked)
    sieve.reject(misshapen, lambda at: records.wrong_length(at, layout.width))

    whole_rows = np.flatnonzero(sieve.alive)
    text = records.cells((records.first[whole_rows, None] + np.array(layout.data)).ravel())
    decimal = layout.decimal or decimal_mark(text, layout.delimiter)
    values, unparsed = parse_numbers(text, source.options.missing, decimal or ".")
    stored = to_stored(values, source)
    width = len(layout.data)
    bad = (unparsed | np.isinf(stored)).reshape(-1, width)

    def explain(record: int) -> str:
        row = int(np.searchsorted(whole_rows, record))
        column = int(bad[row].argmax())
        cell = row * width + column
        field = field_name(layout.names, layout.data[column])
        if not unparsed[cell]:
            return f"in {field}, {not_finite(values[cell])}"
        return (
            f"in {field}, {not_a_number(text[cell].as_py())}. If this is a column of text, "
            f"set it aside with --skip-cols {field.removeprefix('field ')}"
        )

    has_bad = np.zeros(len(records), bool)
    has_bad[whole_rows] = bad.any(axis=1)
    sieve.reject(has_bad, explain)
    return Rows(records, sieve, stored.reshape(-1, width)[~has_bad[whole_rows]], decimal)
