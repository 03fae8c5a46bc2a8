"""Study the first lines of delimited text: its delimiter, and which lines are records."""

import re
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

import pyarrow as pa

from oocimpute._base.errors import DataError
from oocimpute._read.batches import limits
from oocimpute._read.batches.cells import decimal_mark, is_number, may_be_thousands
from oocimpute._read.batches.source import Source
from oocimpute._read.text.chunks import Text
from oocimpute._read.text.records import Records

MAX_TITLE_LINES = 30

_BYTES_A_CELL, _BYTES_A_FIELD = 60, 300  # The sample is studied as Python's strings and lists.
_SAMPLE_RECORDS = 1000
_VOTING_RECORDS = 100
_DELIMITER_NAMES = {",": "comma", ";": "semicolon", "\t": "tab", " ": "space"}
_BLANK_OR_COMMENT = re.compile(rb"(?m)^[ \t]*+(?:[#%]++(?:[ \t].*)?)?\n")
_QUOTED = re.compile(rb'(?<![^\s,;|:])"((?:[^"\\]++|\\.|"")*+|(?:[^"]++|"")*+)"(?=[\s,;|:])', re.S)
_GROUPED = re.compile(r"-?[0-9]{1,3}([.\s][0-9]{3})+,[0-9]+")
_EXCEL_HINT = re.compile(rb'"?sep=([^"\n\0])"?\n')


class Line(NamedTuple):
    """A sampled record that is not blank."""

    record: int
    cells: list[str]
    used: int  # The number of cells, without empty ones at the end.
    marked: bool  # It begins with # or %.
    comment: bool  # It is marked, a space follows the mark, and it does not look like data.


class Sampled(NamedTuple):
    delimiter: str
    records: Records
    lines: list[Line]
    first_line: int  # 2 if line 1 is Excel's `sep=`, and otherwise 1.

    def line_after(self, line: Line) -> int:
        """The number of the line in the file that follows this record."""
        return self.records.data.count(b"\n", 0, self.records.line_ends[line.record]) + 2


def sample_lines(text: Text, source: Source, needed: int) -> Sampled:
    """Split the sample by the given delimiter, or one that gives `needed` fields."""
    if text.sample.count(0) * 20 > len(text.sample):
        raise DataError(f"{text.name} is not text, nor in a binary format that can be read")
    cells = max(map(text.sample.count, b",;\t|")) or text.sample.count(b" ")
    fields = cells // max(text.sample.count(b"\n"), 1)
    size = _BYTES_A_CELL * cells + _BYTES_A_FIELD * fields
    source.require(size, f"the top of {text.name}", "swap its rows and columns")
    hint = _EXCEL_HINT.match(text.sample)
    delimiter = source.options.delimiter or (
        hint[1].decode() if hint else _guess_delimiter(text, needed, source.reading.delimiter)
    )
    records = _split(text.sample, delimiter, text)
    marked, comment = records.marked()
    lines = [
        Line(at, cells, int(records.used[at]), bool(marked[at]), bool(comment[at]))
        for at, cells in enumerate(records.as_lists(0, len(records)))
        if records.used[at] and not (hint and at == 0)
    ]
    if delimiter != " " and comment.any():
        lines = _without_false_comments(lines)
    comments = sum(line.comment for line in lines)
    if comments == len(lines):
        raise DataError(f"{text.name} is empty, or begins with nothing but blank and comment lines")
    return Sampled(delimiter, records, lines[: comments + _SAMPLE_RECORDS], 2 if hint else 1)


def _without_false_comments(lines: list[Line]) -> list[Line]:
    """Where rows begin with words, a whole row such as `% live,4,5` is data, not a comment."""
    plain = [line for line in lines if not line.comment] or lines
    lengths = [len(line.cells) for line in reversed(plain)]
    usual = commonest(lengths), max(lengths)
    if sum(is_number(line.cells[0]) for line in plain) * 2 >= len(plain):
        return lines
    return [
        line._replace(marked=False, comment=False)
        if line.comment and len(line.cells) in usual and any(map(is_number, line.cells[1:]))
        else line
        for line in lines
    ]


def uncommented(line: Line) -> Line:
    """The line without its comment mark, which numpy.savetxt puts before a header."""
    if not line.marked:
        return line
    first = line.cells[0].lstrip("#% \t")
    if first or not line.comment:
        return line._replace(cells=[first, *line.cells[1:]])
    return line._replace(cells=line.cells[1:], used=line.used - 1)


def find_decimal(values: pa.Array, delimiter: str, source: Source, where: str) -> str | None:
    decimal = decimal_mark(values, delimiter)
    if decimal == "." and (number := may_be_thousands(values, delimiter)):
        source.report.doubt(
            "thousands",
            f"{where}: {number} was read with a decimal point, but its points may all be "
            f"thousands separators, as for {number.replace('.', '')}",
            "if they are, save the numbers without them",
        )
    return decimal


def describe_dialect(delimiter: str, kind: str, header_lines: int, decimal: str | None) -> str:
    header = {0: "no header", 1: "with a header"}.get(header_lines)
    return (
        f"{_DELIMITER_NAMES.get(delimiter, repr(delimiter))}-separated {kind}, "
        f"{header or f'with a header of {header_lines} lines'}"
        f"{', decimal comma' if decimal == ',' else ''}"
    )


def commonest(counts: Iterable[int]) -> int:
    """The most frequent count; of equals, the one that came first."""
    return next(iter(Counter(counts).most_common(1)), (0,))[0]


def _split(data: bytes, delimiter: str, text: Text) -> Records:
    records = Records.of(data, delimiter, text.sample_breaks if data is text.sample else None)
    if len(records) and records.counts.max() > limits.MAX_FIELDS:
        raise DataError(
            f"{text.name}, line {records.line(int(records.counts.argmax()))}: "
            f"more fields than the limit of {limits.MAX_FIELDS:,}"
        )
    return records


def _without_delimiters(quoted: re.Match[bytes]) -> bytes:
    return b"0" if is_number(quoted[1].decode()) else b"x"


def _guess_delimiter(text: Text, needed: int, recalled: str | None) -> str:
    data = _QUOTED.sub(_without_delimiters, _BLANK_OR_COMMENT.sub(b"", text.sample))
    scores: dict[str, tuple[bool, int, int, int]] = {}
    for delimiter in ("::", "\t", ";", ",", "|", " ", *filter(None, [recalled])):
        if delimiter.encode() not in data:
            continue
        lines = _split(data, delimiter, text).as_lists(0, _VOTING_RECORDS)
        split = [cells for cells in lines if len(cells) > 1]
        width = commonest(len(cells) for cells in reversed(split))
        regular = [cells[:50] for cells in split if len(cells) == width]
        numbers = sum(is_number(cell) for cells in regular for cell in cells)
        if delimiter == ";":  # Count 1.250,75 as a number, or the comma would win the vote.
            numbers += sum(bool(_GROUPED.fullmatch(cell)) for cells in regular for cell in cells)
        fits = width >= needed and len(split) * 2 >= len(lines)
        # Spaces, and less often commas, also occur inside fields; tabs and :: hardly do.
        trust = {recalled: 2, "::": 2, "\t": 2, " ": 0}.get(delimiter, 1)
        if numbers == 0 and any(score[2] for score in scores.values()):
            fits = False
        scores[delimiter] = (fits, trust if fits else 0, numbers, len(regular))
    return max(scores, key=scores.__getitem__, default=",")
