"""What each of a table's first lines looks like, before `table_head.py` decides what it is."""

import re
import weakref
from collections import Counter
from dataclasses import dataclass, replace

from oocimpute._base.threads import cached_property
from oocimpute._read.batches.cells import is_number, is_value
from oocimpute._read.batches.options import ReadOptions
from oocimpute._read.detect.dialect import Line, uncommented
from oocimpute._read.detect.kinds import are_distinct, count_words, seems_a_hole, shape_of
from oocimpute._read.detect.names import find_columns, is_label_name
from oocimpute._read.detect.number_header import is_numeric_header

_STUDIED_ROWS, _STUDIED_COLUMNS = 50, 500
_UNITS = re.compile(r"(?i)\W*(units?|einheit|unité|unidad|label|text|question|type|description)\W*")


@dataclass(frozen=True)
class Table:
    """A sample of lines, and the shape of the rows in its later half."""

    where: str
    options: ReadOptions
    sample: list[Line]
    fields: int  # on a usual line
    widest: int  # the most that a row uses
    numeric: list[int]  # the columns that mostly hold numbers

    @cached_property
    def lines(self) -> list["Clues"]:
        table = weakref.proxy(self)  # A cycle would keep a very wide sample in memory.
        return [Clues(table, at, *line[:3]) for at, line in enumerate(self.sample)]

    @property
    def has_word_labels(self) -> bool:
        return 0 not in self.numeric


def gather(lines: list[Line], options: ReadOptions, where: str) -> Table:
    fields = _usual_length(lines)
    shaped = [line for line in lines if len(line.cells) == fields]
    rows = [line for line in shaped if any(map(is_number, line.cells))]
    rows = rows[len(rows) // 2 :][:_STUDIED_ROWS]
    skipped = {int(key) for key in options.skip_cols if str(key).isdigit()}
    numeric = [
        at
        for at in range(min(max(line.used for line in shaped), _STUDIED_COLUMNS))
        if count_words((row.cells[at] for row in rows), options.any_marker) * 2 <= len(rows)
        and at not in skipped
    ]
    return Table(where, options, lines, fields, max(row.used for row in rows or shaped), numeric)


def _usual_length(lines: list[Line]) -> int:
    """That of most lines with numbers, unless they are settings above a wider table."""
    numbered = [len(line.cells) for line in lines if any(map(is_number, line.cells))]
    everywhere = Counter(len(line.cells) for line in lines)
    while len(numbered) > 2 and numbered[0] <= 2 < min(numbered[-2:]):
        numbered.pop(0)
    counts = Counter(numbered) or everywhere
    return max(counts, key=lambda length: (counts[length], everywhere[length], length))


@dataclass(frozen=True, eq=False)
class Clues:
    """The facts of one line. Each is worked out when first read, as most lines are never asked."""

    table: Table
    at: int
    record: int  # This and the next two are as in `Line`.
    cells: list[str]
    used: int

    @property
    def is_full(self) -> bool:
        return self.used >= self.table.widest

    @property
    def fits(self) -> bool:
        used, length = self.used, len(self.cells)
        return used <= self.table.fields <= length or length == used == self.table.widest

    @cached_property
    def values(self) -> list[str]:
        """Its cells in the columns of numbers."""
        return [self.cells[at] for at in self.table.numeric if at < len(self.cells)]

    @cached_property
    def words(self) -> list[str]:
        """Those of its `values` that are neither numbers nor like a mark for a hole."""
        markers = self.table.options.any_marker
        return [one for one in self.values if not (is_value(one, markers) or seems_a_hole(one))]

    @cached_property
    def numbers(self) -> int:
        return sum(map(is_number, self.values))

    @cached_property
    def rows_below(self) -> list["Clues"]:
        later, fields = self.table.lines[self.at + 1 : self.at + _STUDIED_ROWS], self.table.fields
        rows = (one for one in later if one.fits and len(one.words) < 2 and one.used > 1)
        short = ((row, [""] * (fields - len(row.cells))) for row in rows)
        return [replace(row, cells=row.cells + lacked) if lacked else row for row, lacked in short]

    @cached_property
    def labels_below(self) -> list[str]:
        return [row.cells[0] for row in self.rows_below]

    @property
    def names_units(self) -> bool:
        return bool(_UNITS.fullmatch(self.cells[0]))

    @property
    def is_unlike_labels(self) -> bool:
        return self.names_units or shape_of(self.cells[0]) not in map(shape_of, self.labels_below)

    @property
    def is_grouped(self) -> bool:
        """Whether its names repeat or have gaps, as in or under merged cells."""
        names = self.values[not self.table.has_word_labels :]
        return not (all(names) and are_distinct(names))

    @property
    def has_asked_name(self) -> bool:
        options = self.table.options
        keys = (*options.skip_cols, *options.keep_cols, options.row)
        named = (key for key in keys if isinstance(key, str) and not key.isdigit())
        return any(find_columns(key, self.cells, 0) for key in named)

    @property
    def line(self) -> Line:
        return self.table.sample[self.at]._replace(cells=self.cells, used=self.used)

    @property
    def uncommented(self) -> "Clues":
        line = uncommented(self.line)
        return replace(self, cells=line.cells, used=line.used)

    @cached_property
    def is_header(self) -> bool | None:
        """By its own look and the rows below it. None where the evidence is split."""
        table, own, markers = self.table, self.uncommented, self.table.options.any_marker
        cells = [cell for cell in own.values if cell]
        words = [cell for cell in cells if not is_value(cell, markers)]
        # One column may well be called x, but a line of question marks is a row of holes.
        are_names = own.words or "x" in words or (len(words) > 1 and are_distinct(words))
        if own.has_asked_name or (are_names and len(words) * 2 > len(cells)):
            return True
        if len(own.cells) == table.fields - 1 and len(self.rows_below) > 1:  # as R writes it
            return all(own.cells) and table.has_word_labels and count_words(cells, ()) != 1
        places = [at for at in table.numeric if at or is_number(own.cells[0])] if own.fits else []
        rows = [row.line for row in self.rows_below]
        is_told = table.options.row is not None or bool(table.options.header)
        return own.fits and is_numeric_header(own.line, rows, places, markers, is_told, table.where)

    @property
    def may_name_index(self) -> bool:
        """Whether it is like the line on which pandas names the index, below its other levels."""
        names, lines = self.cells[: self.used], self.table.lines
        if self.is_full or count_words(names, self.table.options.any_marker) < len(names):
            return False
        follows_levels = not lines[self.at - 2].cells[0] and bool(lines[self.at - 1].cells[0])
        return len(names) > 1 or is_label_name(names[0]) or self.is_unlike_labels or follows_levels
