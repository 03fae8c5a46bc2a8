"""Recognise the Python object that the caller passed, and read it."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from oocimpute._base.arrow import to_arrow
from oocimpute._base.errors import DataError, Either, SettingError, warn
from oocimpute._base.missing import with_nan
from oocimpute._read.batches import limits
from oocimpute._read.batches.fields import Fields, typed_part
from oocimpute._read.batches.sieve import Sieve, numbered
from oocimpute._read.batches.source import Part, Source
from oocimpute._read.batches.typed import as_column, is_scalar
from oocimpute._read.memory.arrays import read_dense, read_sparse
from oocimpute._read.memory.frames import Frame, frame_of_columns, frame_of_pandas, read_frame

_FIELDS = Fields((0, 1, 2), ["rows", "cols", "values"])
_SAY_WHICH = "say which with $format or $wide"
_FORMATS = {"format": "triples", "wide": Either("format='wide'", "--format wide")}


def read_object(data: Any, source: Source) -> Iterator[Part]:
    where, report = source.name, source.report
    if hasattr(type(data), "tocoo"):
        report.format = "sparse matrix"
        source.keep_precision(data.dtype)
        return read_sparse(data, source, where)
    if frame := as_frame(data, where):
        _check_labels_of_weights(data, source)
        report.format = "wide table" if source.options.format == "wide" else "table of entries"
        return read_frame(frame, source)
    if hasattr(data, "shape") and hasattr(data, "dtype"):
        report.format = "array"
        return read_array(data, source, where)
    if _is_batch(data, source):
        data = [data]
    if isinstance(data, list | tuple) and data and _is_flat(data[0]):
        return read_object(_from_nested(data, source), source)
    if isinstance(data, Iterable) and not isinstance(data, bytes) and not hasattr(data, "read"):
        report.format = "batches"
        return _read_batches(data, source)
    raise SettingError(
        f"cannot read a {type(data).__name__}: pass a path, a data frame, an array, a sparse "
        "matrix, or an iterable of (rows, cols, values) batches"
    )


def _check_labels_of_weights(data: Any, source: Source) -> None:
    """Weights go by position, so a frame of them in another order would be misread."""
    weights: Any = getattr(source.options.weight, "array", None)
    if source.options.format == "wide" and all(hasattr(one, "iloc") for one in (data, weights)):
        own = [name for name in data.columns if name in getattr(weights, "columns", ())]
        if not (data.index.equals(weights.index) and own == list(getattr(weights, "columns", ()))):
            raise DataError(
                f"the weights have other labels than {source.name}, or have them in another order",
                "reindex them like it, or give $weight a plain array",
            )


def as_frame(data: Any, where: str) -> Frame | None:
    # Ask the class: pandas offers each column, or label of a series, as an attribute.
    if hasattr(data, "iloc") and hasattr(type(data), "compute"):
        raise SettingError("pass a Dask frame by its parts: (p.compute() for p in df.partitions)")
    if hasattr(data, "iloc"):
        table = data if data.ndim == 2 else data.to_frame(data.name or "value")
        return frame_of_pandas(table, where)
    if hasattr(data, "get_columns"):
        return frame_of_columns(data.columns, data.get_columns(), where)
    if isinstance(data, pa.Table | pa.RecordBatch):
        return frame_of_columns(data.column_names, data.columns, where)
    if isinstance(data, Mapping):
        _check_lengths(list(data.values()), where)
        return frame_of_columns(list(data), list(data.values()), where)
    return None


def read_array(array: Any, source: Source, where: str) -> Iterator[Part]:
    """An array is a matrix, unless it has named fields or the caller asks for its columns."""
    if isinstance(array, np.ndarray) and array.dtype.names and array.ndim == 1:
        names = list(array.dtype.names)
        return read_frame(frame_of_columns(names, [array[name] for name in names], where), source)
    options = source.options
    by_column = (
        _wants_entries(source) or options.skip_cols or options.keep_cols or options.column_markers
    )
    if isinstance(array, np.ndarray) and array.ndim == 2 and by_column:
        columns = list(array.T if np.ma.isMaskedArray(array) else np.asarray(array).T)
        if not _wants_entries(source):
            source.options = replace(options, format="wide")
        return read_frame(frame_of_columns(range(len(columns)), columns, where), source)
    if _wants_entries(source):
        raise DataError(
            f"{where} has no columns of entries", "leave out $format, $row, $col and $value"
        )
    if source.options.format is None and _looks_like_entries(array):
        warn(
            f"{where} is read as a {len(array):,} x {array.shape[1]} matrix, but its rows look "
            "like entries",
            _SAY_WHICH,
            **_FORMATS,
        )
    source.keep_precision(np.dtype("float64" if array.dtype == object else array.dtype))
    return read_dense(array, source, where)


def _looks_like_entries(array: Any) -> bool:
    """Many rows of two whole numbers and one or two more, and no hole to fill."""
    if type(array) is not np.ndarray or array.ndim != 2 or array.dtype.kind not in "iuf":
        return False
    top = array[:1000]
    is_narrow = len(top) >= 10 and top.shape[1] in (3, 4)
    return is_narrow and bool(np.isfinite(top).all() and (top[:, :2] % 1 == 0).all())


def _wants_entries(source: Source) -> bool:
    options = source.options
    is_told = options.format == "triples" or options.names_columns
    return source.pairs or is_told or _names_extras(source)


def _names_extras(source: Source) -> bool:
    """Whether a field is named for weights, times or events. Text may be a file of weights."""
    options = source.options
    is_named = isinstance(options.weight, int) or options.time is not None or bool(options.events)
    return is_named and options.format != "wide"


def _is_flat(item: Any) -> bool:
    return (
        not is_scalar(item)
        and not isinstance(item, Mapping)
        and len(item) > 0
        and is_scalar(next(iter(item)))
    )


def _is_batch(data: Any, source: Source) -> bool:
    """A bare (rows, cols, values), as against a matrix written with tuples."""
    return (
        isinstance(data, tuple)
        and (
            len(data) == 3
            or (len(data) == 2 and source.may_lack_values)
            or _has_extras(data, source)
        )
        and source.options.format != "wide"
        and not any(isinstance(item, tuple) for item in data)
        and all(_is_flat(item) or _holds_tuples(item) for item in data[:2])
        and all(map(_is_flat, data[2:]))
    )


def _has_extras(batch: Any, source: Source) -> bool:
    """Whether a batch is read by its positions, since it has more than ids and values."""
    is_as_before = source.earlier is not None and len(batch) == source.reading.width
    return len(batch) > 2 and (_names_extras(source) or is_as_before)


def _holds_tuples(item: Any) -> bool:
    """As the ids of a MultiIndex do."""
    first = None if is_scalar(item) else next(iter(item), None)
    return isinstance(first, tuple) and _is_flat(first)


def _from_nested(lines: Any, source: Source) -> Any:
    _check_lengths(lines, source.name)
    is_pair = (
        (source.bare_pairs or source.may_count)
        and isinstance(lines[0], tuple)
        and len(lines[0]) == 2
    )
    if is_pair and source.options.format is None:
        source.options = replace(source.options, format="triples")
    if _wants_entries(source):
        return np.array(lines, dtype=object)
    try:
        matrix = with_nan(lines, source.markers)
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(
            f"{source.name} must hold numbers, with NaN or None for holes ({error})",
            "name any other marker in $missing; for (row, col, value) entries, use $format",
            format="triples",
        ) from None
    like_entries = isinstance(lines[0], tuple) and matrix.shape[1] == 3
    if like_entries and source.options.format is None and (matrix[:, :2] % 1 == 0).all():
        raise DataError(
            f"{source.name} may hold (row, col, value) entries or the rows of a matrix",
            _SAY_WHICH,
            **_FORMATS,
        )
    return matrix


def _check_lengths(items: Any, where: str) -> None:
    if any(is_scalar(item) or getattr(item, "ndim", 1) != 1 for item in items):
        raise DataError(f"{where} must be made of one-dimensional arrays or lists")
    lengths = sorted({len(item) for item in items})
    if len(lengths) > 1:
        raise DataError(f"{where} has parts of different lengths: {lengths[0]} and {lengths[-1]}")


def _read_batches(batches: Iterable[Any], source: Source) -> Iterator[Part]:
    least = 2 if source.may_lack_values else 3
    for number, batch in enumerate(batches):
        where = f"batch {number}"
        if source.options.format != "wide" and (frame := as_frame(batch, where)):
            yield from read_frame(frame, source)
            continue
        if isinstance(batch, tuple | list) and _has_extras(batch, source):
            _check_lengths(batch, where)
            source.options = replace(source.options, format="triples")
            yield from read_frame(frame_of_columns(range(len(batch)), batch, where), source)
            continue
        if not isinstance(batch, tuple | list) or len(batch) not in (least, 3):
            raise DataError(
                f"{where} is not a tuple of arrays ({', '.join(_FIELDS.titles[:least])})"
            )
        width = 2 if source.pairs else len(batch)
        _check_lengths(batch[:width], where)
        sliceable: list[Any] = [getattr(column, "iloc", column) for column in batch[:width]]
        for start in range(0, len(batch[0]), limits.BATCH_ENTRIES):
            columns = [as_column(col[start : start + limits.BATCH_ENTRIES]) for col in sliceable]
            if width == 2 and not source.pairs:
                columns.append(to_arrow(np.ones(len(columns[0]), np.float32)))
                source.counts_pairs = True
            if columns[-1].type == pa.float64():
                source.keep_precision(np.dtype("float64"))
            sieve = Sieve(source, len(columns[0]), numbered(f"{where}, entry", start))
            yield typed_part(source, columns, _FIELDS, sieve)
