"""Arrays of ids, between NumPy, Arrow and whatever the user passes."""

import sys
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import to_arrow, to_mask, to_numpy
from oocimpute._base.errors import DataError

IdArray: TypeAlias = np.ndarray | pa.Array  # int64, or large_string

_CANONICAL_INTEGER = r"^(0|-?[1-9][0-9]{0,18})$"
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
    matches = pc.match_substring_regex(text, _CANONICAL_INTEGER)
    places = np.flatnonzero(to_mask(text.is_valid()) & to_mask(matches))
    # Nineteen digits always fit without a sign, but not always with one.
    spelt = text.take(to_arrow(places))
    negative = to_mask(pc.starts_with(spelt, "-"))
    sizes = to_numpy(pc.ascii_ltrim(spelt, "-"), np.uint64)
    fits = sizes - negative < _INT64_END
    return places[fits], np.where(negative, -sizes, sizes)[fits].view(np.int64)


def as_id_array(ids: Any) -> IdArray:
    """Any one-dimensional collection as int64 or text. A missing id becomes a null."""
    if isinstance(ids, pa.Array | pa.ChunkedArray):
        return _from_arrow(ids)
    if isinstance(ids, range):
        return np.arange(ids.start, ids.stop, ids.step, dtype=np.int64)
    dtype = getattr(ids, "dtype", None)
    if dtype is not None and not isinstance(dtype, np.dtype):
        # NumPy would turn the large integers of a nullable column into floats.
        if hasattr(ids, "to_arrow"):
            return _from_arrow(ids.to_arrow())
        if "pandas" in sys.modules and isinstance(
            dtype, sys.modules["pandas"].api.extensions.ExtensionDtype
        ):
            return _from_objects(ids)
    array = np.asarray(ids, dtype=object if dtype is None else None)
    if array.ndim != 1:
        raise DataError(f"ids must be one-dimensional, not of shape {array.shape}")
    if array.dtype.kind == "u" and array.size and array.max() >= _INT64_END:
        return as_text(array)
    if array.dtype.kind in "iu" or (array.dtype.kind == "f" and _all_whole(array)):
        return array.astype(np.int64, copy=False)
    if array.dtype.kind == "f":
        distinct, places = np.unique(array, return_inverse=True)
        return _spell_each(list(distinct)).take(to_arrow(places))
    return _from_objects(array)


def _all_whole(floats: np.ndarray) -> bool:
    return bool(np.all((np.abs(floats) < np.float64(_INT64_END)) & (floats == np.floor(floats))))


def _from_arrow(ids: pa.Array | pa.ChunkedArray) -> IdArray:
    if pa.types.is_dictionary(ids.type):
        ids = ids.cast(ids.type.value_type)
    if isinstance(ids, pa.ChunkedArray):
        ids = ids.combine_chunks()
    is_float = pa.types.is_floating(ids.type)
    if ids.null_count == 0 and (is_float or pa.types.is_integer(ids.type)):
        unsigned = pa.types.is_unsigned_integer(ids.type)
        dtype = np.float64 if is_float else np.uint64 if unsigned else np.int64
        return as_id_array(to_numpy(ids, dtype))
    if is_float or pa.types.is_nested(ids.type):
        return _spell_each(ids.to_pylist())
    return as_text(ids)


def _from_objects(ids: Any) -> IdArray:
    if isinstance(ids, np.ndarray) and ids.dtype.kind in "OU":
        objects = ids.tolist()
        kinds = set(map(type, objects))
        if kinds <= {int} and all(
            -_INT64_END <= end(objects, default=0) < _INT64_END for end in (min, max)
        ):
            return np.array(objects, np.int64)
        if kinds == {str}:
            return _join(list(map(str.encode, objects)))
        if kinds != {float} and any(issubclass(kind, int | float | np.number) for kind in kinds):
            return _spell_each(objects)
    try:
        return _from_arrow(pa.array(ids, from_pandas=True))
    except (pa.ArrowException, OverflowError, TypeError):
        return _spell_each(list(ids))


def _join(encoded: list[bytes]) -> pa.Array:
    offsets = np.zeros(len(encoded) + 1, np.int64)
    np.cumsum(np.fromiter(map(len, encoded), np.int64, len(encoded)), out=offsets[1:])
    return text_from_buffers(offsets, b"".join(encoded))


def _spell_each(objects: list[Any]) -> pa.Array:
    return pa.array([_spell(one) for one in objects], pa.large_string())


def _spell(one: Any) -> str | bytes | None:
    if one is None or isinstance(one, str | bytes):
        return one
    if isinstance(one, list | np.ndarray):
        raise DataError("ids must be one-dimensional, but one of them is itself a list")
    if isinstance(one, float | np.floating):
        return None if np.isnan(one) else str(int(one)) if float(one).is_integer() else str(one)
    return str(one)
