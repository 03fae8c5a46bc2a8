"""Study the first lines of delimited text: its delimiter, and which lines are records."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from oocimpute._base.errors import DataError
from oocimpute._read.batches import limits
from oocimpute._read.batches.cells import is_number
from oocimpute._read.text.chunks import Text
from oocimpute._read.text.records import Records

MAX_TITLE_LINES = 30

_SAMPLE_RECORDS = 1000
_VOTING_RECORDS = 100
_DELIMITER_NAMES = {",": "comma", ";": "semicolon", "\t": "tab", " ": "space"}
_BLANK_OR_COMMENT = re.compile(rb"(?m)^[ \t]*+(?:[#%]++(?:[ \t].*)?)?\n")
_QUOTED = re.compile(rb'(?<![^\s,;|:])"((?:[^"\\]++|\\.|"")*+|(?:[^"]++|"")*+)"(?=[\s,;|:])', re.S)
_EXCEL_HINT = re.compile(rb'"?sep=([^"\n\0])"?\n')


class Line(NamedTuple):
    """A sampled record that is not blank."""

    record: int
    cells: list[str]
    used: int  # The number of cells, without empty ones at the end.
    marked: bool  # It begins with # or %.
    comment: bool  # And a space follows, so it is no id.


class Sampled(NamedTuple):
    delimiter: str
    records: Records
    lines: list[Line]
    first_line: int  # After any hint of the delimiter.

    def line_after(self, line: Line) -> int:
        """The number of the line in the file that follows this record."""
        return self.records.data.count(b"\n", 0, self.records.line_ends[line.record]) + 2


def sample_lines(text: Text, delimiter: str | None, needed: int) -> Sampled:
    """Split the sample by the given delimiter, or one that gives `needed` fields."""
    if text.sample.count(0) * 20 > len(text.sample):
        raise DataError(f"{text.name} is not text, nor in a binary format that can be read")
    hint = _EXCEL_HINT.match(text.sample)
    delimiter = delimiter or (hint[1].decode() if hint else _guess_delimiter(text, needed))
    records = _split(text.sample, delimiter, text.name)
    marked, comment = records.marked()
    lines = [
        Line(at, cells, int(records.used[at]), bool(marked[at]), bool(comment[at]))
        for at, cells in enumerate(records.as_lists(len(records)))
        if records.used[at] and not (hint and at == 0)
    ]
    comments = sum(line.comment for line in lines)
    if comments == len(lines):
        raise DataError(f"{text.name} is empty, or begins with nothing but blank and comment lines")
    return Sampled(delimiter, records, lines[: comments + _SAMPLE_RECORDS], 2 if hint else 1)


def uncommented(line: Line) -> Line:
    """A header as numpy.savetxt writes it, after a comment mark."""
    if not line.marked:
        return line
    first = line.cells[0].lstrip("#% \t")
    if first or not line.comment:
        return line._replace(cells=[first, *line.cells[1:]])
    return line._replace(cells=line.cells[1:], used=line.used - 1)


def describe_delimiter(delimiter: str) -> str:
    return f"{_DELIMITER_NAMES.get(delimiter, repr(delimiter))}-separated"


def commonest(counts: Iterable[int]) -> int:
    """The most frequent count; of equals, the one that came first."""
    return next(iter(Counter(counts).most_common(1)), (0,))[0]


def _split(data: bytes, delimiter: str, name: str) -> Records:
    records = Records.of(data, delimiter)
    if len(records) and records.counts.max() > limits.MAX_FIELDS:
        raise DataError(
            f"{name}, line {records.line(int(records.counts.argmax()))}: "
            f"more fields than the limit of {limits.MAX_FIELDS:,}"
        )
    return records


def _without_delimiters(quoted: re.Match[bytes]) -> bytes:
    return b"0" if is_number(quoted[1].decode()) else b"x"


def _guess_delimiter(text: Text, needed: int) -> str:
    data = _QUOTED.sub(_without_delimiters, _BLANK_OR_COMMENT.sub(b"", text.sample))
    scores: dict[str, tuple[bool, int, int, int]] = {}
    for delimiter in ("::", "\t", ";", ",", "|", " "):
        if delimiter.encode() not in data:
            continue
        lines = _split(data, delimiter, text.name).as_lists(_VOTING_RECORDS)
        split = [cells for cells in lines if len(cells) > 1]
        width = commonest(len(cells) for cells in reversed(split))
        regular = [cells[:50] for cells in split if len(cells) == width]
        numbers = sum(is_number(cell) for cells in regular for cell in cells)
        fits = width >= needed and len(split) * 2 >= len(lines)
        # Spaces, and less often commas, also occur inside fields; tabs and :: hardly do.
        trust = {"::": 2, "\t": 2, " ": 0}.get(delimiter, 1)
        if numbers == 0 and any(score[2] for score in scores.values()):
            fits = False
        scores[delimiter] = (fits, trust if fits else 0, numbers, len(regular))
    return max(scores, key=scores.__getitem__, default=",")
