"""Decide which fields of an entry hold the row id, the column id and the value."""

import re
from collections.abc import Callable
from typing import NamedTuple

import pyarrow as pa

from oocimpute._base.arrow import repeated
from oocimpute._base.errors import DataError, Either
from oocimpute._read.batches.cells import is_number, show
from oocimpute._read.batches.source import Source
from oocimpute._read.detect.kinds import (
    Sample,
    are_dates,
    are_distinct,
    are_epochs,
    are_whole,
    count_words,
    seems_a_hole,
)
from oocimpute._read.detect.names import (
    ROLES,
    Names,
    field_name,
    is_id_name,
    is_label_name,
    is_remark_name,
    is_time_name,
    is_unnamed,
    listed,
    own_markers,
    plain,
    recognise,
    require_column,
    selected,
)
from oocimpute._read.detect.wide_signs import sign_of_wide

_SETTLE = (
    "for a table with a row on each line, use $format; for one entry on each line, "
    "name the columns with $row, $col and $value"
)
_RATING = re.compile(r"(?i)rating|overall|stars")
_AMOUNT = re.compile(
    r"(?i)grade|mark|points|score|rating|value|quantity|qty|count(?!r|y)|amount|price|weight|result"
)
_QUANTITY = re.compile(r"(?i)quantity|qty|units|pieces|(?<!ac)count(?!r|y)|clicks|(?<!re)views")
_MONEY = re.compile(r"(?i)price|cost|revenue|total$|discount|tax|shipping")
_STOCK_CODES = {"sku", "stockcode", "productcode", "itemcode", "ean", "upc", "gtin", "barcode"}
_MAY_BE_TIME = re.compile(r"^$|(?i:time|date|stamp|when|epoch|_at$|_on$|ts$)|[a-z]At$")


class Fields(NamedTuple):
    """Of the row id, the column id and, unless pairs are read, the value."""

    places: tuple[int | str, ...]  # A position, or the text that every entry has.
    titles: list[str]

    @property
    def positions(self) -> list[int]:
        return [place for place in self.places if isinstance(place, int)]

    def completed(self, columns: list[pa.Array], size: int) -> list[pa.Array]:
        """The columns at `positions`, with the others put between them."""
        read = iter(columns)
        return [repeated(at, size) if isinstance(at, str) else next(read) for at in self.places]


def choose_fields(
    names: Names, width: int, sample: Sample, source: Source, where: str, may_be_wide: bool = True
) -> Fields:
    """Choose, or refuse to guess. The source takes note, for its report and its later files."""
    choice = _Choice(names, width, sample, source, where)
    chosen = choice.settle(may_be_wide)
    places: list[int | str] = [
        at if at < width else source.folders[choice.names[at]] for at in chosen.values()
    ]
    titles = [field_name(choice.names, at) for at in chosen.values()]
    if "value" in chosen:
        own = own_markers(source, choice.names, width, [chosen["value"]])
        source.markers = own.get(chosen["value"], source.options.missing)
    elif not source.pairs:
        places, titles, source.counts_pairs = [*places, "1"], [*titles, "1 for each pair"], True
    source.report.columns = ", ".join(map("{} = {}".format, ROLES, titles))
    if not source.reading.width:
        source.reading = source.reading._replace(
            names={role: choice.names[at] for role, at in chosen.items() if choice.names[at]},
            positions=chosen if max(chosen.values()) < width else {},
            width=width,
        )
    return Fields(tuple(places), titles)


class _Choice:
    """The columns of a file, and after them the fields in its folders' names."""

    def __init__(self, names: Names, width: int, sample: Sample, source: Source, where: str):
        self.source, self.options, self.where = source, source.options, where
        self.width, self.sample, self.has_names = width, sample, bool(names)
        own = list(names or [""] * width)
        self.names = own + [name for name in source.folders if name not in own]
        self.told = self.options.format == "triples" or self.options.names_columns
        self.chosen: dict[str, int] = {}
        self.free: list[int] = []

    def settle(self, may_be_wide: bool) -> dict[str, int]:
        usual = self._by_name()
        if not self.has_names:
            self._as_before()
        elif len(usual) < 2 and not self.told and self._names_earlier_columns():
            raise self._unsettled(f"{self.where} has the columns of the table before it")
        wanted = ROLES[:2] if self.source.pairs or self.source.bare_pairs else ROLES
        self.free = [at for at in self.free if not self._is_stamp(at, usual)]
        if "value" in usual and self.options.format != "triples":
            self.free = [at for at in self.free if not is_remark_name(self.names[at])]
        self._from_folders(wanted)
        if self.has_names and "row" in self.chosen:
            self._as_a_shops_log()
        if self.source.bare_pairs and self._has_values():
            wanted = ROLES
        open_roles = [role for role in wanted if role not in self.chosen]
        if self.has_names and open_roles:
            self._narrow(open_roles)
        if len(self.free) < len(open_roles):
            raise self._too_few(open_roles)
        is_anchored = bool(self.chosen) and (not self.has_names or {"row", "col"} <= {*self.chosen})
        self.chosen.update(zip(open_roles, self.free, strict=False))
        chosen = {role: self.chosen[role] for role in wanted}
        if "value" in chosen and self.options.value is None:
            self._check_values(chosen["value"], by_order="value" in open_roles)
        in_file = "value" in chosen and max(chosen.values()) < self.width
        if may_be_wide and in_file and not (self.told or is_anchored):
            extras = [] if self.has_names else self.free[len(open_roles) :]
            strange_names = self.has_names and len(usual) < 2
            if sign := sign_of_wide(self.sample, list(chosen.values()), extras, strange_names):
                raise self._unsettled(f"{self.where} may be a wide table: {sign}")
        return chosen

    def _by_name(self) -> dict[str, int]:
        """Give the roles that the user's word or a known name settles, and return the latter."""
        options, where, chosen = self.options, self.where, self.chosen
        known = self.names if any(self.names) else None
        for role in ROLES[:2] if self.source.pairs else ROLES:
            if (key := getattr(options, role)) is not None:
                chosen[role] = require_column(key, known, self.width, role, where)
        if not are_distinct(list(chosen.values())):
            raise DataError(where, "$row, $col and $value must name different columns")
        kept = selected("keep_cols", options, known, self.width, where) or set(range(self.width))
        kept -= selected("skip_cols", options, known, self.width, where)
        usable = [self.names[at] if at in kept else "" for at in range(self.width)]
        usual = recognise(usable, options, self.source.reading.names)
        for role, at in usual.items():
            if role not in chosen and at not in chosen.values():
                chosen[role] = at
                if usable.count(usable[at]) > 1:
                    raise DataError(
                        f"{where} has several columns named {show(usable[at])}",
                        f"choose one by its position with ${role}",
                    )
        self.free = [at for at in sorted(kept) if at < self.width and at not in chosen.values()]
        return usual

    def _names_earlier_columns(self) -> bool:
        earlier = self.source.earlier
        return earlier is not None and bool((earlier.cols.lookup(self.names) >= 0).sum() > 1)

    def _as_before(self) -> None:
        """Lines without a header are laid out as the fitted source was, unless their ids say no."""
        reading, earlier = self.source.reading, self.source.earlier
        before = dict(reading.positions)
        if not (earlier and before) or {"row", "col"} & {*self.chosen}:
            return
        is_as_long = reading.width == self.width
        if not is_as_long:
            before.pop("value", None)
        if max(before.values()) >= self.width:
            return

        def known(row: int, col: int) -> int:
            rows, cols = earlier.rows.lookup(self.cells(row)), earlier.cols.lookup(self.cells(col))
            return int(((rows >= 0) & (cols >= 0)).sum())

        if (before["row"], before["col"]) != (0, 1):
            lead = known(before["row"], before["col"]) - known(0, 1)
            if lead == 0 and (reading.names or not is_as_long):
                raise DataError(
                    f"{self.where} has no header, and its ids may be in the first two fields or "
                    "where the training data had them",
                    "for the latter use $row and $col",
                    row=before["row"],
                    col=before["col"],
                )
            if lead < 0:
                return
        for role, at in before.items():
            if (
                at in self.free
                and role not in self.chosen
                and (role != "value" or self._measures(at))
            ):
                self.chosen[role] = at
                self.free.remove(at)

    def _from_folders(self, wanted: tuple[str, ...]) -> None:
        """A folder's field is taken if it is named as an id, or if the file has too few."""
        offers = [at for at in range(self.width, len(self.names)) if at not in self.chosen.values()]
        usual = recognise(
            [self.names[at] for at in offers], self.options, self.source.reading.names
        )

        def lacking() -> int:
            return sum(role not in self.chosen for role in wanted) - len(self.free)

        for role, offer in usual.items():
            at = offers[offer]
            is_named = is_label_name(self.names[at]) or self.names[
                at
            ] == self.source.reading.names.get(role)
            if role not in self.chosen and (lacking() > 0 or (is_named and not self._repeats(at))):
                self.chosen[role] = at
        others = [at for at in offers if at not in self.chosen.values()]
        open_ids = [role for role in ROLES[:2] if role not in self.chosen]
        if 0 < lacking() <= min(len(others), len(open_ids)):
            self.chosen.update(zip(open_ids, others[-lacking() :], strict=False))

    def _repeats(self, folder: int) -> bool:
        """Whether the file has the folder's field too, as well as an id and a value."""
        text = self.source.folders[self.names[folder]]
        own = [at for at in range(self.width) if not self._is_time(at)]
        return len(own) > 2 and any({*self.cells(at)} == {text} for at in own[:2])

    def _as_a_shops_log(self) -> None:
        """Beside a customer, a stock code is the item. Money says nothing of their interest."""

        def take(role: str, fits: Callable[[int], object]) -> None:
            found = list(filter(fits, self.free))
            if role not in self.chosen and len(found) == 1:
                self.chosen[role] = found[0]
                self.free.remove(found[0])

        take("col", lambda at: plain(self.names[at]) in _STOCK_CODES)
        if self.source.bare_pairs and "col" in self.chosen:
            self.free = [at for at in self.free if not _MONEY.search(self.names[at])]
            take("value", lambda at: _QUANTITY.search(self.names[at]) and self._measures(at))

    def _has_values(self) -> bool:
        open_ids = sum(role not in self.chosen for role in ROLES[:2])
        rest = [at for at in self.free if not (self.has_names and is_unnamed(self.names[at]))]
        return "value" in self.chosen or any(map(self._measures, rest[open_ids:]))

    def _narrow(self, open_roles: list[str]) -> None:
        """Keep the columns that may fill the open roles, if they leave no choice."""
        names, free, chosen = self.names, self.free, self.chosen
        if is_unnamed(names[0]) and 0 in free and not (chosen or self.told):
            raise self._unsettled(f"{self.where} may be a wide table: its first column has no name")
        if len(free) > len(open_roles):
            free = [at for at in free if not is_unnamed(names[at])]
        if len(free) > len(open_roles) and self.options.format == "triples":
            free = [at for at in free if not self._numbers_lines(at)]
        if open_roles == ["value"] or len(free) > len(open_roles):
            free = [at for at in free if not is_time_name(names[at])]
        if open_roles == ["value"] and len(free) > 1:
            free = [at for at in free if self._measures(at)]
        # Two columns of text and then one of numbers are entries, whatever follows them.
        numeric = [not count_words(self.cells(at), self.options.any_marker) for at in free[:4]]
        in_order = not chosen and (
            self.options.format == "triples" or numeric == [False, False, True, False]
        )
        # Pairs may come with a column of values that they do not need.
        if len(free) > (len(open_roles) if chosen else len(ROLES)) and not in_order:
            raise self._unsettled(
                f"{self.where}: cannot tell which of {listed(names)} to use for the "
                f"{' and the '.join(open_roles)}"
            )
        measured = [at for at in free if not is_id_name(names[at])]
        is_exact = len(free) == len(open_roles) and "value" in open_roles
        if is_exact and len(measured) == 1 and _AMOUNT.search(names[measured[0]]):
            # As in student_id,grade,course_id: the value goes after the ids.
            free = sorted(free, key=lambda at: at in measured)
        self.free = free

    def _numbers_lines(self, at: int) -> bool:
        """Whether it is a database's key or a frame's index, before the entry's own fields."""
        is_named = at == 0 and plain(self.names[at]) in ("id", "index", "rowid", "rownr", "no")
        return is_named and are_whole(self.cells(at)) and are_distinct(self.cells(at))

    def _check_values(self, at: int, by_order: bool) -> None:
        cells = self.cells(at)
        is_timed = self._is_time(at) and (are_epochs(cells) or "stamp" in self.names[at].lower())
        is_worded = count_words(cells, self.options.any_marker) == len(cells) > 0
        is_worded = is_worded and not any(map(seems_a_hole, cells))
        is_id = is_id_name(self.names[at])
        is_guess = by_order and self.options.format != "triples"
        if not (is_worded or (is_guess and (is_timed or is_id))):
            return
        others = [
            one for one in self.free if one not in self.chosen.values() and self._measures(one)
        ]
        varying = [one for one in others if len(set(self.cells(one))) > 1]
        kind = "words" if is_worded else "ids" if is_id else "times"
        problem = (
            f"{self.where}: {field_name(self.names, at)}, where the values would be, holds "
            f"{kind} such as {show(cells[0] if cells else '')}"
        )
        if others:
            best = (varying or others)[0]
            raise DataError(
                problem, "name their column, as in $value", value=self.names[best] or best
            )
        if (
            is_timed
            or is_id
            or (len(cells) > 2 and not any(re.search(r"\d", cell) for cell in cells))
        ):
            raise self._for_ranking(problem, "name their column with $value")

    def _too_few(self, open_roles: list[str]) -> DataError:
        value = "" if self.source.pairs or self.source.bare_pairs else " and a value"
        problem = f"{self.where}: each entry needs a row id, a column id{value}, but "
        if not self.has_names:
            problem += f"lines have {self.width} field(s)"
        else:
            problem += f"the columns are {listed(self.names)}"
        lacked = {"row": "user (row id)", "col": "item (column id)", "value": "value"}
        if self.has_names and len(open_roles) == 1:
            problem += f", with no field for the {lacked[open_roles[0]]}"
        remedy = "if that is not so, set $delimiter or $format, or $row, $col and $value"
        if value and open_roles[len(self.free) :] == ["value"]:
            return self._for_ranking(problem, remedy)
        return DataError(problem, remedy)

    def _for_ranking(self, problem: str, remedy: str) -> DataError:
        ranking = Either("fit_ranking", "fit --method ranking")
        return DataError(problem, f"{remedy}; for pairs that have no values, use $how", how=ranking)

    def _unsettled(self, problem: str) -> DataError:
        triples = Either("format='triples'", "--format triples")
        return DataError(problem, _SETTLE + " (or $triples)", format="wide", triples=triples)

    def cells(self, at: int) -> list[str]:
        return [line[at] for line in self.sample] if at < self.width else []

    def _measures(self, at: int) -> bool:
        """Whether a column may hold the values, though its name does not say so."""
        cells = self.cells(at)
        if self._is_time(at) or is_label_name(self.names[at]):
            return False
        words = count_words(cells, self.options.any_marker)
        return any(map(is_number, cells)) and words * 10 <= len(cells)

    def _is_time(self, at: int) -> bool:
        name, cells = self.names[at], self.cells(at)
        may_be = _MAY_BE_TIME.search(name) is not None
        return is_time_name(name) or are_dates(cells) or (may_be and are_epochs(cells))

    def _is_stamp(self, at: int, usual: dict[str, int]) -> bool:
        """Whether a time says when an entry was made. As in date,station,value, it may be an id."""
        if (
            not (self.has_names and "value" in usual and self._is_time(at))
            or self.options.format == "triples"
        ):
            return False
        cells = self.cells(at)
        signs = (
            _RATING.search(self.names[usual["value"]]) is not None,
            len(usual) > 1 or len(self.names) > self.width,
            at > usual["value"],
            are_distinct(cells),
        )
        return sum(signs) > 2
