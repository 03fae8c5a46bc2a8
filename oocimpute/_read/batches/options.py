"""What the user can say about a source. None always means: work it out."""

import codecs
import math
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from oocimpute._base.errors import Either, SettingError
from oocimpute._base.threads import cached_property
from oocimpute._ids.spelling import spell

FORMATS = ("triples", "wide", "netflix", "mtx", "jsonl", "parquet", "npy", "npz", "zarr", "xlsx")
EXTRAS = ("weight", "time")  # the fields that an entry may have besides its ids and value
_FORMAT_ALIASES = {"auto": None, "csv": None, "tsv": None, "json": "jsonl"}
_DELIMITER_NAMES = {
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "whitespace": " ",
    "comma": ",",
    "semicolon": ";",
}


@dataclass(frozen=True, eq=False)
class Cells:
    """An array that was given as a setting. Unlike the array, this can be compared."""

    array: Any


@dataclass(frozen=True)
class ReadOptions:
    """The reading keywords of `ingest`, checked and put into one form each.

    `missing`, `skip_cols` and `keep_cols` take one item, a sequence or comma-separated text, and
    become tuples. `events` becomes a dict, and an array of weights `Cells`.
    """

    row: str | int | None = None
    col: str | int | None = None
    value: str | int | None = None
    format: str | None = None
    sheet: str | int | None = None
    delimiter: str | None = None
    encoding: str | None = None
    missing: Any = None
    skip_cols: Any = None
    keep_cols: Any = None
    header: bool | None = None
    on_bad: str | None = None
    dtype: Any = None
    weight: Any = None
    time: str | int | None = None
    events: Any = None

    def __post_init__(self) -> None:
        settled = {
            "row": _name_or_position("row", self.row),
            "col": _name_or_position("col", self.col),
            "value": _name_or_position("value", self.value),
            "weight": _weight(self.weight),
            "time": _name_or_position("time", self.time),
            "events": _events(self.events),
            "sheet": _name_or_position("sheet", self.sheet),
            "format": _format(self.format),
            "delimiter": _delimiter(self.delimiter),
            "encoding": _encoding(self.encoding),
            "missing": tuple(str(marker).strip() for marker in _markers(self.missing)),
            "skip_cols": column_keys("skip_cols", self.skip_cols),
            "keep_cols": column_keys("keep_cols", self.keep_cols),
            "on_bad": self.on_bad or "error",
            "dtype": _dtype(self.dtype),
        }
        for name, setting in settled.items():
            object.__setattr__(self, name, setting)
        if self.on_bad not in ("error", "skip"):
            raise SettingError(f"on_bad must be 'error' or 'skip', not {self.on_bad!r}")
        if not isinstance(self.header, bool | np.bool_ | None):
            raise SettingError(f"header must be True, False or None, not {self.header!r}")
        of_entries = self.col is not None or self.value is not None
        is_log = of_entries or self.time is not None or self.events
        if self.keep_cols and self.format in (None, "parquet", "xlsx") and not is_log:
            object.__setattr__(self, "format", "wide")
        if self.format == "wide" and of_entries:
            raise SettingError(remedy="a wide table takes no $col or $value; $row names its labels")

    @property
    def names_columns(self) -> bool:
        return (self.row, self.col, self.value) != (None, None, None)

    @cached_property
    def column_markers(self) -> list[tuple[str, str]]:
        """The column and the marker of each item of `missing` that is like "depth=-1"."""
        parts = (re.fullmatch(r"(.*?[^<>=\s])\s*=\s*(.+)", item) for item in self.missing)
        return [(part[1], part[2]) for part in parts if part]

    @cached_property
    def any_marker(self) -> tuple[str, ...]:
        """The markers of holes in any column, for use before the columns have been found."""
        return (*self.missing, *(marker for _, marker in self.column_markers))


def _markers(setting: Any) -> list[Any]:
    if isinstance(setting, Mapping):
        return [f"{column}={one}" for column, some in setting.items() for one in _items(some)]
    return _items(setting)


def _items(setting: Any) -> list[Any]:
    if setting is None:
        return []
    if isinstance(setting, str):
        return [item.strip() for item in setting.split(",") if item.strip()]
    return list(setting) if isinstance(setting, Iterable) else [setting]


def column_keys(keyword: str, setting: Any) -> tuple[Any, ...]:
    return tuple(_name_or_position(keyword, key) for key in _items(setting))


def named_pairs(setting: Any) -> list[Any]:
    """The names and values of a mapping, or of items such as "view=1"."""
    if hasattr(setting, "items"):
        return list(setting.items())
    return [str(item).rsplit("=", 1) for item in _items(setting)]


def _name_or_position(keyword: str, key: Any) -> str | int | None:
    if key is None or isinstance(key, str):
        return key
    if isinstance(key, Integral) and int(key) >= 0:
        return int(key)
    raise SettingError(f"{keyword} takes a name or a position from 0, not {key!r:.60}")


def names_a_file(weight: Any) -> bool:
    return isinstance(weight, str) and weight.rstrip("/").endswith((".npy", ".zarr"))


def _weight(given: Any) -> str | int | Cells | None:
    if isinstance(given, Cells):
        return given
    if isinstance(given, list | tuple) or len(getattr(given, "shape", ())):
        return Cells(given)
    return _name_or_position("weight", os.fspath(given) if hasattr(given, "__fspath__") else given)


def _events(given: Any) -> dict[str, float] | None:
    if given is None:
        return None
    wrong = SettingError(
        f"{given!r:.80} does not give each event one finite number",
        "write them as in $events",
        events=Either("events={'view': 1, 'buy': 5}", "--events view=1,buy=5"),
    )
    try:
        pairs = named_pairs(given)
        events = {str(spell(name)).strip(): float(worth) for name, worth in pairs}
    except (TypeError, ValueError):
        raise wrong from None
    if not pairs or len(events) < len(pairs) or not all(map(math.isfinite, events.values())):
        raise wrong
    return events


def _format(name: str | None) -> str | None:
    if name is None:
        return None
    known = _FORMAT_ALIASES.get(str(name).lower(), str(name).lower())
    if known is not None and known not in FORMATS:
        raise SettingError(f"format must be one of {', '.join(FORMATS)}, not {name!r}")
    return known


def _delimiter(text: str | None) -> str | None:
    if text is None:
        return None
    if not isinstance(text, str) or not text or set(text) & set('"\r\n\0'):
        raise SettingError(f"{text!r} cannot be a delimiter; try ',', ';', '::', tab or space")
    return _DELIMITER_NAMES.get(text, text)


def _encoding(name: str | None) -> str | None:
    if name is None:
        return None
    try:
        "a".encode(name)  # Also refuses codecs that are not for text, such as base64.
    except (LookupError, TypeError, ValueError):
        raise SettingError(f"unknown encoding {name!r}; try utf-8, cp1252 or utf-16") from None
    return codecs.lookup(name).name


def _dtype(dtype: Any) -> str | None:
    if dtype is None:
        return None
    try:
        name = np.dtype(dtype).name
    except TypeError:
        name = None
    if name not in ("float32", "float64"):
        raise SettingError(f"dtype must be 'float32' or 'float64', not {dtype!r}")
    return name
