"""Delimited text with an entry on each line.

Arrow's CSV parser takes each piece first. A piece with anything unusual in it is read again by
`Records`, which is slower but knows every line's number and forgives what people do to files.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from oocimpute._base.arrow import text_array, text_lengths, to_floats, to_mask, whole
from oocimpute._base.threads import in_order
from oocimpute._read.batches.cells import (
    IdArray,
    drop_point_zero,
    matches,
    narrow_ids,
    not_a_number,
    parse_numbers,
    trim,
)
from oocimpute._read.batches.formula import unescape_formulas
from oocimpute._read.batches.sieve import Sieve
from oocimpute._read.batches.source import Part, Source
from oocimpute._read.detect.columns import describe_columns, field_name
from oocimpute._read.detect.dialect import describe_delimiter
from oocimpute._read.detect.layout import Layout, find_layout
from oocimpute._read.text.chunks import Text, count_lines
from oocimpute._read.text.quotes import Piece, whole_records
from oocimpute._read.text.records import COMMENT_MARKS, Records

_STRAY_QUOTE = "a quote opens here and closes on a later line, round what look like entries"


def read_triples(text: Text, source: Source) -> Iterator[Part]:
    layout = find_layout(text, source.options, source.pairs, source.header)
    source.header = layout.names
    report = source.report
    report.format = (
        f"{describe_delimiter(layout.delimiter)} {'pairs' if source.pairs else 'triples'}, "
        f"{'with a' if layout.names else 'no'} header"
        f"{', decimal comma' if layout.decimal == ',' else ''}"
    )
    report.columns = describe_columns(layout.names, layout.positions)
    report.ignored += max(0, layout.first_line - 1 - bool(layout.names))
    if layout.float_ids:
        report.note("ids written like 12.0 were read as whole numbers")
    pieces = whole_records(text.chunks(layout.first_line), layout.delimiter)
    return in_order(partial(_parse_piece, layout, source, text.name), pieces)


def _parse_piece(layout: Layout, source: Source, name: str, piece: Piece) -> Part:
    return _parse_clean(layout, source, piece) or _parse_any(layout, source, name, piece)


def _ids(cells: pa.Array, position: int, layout: Layout) -> IdArray:
    ids = narrow_ids(cells)
    if isinstance(ids, np.ndarray):
        return ids
    return drop_point_zero(ids) if position in layout.float_ids else unescape_formulas(ids)


def _is_plain(piece: Piece, delimiter: str) -> bool:
    """Whether splitting at one character gives the fields that `Records` would."""
    data = piece.data
    if piece.quotes and not (piece.quotes.standard and len(delimiter) == 1):
        return False
    if not delimiter.isascii() or len(set(delimiter)) > 1:
        return False
    if any(mark in data and (data[0] == mark or b"\n%c" % mark in data) for mark in COMMENT_MARKS):
        return False
    if " " not in delimiter:
        return not any(mark in data and b" %c" % mark in data for mark in COMMENT_MARKS)
    gaps = np.frombuffer(data, np.uint8) <= ord(" ")
    return delimiter == " " and not (b"\t" in data or gaps[0] or (gaps[1:] & gaps[:-1]).any())


def _parse_clean(layout: Layout, source: Source, piece: Piece) -> Part | None:
    if not _is_plain(piece, layout.delimiter):
        return None
    # Arrow splits at one character, so :: leaves columns in between, which must be empty.
    step = len(layout.delimiter)
    names = [str(at) for at in range((layout.fields - 1) * step + 1)]
    wanted = [names[at * step] for at in layout.positions]
    types = {name: pa.null() for at, name in enumerate(names) if at % step}
    types.update(zip(wanted, (pa.string(), pa.string(), pa.float64()), strict=False))
    try:
        table = csv.read_csv(
            pa.BufferReader(piece.data),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=len(piece.data) + 1),
            csv.ParseOptions(
                delimiter=layout.delimiter[0],
                quote_char='"' if piece.quotes else False,
                ignore_empty_lines=False,
            ),
            csv.ConvertOptions(
                column_types=types,
                include_columns=list(types),
                null_values=[""],
                check_utf8=False,
                decimal_point=layout.decimal or ".",
            ),
        )
    except pa.ArrowInvalid:
        return None
    if piece.quotes and table.num_rows != count_lines(piece.data):
        return None
    sieve = Sieve(source, table.num_rows, str)
    ids = []
    for name, at in zip(wanted[:2], layout.positions, strict=False):
        cells = narrow_ids(whole(table[name]))
        if not isinstance(cells, np.ndarray):
            if piece.quotes and trim(cells) is not cells:
                return None  # Spaces inside quotes are part of the id.
            cells = _ids(trim(cells), at, layout)
            sieve.check_ids(cells, "")
        ids.append(cells)
    if source.pairs:
        values = None
        sieve.reject(_repeats_header(ids, layout), str)
    else:
        values = sieve.check_values(to_floats(whole(table[wanted[2]])))
    return sieve.part(ids[0], ids[1], values) if sieve.alive.all() else None


def _parse_any(layout: Layout, source: Source, name: str, piece: Piece) -> Part:
    records = Records(piece, layout.delimiter)
    sieve = Sieve(source, len(records), lambda at: f"{name}, line {records.line(at)}")
    columns = [records.column(at) for at in layout.positions]
    fields = [field_name(layout.names, at) for at in layout.positions]
    rows, cols = (_ids(columns[at], layout.positions[at], layout) for at in (0, 1))
    values, unparsed = None, np.zeros(len(records), bool)
    if not source.pairs:
        values, unparsed = parse_numbers(
            columns[2], source.options.missing, layout.decimal, layout.delimiter
        )
    misshapen = records.counts != layout.fields
    if misshapen.any() or (text_lengths(columns[0]) == 0).any():
        sieve.ignore(records.used == 0)
        misshapen &= (records.counts < layout.width) | (records.used > layout.width)
    marked, comments = records.marked()
    sieve.ignore(comments | marked & (misshapen | unparsed | (text_lengths(columns[1]) == 0)))
    if source.pairs or unparsed.any():
        sieve.ignore(_repeats_header([rows, cols], layout) & (unparsed | source.pairs))
    if layout.numbered:
        sieve.reject(marked, lambda _: "this may be a comment or an entry; quote an id like that")
    sieve.reject(misshapen, lambda at: records.wrong_length(at, layout.width))
    if piece.quotes and len(records) < count_lines(piece.data):
        sieve.reject(_swallows_entries(records, piece, layout), lambda _: _STRAY_QUOTE)
    sieve.check_ids(rows, fields[0])
    sieve.check_ids(cols, fields[1])
    if values is not None:
        sieve.reject(unparsed, lambda at: not_a_number(columns[2][at].as_py()), fields[2])
        values = sieve.check_values(values, fields[2])
    return sieve.part(rows, cols, values)


def _swallows_entries(records: Records, piece: Piece, layout: Layout) -> np.ndarray:
    """Which records span lines that would each be a whole entry, but for two stray quotes."""
    lines = Records(piece._replace(quotes=None), layout.delimiter)
    like_entry = lines.counts == layout.fields
    if len(layout.positions) > 2:
        like_entry &= matches(lines.column(layout.positions[2]), r'^"?[0-9.,eE+-]+"?$')
    firsts = np.searchsorted(lines.line_ends, records.line_starts)
    return np.logical_and.reduceat(like_entry, firsts) & (np.diff(firsts, append=len(lines)) > 1)


def _repeats_header(ids: list[IdArray], layout: Layout) -> np.ndarray:
    """Files that were joined end to end have their header again in the middle."""
    same = np.full(len(ids[0]), layout.names is not None)
    for column, at in zip(ids, layout.positions, strict=False):
        if layout.names is None or isinstance(column, np.ndarray):
            return np.zeros_like(same)
        same &= to_mask(pc.is_in(column, text_array([layout.names[at]])))
    return same
