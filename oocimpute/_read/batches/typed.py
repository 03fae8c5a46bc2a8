"""Ids and values from columns that have a type: NumPy, pandas, Polars and Arrow."""

import math
from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import text_array, to_arrow, to_floats, to_numpy, whole
from oocimpute._base.errors import DataError
from oocimpute._read.batches.cells import IdArray, ids_as_text, not_a_number, parse_numbers, trim
from oocimpute._read.batches.sieve import Sieve
from oocimpute._read.batches.source import Part, Source

_TEXT_CHECKS = (pa.types.is_string, pa.types.is_large_string, pa.types.is_string_view)


def as_column(column: Any) -> pa.Array:
    """Anything one-dimensional as an Arrow array. Mixed Python objects become text."""
    if isinstance(column, pa.Array | pa.ChunkedArray):
        array = whole(column)
    elif hasattr(column, "to_arrow"):
        array = whole(column.to_arrow())
    elif type(column) in (np.ndarray, np.memmap) and column.dtype.kind in "biuf":
        array = to_arrow(column.astype(np.float64) if column.dtype.itemsize > 8 else column)
    else:
        try:
            array = whole(pa.array(column, from_pandas=True))
        except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
            array = text_array(map(_object_text, column))
    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array


def _object_text(item: Any) -> str:
    if item is None or type(item).__name__ in ("NAType", "NaTType", "MaskedConstant"):
        return ""
    if isinstance(item, float | np.floating):
        return "" if math.isnan(item) else str(int(item) if item.is_integer() else item)
    return str(item)


def as_text(array: pa.Array, what: str) -> pa.Array:
    """Arrow strings, with an empty one for each null."""
    try:
        text = array.cast(pa.string())
    except pa.ArrowException:
        raise DataError(f"{what} holds {array.type}, which is neither text nor numbers") from None
    return pc.coalesce(text, text_array([""])[0]) if text.null_count else text


def typed_ids(array: pa.Array, what: str) -> IdArray:
    """Ids as int64 or text. One that is absent becomes empty text, which a sieve rejects."""
    if pa.types.is_floating(array.type):
        numbers = to_floats(array)
        exact = 2.0 ** (np.finfo(f"f{array.type.byte_width}").nmant + 1)
        if (np.abs(numbers) > exact).any():
            raise DataError(
                f"{what} holds floating-point ids too large to be exact; pass integers or text"
            )
        if (numbers == np.floor(numbers)).all():
            return numbers.astype(np.int64)
        integers = ids_as_text(np.nan_to_num(numbers).astype(np.int64))
        text = pc.if_else(to_arrow(numbers == np.floor(numbers)), integers, as_text(array, what))
        return pc.if_else(to_arrow(np.isnan(numbers)), text_array([""])[0], text)
    if pa.types.is_integer(array.type) and not array.null_count:
        try:
            return to_numpy(array, np.int64)
        except pa.ArrowInvalid:
            pass  # Beyond 2^63, and so text.
    return as_text(array, what)


def typed_values(array: pa.Array, source: Source, sieve: Sieve, field: str) -> np.ndarray:
    """Numbers with NaN for what is missing. Text that is not a number is rejected."""
    kind = array.type
    if kind == pa.float32() and not array.null_count:
        return to_numpy(array, np.float32)
    if is_numeric(kind):
        return to_floats(array)
    if not any(check(kind) for check in _TEXT_CHECKS):
        raise DataError(f"{source.name}: {field} holds {kind}, not real numbers")
    text = trim(as_text(array, field))
    values, bad = parse_numbers(text, source.options.missing)
    sieve.reject(bad, lambda i: not_a_number(text[i].as_py()), field)
    return values


def is_numeric(kind: pa.DataType) -> bool:
    types = pa.types
    checks = (
        types.is_integer,
        types.is_floating,
        types.is_decimal,
        types.is_boolean,
        types.is_null,
    )
    return any(check(kind) for check in checks)


def is_scalar(item: Any) -> bool:
    return item is None or isinstance(item, str | bytes | Real) or not hasattr(item, "__len__")


def typed_part(source: Source, columns: list[pa.Array], fields: list[str], sieve: Sieve) -> Part:
    """The entries in a row-id, a column-id and (unless reading pairs) a value column."""
    rows, cols = (typed_ids(columns[at], f"{source.name}: {fields[at]}") for at in (0, 1))
    sieve.check_ids(rows, fields[0])
    sieve.check_ids(cols, fields[1])
    if source.pairs:
        return sieve.part(rows, cols, None)
    values = typed_values(columns[2], source, sieve, fields[2])
    return sieve.part(rows, cols, sieve.check_values(values, fields[2]))
