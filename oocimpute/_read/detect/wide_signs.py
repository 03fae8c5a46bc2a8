"""Tell when lines that could be entries may instead be the rows of a matrix."""

import re
from collections.abc import Sequence

from oocimpute._base.missing import is_missing
from oocimpute._read.batches.cells import as_float, is_number, is_value
from oocimpute._read.detect.kinds import Sample

_DATE = re.compile(r"[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4}|[0-9]{9}|(19|20)[0-9]{6}$")
_MOST_EXTRAS = 8


def sign_of_wide(
    sample: Sample, positions: Sequence[int], extras: Sequence[int], strange_names: bool
) -> str | None:
    """Why these lines may be a wide table, if so. `extras`: unused fields without a header."""
    rows, cols, values = ([line[at] for line in sample] for at in positions)
    numeric_ids = [ids for ids in (rows, cols) if all(map(is_value, ids))]
    for ids in numeric_ids:
        fractions = list(filter(is_fraction, ids))
        if fractions and len(fractions) * 10 >= len(ids):
            return f"numbers such as {fractions[0]} are unlikely ids"
    holes = [cell for ids in numeric_ids for cell in ids if is_missing(cell)]
    # NA may be a real id, so it counts as a hole only if it is among the values too.
    holes = [cell for cell in holes if cell == "" or cell in values]
    if len(holes) * 10 >= len(sample) and len(holes) + sum(map(is_missing, values)) > 1 and holes:
        return "cells are missing where the ids would be"
    if not all(map(is_value, cols)):
        return _sign_in_extras(sample, extras, like_ratings=True)
    pairs = len(set(zip(rows, cols, strict=True)))
    rows_repeat = len(set(rows)) < len(sample)
    if strange_names and len(sample) > 2 and not (rows_repeat and pairs * 2 > len(sample)):
        return "its names are not the usual ones for entries, and its numbers may all be values"
    few_values = len(set(values)) * 2 <= max(len(set(rows)), len(set(cols)))
    return _sign_in_extras(sample, extras, rows_repeat and pairs == len(sample) and few_values)


def is_fraction(cell: str) -> bool:
    return is_number(cell) and as_float(cell) % 1 > 0


def _sign_in_extras(sample: Sample, extras: Sequence[int], like_ratings: bool) -> str | None:
    """Entries often have extra dates, text or constants, but seldom several varying numbers."""
    dated, measured = False, 0
    for at in extras[:_MOST_EXTRAS]:
        cells = [line[at] for line in sample]
        if sum(bool(_DATE.match(cell)) for cell in cells) * 2 > len(cells):
            dated = True
        elif all(map(is_value, cells)) and len(set(cells)) > 1:
            measured += 1
    too_many = len(extras) > _MOST_EXTRAS and len(sample) > 0
    if too_many or measured > (2 if dated or like_ratings else 0):
        return f"it has no header, and {len(extras) + 3} fields on a line"
    return None
