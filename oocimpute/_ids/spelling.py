"""How ids that are not text are written, and how other programs' spellings are normalised."""

import datetime
import re
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import SPACES, matches, to_arrow, to_floats
from oocimpute._base.errors import DataError
from oocimpute._base.missing import is_absent

INTEGER = r"^(0|-?[1-9][0-9]{0,18})$"

_MOMENT = r"^([0-9]{4}-[0-9]{2}-[0-9]{2}[T ])?[0-9]{2}:[0-9]{2}"
# Applied in order, these give "2024-05-01" or "2024-05-01 10:30:00.5+02:00", whatever the unit was.
_MOMENT_RULES = (
    (r"([0-9])T([0-9])", r"\1 \2"),
    (r"^((?:[0-9-]{10} )?[0-9]{2}:[0-9]{2})($|[Z+-])", r"\1:00\2"),
    (r"(\.[0-9]*[1-9])0+($|[Z+-])", r"\1\2"),
    (r"\.0+($|[Z+-])", r"\1"),
    (r"Z$", "+00:00"),
    (r"([+-][0-9]{2})([0-9]{2})$", r"\1:\2"),
    (r" 00:00:00$", ""),
)
# Likewise for the parts of a tuple, and for a duration.
_TUPLE_RULES = (
    (r"Timestamp\(('[^']*')\)|(?:np\.\w+|Period)\(([^,)]*)[^)]*\)", r"\1\2"),
    ("'", ""),
    (r"(?: 00:00:00|\.0+)([,)])", r"\1"),
)
_DURATION = r"^-?[0-9]+ days"
_DURATION_RULES = ((r"\+|\.0+$", ""), (r"days$", "days 00:00:00"))
_FLOAT = r"^-?(0|[1-9][0-9]*)(\.[0-9]+|(\.[0-9]+)?[eE][+-][0-9]{1,2})$"
_PADDED_FRACTION = r"^-?[0-9]+\.[0-9]*[1-9]0+$"
_WHOLE_FLOAT = r"^(?:-(0)|(-?[0-9]+))\.0+$"
_MAY_VARY = (
    f"^[{SPACES}(]|[{SPACES}]$|^-?[0-9]+(\\.|[eE][+-])|{_MOMENT}|{_DURATION}|^(?i:true|false)$"
)


def spell(one: Any) -> str | None:
    """The id as text, or None if it is missing."""
    if isinstance(one, str):
        return one
    if isinstance(one, list | np.ndarray) and np.ndim(np.asarray(one, object)):
        raise DataError("ids must be one-dimensional, but one of them is itself a list")
    if is_absent(one) or one != one:
        return None
    if isinstance(one, bytes):
        return one.decode(errors="backslashreplace")
    if isinstance(one, float | np.floating) and one.is_integer():
        return str(int(one))
    if isinstance(one, Decimal) and one.is_finite():
        return _spell_decimal(one)
    if isinstance(one, tuple):
        parts = (spell(part) or "" for part in one)
        return str(tuple(int(part) if re.match(INTEGER, part) else str(part) for part in parts))
    if isinstance(one, np.timedelta64):
        one = one.astype("m8[us]").item()
    if isinstance(one, datetime.timedelta):
        clock = datetime.datetime.min + datetime.timedelta(0, one.seconds, one.microseconds)
        return f"{one.days} days {clock.time()}"
    text = str(one)
    if isinstance(one, datetime.datetime | datetime.time | np.datetime64):
        for pattern, replacement in _MOMENT_RULES:
            text = re.sub(pattern, replacement, text)
    return text


def _spell_decimal(number: Decimal) -> str:
    """As the float of that value is spelt, but with no digit lost."""
    if number == int(number):
        return str(int(number))
    short = str(float(number))
    return short if Decimal(short) == number else f"{number:f}".rstrip("0")


def spell_moments(text: pa.Array) -> pa.Array:
    return _rewritten(_MOMENT_RULES, text)


def _rewritten(rules: tuple[tuple[str, str], ...], text: pa.Array) -> pa.Array:
    for pattern, replacement in rules:
        text = pc.replace_substring_regex(text, pattern, replacement)
    return text


def may_vary(text: pa.Array) -> np.ndarray:
    """Which ids `normalised` may change."""
    return matches(text, _MAY_VARY)


def are_decimals(text: pa.Array) -> bool:
    """Whether ids were written to a fixed number of places, as 2.00 shows and 1.10 does not."""
    return bool(matches(text, r"^-?[0-9]+\.[0-9]*00$").any())


def normalised(text: pa.Array, *, any_digits: bool) -> pa.Array:
    """Normalise ids, so that the spellings of one number, date or tuple compare equal.

    A float is never padded with zeros, so "1.10" is taken for a name unless `any_digits`.
    """
    text = pc.replace_substring_regex(pc.utf8_trim(text, SPACES), _WHOLE_FLOAT, r"\1\2")
    floats = matches(text, _FLOAT) & (any_digits | ~matches(text, _PADDED_FRACTION))
    for which, rewrite in (
        (floats, _spell_floats),
        (matches(text, _MOMENT), lambda moments: _in_utc(spell_moments(moments))),
        (matches(text, r"^(?i:true|false)$"), pc.ascii_capitalize),
        (matches(text, r"^\(.*\)$"), partial(_rewritten, _TUPLE_RULES)),
        (matches(text, _DURATION), partial(_rewritten, _DURATION_RULES)),
    ):
        if which.any():
            mask = to_arrow(which)
            text = pc.replace_with_mask(text, mask, rewrite(text.filter(mask)).cast(text.type))
    return text


def _in_utc(text: pa.Array) -> pa.Array:
    """An instant is the same in any time zone, and libraries convert to UTC unasked."""
    instants = pc.strptime(text, "%Y-%m-%d %H:%M:%S%z", "s", error_is_null=True)
    clocks = instants.cast(pa.timestamp("s")).cast(text.type)
    return pc.coalesce(pc.replace_substring_regex(clocks, "^(.+)$", r"\1+00:00"), text)


def _spell_floats(text: pa.Array) -> pa.Array:
    """A float32 that went through a Python float gets its own few digits back."""
    wide = to_floats(text)
    with np.errstate(over="ignore"):
        narrow = wide.astype(np.float32)
    was_narrow = (narrow == wide) & matches(text, r"[0-9]{9}")
    shortest = np.where(was_narrow, to_floats(to_arrow(narrow).cast(pa.string())), wide)
    return to_arrow(shortest).cast(pa.string())
