"""Where an entry's fields are, and how its event, weight and time become numbers."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import repeated, text_array, to_floats
from oocimpute._base.errors import DataError
from oocimpute._read.batches.cells import (
    IdArray,
    are_missing,
    ids_as_text,
    parse_numbers,
    show,
    trim,
)
from oocimpute._read.batches.sieve import Sieve
from oocimpute._read.batches.source import Part, Source
from oocimpute._read.batches.times import parse_instants, typed_seconds
from oocimpute._read.batches.typed import as_strings, is_numeric, is_text, typed_ids, typed_values


class Fields(NamedTuple):
    """The row id, the column id, the value unless pairs are read, and then the `extras`."""

    places: tuple[int | str, ...]  # A position, or the text that every entry has.
    titles: list[str]
    extras: tuple[str, ...] = ()  # "weight", "time" or both
    events: dict[str, float] | None = None  # what each word in the value's field is worth
    has_instants: bool = False  # whether times that are text are dates, and not numbers

    @property
    def positions(self) -> list[int]:
        return [place for place in self.places if isinstance(place, int)]

    def completed(self, columns: list[pa.Array], size: int) -> list[pa.Array]:
        """One array for each role: the `columns` read at `positions`, and the constant ones."""
        read = iter(columns)
        return [repeated(at, size) if isinstance(at, str) else next(read) for at in self.places]


def typed_part(source: Source, columns: list[pa.Array], fields: Fields, sieve: Sieve) -> Part:
    """The entries in one column for each of the fields."""
    titles = fields.titles
    rows, cols = (typed_ids(columns[at], f"{source.name}: {titles[at]}") for at in (0, 1))
    sieve.check_ids(rows, titles[0])
    sieve.check_ids(cols, titles[1])
    if source.pairs:
        return sieve.part(rows, cols, None)
    if fields.events:
        values = event_values(columns[2], fields, source, sieve)
    else:
        values = typed_values(columns[2], source.markers, sieve, titles[2], source.name)
        values = sieve.check_values(values, titles[2])
    return with_extras(rows, cols, values, columns[3:], fields, sieve)


def event_values(column: pa.Array, fields: Fields, source: Source, sieve: Sieve) -> np.ndarray:
    """What each event is worth. One that the user calls missing is a hole."""
    events = dict.fromkeys(source.markers, np.nan) | (fields.events or {})
    names = trim(ids_as_text(typed_ids(column, f"{source.name}: {fields.titles[2]}")))
    numbers = to_floats(pc.index_in(names, text_array(events)))
    known = ", ".join(map(show, list(fields.events or ())[:8]))

    def unnamed(at: int) -> DataError:
        problem = f"the event {show(names[at].as_py())} is none of {known}"
        return DataError(problem, "give it a number, which may be 0, in $events")

    sieve.reject(np.isnan(numbers), unnamed, fields.titles[2])
    worth = np.array([*events.values()])[np.nan_to_num(numbers).astype(np.intp)]
    return sieve.check_values(worth, fields.titles[2], markers=())


def with_extras(
    rows: IdArray,
    cols: IdArray,
    values: np.ndarray | None,
    columns: list[pa.Array],
    fields: Fields,
    sieve: Sieve,
    decimal: str | None = ".",
) -> Part:
    """The entries, given a column for each of the `extras`. A hole needs no weight or time."""
    weights = times = None
    for role, column, title in zip(fields.extras, columns, fields.titles[3:], strict=True):
        assert values is not None
        is_entry = ~np.isnan(values)
        numbers = _numbers(column, role, title, fields.has_instants, is_entry, sieve, decimal)
        if role == "weight":
            values, weights = weighed(values, numbers, sieve, title)
        else:
            times = numbers + 0.0  # Turns -0 into 0, which the fingerprint would tell apart.
            sieve.reject(is_entry & np.isnan(times), lambda _: "the time is missing", title)
            sieve.reject(is_entry & np.isinf(times), lambda _: "the time is infinite", title)
    return sieve.part(rows, cols, values, weights, times)


def weighed(
    values: np.ndarray, weights: np.ndarray, sieve: Sieve, field: str = ""
) -> tuple[np.ndarray, np.ndarray]:
    """The values, with holes where the weight is 0, and the weights in the values' precision."""
    with np.errstate(over="ignore", under="ignore"):
        stored = weights.astype(values.dtype)

    def fault(at: int) -> DataError:
        if np.isnan(weight := weights[at]):
            return DataError("the weight is missing", "give it one, or 0 to make it a hole")
        if weight < 0 or np.isinf(weight):
            return DataError(f"the weight is {'negative' if weight < 0 else 'infinite'} ({weight})")
        return DataError(f"the weight {weight:g} is beyond float32", "use $dtype", dtype="float64")

    is_good = ((stored > 0) & (stored < np.inf)) | (weights == 0)
    sieve.reject(~(is_good | np.isnan(values)), fault, field)
    return np.where(weights == 0, np.nan, values), stored


def _numbers(
    column: pa.Array,
    role: str,
    title: str,
    has_instants: bool,
    is_entry: np.ndarray,
    sieve: Sieve,
    decimal: str | None,
) -> np.ndarray:
    """Weights or times in float64, with NaN where they are missing."""
    if is_numeric(column.type):
        return to_floats(column)
    if role == "time" and pa.types.is_temporal(column.type):
        return typed_seconds(column)
    if not is_text(column.type):
        raise DataError(f"{title} holds {column.type}, not {role}s", f"check ${role}")
    text = trim(as_strings(column))
    if role == "time" and has_instants:
        numbers = parse_instants(text)
        bad = np.isnan(numbers)
        bad = bad & ~are_missing(text, ()) if bad.any() else bad
    else:
        numbers, bad = parse_numbers(text, (), decimal)
    remedy = "save all times as in 2024-01-31T09:30:00, or all as numbers" * (role == "time")
    sieve.reject(
        bad & is_entry,
        lambda at: DataError(f"{show(text[at].as_py())} cannot be read as a {role}", remedy),
        title,
    )
    return numbers
