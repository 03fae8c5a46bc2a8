"""Fill the holes of a wide table, and leave everything else in it as it was written."""

import codecs
import os
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow.compute as pc

from oocimpute._base.arrow import text_array, to_arrow
from oocimpute._base.errors import DataError, warn
from oocimpute._read import ReadOptions, Rows, Table, open_table, parse_rows
from oocimpute._read.detect.names import field_name
from oocimpute._read.detect.wide_layout import WideLayout
from oocimpute._read.text.chunks import as_written
from oocimpute._write.csv import Destination, joined, open_output

if TYPE_CHECKING:
    from oocimpute._model import Model


def impute_table(
    table: str | os.PathLike[str],
    out: Destination,
    read_options: ReadOptions,
    fit: Callable[[Any], "Model"],
) -> int:
    """Write `table` to `out` with its holes filled, and return how many there were.

    `fit` gets something that `ingest` takes, whose ids are positions from 0, and returns the
    model. `out` is a path, replaced only when the table is complete, or None for standard output.
    """
    # The output is opened first, so that a bad path is known before the fit.
    with open_table(os.fspath(table), read_options) as opened, open_output(out) as file:
        model = fit(opened.source)
        filled = 0
        for data, holes in _filled_text(opened, model):
            file.write(data)
            filled += holes
    return filled


def _warn_of_empty_columns(layout: WideLayout, model: "Model") -> None:
    axes = model.__wrapped__.axes
    empty = np.setdiff1d(np.arange(axes.shape[1]), axes.col_index)
    if len(empty):
        first = field_name(layout.names, layout.columns.data[empty[0]])
        others = f" (and {len(empty) - 1:,} more)" if len(empty) > 1 else ""
        warn(
            f"{first}{others} has no values at all, so its fills are only guesses from the other "
            "columns",
            "to leave it as it is, name it in $skip_cols",
        )


def _filled_text(table: Table, model: "Model") -> Iterator[tuple[bytes, int]]:
    with table.open() as (text, layout):
        _warn_of_empty_columns(layout, model)
        mark = codecs.BOM_UTF8 if text.has_mark else b""
        yield mark + text.lines_before(layout.first_line), 0
        top = 0
        for rows in parse_rows(text, layout, table.source):
            numbers = top + np.cumsum(rows.sieve.counted)[rows.sieve.alive] - 1
            top += int(np.count_nonzero(rows.sieve.counted))
            hole_rows, hole_cols = np.nonzero(np.isnan(rows.cells))
            values = model.predict(numbers[hole_rows], hole_cols, unknown="nan")
            if np.isnan(values).any():
                raise DataError(f"{text.name} changed while it was being completed")
            fields = rows.records.first[rows.sieve.alive][hole_rows]
            fields += np.array(layout.columns.data)[hole_cols]
            fills = _format(values.astype(table.source.dtype), table.decimal, layout.delimiter)
            yield as_written(_splice(rows, fields, fills), rows.records.breaks), len(fields)


def _format(values: np.ndarray, decimal: str, delimiter: str) -> Any:
    text = pc.replace_substring(to_arrow(values + 0.0).cast("string"), ".", decimal)
    if decimal not in delimiter:
        return text
    quote, nothing = text_array(['"', ""])
    return pc.binary_join_element_wise(quote, text, quote, nothing)


def _splice(rows: Rows, fields: np.ndarray, fills: Any) -> bytes:
    """The piece's text with these fields replaced."""
    records = rows.records
    resumes = np.concatenate([[0], records.ends[fields]])
    between = records.slices(resumes[:-1], records.starts[fields])
    spliced = pc.binary_join_element_wise(between, fills, text_array([""])[0])
    return b"".join((joined(spliced), records.data[resumes[-1] :]))
