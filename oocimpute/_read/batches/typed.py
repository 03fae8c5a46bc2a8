"""Ids and values from columns that have a type: NumPy, pandas, Polars and Arrow."""

from numbers import Real
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import text_array, to_arrow, to_floats, to_numpy, whole
from oocimpute._base.errors import DataError
from oocimpute._ids import as_id_array, spell_each
from oocimpute._read.batches.cells import (
    IdArray,
    ids_as_text,
    not_a_number,
    parse_numbers,
    trim,
)
from oocimpute._read.batches.sieve import Sieve

_TEXT_CHECKS = (pa.types.is_string, pa.types.is_large_string, pa.types.is_string_view)


def as_column(column: Any) -> pa.Array:
    """Anything one-dimensional as an Arrow array. Mixed Python objects become text."""
    if isinstance(column, pa.Array | pa.ChunkedArray):
        array = whole(column)
    elif hasattr(type(column), "to_arrow"):
        array = whole(column.to_arrow())
    elif type(column) in (np.ndarray, np.memmap) and column.dtype.kind in "biuf":
        array = to_arrow(column.astype(np.float64) if column.dtype.itemsize > 8 else column)
    else:
        array = _from_objects(column)
    return array.dictionary_decode() if pa.types.is_dictionary(array.type) else array


def _from_objects(column: Any) -> pa.Array:
    dtype = getattr(column, "dtype", np.dtype(object))
    if type(dtype).__name__ == "SparseDtype":
        return as_column(np.asarray(column))
    try:
        array = whole(pa.array(column, from_pandas=True))
        # Arrow would make lists of tuples, and force times of several kinds into one.
        is_forced = pa.types.is_temporal(array.type) or isinstance(next(iter(column), 0), tuple)
        if not (is_forced and dtype == np.dtype(object)):
            return array
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError):
        pass
    return spell_each(str(one) if type(one) in (list, np.ndarray) else one for one in column)


def as_strings(array: pa.Array) -> pa.Array:
    """Arrow strings, with an empty one for each null."""
    text = array.cast(pa.string())
    return pc.coalesce(text, text_array([""])[0]) if text.null_count else text


def typed_ids(array: pa.Array, what: str) -> IdArray:
    """Ids as int64 or text. One that is absent becomes empty text, which a sieve rejects."""
    if pa.types.is_floating(array.type):
        exact = 2.0 ** (np.finfo(f"f{array.type.byte_width}").nmant + 1)
        if (np.abs(to_floats(array)) > exact).any():
            raise DataError(
                f"{what} holds floating-point ids too large to be exact", "pass integers or text"
            )
    if pa.types.is_nested(array.type):
        raise DataError(f"{what} holds {array.type}, which is neither text nor numbers")
    try:
        ids = array if is_text(array.type) else as_id_array(array)
        return ids if isinstance(ids, np.ndarray) else as_strings(ids)
    except pa.ArrowException:
        raise DataError(f"{what} holds {array.type}, which is neither text nor numbers") from None


def joined_ids(parts: list[IdArray]) -> IdArray:
    """Several columns of labels as one, spelt as the tuples of a MultiIndex are."""
    if len(parts) == 1:
        return parts[0]
    labels = zip(*(ids_as_text(part).to_pylist() for part in parts), strict=True)
    return as_strings(spell_each(label if any(label) else None for label in labels))


def typed_values(
    array: pa.Array, markers: tuple[str, ...], sieve: Sieve, field: str, where: str
) -> np.ndarray:
    """Numbers with NaN for what is missing. Text that is not a number is rejected."""
    kind = array.type
    if kind == pa.float32():  # Markers are then compared in that precision.
        return to_floats(array).astype("f4") if array.null_count else to_numpy(array, np.float32)
    if is_numeric(kind):
        return to_floats(array)
    if not is_text(kind):
        raise DataError(
            f"{where}: {field} holds {kind}, not real numbers", "leave it out with $skip_cols"
        )
    text = trim(as_strings(array))
    values, bad = parse_numbers(text, markers)
    sieve.reject(bad, lambda i: not_a_number(text[i].as_py()), field)
    return values


def is_text(kind: pa.DataType) -> bool:
    return any(check(kind) for check in _TEXT_CHECKS)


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
