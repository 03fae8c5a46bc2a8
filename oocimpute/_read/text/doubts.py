"""Decide whether ambiguous lines are data: those between stray quotes, or after # or %."""

import numpy as np

from oocimpute._base.arrow import matches
from oocimpute._read.batches.cells import show
from oocimpute._read.batches.sieve import Sieve
from oocimpute._read.batches.source import Source
from oocimpute._read.text.quotes import Piece
from oocimpute._read.text.records import Records

_STRAY_QUOTE = "a quote opens here and closes on a later line, round what look like entries"


def sift(
    piece: Piece,
    delimiter: str,
    fields: int,
    ids: list[int],
    value: int | None,
    source: Source,
    name: str,
) -> tuple[Records, Sieve]:
    """Split a piece into records, with a sieve for them.

    A stray quote on one line (`"heroes`) and another further down (`12"`) do not join the lines.
    """
    records = Records(piece, delimiter)
    refused = np.zeros(len(records), bool)
    if piece.quotes and len(records) < len(piece.breaks):
        stray = _swallow_entries(records, piece, delimiter, fields, value)
        if delimiter == ",":  # In our own CSV this could be a real multi-line id, so refuse it.
            for at in ids:
                refused |= stray & matches(records.column(at), r"[\r\n]")
        if (freed := stray & ~refused).any():
            starts = records.line_starts[refused]
            records = Records(_without_long_quotes(piece, records, freed), delimiter)
            refused = np.isin(records.line_starts, starts)
    sieve = Sieve(source, len(records), lambda at: source.place(name, records.line(at)))
    if len(records) < len(piece.breaks):
        sieve.lines = records.heights
    sieve.reject(refused, lambda _: _STRAY_QUOTE)
    return records, sieve


def _swallow_entries(
    records: Records, piece: Piece, delimiter: str, fields: int, value: int | None
) -> np.ndarray:
    """Which records span lines that would mostly be whole entries, but for two quotes."""
    lines = Records(_without_long_quotes(piece, records, records.heights > 1), delimiter)
    like_entry = lines.counts == fields
    if value is not None:
        like_entry &= matches(lines.column(value), r'^"?([0-9.,eE+-]*|NA)"?$')
    entries = np.add.reduceat(like_entry, np.searchsorted(lines.line_ends, records.line_starts))
    return (entries > 1) & (entries * 2 > records.heights)


def _without_long_quotes(piece: Piece, records: Records, which: np.ndarray) -> Piece:
    """The piece, with the multi-line quotes of these records treated as plain characters."""
    assert piece.quotes is not None
    opens, closes = piece.quotes.opens, piece.quotes.closes
    on_one_line = np.searchsorted(records.line_feeds, opens) == np.searchsorted(
        records.line_feeds, closes
    )
    kept = on_one_line | ~which[np.searchsorted(records.line_ends, opens)]
    return piece._replace(quotes=piece.quotes._replace(opens=opens[kept], closes=closes[kept]))


def find_comments(
    records: Records, whole: np.ndarray, numbered: bool, source: Source, name: str
) -> np.ndarray:
    """Which records are comments. One that is a `whole` entry, such as `% live,4,5`, is data.

    But if ids are `numbered`, `# 12,4,5` is an entry that was commented out.
    """
    spaced = records.marked()[1]
    if (doubtful := spaced & whole).any():
        firsts = records.column(0)
        doubtful &= matches(firsts, r"^[#%]+\s+\S")
        if numbered:
            doubtful &= ~matches(firsts, r"^[#%]+\s+[+-]?[0-9.]+$")
        if (hashed := doubtful & matches(firsts, "^#")).any() and not source.pairs:
            source.report.doubt(
                "comment",
                f"{name} has lines that begin like comments, such as "
                f"{show(firsts[int(hashed.argmax())].as_py())}, but are whole and so were read",
                "delete them if they are comments, or put such an id in quotes",
            )
    return spaced & ~doubtful
