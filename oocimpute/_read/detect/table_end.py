"""Where a table ends: the notes and empty lines that follow its last row."""

import re
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from oocimpute._read.batches import limits
from oocimpute._read.batches.cells import is_number, is_value, show
from oocimpute._read.batches.source import TOTALS, Source
from oocimpute._read.detect.kinds import opens_a_note, shape_of
from oocimpute._read.text.quotes import Piece
from oocimpute._read.text.records import Records

_MOST_NOTES = 300
_NOTE_SIGNS = re.compile(r": |://|www\.| = |^[-_=]{3}")  # typical of notes
_PROPER_NAME = re.compile(r"[A-Z]\w*( ([A-Z]\w*|and|of|the|de|&))* [A-Z]\w*")  # as in Isle of Man


@dataclass(frozen=True)
class RowPattern:
    """What the rows of a table look like, so that notes below it can be told from them."""

    width: int
    data: list[int]
    markers: tuple[str, ...]
    labels: list[str]  # The first cells of some rows.

    def count_rows(self, lines: list[list[str]]) -> int:
        """How many of these last lines belong to the table. A blank line has no cells."""
        shapes = set(map(shape_of, self.labels[:50]))
        end = len(lines)
        for at in reversed(range(len(lines))):
            cells = lines[at]
            after_gap = at > 0 and (not any(lines[at - 1]) or self._is_note(lines[at - 1], shapes))
            if not any(cells) or self._is_note(cells, shapes, after_gap):
                end = at
            elif self.has_numbers(cells) or (
                len(cells) < self.width and shape_of(cells[0]) in shapes
            ):
                break
        return end

    def has_numbers(self, cells: list[str]) -> bool:
        return any(is_number(cells[at]) for at in self.data if at < len(cells))

    def _is_note(self, cells: list[str], shapes: set[str], after_gap: bool = False) -> bool:
        first = next(filter(None, cells), "")
        if is_value(first, self.markers) or re.fullmatch(TOTALS, first, re.IGNORECASE):
            return False
        opening, is_alike = opens_a_note(first), shape_of(first) in shapes
        if is_alike and (not opening or any(map(opens_a_note, self.labels))):
            return False
        is_headed = first.endswith(":") or (opening and ":" in first)
        is_misshapen = len(cells) < self.width or any(cells[self.width :])
        longest = max((label.count(" ") for label in self.labels), default=0)
        is_prose = first.count(" ") > max(2, longest + 1)
        if not (after_gap or is_misshapen) and _PROPER_NAME.fullmatch(first):
            is_prose = False
        if self.has_numbers(cells):
            return is_headed or sum([after_gap, is_misshapen, opening or is_prose]) >= 2
        return opening or is_headed or is_misshapen or is_prose or bool(_NOTE_SIGNS.search(first))

    def may_be_note(self, cells: list[str]) -> bool:
        """Whether a last row has only a label, and one that is unlike the others."""
        if not cells or any(cells[1:]) or 0 in self.data or is_value(cells[0], self.markers):
            return False
        others = [label for label in self.labels if label != cells[0]]
        is_long = len(cells[0]) > 2 * max(map(len, others), default=0)
        return len(others) > 1 and (is_long or shape_of(cells[0]) not in map(shape_of, others))


def with_ends(
    pieces: Iterable[Piece], delimiter: str, row_pattern: RowPattern, source: Source, where: str
) -> Iterator[tuple[Piece, int]]:
    """Each piece, with the offset in it from which lines are below the table.

    The last pieces are held back until the file ends, as only then can its notes be found.
    """
    filler = b" \t\n" + delimiter.encode()
    held: deque[tuple[Piece, int]] = deque()
    text = total = 0
    for piece in pieces:
        held.append((piece, len(piece.data.rstrip(filler))))
        text, total = text + held[-1][1], total + len(piece.data)
        while text - held[0][1] >= limits.SAMPLE_BYTES or total > limits.MAX_BLANK_TAIL_BYTES:
            first, size = held.popleft()
            text, total = text - size, total - len(first.data)
            yield first, len(first.data)
    tail = b"".join(piece.data for piece, _ in held)
    filled = tail.find(b"\n", len(tail.rstrip(filler))) + 1
    end = (
        _find_end(Records.of(tail[:filled], delimiter), row_pattern, source, where) if filled else 0
    )
    is_bare = len(row_pattern.data) == row_pattern.width > 1
    if is_bare and delimiter.encode() in tail[end:] and not tail[end:].strip(filler + b'"'):
        source.report.doubt(
            "empty rows",
            f"{where} ends with lines that have delimiters but no values, which were passed over",
            "if they are rows, write NA in them",
        )
    del tail
    while held:
        piece = held.popleft()[0]
        yield piece, end
        end -= len(piece.data)


def _find_end(records: Records, row_pattern: RowPattern, source: Source, where: str) -> int:
    most = max(3, min(_MOST_NOTES, limits.SAMPLE_BYTES // row_pattern.width))
    start = max(0, len(records) - most)
    lines = records.as_lists(start, len(records))
    comments = records.marked()[0][start:]
    # A comment may stand anywhere, so it is judged as an empty row, which does not end the table.
    for at, cells in enumerate(lines):
        if comments[at] and not row_pattern.has_numbers(cells):
            label = row_pattern.labels[0] if row_pattern.labels else "0"
            lines[at] = [label] + [""] * (row_pattern.width - 1)
    count = row_pattern.count_rows(lines)
    if count and row_pattern.may_be_note(lines[count - 1]):
        source.report.doubt(
            "last row",
            f"{where} ends with {show(lines[count - 1][0])} and no values, read as a row of holes",
            "if it is a note, put an empty line above it",
        )
    if notes := [next(filter(None, cells)) for cells in lines[count:] if any(cells)]:
        source.report.note(f"lines below the table: {len(notes):,}, from {show(notes[0])}")
    return int(records.line_starts[start + count]) if count < len(lines) else len(records.data)
