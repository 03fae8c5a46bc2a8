"""Cut a byte stream into chunks of whole UTF-8 lines that each end in a line feed."""

import codecs
import re
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain
from typing import NamedTuple

import numpy as np

from oocimpute._base.arrow import byte_set
from oocimpute._base.errors import DataError
from oocimpute._read.batches import limits
from oocimpute._read.batches.source import Source
from oocimpute._read.text.streams import Stream

NEWLINE = ord("\n")

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Windows-1252, with Latin-1 for the five bytes that it leaves undefined.
_WESTERN = "".join(bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256))
_STRAY_BYTES = {0xDC00 + byte: _WESTERN[byte] for byte in range(128, 256)}
_COMMON_LETTERS = byte_set("äöüßÄÖÜéèêëÉàâçñåæøÅÆØáíóúãõ€“”‘’…–—\u00a0".encode("cp1252"))
_BREAKS = (b"\n", b"\r\n", b"\r\r\n", b"\r")
_CUTTABLE = r"utf-8|ascii|latin-1|iso8859-\d+|cp125\d"  # encodings that can be read from any line
_SAMPLE_LINES = 8
_REMARKS = re.compile(rb"(?:[#%]++(?:[ \t].*+)?\n)*+")
_MAX_REMARK_BYTES = 1 << 20


class Chunk(NamedTuple):
    data: bytes
    line: int  # Of its first byte, counted from 1.
    breaks: np.ndarray  # How each line ended in the file, as an index of `_BREAKS`.

    def split(self, offset: int) -> tuple["Chunk", "Chunk"]:
        """In two, at the start of a line."""
        lines = self.data.count(b"\n", 0, offset)
        return (
            Chunk(self.data[:offset], self.line, self.breaks[:lines]),
            Chunk(self.data[offset:], self.line + lines, self.breaks[lines:]),
        )


class Text:
    """A text file: a `sample` of its first lines to study, then one traversal in `chunks`."""

    def __init__(self, stream: Stream, source: Source) -> None:
        self.name = stream.name
        self._stream = stream
        self._report = source.report
        self._chunk_bytes = int(min(limits.CHUNK_BYTES, source.most_chunk_bytes))
        start = stream.peek(limits.SAMPLE_BYTES)
        self._encoding = _detect_encoding(start[:1024], source.options.encoding)
        self._recalled_encoding = source.reading.encoding
        self.has_mark = start.startswith(tuple(mark for mark, _ in _MARKS))
        self._line, self._last_break = 1, 0
        self._rest = self._cut()
        self._head: deque[Chunk] = deque()
        self.sample = self._read_sample()
        self.sample_breaks = np.concatenate(
            [np.empty(0, np.uint8), *(c.breaks for c in self._head)]
        )
        self.is_empty = len(self.sample) <= limits.SAMPLE_BYTES and not self.sample.strip()

    def _read_sample(self) -> bytes:
        """Any remarks at the top, and then enough bytes and lines to study."""
        head, top = bytearray(), 0
        for chunk in self._rest:
            self._head.append(chunk)
            head += chunk.data
            top = _REMARKS.match(head, top, _MAX_REMARK_BYTES).end()  # type: ignore[union-attr]
            enough = head.count(b"\n", top) >= _SAMPLE_LINES or len(head) > limits.MAX_LINE_BYTES
            if len(head) > top + limits.SAMPLE_BYTES and enough:
                break
        data = bytes(head)
        end = data.find(b"\n", top + limits.SAMPLE_BYTES) + 1 or len(data)
        return data[: max(end, top + _skip(data[top:], _SAMPLE_LINES))]

    def lines_before(self, line: int) -> bytes:
        """As they were written, with their own line ends."""
        return as_written(self.sample[: _skip(self.sample, line - 1)], self.sample_breaks)

    def chunks(self, first_line: int = 1) -> Iterator[Chunk]:
        taken = (self._head.popleft() for _ in range(len(self._head)))
        for chunk in chain(taken, self._rest):
            if chunk.line < first_line:
                chunk = chunk.split(_skip(chunk.data, first_line - chunk.line))[1]
            if chunk.data:
                yield chunk

    @property
    def size(self) -> int:
        """In bytes, if the file can be cut between any two lines; else 0."""
        is_cuttable = re.fullmatch(_CUTTABLE, self._encoding or "utf-8")
        return (self._stream.size() or 0) if is_cuttable else 0

    def own_chunks(self, source: Source, first_line: int = 1) -> Iterator[Chunk]:
        """As `chunks`, but only those of the source's `span`, if it has one."""
        if (span := source.span) is None:
            yield from self.chunks(first_line)
            return
        source.units = self.size
        if span.start < span.stop:
            self._stream.limit_to(span.start, span.stop)
            self._head.clear()
            # Until its number is known, the span's first line is taken to follow the header.
            self._line = line = (span.line or first_line) if span.start else 1
            self._rest = self._cut()
            yield from self.chunks(first_line)
            source.span_lines = self._line - line

    def _cut(self) -> Iterator[Chunk]:
        pending = b""
        for block in self._blocks():
            # Carriage returns at the very end may belong to a line feed that is still to come.
            end = block.rfind(b"\n") + 1 or block.rstrip(b"\r").rfind(b"\r") + 1
            first_end = re.search(rb"[\r\n]", block) if end else None
            if len(pending) + (first_end.start() if first_end else len(block)) > (
                limits.MAX_LINE_BYTES
            ):
                raise DataError(
                    f"{self.name}, line {self._line}: the line is longer than the limit of "
                    f"{limits.MAX_LINE_BYTES >> 20} MiB; is this a text file with a record a line?"
                )
            if end:
                yield from self._finish(b"".join((pending, memoryview(block)[:end])))
                pending = block[end:]
            else:
                pending += block
        if pending := pending.rstrip(b"\x1a"):  # The end-of-file mark of DOS.
            ending = b"\n" if pending.endswith(b"\r") else _BREAKS[self._last_break]
            yield from self._finish(pending + ending)

    def _blocks(self) -> Iterator[bytes]:
        blocks = iter(lambda: self._stream.read(self._chunk_bytes), b"")
        if self._encoding in (None, "utf-8"):
            yield from blocks
            return
        decoder = codecs.getincrementaldecoder(self._encoding)()
        try:
            for block in blocks:
                yield decoder.decode(block).encode()
            yield decoder.decode(b"", final=True).encode()
        except UnicodeError as error:
            raise self._undecodable(error) from None

    def _finish(self, data: bytes) -> Iterator[Chunk]:
        data, breaks = _unify_line_ends(data)
        if not data.isascii():
            data = self._as_utf8(data)
            data = data.removeprefix(codecs.BOM_UTF8).replace(b"\n" + codecs.BOM_UTF8, b"\n")
        chunk = Chunk(data, self._line, breaks)
        self._line, self._last_break = self._line + len(breaks), breaks[-1]
        yield from _in_halves(chunk)

    def _as_utf8(self, data: bytes) -> bytes:
        try:
            data.decode()
        except UnicodeDecodeError as error:
            if self._recalled_encoding and not self._encoding:
                with suppress(UnicodeError):
                    if "\n".encode(self._recalled_encoding) == b"\n":
                        return data.decode(self._recalled_encoding).encode()
            if self._encoding or not _looks_western(data):
                raise self._undecodable(error) from None
        else:
            return data
        self._report.note(
            "bytes that are not UTF-8 were read as Windows-1252, for want of a stated encoding"
        )
        text = data.decode(errors="surrogateescape")
        if len(text) == len(data):
            return codecs.charmap_decode(data, "strict", _WESTERN)[0].encode()  # type: ignore[arg-type]
        return text.translate(_STRAY_BYTES).encode()

    def _undecodable(self, error: UnicodeError) -> DataError:
        line = self._line
        if isinstance(error, UnicodeDecodeError):
            line += error.object[: error.start].count(b"\n")
        return DataError(
            f"{self.name}, line {line}: this is not {self._encoding or 'UTF-8 or Western'} text",
            "name its encoding with $encoding (such as cp1252, cp1251, gbk or cp932)",
        )


def _detect_encoding(head: bytes, stated: str | None) -> str | None:
    """A byte-order mark overrides `stated`. None means UTF-8, falling back to Windows-1252."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return None if encoding == "utf-8" and not stated else encoding
    if stated in (None, "utf-16"):
        even, odd = head[::2].count(0), head[1::2].count(0)
        if max(even, odd) * 4 > len(head) and min(even, odd) * 8 < max(even, odd):
            return "utf-16-be" if even > odd else "utf-16-le"
    return stated


def _looks_western(data: bytes) -> bool:
    """Accented Latin letters come in ones and twos; other scripts come in runs."""
    text = data.decode(errors="surrogateescape").encode("utf-16-le", "surrogatepass")
    units = np.frombuffer(text, "<u2")
    stray = (units >= 0xDC80) & (units <= 0xDCFF)
    if _COMMON_LETTERS[units[stray] & 0xFF].all():
        return True
    in_runs = np.count_nonzero(stray[2:] & stray[1:-1] & stray[:-2])
    return bool(in_runs * 5 <= np.count_nonzero(stray))


def _in_halves(chunk: Chunk) -> Iterator[Chunk]:
    """Split a chunk that has too many lines, since parsing takes memory for each line."""
    data = chunk.data
    if len(chunk.breaks) <= limits.CHUNK_LINES:
        yield chunk
        return
    for half in chunk.split(data.rfind(b"\n", 0, len(data) // 2) + 1 or data.find(b"\n") + 1):
        yield from _in_halves(half)


def _unify_line_ends(data: bytes) -> tuple[bytes, np.ndarray]:
    """The text with line feeds alone, and how each line had ended."""
    if b"\r" not in data:
        return data, np.zeros(count_lines(data), np.uint8)
    codes = np.frombuffer(data, np.uint8)
    returns, feeds = codes == ord("\r"), codes == NEWLINE
    single = returns & np.append(feeds[1:], False)
    if np.count_nonzero(returns) == np.count_nonzero(single) == np.count_nonzero(feeds):
        return codes[~returns].tobytes(), np.ones(np.count_nonzero(feeds), np.uint8)
    dropped = single | (returns & np.append(single[1:], False))
    ends = np.flatnonzero((feeds | returns) & ~dropped)
    extra = np.diff(np.searchsorted(np.flatnonzero(dropped), ends), prepend=0)
    breaks = np.where(returns[ends], _BREAKS.index(b"\r"), extra).astype(np.uint8)
    return codes[~dropped].tobytes().replace(b"\r", b"\n"), breaks


def as_written(data: bytes, breaks: np.ndarray) -> bytes:
    """The text with its line feeds turned back into the line ends that the file had."""
    if not breaks.any():
        return data
    codes = np.frombuffer(data, np.uint8).copy()
    ends = np.flatnonzero(codes == NEWLINE)
    breaks = breaks[: len(ends)]
    codes[ends[breaks == _BREAKS.index(b"\r")]] = ord("\r")
    return np.insert(codes, np.repeat(ends, added_bytes(breaks)), ord("\r")).tobytes()


def added_bytes(breaks: np.ndarray) -> np.ndarray:
    return np.array([len(ending) - 1 for ending in _BREAKS])[breaks]


def count_lines(data: bytes) -> int:
    return int(np.count_nonzero(np.frombuffer(data, np.uint8) == NEWLINE))


def _skip(data: bytes, lines: int) -> int:
    """The offset after so many lines, or the end."""
    offset = 0
    for _ in range(lines):
        offset = data.find(b"\n", offset) + 1
        if offset == 0:
            return len(data)
    return offset
