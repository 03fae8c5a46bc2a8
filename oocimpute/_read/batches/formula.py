"""The rule that keeps an id from running as a spreadsheet formula, and its inverse.

An id that begins with one of = + - @, a tab or a carriage return is written with an apostrophe in
front, unless it is a negative integer. So that this can be undone, an id that has apostrophes
before such a character gets one more.
"""

import re

import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import matches, starts_with_any, to_arrow

_TRIGGER = r"[=+\-@\t\r]"
_NEGATIVE_INTEGER = r"^-[1-9][0-9]*$"


def escape_formula(text: str) -> str:
    is_risky = re.match(rf"'*{_TRIGGER}", text) and not re.fullmatch(_NEGATIVE_INTEGER, text)
    return f"'{text}" if is_risky else text


def escape_formulas(ids: pa.Array) -> pa.Array:
    if not starts_with_any(ids, b"'=+-@\t\r").any():
        return ids
    escaped = pc.replace_substring_regex(ids, rf"^('*{_TRIGGER})", r"'\1")
    return pc.if_else(to_arrow(matches(ids, _NEGATIVE_INTEGER)), ids, escaped)


def unescape_formulas(ids: pa.Array) -> pa.Array:
    if not starts_with_any(ids, b"'").any():
        return ids
    return pc.replace_substring_regex(ids, rf"^'('*{_TRIGGER})", r"\1")
