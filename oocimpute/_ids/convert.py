"""Arrays of ids, between NumPy, Arrow and whatever the user passes."""

import sys
from collections.abc import Iterable
from contextlib import suppress
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import text_array, to_arrow, to_floats, to_mask, to_numpy, whole
from oocimpute._base.errors import DataError
from oocimpute._ids.spelling import INTEGER, spell, spell_moments

IdArray: TypeAlias = np.ndarray | pa.Array  # int64, or large_string

_INT64_END = 2**63


def as_text(ids: IdArray) -> pa.Array:
    return (to_arrow(ids) if isinstance(ids, np.ndarray) else ids).cast(pa.large_string())


def text_buffers(ids: IdArray) -> tuple[np.ndarray, np.ndarray]:
    """Id i is `utf8[offsets[i]:offsets[i + 1]]`; returns (offsets, utf8), with offsets from 0."""
    if len(ids) == 0:
        return np.zeros(1, np.int64), np.empty(0, np.uint8)
    text = as_text(ids)
    _, offsets, utf8 = text.buffers()
    offsets = np.frombuffer(offsets, np.int64, text.offset + len(text) + 1)[text.offset :]
    return offsets - offsets[0], np.frombuffer(utf8 or b"", np.uint8)[offsets[0] : offsets[-1]]


def text_from_buffers(offsets: np.ndarray, utf8: np.ndarray | bytes) -> pa.Array:
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(utf8)]
    return pa.Array.from_buffers(pa.large_string(), len(offsets) - 1, buffers)


def parse_integers(text: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """Which ids are the usual spelling of an int64, and the values of those."""
    matches = pc.match_substring_regex(text, INTEGER)
    places = np.flatnonzero(to_mask(text.is_valid()) & to_mask(matches))
    # Nineteen digits always fit in a uint64, but may overflow an int64.
    spelt = text.take(to_arrow(places))
    negative = to_mask(pc.starts_with(spelt, "-"))
    sizes = to_numpy(pc.ascii_ltrim(spelt, "-"), np.uint64)
    fits = sizes - negative < _INT64_END
    return places[fits], np.where(negative, -sizes, sizes)[fits].view(np.int64)


def as_id_array(ids: Any) -> IdArray:
    """Any one-dimensional collection as int64 or text. A missing id becomes a null."""
    if isinstance(ids, pa.Array | pa.ChunkedArray):
        return _from_arrow(whole(ids))
    if isinstance(ids, range):
        return np.arange(ids.start, ids.stop, ids.step, dtype=np.int64)
    dtype = getattr(ids, "dtype", None)
    if dtype is not None and not isinstance(dtype, np.dtype):
        # NumPy would turn the large integers of a nullable column into floats.
        if hasattr(type(ids), "to_arrow"):
            return as_id_array(ids.to_arrow())
        if "pandas" in sys.modules and isinstance(
            dtype, sys.modules["pandas"].api.extensions.ExtensionDtype
        ):
            return _by_way_of_arrow(ids)
    if np.ma.is_masked(ids) or (isinstance(ids, list | tuple) and ids):
        return _from_objects(list(ids))
    array = np.asarray(ids, dtype=object if dtype is None else None)
    if array.ndim != 1:
        raise DataError(f"ids must be one-dimensional, not of shape {array.shape}")
    if array.dtype.kind == "u" and array.size and array.max() >= _INT64_END:
        return as_text(array)
    if array.dtype.kind in "iu" or (array.dtype.kind == "f" and _all_whole(array)):
        return array.astype(np.int64, copy=False)
    if array.dtype.kind == "f":
        distinct, places = np.unique(array, return_inverse=True)
        return spell_each(distinct).take(to_arrow(places))
    return _from_objects(array.tolist()) if array.dtype.kind in "OU" else _by_way_of_arrow(array)


def as_counts(ids: Any) -> IdArray | None:
    """Periods and durations as the numbers that Arrow holds, which release 1 took for their ids."""
    first = next(iter(ids), None)
    if type(first).__name__ not in ("Period", "Timedelta", "timedelta", "timedelta64"):
        return None
    with suppress(pa.ArrowException, AttributeError):
        periods = type(first).__name__ == "Period"
        return as_id_array([one.ordinal for one in ids] if periods else pa.array(ids).cast("i8"))
    return None


def spell_each(objects: Iterable[Any]) -> pa.Array:
    spelt = list(map(spell, objects))
    text = text_array(one or "" for one in spelt).cast(pa.large_string())
    present = np.array([one is not None for one in spelt], bool)
    return pc.if_else(to_arrow(present), text, pa.nulls(len(text), text.type))


def _all_whole(floats: np.ndarray) -> bool:
    return bool(np.all((np.abs(floats) < np.float64(_INT64_END)) & (floats == np.floor(floats))))


def _from_arrow(ids: pa.Array) -> IdArray:
    kind, types = ids.type, pa.types
    if types.is_dictionary(kind):
        return _from_arrow(ids.dictionary_decode())
    if types.is_floating(kind):
        return as_id_array(to_floats(ids).astype(f"f{kind.byte_width}"))
    if types.is_integer(kind) and not ids.null_count:
        return as_id_array(to_numpy(ids, np.uint64 if kind == pa.uint64() else np.int64))
    if isinstance(kind, pa.BaseExtensionType) and kind.extension_name.startswith("pandas."):
        places, distinct = ids.to_pandas().factorize(use_na_sentinel=False)
        return spell_each(distinct).take(to_arrow(places))
    if types.is_nested(kind) or isinstance(kind, pa.BaseExtensionType):
        return spell_each(ids.to_pylist())
    if types.is_decimal(kind):
        text = pc.replace_substring_regex(as_text(ids), r"\.0*$|(\.[0-9]*[1-9])0+$", r"\1")
        # Zero and very small numbers come with an exponent, or need one.
        unusual = pc.match_substring_regex(text, r"E|^-?0\.0000")
        coded = text.filter(unusual).dictionary_encode()
        spelt = spell_each(map(Decimal, coded.dictionary.to_pylist())).take(coded.indices)
        return pc.replace_with_mask(text, unusual, spelt)
    if types.is_boolean(kind) or types.is_temporal(kind):
        coded = ids.dictionary_encode()
        if types.is_timestamp(kind) or types.is_time(kind):
            return spell_moments(as_text(coded.dictionary)).take(coded.indices)
        return spell_each(coded.dictionary.to_pylist()).take(coded.indices)
    return as_text(ids)


def _from_objects(objects: list[Any]) -> IdArray:
    kinds = set(map(type, objects))
    if kinds <= {int, np.int64, np.int32}:
        with suppress(OverflowError):
            return np.array(objects, np.int64)
    if kinds == {str}:
        return as_text(text_array(objects))
    return as_id_array(np.array(objects)) if kinds == {float} else spell_each(objects)


def _by_way_of_arrow(ids: Any) -> IdArray:
    try:
        return as_id_array(pa.array(ids, from_pandas=True))
    except (pa.ArrowException, OverflowError, TypeError, DataError):  # Ours, for tuples.
        return spell_each(ids)
