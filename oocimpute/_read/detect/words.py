"""Whether a column of a table is text, or numbers with a few faults among them."""

import re
from collections.abc import Sequence

from oocimpute._read.batches.cells import is_number
from oocimpute._read.batches.meanings import Category, Tally, is_limit
from oocimpute._read.detect.kinds import MOST_MARKERS, are_dates, seems_a_hole

_FEW_WORDS = 0.1  # as a share of the cells
_DRESSED_NUMBER = re.compile(r"[-+(]?[$€£]? ?-?[0-9][0-9.,' \u00a0\u202f]*\)? ?[%€]?")
_DATE = re.compile(r"[0-9]{1,2}:[0-9]{2}|[0-9]{4}[-/]?[QW0-9][0-9]?$|([0-9]{1,2}[-/.]){2}[0-9]{2}")


def are_text(cells: Sequence[str]) -> bool:
    """`cells` has no holes. Numbers such as $5 or 1,200 are not text, so that they are refused."""
    others = [cell for cell in cells if not (is_number(cell) or is_limit(cell))]
    words = [cell for cell in others if not (seems_a_hole(cell) or _DRESSED_NUMBER.fullmatch(cell))]
    if not any(map(is_number, cells)):
        return bool(words) or _are_times(cells)
    are_many = len(set(words)) > MOST_MARKERS and len(words) > _FEW_WORDS * len(cells)
    return are_many or len(words) * 2 > len(cells) > 2 * len(set(cells))


def category_of(tally: Tally) -> Category | None:
    """Of a column of text, unless it is free text or dates."""
    return None if _are_times(tally.cells) else tally.category()


def _are_times(cells: Sequence[str]) -> bool:
    return are_dates(cells) or sum(bool(_DATE.match(cell)) for cell in cells) * 2 > len(cells)
