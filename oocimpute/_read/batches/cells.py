"""Read columns of text as ids or as numbers."""

import re
from typing import TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import (
    SPACES,
    byte_set,
    matches,
    text_array,
    text_parts,
    to_arrow,
    to_floats,
    to_mask,
    to_numpy,
)
from oocimpute._base.errors import DataError
from oocimpute._base.missing import MISSING_WORDS, is_missing

IdArray: TypeAlias = np.ndarray | pa.Array


_MINUS = "\u2212"  # As typesetting and some locales write it.
_UNSIGNED = r"([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?"
_NUMBER = rf"^[+-]?({_UNSIGNED}|(?i:inf|infinity))$"
_ANY_NUMBER = re.compile(rf"[+{_MINUS}-]?(?:[0-9]++[.,]?[0-9]*+|[.,][0-9]++)(?:[eE][+-]?[0-9]+)?")
_WITH_COMMA = rf"^[+{_MINUS}-]?[0-9]*,[0-9]+([eE][+-]?[0-9]+)?$"
_WITH_POINT = rf"^[+{_MINUS}-]?[0-9]*\.[0-9]+([eE][+-]?[0-9]+)?$"
_THOUSANDS = rf"^[+{_MINUS}-]?[1-9][0-9]{{0,2}}[.,][0-9]{{3}}$"
# As pandas writes integers in a float column, and as numpy.savetxt writes everything.
_WHOLE_FLOAT = r"^-?((0|[1-9][0-9]{0,14})\.0+|[0-9]\.[0-9]{6,}e\+(0[0-9]|1[0-4]))$"


def is_number(cell: str) -> bool:
    return _ANY_NUMBER.fullmatch(cell) is not None


def is_value(cell: str, markers: tuple[str, ...] = ()) -> bool:
    return is_number(cell) or is_missing(cell, markers)


def as_float(number: str) -> float:
    return float(number.replace(",", ".").replace(_MINUS, "-"))


def trim(text: pa.Array) -> pa.Array:
    offsets, data = text_parts(text)
    if len(data) == 0:
        return text
    spaces = byte_set(SPACES.encode())
    edges = (data.take(at, mode="clip") for at in (offsets[:-1], offsets[1:] - 1))
    return pc.utf8_trim(text, SPACES) if any(spaces[edge].any() for edge in edges) else text


def narrow_ids(text: pa.Array) -> IdArray:
    """The ids as int64 if every one is an integer as Python would print it, else unchanged."""
    if len(text) == 0:
        return np.empty(0, np.int64)
    offsets, data = text_parts(text)
    lengths = np.diff(offsets)
    if lengths.min() == 0 or lengths.max() > 20:
        return text
    first = data.take(offsets[:-1])
    negative = first == ord("-")
    used = data[offsets[0] : offsets[-1]]
    if np.count_nonzero(used - ord("0") > 9) != np.count_nonzero(negative):
        return text
    if ((first == ord("0")) & (lengths > 1)).any():
        return text
    if (data.take(offsets[:-1][negative] + 1, mode="clip") == ord("0")).any():
        return text
    try:
        return to_numpy(text, np.int64)
    except pa.ArrowInvalid:  # Beyond 64 bits, or a bare minus sign.
        return text


def ids_as_text(ids: IdArray) -> pa.Array:
    return to_arrow(ids).cast(pa.string()) if isinstance(ids, np.ndarray) else ids


def are_whole_floats(ids: list[str]) -> bool:
    return bool(ids) and all(re.match(_WHOLE_FLOAT, cell) for cell in ids)


def drop_point_zero(text: pa.Array) -> pa.Array:
    """Rewrite ids such as 12.0 and 1.200000e+01 as 12."""
    floats = matches(text, _WHOLE_FLOAT)
    numbers = np.full(len(text), 0.5)
    numbers[floats] = to_floats(text.filter(to_arrow(floats)))
    integers = ids_as_text(numbers.astype(np.int64))
    return pc.if_else(to_arrow(numbers % 1 == 0), integers, text)


def decimal_mark(text: pa.Array, delimiter: str) -> str | None:
    """The decimal mark of these numbers. None if they have none, or all are like 1,234."""
    commas, points = matches(text, _WITH_COMMA), matches(text, _WITH_POINT)
    if not commas.any():
        return "." if points.any() else None
    telling = ~matches(text, _THOUSANDS)
    for_comma, for_point = (commas & telling).sum(), (points & telling).sum()
    if for_comma != for_point:
        return "," if for_comma > for_point else "."
    if points.any():
        return "."
    return "," if delimiter == ";" else None


def may_be_thousands(text: pa.Array, delimiter: str) -> str | None:
    """An example such as 2.155, if every point in these numbers may separate thousands."""
    points, grouped = matches(text, _WITH_POINT), matches(text, _THOUSANDS)
    is_likely = delimiter == ";" or (delimiter != "," and matches(text, r"^-?[1-9][0-9]+$").any())
    if not (is_likely and points.any() and grouped[points].all()):
        return None
    return text[int(points.argmax())].as_py()


def are_missing(text: pa.Array, markers: tuple[str, ...]) -> np.ndarray:
    absent = to_mask(pc.is_in(pc.ascii_lower(text), text_array(MISSING_WORDS)))
    return absent | to_mask(pc.is_in(text, text_array(markers))) if markers else absent


def parse_numbers(
    text: pa.Array, markers: tuple[str, ...], decimal: str | None = ".", delimiter: str = ","
) -> tuple[np.ndarray, np.ndarray]:
    """Return float64 values, NaN where missing, and a mask of the cells that are not numbers."""
    offsets, data = text_parts(text)
    if decimal is None and (data[offsets[0] : offsets[-1]] == ord(",")).any():
        decimal = decimal_mark(text, delimiter)
    absent = are_missing(text, markers)
    if decimal == ",":
        text = pc.replace_substring(pc.replace_substring(text, ".", "?"), ",", ".")
    values = np.full(len(text), np.nan)
    good = ~absent
    try:
        values[good] = to_floats(text.filter(to_arrow(good)) if absent.any() else text)
    except pa.ArrowInvalid:
        text = pc.replace_substring(pc.utf8_trim(text, SPACES), _MINUS, "-")
        good &= matches(text, _NUMBER)
        values[good] = to_floats(text.filter(to_arrow(good)))
    return values, ~(good | absent)


def show(cell: object) -> str:
    """A cell for a message: quoted, short, and with control characters made visible."""
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:37] + "...")


def not_a_number(cell: str) -> DataError:
    if re.fullmatch(r"[+-]?[0-9][0-9.,' \u00a0\u202f]*[0-9]", cell):
        return DataError(
            f"{show(cell)} has a thousands separator, or a decimal mark that the other values "
            "do not confirm",
            "save the numbers plainly, as in 1234.5",
        )
    if re.fullmatch(r"\(N\)|N ?[-%€]|-?[$€£] ?N", re.sub(r"-?[0-9][0-9.,]*", "N", cell)):
        return DataError(f"{show(cell)} is not a plain number", "save it as in -1234.5")
    marker = cell if len(cell) <= 40 and "," not in cell else None
    return DataError(
        f"{show(cell)} is not a number", "if it marks a missing value, use $missing", missing=marker
    )
