"""What counts as missing, whether it came as text, as an object or under a mask."""

from typing import Any

import numpy as np

MISSING_WORDS = ("", "na", "n/a", "nan", "-nan", "null", "none", "#n/a", "<na>", "\\n")

_ABSENT = ("NoneType", "NAType", "NaTType", "MaskedConstant")  # Names, so as not to import pandas.


def is_missing(cell: str, markers: tuple[str, ...] = ()) -> bool:
    return cell.lower() in MISSING_WORDS or cell in markers


def is_absent(one: Any) -> bool:
    return type(one).__name__ in _ABSENT


def with_nan(data: Any, markers: tuple[str, ...] = ()) -> np.ndarray:
    """An array or nested lists as floats, with NaN for the holes. Fails as `float` does."""
    array: Any = np.ma.asarray(data, object if isinstance(data, list | tuple) else None)
    if array.dtype.kind in "biufc":
        return np.asarray(array.astype(np.result_type(array, 0.0), copy=False).filled(np.nan))
    objects = np.where(np.ma.getmaskarray(array), np.nan, array.data.astype(object, copy=False))
    if not set(map(type, objects.flat)) <= {int, float, type(None)}:

        def is_hole(one: Any) -> bool:
            return is_absent(one) or (isinstance(one, str) and is_missing(one.strip(), markers))

        objects[np.vectorize(is_hole, otypes=[bool])(objects)] = np.nan
    return objects.astype(np.float64)
