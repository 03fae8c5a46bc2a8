"""What is known of the fields of an entry, before `columns.py` decides on their roles."""

import re
from dataclasses import dataclass

from oocimpute._base.errors import DataError
from oocimpute._base.threads import cached_property
from oocimpute._read.batches.cells import is_number
from oocimpute._read.batches.options import EXTRAS, Cells, ReadOptions
from oocimpute._read.batches.source import Source
from oocimpute._read.detect.kinds import Sample, are_dates, are_epochs, count_words
from oocimpute._read.detect.names import (
    ROLES,
    Names,
    find_column,
    is_label_name,
    is_time_name,
    recognise,
    require_column,
    selected,
)

_MAY_BE_TIME = re.compile(r"^$|(?i:time|date|stamp|when|epoch|_at$|_on$|ts$)|[a-z]At$")


@dataclass(frozen=True, eq=False)
class Field:
    at: int
    name: str
    cells: list[str]  # a sample; none for a field in the name of a folder
    markers: tuple[str, ...]

    @cached_property
    def words(self) -> int:
        return count_words(self.cells, self.markers)

    @cached_property
    def is_time(self) -> bool:
        is_epoch = bool(_MAY_BE_TIME.search(self.name)) and are_epochs(self.cells)
        return is_epoch or is_time_name(self.name) or are_dates(self.cells)

    @cached_property
    def may_be_values(self) -> bool:
        is_numeric = any(map(is_number, self.cells)) and self.words * 10 <= len(self.cells)
        return is_numeric and not (self.is_time or is_label_name(self.name))


Roles = dict[str, Field]


@dataclass(frozen=True)
class Evidence:
    where: str
    options: ReadOptions
    pairs: bool  # This and the next are as in `Source`.
    bare_pairs: bool
    ignores_values: bool  # as the user asked, or as the store that it is added to did
    sample: Sample
    has_names: bool
    width: int
    names: list[str]  # of the file's `width` fields, and then of those in its folders' names
    fields: list[Field]  # likewise
    kept: list[Field]  # the file's, less those that the user set aside
    folders: dict[Field, str]  # with their text
    stated: Roles  # by the user
    extras: Roles  # the weight and the time: as stated, or as in the fitted source
    events: dict[str, float] | None  # likewise
    usual: Roles  # by names that are customary, or that the fitted source had
    usual_folders: Roles  # likewise
    earlier_names: dict[str, str]  # of the fitted source's fields, by role
    has_earlier_columns: bool  # whether the names are column ids of the fitted source
    before: Roles  # by position in the fitted source, unless the first two fields fit better
    is_before_unclear: bool  # whether those fit just as well


def gather(header: Names, width: int, sample: Sample, source: Source, where: str) -> Evidence:
    options, recalled, earlier = source.options, source.reading.names, source.earlier
    own = list(header or [""] * width)
    names = own + [name for name in source.folders if name not in own]
    fields = [
        Field(at, name, [line[at] for line in sample] if at < width else [], options.any_marker)
        for at, name in enumerate(names)
    ]
    known = names if any(names) else None
    stated = {
        role: fields[require_column(key, known, width, role, where)]
        for role in ROLES[: 2 if source.pairs else 3]
        if (key := getattr(options, role)) is not None
    }
    if len({*stated.values()}) < len(stated):
        raise DataError(where, "$row, $col and $value must name different columns")
    before, is_unclear = ({}, False) if header else _earlier_layout(fields[:width], source)
    extras = {} if source.pairs else _extras(fields, known, width, before, source, where)
    if len({*(stated | extras).values()}) < len(stated | extras):
        raise DataError(where, "$weight and $time must each name a column of its own")
    kept = selected("keep_cols", options, known, width, where) or set(range(width))
    kept -= selected("skip_cols", options, known, width, where)
    kept -= {one.at for one in extras.values()}
    usual = recognise([name * (at in kept) for at, name in enumerate(own)], options, recalled)
    events = None if source.pairs else options.events
    if source.reading.events and not (events or source.pairs):
        value = stated.get("value") or before.get("value")
        value = value or (fields[usual["value"]] if "value" in usual else None)
        has_events = value and value.words and source.reading.events.keys() & {*value.cells}
        if has_events or _is_recalled(value, recalled) or (value and value in before.values()):
            events = source.reading.events
    elif events and "value" in usual and not _is_recalled(fields[usual["value"]], recalled):
        del usual["value"]  # A field such as `rating` is not the events' for its name.
    folders = [one for one in fields[width:] if one not in (stated | extras).values()]
    usual_folders = recognise([one.name for one in folders], options, recalled)
    is_like_pairs = source.reading.counted and source.reading.width == width
    is_like_pairs &= not (events or "value" in stated or "value" in usual) and bool(source.earlier)
    ignores_values = (source.ignores_values and not events) or is_like_pairs
    return Evidence(
        where=where,
        options=options,
        pairs=source.pairs,
        bare_pairs=source.bare_pairs,
        ignores_values=ignores_values,
        sample=sample,
        has_names=bool(header),
        width=width,
        names=names,
        fields=fields,
        kept=[one for one in fields[:width] if one.at in kept],
        folders={one: source.folders[one.name] for one in fields[width:]},
        stated=stated,
        extras=extras,
        events=events,
        usual={role: fields[at] for role, at in usual.items()},
        usual_folders={role: folders[at] for role, at in usual_folders.items()},
        earlier_names=recalled,
        has_earlier_columns=bool(earlier and (earlier.cols.lookup(names) >= 0).sum() > 1),
        before={role: one for role, one in before.items() if role in ROLES},
        is_before_unclear=is_unclear,
    )


def _is_recalled(value: Field | None, recalled: dict[str, str]) -> bool:
    return value is not None and value.name == recalled.get("value") != "value"


def _extras(
    fields: list[Field], names: Names, width: int, before: Roles, source: Source, where: str
) -> Roles:
    extras = {}
    for role in EXTRAS:
        key, recalled = getattr(source.options, role), source.reading.names.get(role)
        if isinstance(key, Cells):
            problem = f"{where} is read as entries, and an array of weights is for a matrix"
            remedy = "give $weight the name or position of a field; for a wide table use $format"
            raise DataError(problem, remedy, format="wide")
        if key is not None:
            extras[role] = fields[require_column(key, names, width, role, where)]
        elif role in before:
            extras[role] = before[role]
        elif recalled or role in source.extras:  # `export` names them by their roles.
            places = (find_column(name, names, 0) for name in (recalled or role, role))
            if (at := next((at for at in places if at is not None), None)) is not None:
                extras[role] = fields[at]
    return extras


def _earlier_layout(fields: list[Field], source: Source) -> tuple[Roles, bool]:
    reading, earlier = source.reading, source.earlier
    is_as_long = reading.width == len(fields)
    places = {role: at for role, at in reading.positions.items() if is_as_long or role in ROLES[:2]}
    if not (earlier and places) or max(places.values()) >= len(fields):
        return {}, False

    def known_pairs(row: int, col: int) -> int:
        rows, cols = earlier.rows.lookup(fields[row].cells), earlier.cols.lookup(fields[col].cells)
        return int(((rows >= 0) & (cols >= 0)).sum())

    ids = places["row"], places["col"]
    gain = known_pairs(*ids) - known_pairs(0, 1)
    is_unclear = ids != (0, 1) and gain == 0 and bool(reading.names or not is_as_long)
    return {role: fields[at] for role, at in places.items() if gain >= 0}, is_unclear
