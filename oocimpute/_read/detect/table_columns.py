"""Which columns of a table hold its labels and which its values, whatever holds the table."""

from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from oocimpute._base.errors import DataError
from oocimpute._base.missing import is_missing
from oocimpute._read.batches.cells import is_number, is_value
from oocimpute._read.batches.source import Source
from oocimpute._read.detect.kinds import (
    MOST_MARKERS,
    Sample,
    are_distinct,
    are_epochs,
    are_whole,
    ascend,
    count_words,
    seems_a_hole,
)
from oocimpute._read.detect.names import (
    Names,
    field_name,
    find_column,
    is_count_name,
    is_id_name,
    is_label_name,
    is_thing_name,
    is_time_name,
    is_unnamed,
    own_markers,
    plain,
    recognise,
    require_column,
    selected,
)

_LONG_SHUFFLE = 10  # A shuffled run of this many consecutive integers is taken for row numbers.


class Columns(NamedTuple):
    """The positions of the labels and the values. Any other column is an annotation."""

    labels: list[int]
    data: list[int]
    markers: dict[int, tuple[str, ...]]  # Of the columns that have some of their own.

    def describe(self, names: Names) -> str:
        fields = " and ".join(field_name(names, at) for at in self.labels)
        labels = f"row labels in {fields}" if self.labels else "no row labels"
        return f"{labels}, {len(self.data):,} columns of values"


class FrameTypes(NamedTuple):
    """What a data frame adds to the evidence: its columns of text, and whether it has an index."""

    text: Collection[int]
    has_index: bool


def choose_columns(
    names: Names,
    width: int,
    rows: Sample,
    source: Source,
    where: str,
    levels: int = 0,
    typed: FrameTypes | None = None,
    partitions: int = 0,
) -> Columns:
    """The header marks the first `levels` columns as labels. The last `partitions` are folders."""
    options = source.options
    skipped = selected("skip_cols", options, names, width, where)
    kept = selected("keep_cols", options, names, width, where)
    others = [at for at in range(width) if at not in skipped and at not in kept]
    folders = [at for at in others if at >= width - partitions]
    others = others[: len(others) - len(folders)]
    has_index = typed is not None and typed.has_index
    if options.row is not None:
        is_one = find_column(options.row, names, width) is not None
        keys = [options.row] if is_one else str(options.row).split(",")
        labels = [require_column(key, names, width, "row", where) for key in keys]
    elif levels:
        labels = [at for at in others if at < levels]
    elif others and not (kept and (others[0] > min(kept) or has_index)):
        labels = _first_labels(others, names, rows, options.any_marker, typed)
    else:
        labels = []
    if not labels and names and len(rows) > 1 and not has_index:
        labels = _later_labels(others, names, rows, options.any_marker)
    if names and len(rows) > 1 and options.row is None and not (levels or kept):
        labels, spare = _with_other_ids(labels, others, names, rows, has_index)
        for at in spare:
            source.report.note(f"{field_name(names, at)} numbers the rows, and was set aside")
        skipped |= set(spare)
    if folders and options.row is None:
        if not (labels or has_index) and len(rows) > 1:
            raise DataError(
                f"{where} has no row labels, other than the name of its folder",
                "save the table with a column of labels, or name that column with $row",
            )
        labels = folders + labels  # Labels may repeat from one folder to the next.
    elif rows:
        others += [at for at in folders if is_value(rows[0][at], options.any_marker)]
    data = sorted((kept or set(others)) - skipped - set(labels))
    return Columns(labels, data, own_markers(source, names, width, data))


def past_row_numbers(columns: Columns, names: Names, rows: Sample, source: Source) -> Columns:
    """For a table of features: its own ids, where pandas or R has put row numbers before them."""
    if not names or columns.labels != [0] or source.options.row is not None or len(names) < 3:
        return columns
    numbers = [row[0] for row in rows]
    is_index = is_unnamed(names[0]) or plain(names[0]) in ("index", "level0")
    if not (rows and is_index and are_whole(numbers) and are_distinct(numbers)):
        return columns
    # The index may hold the real ids. Unless it plainly counts, only a usual name replaces it.
    is_run = min(map(int, numbers)) in (0, 1) and max(map(int, numbers)) <= len(numbers)
    keys = [at for at in columns.data if are_distinct([row[at] for row in rows])]
    usual = [
        at
        for at in columns.data
        if plain(names[at]) == "id" or {*recognise([names[at]], source.options, {})} - {"value"}
    ]
    found = [at for at in usual if at in keys]
    if is_run and 1 in (usual if is_id_name(names[1]) else ()):
        found = [1]
    elif is_run and 1 in keys and (is_label_name(names[1]) or is_thing_name(names[1])):
        found.append(1)
    if not found:
        return columns
    at = found[0]
    source.report.note(f"its first field numbers the rows; the ids are in {field_name(names, at)}")
    return columns._replace(labels=[at], data=[one for one in columns.data if one != at])


def _first_labels(
    others: list[int],
    names: Names,
    rows: Sample,
    markers: tuple[str, ...],
    typed: FrameTypes | None,
) -> list[int]:
    labels, cells = others[:1], [row[others[0]] for row in rows]
    is_worded = _are_words(cells, markers) or bool(names and is_unnamed(names[others[0]]))
    if typed and others[0] in typed.text and len(typed.text) < len(others):
        is_worded |= are_whole(cells) and are_distinct(cells)  # Kept as text on purpose.
    if typed and typed.has_index:  # Only distinct words can replace a frame's index.
        return labels if is_worded and are_distinct(cells) else []
    if not names:
        return labels if is_worded else []
    name = names[others[0]]
    for at in others[1:-1]:  # Add columns until rows are distinct, as in patient,visit.
        column = [row[at] for row in rows]
        is_last_word = not is_number(names[at]) and all(map(is_number, names[at + 1 :]))
        is_level = is_unnamed(names[at]) or _are_words(column, markers)
        is_level |= (is_count_name(names[at]) or is_last_word) and are_whole(column)
        if are_distinct([tuple(row[one] for one in labels) for row in rows]) or not is_level:
            break
        labels = [*labels, at]
    is_named = is_label_name(name) or is_thing_name(name) or is_count_name(name)
    is_key = are_distinct([tuple(row[at] for at in labels) for row in rows])
    if len(labels) > 1 and is_key and (is_worded or is_named):
        return labels
    over_numbers = not is_number(name) and all(
        is_number(names[at]) for at in others[1:] if names[at]
    )
    are_codes = all(
        cell
        and (cell.lstrip("+-").isdigit() or not (is_value(cell, markers) or seems_a_hole(cell)))
        for cell in cells
    )
    is_worded |= is_label_name(name) and are_codes and are_distinct(cells) and len(others) > 1
    if is_worded or (over_numbers and len(others) > 2 and are_distinct(cells)):
        return labels[:1]
    is_numbering = _is_numbering(cells, name, may_count=not typed and len(others) > 2)
    return labels[:1] if is_numbering and (len(others) > 1 or len(names) > 1) else []


def _with_other_ids(
    labels: list[int], others: list[int], names: Sequence[str], rows: Sample, has_index: bool
) -> tuple[list[int], list[int]]:
    """The labels, and any further columns that only number the rows."""

    def is_key(at: int, test: Callable[[list[str]], bool]) -> bool:
        cells = [row[at] for row in rows]
        return are_distinct(cells) and test(cells)

    rest = [at for at in others if at not in labels]
    ids = [at for at in rest if is_id_name(names[at]) and is_key(at, are_whole)]
    if len(ids) * 2 > len(rest):  # Most columns are named like ids, so the names say nothing.
        return labels, []
    if (
        len(labels) == 1 < len(rest)
        and is_unnamed(names[labels[0]])
        and is_key(labels[0], are_whole)
    ):
        # pandas and R write their own row numbers before the table's labels.
        name = names[rest[0]]
        is_named = is_label_name(name) or is_thing_name(name) or is_time_name(name)
        is_worded = is_key(rest[0], lambda cells: count_words(cells, ()) == len(cells))
        if rest[0] in ids or (is_named and is_worded):
            return rest[:1], [*labels, *(at for at in ids if at != rest[0])]
    return (labels, ids) if labels or has_index else (ids[:1], ids[1:])


def _are_words(cells: list[str], markers: tuple[str, ...]) -> bool:
    """Whether a column is text, and not numbers with many holes marked by some word."""
    present = [cell for cell in cells if not is_missing(cell, markers)]
    words = [cell for cell in present if not is_value(cell, markers)]
    has_numbers = len(words) < len(present)
    if all(map(seems_a_hole, words)) and (has_numbers or not any(map(str.isalpha, words))):
        return not has_numbers and len(words) > 1 and are_distinct(words)
    are_markers = has_numbers and len(set(words)) <= min(MOST_MARKERS, max(1, len(words) - 1))
    return len(words) * 2 > len(present) and not are_markers


def _is_numbering(cells: list[str], name: str, may_count: bool) -> bool:
    """Whether integers are row labels. With `may_count`, a run 1, 2, 3 is, whatever its name."""
    if not are_whole(cells):
        return False
    if is_label_name(name) or (is_thing_name(name) and are_distinct(cells)):
        return True
    if len(cells) > 1 and are_distinct(cells) and any(cell[0] == "0" != cell for cell in cells):
        return True
    if len(cells) < 2 or not are_distinct(cells):
        return False
    if is_time_name(name) and are_epochs(cells):
        return True
    least, count = min(map(int, cells)), len(cells)
    span = max(map(int, cells)) - least + 1
    if not (ascend(cells) or (is_count_name(name) and ascend(cells[::-1]))):
        return may_count and span == count >= _LONG_SHUFFLE
    is_run = span == count >= (3 if least > 100 else 4)
    has_dropouts = count >= 4 and span <= 3 * count and least > 100 * span
    return is_count_name(name) or has_dropouts or (is_run and (may_count or least > 1000))


def _later_labels(
    others: list[int], names: Names, rows: Sample, markers: tuple[str, ...]
) -> list[int]:
    """Labels that are not first: the only column of words, if it has a name such as `site`."""
    named = [
        at for at in others if names and (is_label_name(names[at]) or is_thing_name(names[at]))
    ]
    worded = [
        at for at in others if named and count_words((row[at] for row in rows[:20]), markers) > 1
    ]
    is_label = len(worded) == 1 and worded[0] in named
    return worded if is_label and are_distinct([row[worded[0]] for row in rows]) else []
