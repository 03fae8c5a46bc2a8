"""Where a table starts: what stands above it, and which lines are its header."""

import re
from collections import Counter
from typing import NamedTuple

from oocimpute._base.errors import DataError, Either
from oocimpute._ids.spelling import spell
from oocimpute._read.batches.cells import is_number, is_value, show
from oocimpute._read.batches.source import Source
from oocimpute._read.detect.dialect import Line, Sampled, uncommented
from oocimpute._read.detect.kinds import (
    are_distinct,
    are_whole,
    count_words,
    opens_a_note,
    seems_a_hole,
    shape_of,
)
from oocimpute._read.detect.names import find_columns, is_label_name, is_thing_name
from oocimpute._read.detect.number_header import heads_numbers

_MOST_LINES_ABOVE = 200
_MOST_HEADER_LINES = 8
_STUDIED_ROWS, _STUDIED_COLUMNS = 50, 500
_UNITS = re.compile(r"(?i)\W*(units?|einheit|unité|unidad|label|text|question|type|description)\W*")
_RULE = re.compile(r":?(-{2,}|={2,}):?")
_TAG = re.compile(r"[!^][A-Za-z]")  # As in GEO's !Sample_title, which has a cell for each column.
_PERIODS = re.compile(r"(?i)time([ _]period)?|period|year|jahr|année|año")


class Head(NamedTuple):
    above: list[Line]
    header: list[Line]
    body: list[Line]
    fields: int  # On a usual line.
    names: list[str] | None = None
    levels: int = 0  # The columns of labels that the header marks as such.


def find_head(sampled: Sampled, source: Source, where: str) -> Head:
    lines = [line for line in sampled.lines if not line.comment]
    tags = next((at for at, line in enumerate(lines) if not _TAG.match(line.cells[0])), 0)
    head = _find_head(lines[tags:], sampled, source, where)
    return head._replace(above=lines[:tags] + head.above)


def _find_head(lines: list[Line], sampled: Sampled, source: Source, where: str) -> Head:
    study = _Study(lines, source, where)
    start, is_header = study.find_start()
    if not is_header:
        remarks = [one for one in sampled.lines if one.comment and one.record < lines[start].record]
        if remarks and source.options.header is not False:
            last = uncommented(remarks[-1])
            # Any remark may have as many words as a space-separated table has columns.
            is_plain = sampled.delimiter != " " or source.options.header
            if is_plain and len(last.cells) == study.fields > 1 and all(last.cells[1:]):
                return Head(lines[:start], [last], lines[start:], study.fields, last.cells)
        if not source.options.header:
            return Head(lines[:start], [], lines[start:], study.fields)
    return study.read_header(start)


def _usual_length(lines: list[Line]) -> int:
    """That of most lines with numbers, unless they are settings above a wider table."""
    numbered = [len(line.cells) for line in lines if any(map(is_number, line.cells))]
    everywhere = Counter(len(line.cells) for line in lines)
    while len(numbered) > 2 and numbered[0] <= 2 < min(numbered[-2:]):
        numbered.pop(0)
    counts = Counter(numbered) or everywhere
    return max(counts, key=lambda length: (counts[length], everywhere[length], length))


class _Study:
    """The lines of a sample, judged against the columns in which its later lines have numbers."""

    def __init__(self, lines: list[Line], source: Source, where: str) -> None:
        self.lines, self.source, self.where = lines, source, where
        self.options, self.markers = source.options, source.options.any_marker
        self.fields = _usual_length(lines)
        shaped = [line for line in lines if len(line.cells) == self.fields]
        self.widest = max(line.used for line in shaped)
        rows = [line for line in shaped if any(map(is_number, line.cells))]
        rows = rows[len(rows) // 2 :][:_STUDIED_ROWS]
        skipped = {int(key) for key in self.options.skip_cols if str(key).isdigit()}
        self.numeric = [
            at
            for at in range(min(self.widest, _STUDIED_COLUMNS))
            if count_words((row.cells[at] for row in rows), self.markers) * 2 <= len(rows)
            and at not in skipped
        ]
        self.widest = max((row.used for row in rows), default=self.widest)

    def find_start(self) -> tuple[int, bool]:
        """The table's first line, and whether it is a header by the look of it."""
        lines, stated = self.lines, self.options.header
        top = self._count_titles()
        if stated is False:
            return top, False
        full, doubt = [], False
        for at, line in enumerate(lines[:_MOST_LINES_ABOVE]):
            if self._fits(line) and line.used >= self.widest and not self._is_setting(at):
                if verdict := self._heads(at):
                    return at, True
                full.append(at)
                if not count_words(self._values(line)[1:], self.markers):
                    doubt = verdict is None and not any(map(self._is_row, lines[:at]))
                    break
        # A header may lack a name or two: that of the labels, or of remarks at the end.
        is_near = lines[top].used >= self.widest - 1 or (not stated and full[:1] in ([], [top + 1]))
        if not doubt and is_near and self._heads(top):
            return top, True
        if stated:
            return full[-1] if doubt else next(iter(full), top), False
        if doubt:
            raise DataError(
                f"{self.where}: the line that begins {show(','.join(lines[full[-1]].cells))} "
                "may be a header of numbers, or a row of the table",
                "use $header if it is a header, and $none if it is a row",
                header=True,
                none=Either("header=False", "--no-header"),
            )
        return top, False

    def read_header(self, start: int) -> Head:
        lines = self.lines
        stop = start + 1
        header = [self._aligned(start)]
        is_pivot = (
            0 < start < len(lines) - 1
            and not lines[start - 1].cells[0]
            and lines[stop].used > 1
            and self._names_labels(stop)
        )
        if (
            start
            and (self._is_grouped(header[0]) or is_pivot)
            and self._spans(lines[start - 1], lines[start])
        ):
            start, header = start - 1, [lines[start - 1], *header]
        levels = 0
        while (
            stop < len(lines) - 1 and len(header) < _MOST_HEADER_LINES and self._fits(lines[stop])
        ):
            line = lines[stop]
            may_name = len(header) > 1 or self._is_index_name(stop)
            if self._names_other_axis(header[-1], line) or (may_name and self._names_labels(stop)):
                header, levels, stop = [*header, line], line.used, stop + 1
                break
            if not self._continues(header, stop):
                break
            if line.record > header[-1].record + 1 and line.cells[0] and line.used >= self.widest:
                start, header = stop, []  # What stood before the gap was a title after all.
            header, stop = [*header, line], stop + 1
        names = self._names(header[: -1 if levels else None])
        names[:levels] = header[-1].cells[:levels]
        return Head(lines[:start], header, lines[stop:], len(names), names, levels)

    def _fits(self, line: Line) -> bool:
        return (
            line.used <= self.fields <= len(line.cells)
            or len(line.cells) == line.used == self.widest
        )

    def _is_row(self, line: Line) -> bool:
        """Settings have one number, and a line of sizes is not as long."""
        has_numbers = sum(map(is_number, self._values(line))) > 1
        return has_numbers and len(line.cells) == self.fields and not self._words(line)

    def _values(self, line: Line) -> list[str]:
        """Its cells in the columns of numbers."""
        return [line.cells[at] for at in self.numeric if at < len(line.cells)]

    def _words(self, line: Line) -> list[str]:
        cells = self._values(line)
        return [
            cell for cell in cells if not is_value(cell, self.markers) and not seems_a_hole(cell)
        ]

    def _rows_after(self, at: int) -> list[Line]:
        later = (line for line in self.lines[at + 1 : at + _STUDIED_ROWS] if self._fits(line))
        rows = (line for line in later if not self._words(line)[1:] and line.used > 1)
        return [
            row._replace(cells=row.cells + [""] * (self.fields - len(row.cells))) for row in rows
        ]

    def _count_titles(self) -> int:
        """Titles are lines of words that are too short for the table, or stand alone."""
        lines, fields = self.lines, self.fields
        for at, line in enumerate(lines[: min(_MOST_LINES_ABOVE, len(lines) - 1)]):
            words = count_words(line.cells, self.markers)
            if (
                not words
                or line.used >= self.widest
                or len(line.cells) == line.used == fields - 1 > 1
            ):
                return at
            is_apart = lines[at + 1].record > line.record + 1 or line.cells[0].count(" ") > 2
            is_lone = line.used == 1 < self.widest - 1 and (0 in self.numeric or is_apart)
            is_short = len(line.cells) < fields and (line.used == 1 or words > 1)
            if not (is_lone or is_short):
                return at
        return min(_MOST_LINES_ABOVE, len(lines) - 1)

    def _is_setting(self, at: int) -> bool:
        """Whether a line such as `Exported,today` stands above the header, and is as long."""
        first = self.lines[at].cells[0]
        is_like_one = first.endswith(":") or (opens_a_note(first) and self.lines[at].used == 2)
        return is_like_one and at + 2 < len(self.lines) and self._heads(at + 1) is not False

    def _is_asked_for(self, line: Line) -> bool:
        keys = (*self.options.skip_cols, *self.options.keep_cols, self.options.row)
        named = (key for key in keys if isinstance(key, str) and not key.isdigit())
        return any(find_columns(key, line.cells, 0) for key in named)

    def _heads(self, at: int) -> bool | None:
        """Whether this line is a header; None where the evidence is split."""
        line, rows = uncommented(self.lines[at]), self._rows_after(at)
        cells = [cell for cell in self._values(line) if cell]
        words = count_words(cells, self.markers)
        if self._is_asked_for(line) or (words * 2 > len(cells) and self._are_names(cells)):
            return True
        if len(line.cells) == self.fields - 1 and len(rows) > 1:  # R gives its labels no heading.
            return all(line.cells) and 0 not in self.numeric and count_words(cells, ()) != 1
        if not self._fits(line):
            return False
        places = [at for at in self.numeric if at or is_number(line.cells[0])]
        is_told = self.options.row is not None or self.options.header
        return heads_numbers(line, rows, places, self.markers, bool(is_told), self.where)

    def _are_names(self, cells: list[str]) -> bool:
        """One column may well be called x, but a line of question marks is a row of holes."""
        words = [cell for cell in cells if not is_value(cell, self.markers)]
        return any(cell == "x" or not seems_a_hole(cell) for cell in words) or (
            len(words) > 1 and are_distinct(words)
        )

    def _aligned(self, at: int) -> Line:
        line = uncommented(self.lines[at])
        has_labels = 0 not in self.numeric or are_whole(
            row.cells[0] for row in self._rows_after(at)
        )
        if len(line.cells) + 1 == self.fields == self.widest and has_labels:
            return line._replace(cells=["", *line.cells], used=line.used + 1)
        return line

    def _is_grouped(self, line: Line) -> bool:
        """Whether its names repeat or have gaps, as under or in merged cells."""
        names = [line.cells[at] for at in self.numeric if 0 < at < len(line.cells)]
        return not (all(names) and are_distinct(names))

    def _spans(self, upper: Line, lower: Line) -> bool:
        return upper.record + 1 == lower.record and self._fits(upper) and upper.used > 1

    def _is_unlike_labels(self, at: int) -> bool:
        label = self.lines[at].cells[0]
        shapes = {shape_of(row.cells[0]) for row in self._rows_after(at)}
        return shape_of(label) not in shapes or _UNITS.fullmatch(label) is not None

    def _is_index_name(self, at: int) -> bool:
        labels = [row.cells[0] for row in self._rows_after(at)]
        return is_label_name(self.lines[at].cells[0]) or (len(labels) > 1 and are_whole(labels))

    def _names_other_axis(self, upper: Line, line: Line) -> bool:
        """Statistics offices name the columns in the corner, as `Year`, and the rows below it."""
        names = [re.sub(r" \(\w+\)$", "", cell) for cell in line.cells[: line.used]]
        is_cornered = _PERIODS.fullmatch(upper.cells[0]) is not None
        return is_cornered and line.used < self.widest and all(map(is_thing_name, names))

    def _names_labels(self, at: int) -> bool:
        """Below a header of several lines, pandas names the index on a line of its own."""
        line = self.lines[at]
        names = line.cells[: line.used]
        if line.used >= self.widest or count_words(names, self.markers) < len(names):
            return False
        return (
            len(names) > 1
            or is_label_name(names[0])
            or self._is_unlike_labels(at)
            or (not self.lines[at - 2].cells[0] and self.lines[at - 1].cells[0] != "")
        )

    def _continues(self, header: list[Line], at: int) -> bool:
        """Whether a line below the names gives units, questions or the names' lower level."""
        line, rows = self.lines[at], self._rows_after(at)
        words, is_unlike = self._words(line), self._is_unlike_labels(at)
        numbers = sum(map(is_number, self._values(line)))
        rules = [cell for cell in line.cells if _RULE.fullmatch(cell) and cell not in self.markers]
        if len(rules) == line.used and not any(
            row.cells[at] in rules for row in rows for at in self.numeric
        ):
            return True
        if _UNITS.fullmatch(line.cells[0]) and words:  # A unit may be a number, such as 1000.
            numbers = 0
        if len(words) > numbers and any(self._values(line)[0 in self.numeric :]):
            below = {cell for row in rows for cell in self._values(row)}
            if below.intersection(words) or not (
                len(words) > 1 or (is_unlike and 0 not in self.numeric)
            ):
                return False
            is_plain = is_unlike or self._is_grouped(header[-1])
            if not is_plain and not any(" " in word for word in words):
                self.source.report.doubt(
                    "units",
                    f"{self.where}: the line that begins {show(','.join(line.cells))} has words "
                    "below the header, and was taken for part of it",
                    "if it is a row and they mark missing values, name them in $missing",
                )
            return True
        has_labels = 0 not in self.numeric and all(row.cells[0] for row in rows)
        if has_labels and rows and not (line.cells[0] or numbers):  # Dashes, for no units.
            return True
        if line.cells[0] and not header[0].cells[0] and self._fits(self.lines[at + 1]):
            if is_unlike and self._is_unlike_labels(at + 1):
                return self._names_labels(at + 1)
            if not any(header[0].cells[:2]) and self._names_labels(at + 1):  # Of two levels.
                return True
        if not all(map(self._is_grouped, header)) or line.used < self.widest:
            return False
        names = self._combined([*header, line])
        if not are_distinct([names[place] for place in self.numeric if place < len(names)]):
            return False
        is_cornered = not line.cells[0] and all(row.cells[0] for row in rows)
        is_labelled = 0 in self.numeric and not is_value(line.cells[0], self.markers)
        return is_cornered or is_labelled or self._heads(at) is not False

    def _names(self, header: list[Line]) -> list[str]:
        """Those of the first line that tells the columns apart, or else of all lines together."""
        lines = [line for line in header if self._is_asked_for(line)]
        lines += [line for line in header if not self._is_grouped(line)]
        names = lines[0].cells if lines else self._combined(header)
        if not lines and not are_distinct([names[at] for at in self.numeric if at < len(names)]):
            names = header[0].cells
        spare = zip(*(line.cells + [""] * len(names) for line in reversed(header)), strict=False)
        return [
            name or next(filter(None, others), "")
            for name, others in zip(names, spare, strict=False)
        ]

    def _combined(self, header: list[Line]) -> list[str]:
        """A merged cell is saved in its first column only, and stands for the next ones too."""
        names, upper = [], [""] * len(header)
        for at, parts in enumerate(zip(*(line.cells for line in header), strict=False)):
            if at and parts[-1] and len(header) > 1:
                upper = [part or before for part, before in zip(parts, upper, strict=True)]
            is_compound = at and parts[-1] and sum(map(bool, upper)) > 1
            names.append(
                str(spell(tuple(upper))) if is_compound else next(filter(None, parts[::-1]), "")
            )
        return names
