"""The forms that a table comes in, each of which is handed back as it came."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import pyarrow as pa

from oocimpute._base.arrow import whole
from oocimpute._base.errors import DataError, SettingError
from oocimpute._base.missing import with_nan
from oocimpute._disk import Location, kind_of
from oocimpute._read import ReadOptions, open_table
from oocimpute._read.files import has_magic
from oocimpute._read.formats.binary import open_npy, open_zarr
from oocimpute._read.memory.frames import Frame
from oocimpute._read.memory.objects import as_frame
from oocimpute._read.paths import list_files
from oocimpute._tables.contents import Contents
from oocimpute._tables.forms.arrays import ArrayForm
from oocimpute._tables.forms.form import Form, Piece, opened
from oocimpute._tables.forms.frames import FrameForm
from oocimpute._tables.forms.parquet import joined_parquet
from oocimpute._tables.forms.text import TextForm
from oocimpute._tables.forms.typed import with_plain_categories

__all__ = ["ArrayForm", "Form", "Piece", "open_form"]

_USE_FIT = "fit a model to it with fit, and predict the cells that you need"


@contextmanager
def open_form(
    data: Any, options: ReadOptions, contents: Contents, scratch: Location, to_file: bool
) -> Iterator[Form]:
    """`to_file`: whether the completed table is written, or handed back in memory."""
    if not isinstance(data, str | os.PathLike):
        yield _of_object(data, options, contents, scratch, to_file)
        return
    with ExitStack() as stack:
        form = _of_path(os.fsdecode(data), options, contents, scratch, stack)
        form.path = os.fsdecode(data)
        yield form


def _of_path(
    name: str, options: ReadOptions, contents: Contents, scratch: Location, stack: ExitStack
) -> Form:
    files = list_files(name)[0]
    if len(files) == 1 and files[0].is_zarr:
        if kind := kind_of(Location.of(files[0].name)):
            raise SettingError(f"{name} is a {kind}, not a table or an array", _USE_FIT)
        return ArrayForm(open_zarr(files[0].name), name, options, contents, scratch)
    if len(files) == 1:
        table = stack.enter_context(open_table(name, options, contents))
        files = [table.file]
    stream = stack.enter_context(opened(files[0]))
    if has_magic(stream, "parquet"):
        frame, schema = joined_parquet(files, name, options)
        return FrameForm(frame, stream.name if len(files) == 1 else name, options, contents, schema)
    if len(files) > 1:
        raise DataError(f"{name} must be one table, or the Parquet files of one")
    if has_magic(stream, "npy"):
        return ArrayForm(
            stack.enter_context(open_npy(stream)), stream.name, options, contents, scratch
        )
    return TextForm(table, contents)


def _of_object(
    data: Any, options: ReadOptions, contents: Contents, scratch: Location, to_file: bool
) -> Form:
    title = f"the {type(data).__name__}"
    if hasattr(data, "tocoo") or hasattr(data, "to_scipy"):
        raise SettingError(f"{title} is sparse, and would be dense once completed", _USE_FIT)
    if hasattr(data, "data_vars"):
        raise SettingError(f"{title} is a collection of arrays", "complete one variable at a time")
    if isinstance(data, list | tuple) or getattr(data, "dtype", None) == np.dtype(object):
        data = _as_numbers(data, title, options)
    if hasattr(data, "shape") and (hasattr(data, "dtype") and not _is_frame(data)):
        return ArrayForm(data, title, options, contents, scratch)
    if not (frame := as_frame(with_plain_categories(data), title)):
        raise SettingError(f"cannot complete {title}", "give an array, a data frame or a path")
    if not (to_file or isinstance(data, pa.Table | pa.RecordBatch)):
        return FrameForm(lambda _: frame, title, options, contents, None, data)
    table = _as_arrow(data, title)
    return FrameForm(
        lambda _: _frame_of_arrow(table, title), title, options, contents, table.schema, data
    )


def _is_frame(data: Any) -> bool:
    """One with a column called "dtype" has that attribute too."""
    return hasattr(type(data), "columns")


def _as_numbers(data: Any, title: str, options: ReadOptions) -> Any:
    try:
        numbers = with_nan(data, options.missing)
    except (TypeError, ValueError, OverflowError) as error:
        problem = f"{title} must hold rows of numbers, with NaN or None for holes ({error})"
        raise DataError(problem, "give a table with text in it as a data frame") from None
    return data.copy(data=numbers) if hasattr(data, "dims") else numbers


def _as_arrow(data: Any, title: str) -> pa.Table | pa.RecordBatch:
    try:
        if hasattr(data, "iloc"):
            return pa.Table.from_pandas(data, nthreads=1)
        if isinstance(data, Mapping):
            return pa.table({str(name): column for name, column in data.items()})
        return data if isinstance(data, pa.Table | pa.RecordBatch) else data.to_arrow()
    except (pa.ArrowException, ValueError, TypeError) as error:
        remedy = "give each column one type and a name of its own, or complete it in memory"
        raise DataError(f"{title} cannot be written to a file: {error}", remedy) from None


def _frame_of_arrow(table: pa.Table | pa.RecordBatch, title: str) -> Frame:
    """Its dictionaries stay encoded, so that their order is kept."""

    def slices(positions: Sequence[int], height: int) -> Iterator[list[pa.Array]]:
        for start in range(0, len(table), height):
            yield [whole(table.column(at).slice(start, height)) for at in positions]

    index = (table.schema.pandas_metadata or {}).get("index_columns", [])
    levels = len(index) if index and table.column_names[-len(index) :] == index else 0
    return Frame(title, table.column_names, slices, levels)
