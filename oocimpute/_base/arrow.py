"""Move arrays between NumPy and Arrow by their buffers: Arrow's converters import pandas."""

from collections.abc import Iterable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

SPACES = " \t\u00a0"


def to_arrow(array: np.ndarray) -> pa.Array:
    if array.dtype == bool:
        kind, data = pa.bool_(), np.packbits(array, bitorder="little")
    else:
        data = np.ascontiguousarray(array, dtype=array.dtype.newbyteorder("="))
        kind = pa.from_numpy_dtype(data.dtype)
    return pa.Array.from_buffers(kind, len(array), [None, pa.py_buffer(data)])


def to_numpy(array: pa.Array, dtype: type) -> np.ndarray:
    """The values as `dtype`: a view if they have that type. The slots of nulls hold anything."""
    if len(array) == 0:
        return np.empty(0, dtype)
    array = array.cast(pa.from_numpy_dtype(dtype))
    stop = array.offset + len(array)
    if dtype is bool:
        bits = np.frombuffer(array.buffers()[1], np.uint8)
        return np.unpackbits(bits, count=stop, bitorder="little")[array.offset :].view(bool)
    return np.frombuffer(array.buffers()[1], dtype, count=stop)[array.offset :]


def to_mask(array: pa.Array) -> np.ndarray:
    return to_numpy(array, bool)


def to_floats(array: pa.Array) -> np.ndarray:
    """Numbers as float64, with NaN for null."""
    values = to_numpy(array.cast(pa.float64(), safe=False), np.float64)
    return np.where(to_mask(array.is_null()), np.nan, values) if array.null_count else values


def whole(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    if not isinstance(column, pa.ChunkedArray):
        return column
    if column.num_chunks == 0:
        return pa.nulls(0, column.type)
    return column.chunk(0) if column.num_chunks == 1 else pa.concat_arrays(column.chunks)


def cut_text(data: bytes, offsets: np.ndarray) -> pa.Array:
    """The strings between successive offsets of UTF-8 data, without a copy."""
    buffers = [None, pa.py_buffer(offsets.astype(np.int32, copy=False)), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.string(), len(offsets) - 1, buffers)


def text_array(strings: Iterable[str]) -> pa.Array:
    encoded = [string.encode(errors="backslashreplace") for string in strings]
    return cut_text(b"".join(encoded), np.cumsum([0, *map(len, encoded)]))


def text_parts(text: pa.Array) -> tuple[np.ndarray, np.ndarray]:
    """The offsets and the bytes of a string array."""
    if len(text) == 0:
        return np.zeros(1, np.int32), np.empty(0, np.uint8)
    _, offsets, data = text.buffers()
    stop = text.offset + len(text) + 1
    return (
        np.frombuffer(offsets, np.int32, count=stop)[text.offset :],
        np.frombuffer(data or b"", np.uint8),
    )


def text_lengths(text: pa.Array) -> np.ndarray:
    return np.diff(text_parts(text)[0])


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    return to_mask(pc.match_substring_regex(text, pattern))


def repeated(string: str, count: int) -> pa.Array:
    return text_array([string]).take(to_arrow(np.zeros(count, np.int8)))


def starts_with_any(text: pa.Array, first_bytes: bytes) -> np.ndarray:
    offsets, data = text_parts(text)
    if len(data) == 0:
        return np.zeros(len(text), bool)
    return byte_set(first_bytes)[data.take(offsets[:-1], mode="clip")] & (np.diff(offsets) > 0)


def byte_set(members: bytes) -> np.ndarray:
    table = np.zeros(256, bool)
    table[list(members)] = True
    return table
