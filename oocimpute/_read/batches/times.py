"""Times as float64: seconds since 1970 for instants, and any other number as it is."""

import re
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import matches, text_array, text_lengths, to_arrow, to_floats

_INSTANT = (
    r"^(?P<year>[0-9]{4})[-/](?P<month>[0-9]{1,2})(?:[-/](?P<day>[0-9]{1,2})"
    r"(?:[Tt ](?P<hour>[0-9]{1,2})"
    r"(?::(?P<minute>[0-9]{2})(?::(?P<second>[0-9]{2})(?:[.,](?P<fraction>[0-9]+))?)?)?)?"
    r" ?(?:[Zz]|UTC|GMT|(?P<sign>[+-])(?P<zone_hour>[0-9]{2}):?(?P<zone_minute>[0-9]{2})?)?)?$"
)
_TICKS_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def is_instant(cell: str) -> bool:
    return re.match(_INSTANT, cell) is not None


def typed_seconds(array: pa.Array) -> np.ndarray:
    """Of dates, timestamps, times of day or durations, with NaN for null."""
    if pa.types.is_date(array.type):
        array = array.cast(pa.timestamp("s"), safe=False)
    each = _TICKS_A_SECOND[array.type.unit]
    ticks = array.view(pa.int32() if array.type.bit_width == 32 else pa.int64()).cast(pa.int64())
    # Whole seconds and the rest apart, so that an instant is the same number in every unit.
    seconds = pc.divide(ticks, to_arrow(np.array([each]))[0])
    rest = pc.subtract(ticks, pc.multiply(seconds, to_arrow(np.array([each]))[0]))
    return to_floats(seconds) + to_floats(rest) / each


def parse_instants(text: pa.Array) -> np.ndarray:
    """ISO 8601, with NaN for any other text. An instant without a zone is taken as UTC."""
    for zone in (None, "UTC"):
        with suppress(pa.ArrowInvalid):
            # Arrow is slow to refuse many cells, so the first few go ahead.
            text[:16].cast(pa.timestamp("us", zone))
            return typed_seconds(text.cast(pa.timestamp("us", zone)))
    seconds, fits = np.full(len(text), np.nan), matches(text, _INSTANT)
    parts = pc.extract_regex(text.filter(to_arrow(fits)), _INSTANT)

    def number(name: str, default: str = "0") -> np.ndarray:
        cells = parts.field(name)
        is_given = to_arrow(text_lengths(cells) > 0)
        return to_floats(pc.if_else(is_given, cells, text_array([default])[0]))

    month, day = number("month"), number("day", "1")
    hour, minute, second = number("hour"), number("minute"), number("second")
    months = (12 * (number("year") - 1970) + month - 1).astype(np.int64).astype("M8[M]")
    first, after = (one.astype("M8[D]").astype(np.int64) for one in (months, months + 1))
    exists = (month >= 1) & (month <= 12) & (day >= 1) & (day <= after - first)
    exists &= (hour <= 24) & (minute < 60) & (second <= 60)
    ahead = 60 * number("zone_hour") + number("zone_minute")
    ahead[matches(parts.field("sign"), "-")] *= -1
    whole = 60 * (60 * (24 * (first + day - 1) + hour) + minute - ahead) + second
    fraction = number("fraction") / 10.0 ** text_lengths(parts.field("fraction"))
    seconds[fits] = np.where(exists, whole + fraction, np.nan)
    return seconds
