"""Tell a header of numbers, such as years or wavelengths, from a first row."""

import re
from collections.abc import Sequence
from itertools import pairwise

from oocimpute._base.errors import DataError, Either
from oocimpute._base.missing import is_missing
from oocimpute._read.batches.cells import as_float, is_number, is_value
from oocimpute._read.detect.dialect import Line
from oocimpute._read.detect.kinds import (
    are_distinct,
    are_whole,
    ascend,
    count_words,
    seems_a_hole,
    shape_of,
)
from oocimpute._read.detect.names import is_heading_word, is_label_name

_LONG_RUN = 8  # This many numbers are unlikely to be in order by chance.
_YEAR = re.compile(r"(1[89]|20)[0-9]{2}|2100")
# Thresholds on the points for a header: a strong sign scores 2, and a weak one 1.
_DOUBTFUL, _SURE = 2, 4
_FAR = 10  # the factor by which numbers must differ to be of another magnitude


def is_numeric_header(
    top: Line,
    rows: list[Line],
    places: list[int],
    markers: tuple[str, ...],
    is_told: bool,
    where: str,
) -> bool | None:
    """Whether `top` is the header of `rows`; None if the evidence is split.

    `places` are the columns of numbers. `is_told`: the user said that there are labels or a header.
    """
    corner = top.cells[0]
    others = [row for row in rows if row.cells[0] != corner]
    if not is_value(corner, markers) and len(others) * 2 > len(rows):
        rows = others  # Leave out repeats of the header, as in files joined end to end.
    labels = [row.cells[0] for row in rows]
    names = [top.cells[at] for at in places if at < top.used]
    numbers = list(filter(is_number, names))
    below = [[row.cells[at] for at in places if is_number(row.cells[at])] for row in rows]
    if not names or any(map(is_missing, names)):
        return False
    cells = [cell for row in below for cell in row]
    points = _corner_points(corner, labels, markers)
    if cells and len(numbers) * 2 >= len(names) and all(map(_YEAR.fullmatch, numbers)):
        # Years may come in any order. If these were values, the rows would have similar ones.
        sizes = [as_float(cell) for cell in cells]
        is_alone = len(numbers) > 1 and not any(1000 < size < 4000 for size in sizes)
        is_rare = sum(1800 <= size <= 2100 for size in sizes) * 3 < len(sizes)
        is_stepped = len(numbers) > 2 and len({*_steps(numbers)}) == 1
        if is_alone or (is_rare and (points or len(numbers) > 2)) or (is_stepped and points):
            return True
        if is_rare and len(numbers) == 2:
            return ascend(numbers) or None
    if not are_distinct(names):
        return False
    if is_label_name(corner) or (count_words(names, markers) > 1 and not is_number(names[-1])):
        return True
    if len(numbers) > 1 and numbers == names[1:] and _is_level_name(names[0], markers):
        return True
    if corner == "" and _has_empty_corner(names, labels, markers, is_told, where):
        return True
    if not cells or len(numbers) * 2 <= len(names):
        return False
    orders = [_is_ordered(row) for row in below if len(row) > 2]
    stands_out = _is_ordered(numbers) and sum(orders) * 2 < len(orders)
    counts_up = numbers == [str(at) for at in range(max(len(numbers), 3))]
    if (stands_out and len(numbers) >= _LONG_RUN) or (
        counts_up and not any(are_whole([c]) for c in cells)
    ):
        return True
    points += _size_points(numbers, cells) + stands_out
    if count_words([corner], markers) and _is_dilution_series(numbers):
        points += 2 * (sum(map(_is_dilution_series, below)) * 2 < len(below))
    points += are_whole(numbers) and sum(not are_whole([c]) for c in cells) > max(
        3, 0.8 * len(cells)
    )
    if points >= _SURE and corner and not is_number(corner):
        return True
    return None if points >= _DOUBTFUL else False


def _is_level_name(name: str, markers: tuple[str, ...]) -> bool:
    """Whether a word before the numbers names a second level, as in `site,visit,1,2,3`."""
    return not (is_value(name, markers) or seems_a_hole(name) or name.isupper())


def _steps(numbers: Sequence[str]) -> list[float]:
    values = list(map(as_float, numbers))
    return [after - before for before, after in pairwise(values)]


def _is_ordered(numbers: list[str]) -> bool:
    return len(numbers) > 2 and (ascend(numbers) or ascend(numbers[::-1]))


def _is_dilution_series(numbers: list[str]) -> bool:
    """Whether round numbers run in order over more than a factor of ten, as doses do."""
    if not _is_ordered(numbers):
        return False
    sizes = [size for size in map(as_float, numbers) if size > 0]
    ratios = {f"{after / before:.2g}" for before, after in pairwise(sizes)}
    are_round = all(re.match(r"(.\.0|[127]\.5)00", f"{size:e}") for size in sizes)
    return len(sizes) > 2 and max(sizes) > _FAR * min(sizes) and (are_round or len(ratios) == 1)


def _corner_points(corner: str, labels: list[str], markers: tuple[str, ...]) -> int:
    if not count_words([corner], markers):
        return 0
    if not count_words(labels, markers):
        return _SURE if are_distinct(labels) and are_whole(labels) else _DOUBTFUL
    shapes = set(map(shape_of, labels))
    is_odd: int = len(shapes) * 2 <= len(labels) and shape_of(corner) not in shapes
    # If every label has a digit, as P1 and P2 do, a corner without one scores again.
    is_odd += is_odd and all("0" in shape for shape in shapes) and "0" not in shape_of(corner)
    return is_odd + 2 * is_heading_word(corner)


def _size_points(numbers: list[str], cells: list[str]) -> int:
    top, body = (sorted(abs(as_float(cell)) for cell in part) for part in (numbers, cells))
    if len(body) < 3:
        return 0
    if len(top) > 1 and (top[0] > _FAR * body[-1] > 0 or 0 < top[-1] * _FAR < body[0]):
        return 2
    is_apart = top[0] > body[-1] or top[-1] < body[0]
    return int(
        (is_apart and len(top) > 2) or 0 < top[0] * _FAR < body[0] or top[-1] > _FAR * body[-1] > 0
    )


def _has_empty_corner(
    names: list[str], labels: list[str], markers: tuple[str, ...], is_told: bool, where: str
) -> bool:
    """Whether a first cell that is empty is the corner between labels, or just a hole."""
    if is_told or count_words(labels, markers) * 2 > len(labels):
        return True
    are_ids = all(re.fullmatch(r"[0-9]{1,18}", cell) for cell in [*names, *labels])
    if not (are_ids and len(names) > 1 and len(set(labels)) == len(labels) > 1):
        return False
    ascending = ascend(names) and ascend(labels)
    if ascending and (len(names) + len(labels) >= _LONG_RUN or names[0] == labels[0] == "0"):
        return True
    if len(names) + len(labels) < _LONG_RUN and not ascending:
        return False
    raise DataError(
        f"{where}: the first cell is empty, and the first row and column may be labels or values",
        "if they are labels, use $row or $header; if they are values, use $none",
        row=0,
        header=True,
        none=Either("header=False", "--no-header"),
    )
