"""Decide where a table starts: what stands above it, and which lines are its header."""

import re
from dataclasses import replace
from typing import Literal, NamedTuple

from oocimpute._base.errors import DataError, Either
from oocimpute._ids.spelling import spell
from oocimpute._read.batches.cells import is_value, show
from oocimpute._read.batches.options import ReadOptions
from oocimpute._read.detect.dialect import Line, Sampled, uncommented
from oocimpute._read.detect.kinds import are_distinct, are_whole, count_words, opens_a_note
from oocimpute._read.detect.line_evidence import Clues, Table, gather
from oocimpute._read.detect.names import is_label_name, is_thing_name

_MOST_LINES_ABOVE = 200
_MOST_HEADER_LINES = 8
_RULE = re.compile(r":?(-{2,}|={2,}):?")
_TAG = re.compile(r"[!^][A-Za-z]")  # As in GEO's !Sample_title, which has a cell for each column.
_PERIODS = re.compile(r"(?i)time([ _]period)?|period|year|jahr|année|año")


class Head(NamedTuple):
    above: list[Line]
    header: list[Line]
    body: list[Line]
    fields: int  # On a usual line.
    names: list[str] | None = None
    levels: int = 0  # The columns of labels that the header marks as such.
    doubtful: Line | None = None  # A line of the header that may instead be a row of holes.


def find_head(sampled: Sampled, options: ReadOptions, where: str) -> Head:
    lines = [line for line in sampled.lines if not line.comment]
    tags = next((at for at, line in enumerate(lines) if not _TAG.match(line.cells[0])), 0)
    table = gather(lines[tags:], options, where)
    start, is_header = _find_start(table)
    above, body = lines[: tags + start], lines[tags + start :]
    remarks = [line for line in sampled.lines if line.comment and line.record < body[0].record]
    # Any remark may have as many words as a space-separated table has columns.
    may_be_remark = options.header or (options.header is None and sampled.delimiter != " ")
    if remarks and may_be_remark and not is_header:
        last = uncommented(remarks[-1])
        if len(last.cells) == table.fields > 1 and all(last.cells[1:]):
            return Head(above, [last], body, table.fields, last.cells)
    if not (is_header or options.header):
        return Head(above, [], body, table.fields)
    head = _header_from(table, start)
    return head._replace(above=lines[:tags] + head.above)


def _find_start(table: Table) -> tuple[int, bool]:
    """The table's first line, and whether it is a header by the look of it."""
    lines, stated = table.lines, table.options.header
    top = next(one for one in lines if not _is_title(one))
    if stated is False:
        return top.at, False
    full, doubtful = [], None
    for one in lines[:_MOST_LINES_ABOVE]:
        if one.fits and one.is_full and not _is_setting(one):
            if one.is_header:
                return one.at, True
            full.append(one.at)
            if not count_words(one.values[1:], table.options.any_marker):
                is_first_row = not any(map(_is_row, lines[: one.at]))
                doubtful = one if one.is_header is None and is_first_row else None
                break
    if doubtful and not stated:
        raise DataError(
            f"{table.where}: the line that begins {show(','.join(doubtful.cells))} "
            "may be a header of numbers, or a row of the table",
            "use $header if it is a header, and $none if it is a row",
            header=True,
            none=Either("header=False", "--no-header"),
        )
    if doubtful:
        return doubtful.at, False
    # A header may lack a name or two: that of the labels, or of remarks at the end.
    is_near = top.used >= table.widest - 1 or (not stated and full[:1] in ([], [top.at + 1]))
    if is_near and top.is_header:
        return top.at, True
    return full[0] if stated and full else top.at, False


def _is_title(one: Clues) -> bool:
    """Titles are lines of words that are too short for the table, or stand alone."""
    table, used, length = one.table, one.used, len(one.cells)
    words = count_words(one.cells, table.options.any_marker)
    is_last = one.at >= min(_MOST_LINES_ABOVE, len(table.lines) - 1)
    if is_last or not words or one.is_full or length == used == table.fields - 1 > 1:
        return False
    is_apart = table.sample[one.at + 1].record > one.record + 1 or one.cells[0].count(" ") > 2
    is_lone = used == 1 < table.widest - 1 and (is_apart or not table.has_word_labels)
    return is_lone or (length < table.fields and (used == 1 or words > 1))


def _is_setting(one: Clues) -> bool:
    """Whether a line such as `Exported,today` stands above the header, and is as long."""
    first, later = one.cells[0], one.table.lines[one.at + 1 : one.at + 3]
    is_like_one = first.endswith(":") or (opens_a_note(first) and one.used == 2)
    return is_like_one and len(later) == 2 and later[0].is_header is not False


def _is_row(one: Clues) -> bool:
    """As against a setting, which has one number, or a shorter line that gives the sizes."""
    return one.numbers > 1 and len(one.cells) == one.table.fields and not one.words


def _header_from(table: Table, start: int) -> Head:
    lines, levels, doubtful = table.lines, 0, None
    header = [first := lines[start].uncommented]
    has_labels = table.has_word_labels or are_whole(first.labels_below)
    if has_labels and len(first.cells) + 1 == table.fields == table.widest:  # R leaves a name out.
        header = [replace(first, cells=["", *first.cells], used=first.used + 1)]
    if start and _is_upper_level(lines[start - 1], header[0]):
        header.insert(0, lines[start - 1])
    for one in lines[start + 1 : -1]:
        if len(header) == _MOST_HEADER_LINES or not one.fits:
            break
        if _names_labels(header, one):
            header, levels = [*header, one], one.used
            break
        if not (verdict := _continues(header, one)):
            break
        doubtful = doubtful or (one.line if verdict == "maybe" else None)
        follows_title = one.record > header[-1].record + 1 and one.cells[0] and one.is_full
        header = [one] if follows_title else [*header, one]
    names = _names(header[: -1 if levels else None])
    names[:levels] = header[-1].cells[:levels]
    above, body = table.sample[: header[0].at], table.sample[header[-1].at + 1 :]
    return Head(above, [one.line for one in header], body, len(names), names, levels, doubtful)


def _is_upper_level(upper: Clues, lower: Clues) -> bool:
    """Whether a line has the groups of the names below it, as merged cells or a pivot have."""
    after = lower.table.lines[lower.at + 1 : lower.at + 2]
    is_pivot = not upper.cells[0] and any(one.used > 1 and one.may_name_index for one in after)
    spans = upper.record + 1 == lower.record and upper.fits and upper.used > 1
    return spans and (lower.is_grouped or is_pivot)


def _names_labels(header: list[Clues], one: Clues) -> bool:
    """Whether a line ends the header with the names of the labels' columns, and nothing else."""
    # Statistics offices name the columns in the corner, as `Year`, and the rows below it.
    names = (re.sub(r" \(\w+\)$", "", cell) for cell in one.cells[: one.used])
    is_below_periods = _PERIODS.fullmatch(header[-1].cells[0]) and not one.is_full
    if is_below_periods and all(map(is_thing_name, names)):
        return True
    is_over_ids = len(one.labels_below) > 1 and are_whole(one.labels_below)
    return one.may_name_index and (len(header) > 1 or is_label_name(one.cells[0]) or is_over_ids)


def _continues(header: list[Clues], one: Clues) -> bool | Literal["maybe"]:
    """Whether a line below the names gives a rule, units, questions or the names' lower level."""
    table, label, words = one.table, one.cells[0], one.words
    markers, after = table.options.any_marker, table.lines[one.at + 1]
    below = {cell for row in one.rows_below for cell in row.values}
    rules = [cell for cell in one.cells if _RULE.fullmatch(cell) and cell not in markers]
    if len(rules) == one.used and below.isdisjoint(rules):
        return True
    numbers = 0 if one.names_units and words else one.numbers  # A unit may be 1000.
    if len(words) > numbers and any(one.values[not table.has_word_labels :]):
        is_enough = len(words) > 1 or (one.is_unlike_labels and table.has_word_labels)
        is_plain = one.is_unlike_labels or header[-1].is_grouped or " " in "".join(words)
        return is_enough and below.isdisjoint(words) and (is_plain or "maybe")
    lacks_label = not label and all(one.labels_below)
    if lacks_label and table.has_word_labels and one.rows_below and not numbers:
        return True  # dashes, for no units
    if label and not header[0].cells[0] and after.fits:  # a level of a pivot, named in the corner
        if one.is_unlike_labels and after.is_unlike_labels:
            return after.may_name_index
        if not any(header[0].cells[:2]) and after.may_name_index:
            return True
    # Numbers are a lower level only if they are needed to tell the columns apart.
    are_grouped = all(line.is_grouped for line in header)
    if not (one.is_full and are_grouped and _tells_apart([*header, one])):
        return False
    is_word_over_numbers = not (table.has_word_labels or is_value(label, markers))
    return lacks_label or is_word_over_numbers or one.is_header is not False


def _names(header: list[Clues]) -> list[str]:
    """Those of the first line that tells the columns apart, or else of all lines together."""
    choices = [one.cells for one in header if one.has_asked_name]
    choices += [one.cells for one in header if not one.is_grouped]
    names = (choices or [_combined(header) if _tells_apart(header) else header[0].cells])[0]
    lines = [names, *(one.cells + [""] * len(names) for one in reversed(header))]
    return [next(filter(None, column), "") for column in zip(*lines, strict=False)]


def _tells_apart(header: list[Clues]) -> bool:
    names = _combined(header)
    return are_distinct([names[at] for at in header[0].table.numeric if at < len(names)])


def _combined(header: list[Clues]) -> list[str]:
    """A merged cell is saved in its first column only, and stands for the next ones too."""
    names, upper = [], [""] * len(header)
    for at, parts in enumerate(zip(*(one.cells for one in header), strict=False)):
        if at and parts[-1] and len(header) > 1:
            upper = [part or before for part, before in zip(parts, upper, strict=True)]
        is_compound = at and parts[-1] and sum(map(bool, upper)) > 1
        lowest = next(filter(None, reversed(parts)), "")
        names.append(str(spell(tuple(upper))) if is_compound else lowest)
    return names
