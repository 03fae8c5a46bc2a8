"""Split any piece of delimited text into records and fields, with array operations only."""

from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import (
    SPACES,
    byte_set,
    cut_text,
    matches,
    starts_with_any,
    text_lengths,
    to_arrow,
)
from oocimpute._base.threads import cached_property
from oocimpute._read.batches.cells import show, trim
from oocimpute._read.text.chunks import NEWLINE, added_bytes, as_written, count_lines
from oocimpute._read.text.quotes import Piece, find_quotes

COMMENT_MARKS = b"#%"


class Records:
    """Field `first[r] + j` is the j-th of record r's `counts[r]`, at `starts[f]:ends[f]`.

    A space as the delimiter stands for any run of spaces and tabs.
    """

    def __init__(self, piece: Piece, delimiter: str) -> None:
        self.data, self._line, self.breaks, self._quotes = piece
        self._codes = np.frombuffer(self.data, np.uint8)
        encoded = delimiter.encode()
        ends = self._separators(encoded)
        closing = self._codes[ends] == NEWLINE
        starts = np.zeros_like(ends)
        starts[1:] = ends[:-1] + 1
        if len(encoded) > 1:
            starts[1:][~closing[:-1]] += len(encoded) - 1
        last = np.flatnonzero(closing)
        self.line_ends = ends[last]
        stops = last + 1
        filled: np.ndarray = ends > starts
        if delimiter == " " and not filled.all():
            stops = np.cumsum(filled)[last]
            starts, ends = starts[filled], ends[filled]
        self.starts, self.ends = starts, ends
        self.counts = np.diff(stops, prepend=0)
        self.first = stops - self.counts

    @classmethod
    def of(cls, data: bytes, delimiter: str, breaks: np.ndarray | None = None) -> "Records":
        lines = count_lines(data)
        breaks = np.zeros(lines, np.uint8) if breaks is None else breaks[:lines]
        return cls(Piece(data, 1, breaks, find_quotes(data, delimiter, more=False)), delimiter)

    def __len__(self) -> int:
        return len(self.counts)

    def _separators(self, delimiter: bytes) -> np.ndarray:
        codes = self._codes
        if delimiter == b" ":
            found = (codes == ord(" ")) | (codes == ord("\t"))
        elif len(delimiter) == 1:
            found = codes == delimiter[0]
        else:  # Mark each delimiter with the byte 255, which UTF-8 never has.
            marked = self.data.replace(delimiter, b"\xff".ljust(len(delimiter)))
            found = np.frombuffer(marked, np.uint8) == 255
        found |= codes == NEWLINE
        if self._quotes:
            flips = np.zeros(len(codes), bool)
            flips[self._quotes.opens] = flips[self._quotes.closes] = True
            found &= ~np.logical_xor.accumulate(flips)
        return np.flatnonzero(found).astype(np.int32)

    @cached_property
    def line_starts(self) -> np.ndarray:
        return np.concatenate([[0], self.line_ends + 1])[:-1]

    def line(self, record: int) -> int:
        return self._line + self.data.count(b"\n", 0, self.line_starts[record])

    def column(self, position: int) -> pa.Array:
        """One field of every record; empty where the record is too short."""
        present = self.counts > position
        if present.all():
            return self.cells(self.first + position)
        cells = self.cells(self.first[present] + position)
        padded = pa.concat_arrays([cells, cut_text(b"", np.zeros(2))])
        return padded.take(to_arrow(np.where(present, np.cumsum(present) - 1, len(cells))))

    def cells(self, fields: np.ndarray) -> pa.Array:
        """The text of these fields (ascending), without quotes or surrounding spaces."""
        starts, ends = self.starts[fields], self.ends[fields]
        if not (self._quotes and len(self._quotes.opens)):
            return trim(self.slices(starts, ends))
        opens, closes, backslashes, _ = self._quotes
        nearest = self._quote_of_field[fields]
        quoted = nearest >= 0
        text = self._as_written(
            np.where(quoted, opens[nearest] + 1, starts), np.where(quoted, closes[nearest], ends)
        )
        if not quoted.any():
            return trim(text)
        plain = pc.replace_substring(text, '""', '"')
        if backslashes:
            plain = pc.replace_substring_regex(text, r'\\(["\\])|"(")', r"\1\2")
        return plain if quoted.all() else pc.if_else(to_arrow(quoted), plain, trim(text))

    @cached_property
    def _quote_of_field(self) -> np.ndarray:
        assert self._quotes is not None
        numbers = np.full(len(self.ends), -1, np.int32)
        numbers[np.searchsorted(self.ends, self._quotes.opens)] = np.arange(len(self._quotes.opens))
        return numbers

    def slices(self, starts: np.ndarray, ends: np.ndarray) -> pa.Array:
        """Stretches of the text, as written. They must ascend and not overlap."""
        return _slices(self.data, starts, ends)

    def _as_written(self, starts: np.ndarray, ends: np.ndarray) -> pa.Array:
        """A line break inside quotes is part of its field, and so keeps its own bytes."""
        if len(self) == len(self.breaks) or not self.breaks.any():
            return self.slices(starts, ends)
        shifts = np.concatenate([[0], np.cumsum(added_bytes(self.breaks))])
        starts, ends = (at + shifts[np.searchsorted(self.line_feeds, at)] for at in (starts, ends))
        return _slices(as_written(self.data, self.breaks), starts, ends)

    @cached_property
    def line_feeds(self) -> np.ndarray:
        return np.flatnonzero(self._codes == NEWLINE)

    @cached_property
    def heights(self) -> np.ndarray:
        """The number of lines in each record."""
        return np.diff(np.searchsorted(self.line_feeds, self.line_ends), prepend=-1)

    @cached_property
    def used(self) -> np.ndarray:
        """Each record's number of fields, not counting empty ones at its end."""
        filled = self.ends > self.starts
        doubtful = np.flatnonzero(
            filled & byte_set(SPACES.encode() + b'"')[self._codes[self.starts]]
        )
        filled[doubtful] = text_lengths(self.cells(doubtful)) > 0
        after_last = np.concatenate([[0], np.flatnonzero(filled) + 1])
        seen = np.concatenate([[0], np.cumsum(filled, dtype=np.int32)])
        return np.maximum(after_last[seen[self.first + self.counts]] - self.first, 0)

    def marked(self) -> tuple[np.ndarray, np.ndarray]:
        """Which records begin with a comment mark, and which of those surely are comments."""
        if not any(mark in self.data for mark in COMMENT_MARKS):
            return np.zeros(len(self), bool), np.zeros(len(self), bool)
        lines = pc.ascii_ltrim(self.slices(self.line_starts, self.line_ends + 1), " \t")
        marked = starts_with_any(lines, COMMENT_MARKS)
        sure = marked.copy()
        sure[marked] = matches(lines.filter(to_arrow(marked)), r"^[#%]+\s")
        return marked, sure

    def as_lists(self, start: int, stop: int) -> list[list[str]]:
        """Some records as Python text, for studying a sample."""
        counts = self.counts[start:stop].tolist()
        fields = int(self.counts[:start].sum()) + np.arange(sum(counts))
        cells = iter(self.cells(fields).to_pylist())
        return [list(islice(cells, count)) for count in counts]

    def wrong_length(self, record: int, expected: int) -> str:
        found = self.counts[record]
        text = self.data[self.line_starts[record] : self.line_ends[record]].decode()
        hint = " (a field that holds the delimiter needs quotes)" if found > expected else ""
        return f"{show(text)} has {found} field(s) where {expected} were expected{hint}"


def _slices(data: bytes, starts: np.ndarray, ends: np.ndarray) -> pa.Array:
    offsets = np.zeros(2 * len(starts) + 1, np.int32)
    offsets[1::2], offsets[2::2] = starts, ends
    return cut_text(data, offsets).take(to_arrow(np.arange(1, len(offsets), 2, dtype=np.int32)))
