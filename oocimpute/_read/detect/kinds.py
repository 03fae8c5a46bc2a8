"""What a few cells of a column seem to be."""

import re
from collections.abc import Iterable, Sequence
from itertools import pairwise

from oocimpute._read.batches.cells import as_float, is_number, is_value

Sample = Sequence[Sequence[str]]

MOST_MARKERS = 3  # Up to this many distinct words among numbers are taken for markers of holes.

_DATE = re.compile(
    r"[0-9]{4}[-/][0-9]{1,2}[-/][0-9]{1,2}\b|([0-9]{1,2}[-/.]){2}[0-9]{4}\b|.{10}T\d\d:"
    r"|[0-9]{1,2}[- ](Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)[a-z]*[- ][0-9]{4}\b"
)
_EPOCH = re.compile(r"([6-9]|1[0-9]|20)[0-9]{8}(000|[0-9]{3}|[0-9]{6}|[0-9]{9})?(\.[0-9]+)?")
_HOLE = re.compile(
    r"[-–—?.:*/_…]+|[<>≤≥~]=? ?\S+|#[A-Z/0]+[!?]?|x|n[./]? ?[adrsv]\.?|k\. ?a\.?|bdl|lod|loq|nil"
    r"|missing|unknown|trace|err(or)?|not (\w+ed|available|applicable)|no data",
    re.IGNORECASE,
)
_OPENING = re.compile(
    r"(?i)((data )?sources?|(foot)?notes?|quellen?|fuente|fonte|bron|remarks?|anmerkung(en)?|stand"
    r"|(last )?updated?|extracted|retrieved|downloaded|exported|generated|created|printed|copyright"
    r"|legend|key|abbreviations|end of)\b|[©*†‡]|\(c\)|[(\[]?[0-9a-z][)\]] |[¹²³]"
)


def count_words(cells: Iterable[str], markers: tuple[str, ...]) -> int:
    return sum(not is_value(cell, markers) for cell in cells)


def seems_a_hole(cell: str) -> bool:
    """Whether a word is of the kind that people write for a value that they do not have."""
    return _HOLE.fullmatch(cell) is not None


def opens_a_note(cell: str) -> bool:
    return _OPENING.match(cell) is not None


def are_whole(cells: Iterable[str]) -> bool:
    return all(re.fullmatch(r"-?[0-9]{1,30}", cell) for cell in cells)


def are_distinct(cells: Sequence[object]) -> bool:
    return len(set(cells)) == len(cells)


def are_dates(cells: Sequence[str]) -> bool:
    return sum(bool(_DATE.match(cell)) for cell in cells) * 2 > len(cells)


def are_epochs(cells: Sequence[str]) -> bool:
    """Whether all are Unix times between 1989 and 2036, in seconds or finer units."""
    return any(cells) and all(_EPOCH.fullmatch(cell) for cell in cells if cell)


def ascend(cells: Sequence[str]) -> bool:
    return all(map(is_number, cells)) and all(a < b for a, b in pairwise(map(as_float, cells)))


def shape_of(label: str) -> str:
    """What labels of one kind have in common: "A0" for B12, and "Aa Aa" for New York."""
    kinds = (
        "0" if c.isdigit() else "A" if c.isupper() else "a" if c.isalpha() else c for c in label
    )
    return re.sub(r"(.)\1+", r"\1", "".join(kinds)[:100])
