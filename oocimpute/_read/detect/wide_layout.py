"""Work out which line of a wide table is its header, and which column holds its labels."""

import re
from dataclasses import dataclass
from itertools import pairwise

from oocimpute._base.arrow import text_array
from oocimpute._base.errors import DataError
from oocimpute._read.batches.cells import decimal_mark, is_missing, is_number, is_value
from oocimpute._read.batches.options import ReadOptions
from oocimpute._read.detect.columns import is_label_name, is_unnamed, require_column
from oocimpute._read.detect.dialect import (
    MAX_TITLE_LINES,
    Line,
    commonest,
    sample_lines,
    uncommented,
)
from oocimpute._read.text.chunks import Text

# So many numbers in order are no accident.
_LONG_RUN = 8


@dataclass(frozen=True)
class WideLayout:
    delimiter: str
    fields: int  # On a usual line.
    width: int  # The same, without unnamed and empty columns at the end.
    first_line: int
    names: list[str] | None
    label: int | None
    data: list[int]  # The positions of the matrix's columns.
    decimal: str | None


def find_wide_layout(text: Text, options: ReadOptions) -> WideLayout:
    sampled = sample_lines(text, options.delimiter, 2)
    lines = [line for line in sampled.lines if not line.comment]
    fields = commonest(len(line.cells) for line in reversed(lines))
    titles = _count_titles(lines, fields, options)
    top, body = lines[titles], [line for line in lines[titles + 1 :] if not line.marked]
    header = None
    if _is_header(uncommented(top), body, fields, options, text.name):
        header = uncommented(top)
    else:
        body = [top, *body]
        above = [line for line in sampled.lines if line.comment and line.record < top.record]
        if above and _is_commented_header(uncommented(above[-1]), fields, sampled.delimiter):
            header = uncommented(above[-1])
    names, width = None, fields
    if header:
        names = header.cells
        if len(names) == fields - 1 and any(line.used == fields for line in body):
            names = ["", *names]  # R leaves its row names without a heading.
        fields = len(names)
        named = max(at + 1 for at, name in enumerate(names) if name)
        width = max([named, *(line.used for line in body if len(line.cells) == fields)])
    rows = [line.cells for line in body if width <= len(line.cells)]
    skipped = {
        require_column(key, names, fields, "--skip-cols", text.name) for key in options.skip_cols
    }
    kept = [at for at in range(width) if at not in skipped]
    label = None
    if options.row is not None:
        label = require_column(options.row, names, width, "--row", text.name)
    elif kept and _holds_labels([row[kept[0]] for row in rows], names, kept[0], options):
        label = kept[0]
    elif names and len(rows) > 1:
        worded = [at for at in kept if _words([row[at] for row in rows[:20]], options) > 1]
        if len(worded) == 1 and len({row[worded[0]] for row in rows}) == len(rows):
            label = worded[0] if is_label_name(names[worded[0]]) else None
    data = [at for at in kept if at != label]
    cells = text_array(row[at] for row in rows for at in data[:1000])
    first_line = sampled.records.line(top.record) if titles else sampled.first_line
    if header:
        first_line = sampled.line_after(header)
    decimal = decimal_mark(cells, sampled.delimiter)
    return WideLayout(sampled.delimiter, fields, width, first_line, names, label, data, decimal)


def _words(cells: list[str], options: ReadOptions) -> int:
    return sum(not is_value(cell, options.missing) for cell in cells)


def _count_titles(lines: list[Line], fields: int, options: ReadOptions) -> int:
    """Titles are lines of words, too short for the table or padded and above a header."""
    widest = max(line.used for line in lines if len(line.cells) == fields)
    short = 0
    for at, line in enumerate(lines[: min(MAX_TITLE_LINES, len(lines) - 1)]):
        worded = _words(line.cells, options)
        follows_r = len(line.cells) == line.used == fields - 1 > 1 and worded == line.used
        if line.used >= widest or follows_r:
            return at if worded * 2 > line.used else short
        if not worded:
            break
        lone = line.used == 1 < widest - 1 and is_value(lines[-1].cells[0], options.missing)
        if at == short and (lone or (len(line.cells) < fields and (line.used == 1 or worded > 1))):
            short += 1
    return short


def _is_commented_header(line: Line, fields: int, delimiter: str) -> bool:
    """Any remark may have as many words as a space-separated table has columns."""
    return delimiter != " " and len(line.cells) == fields > 1 and all(line.cells[1:])


def _is_header(top: Line, body: list[Line], fields: int, options: ReadOptions, where: str) -> bool:
    cells = top.cells[: top.used]
    keys = [*options.skip_cols, options.row]
    if any(isinstance(key, str) and not key.isdigit() for key in keys):
        return True
    if not cells:
        return False
    skipped = {int(key) for key in options.skip_cols}
    columns = [[line.cells[at] for line in body[:50] if at < line.used] for at in range(top.used)]
    numeric = [
        at
        for at, column in enumerate(columns)
        if _words(column, options) * 2 <= len(column) and at not in skipped
    ]
    words = _words([cells[at] for at in numeric], options)
    if words and words * 2 > sum(bool(cells[at]) for at in numeric):
        return True
    if len(top.cells) == fields - 1 and len(body) > 1:
        return all(cells) and _words([line.cells[0] for line in body], options) > 0
    names = [cell for at, cell in enumerate(cells) if at and at not in skipped]
    if len(top.cells) != fields or not all(names) or len(set(names)) < len(names):
        return False
    if is_label_name(cells[0]) or (words > 1 and not is_number(names[-1])):
        return True
    if cells[0] == "":
        return _has_empty_corner(names, [line.cells[0] for line in body], options, where)
    return _are_column_numbers(cells if is_number(cells[0]) else names, body)


def _has_empty_corner(
    names: list[str], labels: list[str], options: ReadOptions, where: str
) -> bool:
    """Whether a first cell that is empty is the corner between labels, or just a hole."""
    if options.row is not None or _words(labels, options) * 2 > len(labels):
        return True
    are_ids = all(re.fullmatch(r"[0-9]{1,18}", cell) for cell in [*names, *labels])
    if not (are_ids and len(names) > 1 and len(set(labels)) == len(labels) > 1):
        return False
    ascending = _ascend(names) and _ascend(labels)
    if ascending and (len(names) + len(labels) >= _LONG_RUN or names[0] == labels[0] == "0"):
        return True
    if len(names) + len(labels) < _LONG_RUN and not ascending:
        return False
    raise DataError(
        f"{where}: the first cell is empty, and the first row and column may be labels or values. "
        "If they are labels, use --row 0; if they are values, write NA in that cell"
    )


def _ascend(cells: list[str]) -> bool:
    if not all(map(is_number, cells)):
        return False
    return all(a < b for a, b in pairwise(float(cell.replace(",", ".")) for cell in cells))


def _are_column_numbers(names: list[str], body: list[Line]) -> bool:
    """Positions, years or wavelengths: numbers in order, above rows that are not."""
    if len(names) < 2 or not body or not _ascend(names):
        return False
    rows = [line.cells[-len(names) :] for line in body[:50]]
    if all(re.fullmatch(r"(19|20)[0-9]{2}", name) for name in names):
        return not any(re.fullmatch(r"(19|20)[0-9]{2}", row[0]) for row in rows)
    if names == [str(at) for at in range(len(names))]:
        written = [cell for row in rows for cell in row if is_number(cell)]
        if len(names) > 2 and written and not any(cell.lstrip("-").isdigit() for cell in written):
            return True
    filled = ([cell for cell in row if is_number(cell)] for row in rows)
    return len(names) >= _LONG_RUN and sum(map(_ascend, filled)) * 2 < len(rows)


def _holds_labels(cells: list[str], names: list[str] | None, at: int, options: ReadOptions) -> bool:
    present = [cell for cell in cells if not is_missing(cell, options.missing)]
    if _words(present, options) * 2 > len(present):
        return True
    if names is None:
        return False
    numbered = all(re.fullmatch(r"-?[0-9]+", cell) for cell in cells)
    over_numbers = not is_number(names[at]) and all(map(is_number, filter(None, names[at + 1 :])))
    distinct = len(set(cells)) == len(cells)
    return is_unnamed(names[at]) or (
        (is_label_name(names[at]) and numbered) or (over_numbers and len(names) > 2 and distinct)
    )
