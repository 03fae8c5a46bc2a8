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

from oocimpute._base.arrow import (
    matches,
    repeated,
    text_array,
    text_lengths,
    to_floats,
    to_mask,
    whole,
)
from oocimpute._base.threads import in_order
from oocimpute._read.batches.cells import (
    IdArray,
    drop_point_zero,
    narrow_ids,
    not_a_number,
    parse_numbers,
    trim,
)
from oocimpute._read.batches.fields import event_values, with_extras
from oocimpute._read.batches.formula import unescape_formulas
from oocimpute._read.batches.sieve import Sieve
from oocimpute._read.batches.source import Part, Source
from oocimpute._read.detect.dialect import describe_dialect
from oocimpute._read.detect.layout import Layout, find_layout
from oocimpute._read.text.chunks import Text
from oocimpute._read.text.doubts import find_comments, sift
from oocimpute._read.text.quotes import Piece, whole_records
from oocimpute._read.text.records import COMMENT_MARKS


def read_triples(text: Text, source: Source) -> Iterator[Part]:
    layout = find_layout(text, source)
    report, kind = source.report, "pairs" if layout.value is None else "triples"
    report.format = describe_dialect(layout.delimiter, kind, bool(layout.names), layout.decimal)
    if not (source.span and source.span.start):
        report.ignored += max(0, layout.first_line - 1 - bool(layout.names))
    if layout.float_ids:
        report.note("ids written like 12.0 were read as whole numbers")
    is_cut = source.span is not None and source.span.stop < text.size
    pieces = whole_records(text.own_chunks(source, layout.first_line), layout.delimiter, is_cut)
    return in_order(partial(_parse_piece, layout, source, text.name), pieces)


def _parse_piece(layout: Layout, source: Source, name: str, piece: Piece) -> Part:
    return _parse_clean(layout, source, piece) or _parse_any(layout, source, name, piece)


def _ids(cells: pa.Array, position: int | str, layout: Layout) -> IdArray:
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
    types = {name: pa.null() for at, name in enumerate(names) if at % step}
    for position in layout.chosen.positions:
        is_number = position == layout.value and not layout.chosen.events
        types[names[position * step]] = pa.float64() if is_number else pa.string()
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
    if piece.quotes and table.num_rows != len(piece.breaks):
        return None
    sieve = Sieve(source, table.num_rows, str)

    def column(at: int | str) -> pa.Array:
        return repeated(at, len(table)) if isinstance(at, str) else whole(table[names[at * step]])

    ids, chosen = [], layout.chosen
    for at in chosen.places[:2]:
        cells = narrow_ids(column(at))
        if not isinstance(cells, np.ndarray):
            if piece.quotes and trim(cells) is not cells:
                return None  # Spaces inside quotes are part of the id.
            cells = _ids(trim(cells), at, layout)
            sieve.check_ids(cells, "")
        ids.append(cells)
    values: np.ndarray | None
    if chosen.events:
        values = event_values(column(chosen.places[2]), chosen, source, sieve)
    elif layout.value is None:
        values = _same_values(layout, source, len(table))
        sieve.reject(_repeats_header(ids, layout), str)
    else:
        values = sieve.check_values(to_floats(column(layout.value)))
    if not sieve.alive.all():
        return None
    extras = list(map(column, chosen.places[3:]))
    part = with_extras(ids[0], ids[1], values, extras, chosen, sieve, layout.decimal)
    return part if sieve.alive.all() else None


def _parse_any(layout: Layout, source: Source, name: str, piece: Piece) -> Part:
    places, titles, events = layout.chosen.places, layout.chosen.titles, layout.chosen.events
    id_fields = [at for at in places[:2] if isinstance(at, int)]
    number = None if events else layout.value
    records, sieve = sift(piece, layout.delimiter, layout.fields, id_fields, number, source, name)
    columns = layout.chosen.completed(
        list(map(records.column, layout.chosen.positions)), len(records)
    )
    rows, cols = (_ids(columns[at], places[at], layout) for at in (0, 1))
    values, unparsed = _same_values(layout, source, len(records)), np.zeros(len(records), bool)
    if events:
        unparsed = ~to_mask(pc.is_in(trim(columns[2]), text_array(events)))
    elif layout.value is not None:
        values, unparsed = parse_numbers(
            columns[2], source.markers, layout.decimal, layout.delimiter
        )
    misshapen = records.counts != layout.fields
    if (
        misshapen.any()
        or (text_lengths(records.column(id_fields[0] if id_fields else 0)) == 0).any()
    ):
        sieve.ignore(records.used == 0)
        misshapen &= (records.counts < layout.width) | (records.used > layout.width)
    marked, spaced = records.marked()
    if marked.any():
        is_whole = ~(misshapen | unparsed | (text_lengths(columns[1]) == 0))
        sieve.ignore(marked & ~is_whole)
        if layout.value is None:
            # Pairs have no value to test, so a space after a comma marks prose.
            is_whole &= ~matches(records.slices(records.line_starts, records.line_ends), r"[,;] ")
        elif values is not None:
            is_whole &= ~np.isnan(values)
        sieve.ignore(find_comments(records, is_whole, layout.numbered, source, name))
    if layout.value is None or unparsed.any():
        sieve.ignore(_repeats_header([rows, cols], layout) & (unparsed | (layout.value is None)))
    if layout.numbered:
        doubt = "this may be a comment or an entry; quote an id like that"
        sieve.reject(marked & ~spaced, lambda _: doubt)
    sieve.reject(misshapen, lambda at: records.wrong_length(at, layout.width))
    sieve.check_ids(rows, titles[0])
    sieve.check_ids(cols, titles[1])
    if events:
        values = event_values(columns[2], layout.chosen, source, sieve)
    elif values is not None and layout.value is not None:
        sieve.reject(unparsed, lambda at: not_a_number(columns[2][at].as_py()), titles[2])
        values = sieve.check_values(values, titles[2])
    return with_extras(rows, cols, values, columns[3:], layout.chosen, sieve, layout.decimal)


def _same_values(layout: Layout, source: Source, size: int) -> np.ndarray | None:
    """The values of lines that have none of their own."""
    if source.pairs or layout.value is not None or layout.chosen.events:
        return None
    return np.full(size, layout.chosen.places[2], source.dtype)


def _repeats_header(ids: list[IdArray], layout: Layout) -> np.ndarray:
    """Files that were joined end to end have their header again in the middle."""
    same = np.full(len(ids[0]), layout.names is not None)
    for column, at in zip(ids, layout.chosen.places, strict=False):
        if isinstance(at, str):
            continue
        if layout.names is None or isinstance(column, np.ndarray):
            return np.zeros_like(same)
        same &= to_mask(pc.is_in(column, text_array([layout.names[at]])))
    return same
