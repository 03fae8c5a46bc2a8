"""A table of facts about rows or columns: an id, and then named columns of text and numbers."""

import os
import re
from collections.abc import Container, Iterator
from contextlib import closing
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import repeated, text_array, to_arrow
from oocimpute._base.budget import LIBRARY_BYTES
from oocimpute._base.errors import DataError, SettingError
from oocimpute._base.missing import is_missing
from oocimpute._base.progress import say
from oocimpute._read.batches import limits
from oocimpute._read.batches.cells import (
    IdArray,
    are_missing,
    are_whole_floats,
    decimal_mark,
    drop_point_zero,
    is_number,
    narrow_ids,
    not_a_number,
    parse_numbers,
    show,
    trim,
)
from oocimpute._read.batches.formula import unescape_formulas
from oocimpute._read.batches.lists import ListForm, is_list
from oocimpute._read.batches.options import ReadOptions
from oocimpute._read.batches.sieve import Sieve, numbered, select, to_stored
from oocimpute._read.batches.source import Batch, Source
from oocimpute._read.batches.typed import (
    as_strings,
    is_numeric,
    joined_ids,
    typed_ids,
    typed_values,
)
from oocimpute._read.detect.dialect import Line, commonest, sample_lines
from oocimpute._read.detect.kinds import (
    are_dates,
    are_distinct,
    count_words,
    seems_a_hole,
    shape_of,
)
from oocimpute._read.detect.names import Names, field_name, is_label_name, is_unnamed
from oocimpute._read.detect.table_columns import Columns, choose_columns, past_row_numbers
from oocimpute._read.detect.table_end import RowPattern, with_ends
from oocimpute._read.files import has_magic, open_text, unpack
from oocimpute._read.formats.parquet import open_parquet
from oocimpute._read.memory.frames import Frame
from oocimpute._read.memory.objects import as_frame
from oocimpute._read.paths import list_files, partition_fields
from oocimpute._read.text.chunks import Text
from oocimpute._read.text.doubts import find_comments, sift
from oocimpute._read.text.quotes import whole_records
from oocimpute._read.text.streams import Stream

# A formatted number: with a currency, a unit's sign, brackets or separators of thousands.
_FORMATTED_NUMBER = re.compile(
    r"[-+(]?[$€£¥]? ?-?\d+([.,'\s]\d{3})*([.,]\d+)?\s?[-%€$£)]?|[-+]?(?i:inf)"
)


Forms = dict[int, ListForm]  # by the position of the column


class Features(NamedTuple):
    """Some rows. Each column is float64 or string in every batch, with nulls where it is empty."""

    ids: IdArray
    columns: pa.RecordBatch


def read_features(
    table: Any, options: ReadOptions | None = None, memory: int | None = None
) -> Iterator[Features]:
    """Stream delimited text, an Excel sheet, Parquet or a data frame.

    The ids are a frame's index, or else the first column, unless `row` names another, or that
    column only numbers the rows.
    """
    is_path = isinstance(table, str | os.PathLike)
    name = os.fsdecode(table) if is_path else f"the {type(table).__name__}"
    source = Source(name, options or ReadOptions())
    source.is_features = True
    if memory:
        source.room = max(memory - LIBRARY_BYTES, limits.BATCH_TEXT_BYTES)
        source.reserved = LIBRARY_BYTES
    if is_path:
        yield from _from_file(name, source)
    elif frame := as_frame(table, name):
        is_pandas = hasattr(table, "iloc")
        kinds = (
            [table.dtype] if hasattr(type(table), "dtype") else table.dtypes if is_pandas else []
        )
        coded = {at for at, kind in enumerate(kinds) if str(kind) == "category"}
        yield from _from_frame(frame, source, {}, is_pandas, coded)
    else:
        raise SettingError(f"cannot read {name} as a table", "pass a path or a data frame")
    for note in source.report.notes:
        say(f"{name}: {note}")
    source.finish()


def _from_file(name: str, source: Source) -> Iterator[Features]:
    files, _ = list_files(name)
    problem = f"{name} must be one table: delimited text, an Excel sheet or Parquet"
    source.common_folders, names = partition_fields(f"{name}/"), None
    forms: Forms = {}
    for file in files:
        if file.is_zarr:
            raise DataError(problem)
        source.folders = partition_fields(file.name)
        with closing(unpack(file, source)) as contents:
            content, several = next(contents)
            if several or not isinstance(content, Stream):
                raise DataError(problem)
            if has_magic(content, "parquet"):
                with open_parquet(content, source) as part:
                    frame = part.with_constants(source.partitions(part.names))
                    if (names := names or frame.names) != frame.names:
                        raise DataError(f"{problem}, but {file.title} has other columns")
                    yield from _from_frame(frame, source, forms)
            elif len(files) > 1:
                raise DataError(problem)
            else:
                yield from _from_text(open_text(content, source), source)


def _from_frame(
    frame: Frame, source: Source, forms: Forms, is_pandas: bool = False, coded: Container[int] = ()
) -> Iterator[Features]:
    """The `coded` columns are categories, even if they look like numbers."""
    if not frame.width:
        raise DataError(f"{frame.where} has no columns")
    names = frame.names[: frame.width]
    # pandas numbers rows from 0 by itself, and leaves gaps where it filters them.
    is_named = any(not is_unnamed(frame.names[at]) for at in frame.index)
    by_column = not is_named and (is_label_name(names[0]) or not (frame.levels or is_pandas))
    columns = choose_columns(names, len(names), [], source, frame.where, levels=int(by_column))
    head, sample = frame.head(len(names))
    columns = past_row_numbers(columns, names, sample, source)
    labelled, top = columns.labels or frame.index, 0
    members = sum(len(one.flatten()) // len(one) for one in head if is_list(one.type))
    height = limits.BATCH_ENTRIES // (len(names) + members) + 1
    for read in frame.slices([*columns.data, *labelled], height):
        size = len(read[0])
        sieve = Sieve(source, size, numbered(f"{frame.where}, row", top))
        ids = frame.labels(read[len(columns.data) :]) if labelled else top + np.arange(size)
        cells = [
            typed_values(array, (), sieve, "", "")
            if is_numeric(array.type) and at not in coded
            else _as_words(array)
            for at, array in zip(columns.data, read, strict=False)
        ]
        yield _features(ids, cells, names, columns, forms, sieve, source)
        top += size


def _as_words(array: pa.Array) -> pa.Array:
    """Text, or lists as they are."""
    if is_list(array.type):
        return array
    words = typed_ids(array, "a column of features")
    return trim(as_strings(to_arrow(words) if isinstance(words, np.ndarray) else words))


def _from_text(text: Text, source: Source) -> Iterator[Features]:
    sampled, markers = sample_lines(text, source, 2), source.options.any_marker
    delimiter, lines = sampled.delimiter, [line for line in sampled.lines if not line.comment]
    width = commonest(len(line.cells) for line in reversed(lines))
    top, *body = [line for line in lines if len(line.cells) == width and line.used > 1] or lines
    has_header = source.options.header
    if has_header is None:
        has_header = _is_header(top, body)
    names = top.cells if has_header else None
    if names and _is_more_header(top, body, markers):
        top, *body = body
        names = names if all(names[1:]) and are_distinct(names) else top.cells
    rows = [line.cells for line in (body if has_header else [top, *body])]
    columns = choose_columns(names, width, rows, source, text.name, levels=1)
    columns = past_row_numbers(columns, names, rows, source)
    named = [at for at in columns.data if not names or names[at] or any(row[at] for row in rows)]
    columns = columns._replace(data=named)
    numeric = [at for at in named if _are_numbers([row[at] for row in rows], markers)]
    numeric = [at for at in numeric if not (names and names[at].endswith("_seq"))]
    for at in sorted({*named} - {*numeric}):
        if not (names and is_label_name(names[at])):
            where = f"{text.name}, {field_name(names, at)}"
            _doubt_text([row[at] for row in rows], markers, source, where)
    decimal = decimal_mark(text_array(row[at] for row in rows for at in numeric), delimiter)
    row_pattern = RowPattern(
        width, numeric, markers, [row[0] for row in rows[: len(rows) // 2 + 1]]
    )
    float_ids = are_whole_floats([row[columns.labels[0]] for row in rows])

    first_line = sampled.line_after(top) if has_header else sampled.records.line(top.record)
    pieces = whole_records(text.chunks(first_line), delimiter)
    last, forms = "", Forms()
    for piece, end in with_ends(pieces, delimiter, row_pattern, source, text.name):
        records, sieve = sift(piece, delimiter, width, columns.labels, None, source, text.name)
        misshapen = (records.counts <= max(named, default=0)) | (records.used > width)
        sieve.ignore((records.line_starts >= end) | (records.used == 0))
        sieve.ignore(find_comments(records, ~misshapen, True, source, text.name))
        sieve.reject(misshapen, partial(records.wrong_length, expected=width))
        cells: list[Any] = [unescape_formulas(records.column(at)) for at in named]
        for number in np.flatnonzero(np.isin(named, numeric)):
            words, own = cells[number], columns.markers.get(named[number], source.options.missing)
            cells[number], bad = parse_numbers(words, own, decimal, delimiter)
            sieve.reject(bad, partial(_not_a_number, words), field_name(names, named[number]))
        ids = joined_ids([unescape_formulas(records.column(at)) for at in columns.labels])
        ids = drop_point_zero(ids) if float_ids else ids
        features = _features(ids, cells, names, columns, forms, sieve, source)
        last = str(features.ids[-1]) if len(features.ids) else last
        yield features
    source.report.check_last_row(text.name, last)


def _is_header(top: Line, body: list[Line]) -> bool:
    """Features need names, so the top line is a header unless it is plainly like those below."""
    is_alike = shape_of(top.cells[0]) in {shape_of(line.cells[0]) for line in body}
    has_digits = re.search(r"\d", top.cells[0]) or any(map(is_number, top.cells))
    return not (is_alike and has_digits) or is_label_name(top.cells[0])


def _is_more_header(top: Line, body: list[Line], markers: tuple[str, ...]) -> bool:
    """Whether the next line has units, or the names below a line of groups."""
    if len(body) < 2 or any(map(is_number, body[0].cells)):
        return False
    cells = body[0].cells
    is_grouped = not (all(top.cells[1:]) and are_distinct(top.cells))
    if is_grouped and all(cells) and is_label_name(cells[0]):
        return True
    below = zip(cells, *(line.cells for line in body[1:]), strict=False)
    over_numbers = [cell for cell, *rest in below if _are_numbers(rest, markers)]
    is_worded = count_words((cell for cell in over_numbers if not seems_a_hole(cell)), markers) > 0
    return is_worded and (not cells[0] or (is_grouped and all(cells)))


def _doubt_text(cells: list[str], markers: tuple[str, ...], source: Source, where: str) -> None:
    """Warn of a column that is read as categories, but looks like amounts or dates."""
    cells = [cell for cell in cells if not (is_missing(cell, markers) or seems_a_hole(cell))]
    if are_dates(cells):
        odd = [cell for cell in cells if not re.match(r"\d{4}-\d\d-\d\d", cell)]
        remedy = "if it has dates, save them as in 2024-01-31"
    elif sum(bool(_FORMATTED_NUMBER.fullmatch(cell)) for cell in cells) * 2 > len(cells):
        odd = [] if _are_padded(cells) else [cell for cell in cells if not is_number(cell)]
        remedy = "if it has amounts, save them as in -1234.5"
    else:
        return
    if odd:
        source.report.doubt(where, f"{where} was read as text, because of {show(odd[0])}", remedy)


def _are_padded(cells: list[str]) -> bool:
    return any(re.fullmatch(r"0[0-9]+", cell) for cell in cells)


def _are_numbers(cells: list[str], markers: tuple[str, ...]) -> bool:
    """Whether a column is numeric, apart from marks such as `?`. Codes like 02134 are text."""
    cells = [cell for cell in cells if not seems_a_hole(cell)]
    return any(map(is_number, cells)) and not count_words(cells, markers) and not _are_padded(cells)


def _not_a_number(words: pa.Array, at: int) -> DataError:
    return not_a_number(words[at].as_py())


def _features(
    ids: IdArray,
    cells: list[Any],
    names: Names,
    columns: Columns,
    forms: Forms,
    sieve: Sieve,
    source: Source,
) -> Features:
    """`cells` has NumPy numbers, or Arrow text or lists, for each of `columns.data`."""
    sieve.check_ids(ids, "the id")
    arrays, titles = [], []
    for at, title, column in _without_lists(cells, names, columns, forms, sieve):
        titles.append(title)
        markers = columns.markers.get(at, source.options.missing)
        if isinstance(column, np.ndarray):
            numbers = to_stored(column, np.dtype(np.float64), markers)
            sieve.reject(np.isinf(numbers), lambda _: "it is infinite", field_name(names, at))
            column, absent = to_arrow(numbers), np.isnan(numbers)
        else:
            absent = are_missing(column, markers)
        arrays.append(pc.if_else(to_arrow(absent), pa.nulls(len(column), column.type), column))
    source.account(sieve.account(Batch(ids, ids, None), 0))
    kept = select(ids, sieve.alive)
    return Features(
        kept if isinstance(kept, np.ndarray) else narrow_ids(kept),
        pa.record_batch([select(array, sieve.alive) for array in arrays], names=titles),
    )


def _without_lists(
    cells: list[Any], names: Names, columns: Columns, forms: Forms, sieve: Sieve
) -> Iterator[tuple[int, str, Any]]:
    """Positions, names and columns. Lists are spelt `a|b`, and a vector is several columns."""
    for at, column in zip(columns.data, cells, strict=True):
        title = names[at] if names and names[at] else str(at)
        if at in forms and isinstance(column, np.ndarray):  # In this batch it is all null.
            column = repeated("", len(column))
        if isinstance(column, np.ndarray):
            yield at, title, column
            continue
        form = forms[at] = forms.get(at) or ListForm.of(title, column)
        if form.length:
            parts = form.vectors(column, sieve, field_name(names, at)).T
            yield from ((at, f"{title}[{number}]", part) for number, part in enumerate(parts))
        else:
            yield at, title, form.words(column)
