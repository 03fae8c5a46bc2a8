"""Excel saves a merged range's value in its first cell only. This puts it in the others."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from oocimpute._read.batches.cells import is_number


class Range(NamedTuple):
    """Counted from 1, with both ends included."""

    left: int
    top: int
    right: int
    bottom: int


def repeat_merged(rows: Iterable[tuple[Any, ...]], ranges: list[Range]) -> Iterator[list[Any]]:
    """Titles, notes and headings stay in one cell, which is how the table's readers know them."""
    starting: dict[int, list[Range]] = defaultdict(list)
    for one in ranges:
        starting[one.top].append(one)
    active: list[tuple[Range, Any]] = []
    is_past_header = False
    for number, cells in enumerate(rows, 1):
        row = list(cells)
        active = [(one, value) for one, value in active if one.bottom >= number]
        if new := starting.pop(number, None):
            active += _to_repeat(new, row, is_past_header)
        is_past_header = is_past_header or len(row) - row.count(None) > 1
        for one, value in active:
            row += [None] * (one.right - len(row))
            row[one.left - 1 : one.right] = [value] * (one.right - one.left + 1)
        yield row


def _to_repeat(
    ranges: list[Range], row: list[Any], is_past_header: bool
) -> Iterator[tuple[Range, Any]]:
    """Of the ranges that begin in this row: the cells to fill, and their value."""
    numeric = {at for at, cell in enumerate(row, 1) if is_number(str(cell))}
    is_data = bool(numeric - {one.left for one in ranges})
    for one in ranges:
        if one.left > len(row) or (value := row[one.left - 1]) is None:
            continue
        if is_data or one.left in numeric:
            yield one, value
        elif is_past_header:
            yield one._replace(right=one.left), value
