"""Find the quoted fields of delimited text, so that no chunk is cut inside one."""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from oocimpute._base.arrow import byte_set
from oocimpute._base.errors import OocImputeError
from oocimpute._read.batches import limits
from oocimpute._read.text.chunks import Chunk

_QUOTE, _BACKSLASH, _SPACE = b'"\\ '


class Quotes(NamedTuple):
    """The offsets of the quotes round each quoted field; the last may lack its closing one."""

    opens: np.ndarray
    closes: np.ndarray
    backslashes: bool = False
    standard: bool = False  # Any CSV parser finds the same fields.


class Piece(NamedTuple):
    """A chunk of whole records."""

    data: bytes
    line: int
    breaks: np.ndarray
    quotes: Quotes | None = None


class CutInQuotes(OocImputeError):
    """A file was cut at a line break that may lie within a field."""


def whole_records(chunks: Iterable[Chunk], delimiter: str, is_cut: bool = False) -> Iterator[Piece]:
    """`is_cut` says that the file goes on after these chunks."""
    held = None
    for chunk in chunks:
        if held:
            chunk = Chunk(held.data + chunk.data, held.line, np.append(held.breaks, chunk.breaks))
        held = None
        quotes = find_quotes(chunk.data, delimiter, more=True)
        if quotes and len(quotes.opens) > len(quotes.closes):
            cut = _record_start(chunk.data, quotes)
            if len(chunk.data) - cut > limits.MAX_LINE_BYTES:
                quotes = find_quotes(chunk.data, delimiter, more=False)
            else:
                chunk, held = chunk.split(cut)
                kept = np.searchsorted(quotes.opens, cut)
                quotes = quotes._replace(opens=quotes.opens[:kept], closes=quotes.closes[:kept])
        if chunk.data:
            yield Piece(*chunk, quotes)
    if held and is_cut:
        raise CutInQuotes
    if held:
        yield Piece(*held, find_quotes(held.data, delimiter, more=False))


def _record_start(data: bytes, quotes: Quotes) -> int:
    """Where the record with the unclosed quote begins."""
    start = int(quotes.opens[-1])
    while True:
        start = data.rfind(b"\n", 0, start) + 1
        field = np.searchsorted(quotes.opens, start) - 1
        if field < 0 or quotes.closes[field] < start:
            return start
        start = int(quotes.opens[field])


def find_quotes(data: bytes, delimiter: str, *, more: bool) -> Quotes | None:
    """A quote that does not wrap a whole field is plain text.

    With `more`, another chunk follows, so the last quote may be left open.
    """
    if b'"' not in data:
        return None
    codes = np.frombuffer(data, np.uint8)
    encoded = delimiter.encode()
    edges = b" \t\n" if delimiter == " " else bytes([encoded[0], encoded[-1]]) + b"\n"
    readings = []
    for backslashes in (False, True) if b'\\"' in data else (False,):
        quotes = _paired(codes, edges, backslashes)
        if quotes and len(quotes.opens) == len(quotes.closes):
            return quotes
        if quotes and more:
            readings.append(quotes)
    return readings[0] if readings else _searched(data, edges, more)


def _paired(codes: np.ndarray, edges: bytes, backslashes: bool) -> Quotes | None:
    """Pair the quotes in order, if each then sits at the edge of a field or is doubled."""
    at = np.flatnonzero(codes == _QUOTE)
    real = ~_escaped(codes, at) if backslashes else slice(None)
    opens, closes = at[real][::2], at[real][1::2]
    doubled = np.flatnonzero(opens[1:] == closes[: len(opens) - 1] + 1)
    is_edge = byte_set(edges)

    def at_edges(codes: np.ndarray, at: np.ndarray) -> bool:
        # The text ends in a line feed, so index -1 also serves for a quote at the very start.
        before, after = (
            is_edge.take(codes.take(at[::2] - 1)),
            is_edge.take(codes.take(at[1::2] + 1)),
        )
        before[doubled + 1] = after[doubled] = True
        return bool(before.all() and after.all())

    tight = at_edges(codes, at[real])
    if not tight:
        solid = codes[codes != _SPACE]
        if _SPACE in edges or not at_edges(solid, np.flatnonzero(solid == _QUOTE)[real]):
            return None
    if len(doubled):
        opens, closes = np.delete(opens, doubled + 1), np.delete(closes, doubled)
    return Quotes(opens, closes, backslashes, standard=tight and not backslashes)


def _escaped(codes: np.ndarray, at: np.ndarray) -> np.ndarray:
    """Which of these offsets follow an odd number of backslashes."""
    slashes = codes == _BACKSLASH
    run_starts = np.flatnonzero(slashes & ~np.roll(slashes, 1))
    run = at - run_starts[np.searchsorted(run_starts, at) - 1]
    return slashes[at - 1] & (run % 2 == 1)


def _searched(data: bytes, edges: bytes, more: bool) -> Quotes:
    """The slow way, for text with stray quotes such as 12" in it."""
    edge = re.escape(edges)
    pad = b"" if _SPACE in edges else b" *+"
    backslashes = re.search(rb'\\"[^%s]' % edge, data) is not None
    inside = rb'(?:[^"\\]++|\\.|"")*+' if backslashes else rb'(?:[^"]++|"")*+'
    unclosed = rb"|\Z" if more else b""
    field = rb'(?<![^%s])%s(")%s(?:(")%s(?=[%s])%s)' % (edge, pad, inside, pad, edge, unclosed)
    found = [(match.start(1), match.start(2)) for match in re.finditer(field, data, re.DOTALL)]
    opens, closes = np.array(found, np.int64).reshape(-1, 2).T
    return Quotes(opens, closes[closes >= 0], backslashes)
