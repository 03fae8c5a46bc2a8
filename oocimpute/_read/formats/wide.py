"""Delimited text with a row of the matrix on each line."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import matches, repeated, text_array, to_arrow, to_mask
from oocimpute._base.errors import DataError
from oocimpute._base.threads import in_order
from oocimpute._read.batches.cells import IdArray, decimal_mark, not_a_number, parse_numbers
from oocimpute._read.batches.formula import unescape_formulas
from oocimpute._read.batches.grid import Grid
from oocimpute._read.batches.meanings import are_blank
from oocimpute._read.batches.sieve import Sieve, not_finite, to_stored
from oocimpute._read.batches.source import Part, Source
from oocimpute._read.batches.typed import joined_ids
from oocimpute._read.detect.kinds import are_whole
from oocimpute._read.detect.names import field_name
from oocimpute._read.detect.table_end import with_ends
from oocimpute._read.detect.wide_layout import WideLayout, find_wide_layout
from oocimpute._read.memory.cell_weights import weights_for
from oocimpute._read.text.chunks import Text
from oocimpute._read.text.doubts import find_comments, sift
from oocimpute._read.text.quotes import Piece, whole_records
from oocimpute._read.text.records import Records

_MOST_NAMED = 30  # columns in one error


class Rows(NamedTuple):
    """A parsed piece of the table. `cells` has a row for each record that is alive in the sieve."""

    records: Records
    sieve: Sieve
    labels: IdArray | None  # Of every record.
    cells: np.ndarray
    decimal: str | None


def read_wide(text: Text, source: Source) -> Iterator[Part]:
    layout = find_wide_layout(text, source)
    layout.describe(source)
    weights = weights_for(source, text.name)
    grid = Grid(source, text.name, layout.names, layout.columns.data, weights=weights)
    for rows in parse_rows(text, layout, source):
        yield grid.part(rows.sieve, rows.labels, rows.cells)
    grid.finish()


def parse_rows(text: Text, layout: WideLayout, source: Source) -> Iterator[Rows]:
    """Every line after the header, notes included: those that are no rows are ignored."""
    pieces = whole_records(text.chunks(layout.first_line), layout.delimiter)
    ended = with_ends(pieces, layout.delimiter, layout.row_pattern, source, text.name)
    return in_order(partial(_parse_piece, layout, source, text.name), ended)


def _parse_piece(layout: WideLayout, source: Source, name: str, ended: tuple[Piece, int]) -> Rows:
    (piece, end), (labelled, data, _) = ended, layout.columns
    records, sieve = sift(piece, layout.delimiter, layout.fields, labelled, data[-1], source, name)
    sieve.ignore(records.line_starts >= end)
    misshapen = (records.counts < layout.width) | (records.used > layout.width)
    # In a table with no labels, a line of only delimiters is a row of holes, not a blank line.
    only_cells = len(data) == layout.width > 1
    sieve.ignore((records.used == 0) & (misshapen | (not only_cells)))
    marked = records.marked()[0]
    if marked.any() and data[0] == 0 and 0 not in layout.worded:
        # A spreadsheet's #N/A or #DIV/0! is a cell, and no comment.
        sieve.ignore(marked & ~matches(records.column(0), r"^#[A-Z/0]+[!?]?$"))
    sieve.ignore(marked & misshapen)
    sieve.reject(misshapen, lambda at: records.wrong_length(at, layout.width))

    whole_rows = np.flatnonzero(sieve.alive)
    text = records.cells((records.first[whole_rows, None] + np.array(data)).ravel())
    decimal = layout.decimal or decimal_mark(text, layout.delimiter)
    values, stored, unparsed = _parse_cells(text, layout, source, decimal or ".")
    if marked.any():
        has_numbers = np.zeros(len(records), bool)
        is_plain = ~np.isin(data, list(layout.worded))
        found, faults = ((one & is_plain).sum(axis=1) for one in (~np.isnan(values), unparsed))
        has_numbers[whole_rows] = found > faults
        numbered = are_whole(layout.row_pattern.labels)
        sieve.ignore(find_comments(records, has_numbers, numbered, source, name))
    bad = unparsed | np.isinf(stored)
    has_bad = np.zeros(len(records), bool)
    has_bad[whole_rows] = bad.any(axis=1)
    _sift_headers(records, sieve, layout, has_bad)

    def explain(record: int) -> DataError:
        row = int(np.searchsorted(whole_rows, record))
        column = int(bad[row].argmax())
        field = field_name(layout.names, data[column])
        if not unparsed[row, column]:
            fault = not_finite(values[row, column])
            return DataError(f"in {field}, {fault.problem}", fault.remedy, **fault.values)
        fault = not_a_number(text[row * len(data) + column].as_py())
        worded = unparsed.any(axis=0) & (np.isnan(values) | unparsed).all(axis=0)
        key, *keys = (
            (layout.names and layout.names[data[at]]) or data[at]
            for at in (column, *np.flatnonzero(worded))
        )
        as_labels = "" if labelled or column else ", or make it the labels with $row"
        if worded[column] and len(keys) > 1:
            problem = f"in {field}, {fault.problem}, and {len(keys)} columns hold only text"
            remedy = "set them aside with $skip_cols, or name the others in $keep_cols"
            return DataError(problem, remedy, skip_cols=keys[:_MOST_NAMED])
        return DataError(
            f"in {field}, {fault.problem}",
            f"{fault.remedy}; if this is a column of text, set it aside with $skip_cols{as_labels}",
            skip_cols=key,
            row=key,
            **fault.values,
        )

    # The cause is often a whole column of text, so do not suggest skipping the lines.
    sieve.reject(has_bad, explain, offer_skipping=False)
    folders = dict(enumerate(layout.partitions.values(), layout.width))
    labels = [
        repeated(folders[at], len(records))
        if at in folders
        else unescape_formulas(records.column(at))
        for at in labelled
    ]
    cells = stored[sieve.alive[whole_rows]]
    return Rows(records, sieve, joined_ids(labels) if labels else None, cells, decimal)


def _parse_cells(
    text: pa.Array, layout: WideLayout, source: Source, decimal: str
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Three matrices: the values in float64, in the store's dtype, and a mask of bad cells."""
    _, data, own_markers = layout.columns
    markers, height = source.options.missing, len(text) // len(data)
    values, unparsed = np.empty((height, len(data))), np.zeros((height, len(data)), bool)
    is_apart = np.isin(data, [*own_markers, *layout.worded])
    usual = ~is_apart if is_apart.any() else slice(None)
    if not is_apart.all():
        plain = text.filter(to_arrow(np.tile(~is_apart, height))) if is_apart.any() else text
        shape = height, np.count_nonzero(~is_apart)
        numbers, faults = (one.reshape(shape) for one in parse_numbers(plain, markers, decimal))
        values[:, usual], unparsed[:, usual] = to_stored(numbers, numbers.dtype, markers), faults
    for column in np.flatnonzero(is_apart):
        cells = text.take(to_arrow(np.arange(column, len(text), len(data))))
        own = own_markers.get(data[column], markers)
        if data[column] in layout.worded:
            category = layout.worded[data[column]]
            values[:, column] = category.codes(cells) if category else np.nan
            unparsed[:, column] = bool(category) & np.isnan(values[:, column])
            unparsed[:, column] &= ~are_blank(cells, own)
        else:
            numbers, unparsed[:, column] = parse_numbers(cells, own, decimal)
            values[:, column] = to_stored(numbers, numbers.dtype, own)
    if layout.meanings and source.dtype == np.float64 and unparsed.any():
        at = np.flatnonzero(unparsed & ~np.isin(data, list(layout.worded)))
        values.flat[at] = layout.meanings.limits(text.take(to_arrow(at)), at % len(data), decimal)
        unparsed.flat[at] = np.isnan(values.flat[at])
    return values, to_stored(values, source.dtype, ()), unparsed


def _sift_headers(records: Records, sieve: Sieve, layout: WideLayout, worded: np.ndarray) -> None:
    """In files joined end to end, ignore a repeat of the header, and refuse a different one."""
    if not (names := layout.names):
        return

    def repeats(at: int) -> np.ndarray:
        return to_mask(pc.is_in(records.column(at), text_array(names[at : at + 1])))

    labelled, data = [at for at in layout.columns.labels if at < layout.width], layout.columns.data
    cornered = repeats(labelled[0]) if labelled else np.zeros_like(worded)
    if (cornered | worded).any():
        sieve.ignore((cornered | worded) & np.all(list(map(repeats, data[:3])), axis=0))
        after_gap = np.insert(records.used[:-1] == 0, 0, False)
        fault = DataError("another table seems to begin here", "save each in a file of its own")
        sieve.reject(cornered & after_gap, lambda _: fault, offer_skipping=False)
