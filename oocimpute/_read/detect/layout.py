"""Work out how a delimited file lays out its entries: title, header, columns, decimal mark."""

import re
from contextlib import suppress
from dataclasses import dataclass

from oocimpute._base.arrow import text_array
from oocimpute._base.errors import DataError
from oocimpute._base.missing import is_missing
from oocimpute._read.batches.cells import are_whole_floats, is_number, is_value
from oocimpute._read.batches.fields import Fields
from oocimpute._read.batches.options import ReadOptions
from oocimpute._read.batches.source import Source
from oocimpute._read.batches.times import is_instant
from oocimpute._read.detect.columns import choose_fields
from oocimpute._read.detect.dialect import (
    MAX_TITLE_LINES,
    Line,
    Sampled,
    commonest,
    find_decimal,
    sample_lines,
    uncommented,
)
from oocimpute._read.detect.names import find_column, recognise
from oocimpute._read.text.chunks import Text

_INTEGER = re.compile(r"-?[0-9]+")


@dataclass(frozen=True)
class Layout:
    delimiter: str
    chosen: Fields
    fields: int  # On a usual line.
    width: int  # The same, without columns at the end that are always empty.
    first_line: int
    names: list[str] | None = None
    decimal: str | None = "."
    float_ids: tuple[int | str, ...] = ()  # The id columns that write 12 as 12.0.
    numbered: bool = True  # Lines begin with integers, so one that begins #12 may be a comment.

    @property
    def value(self) -> int | None:
        """The position of the values, if lines have any."""
        return next((at for at in self.chosen.places[2:3] if isinstance(at, int)), None)


def find_layout(text: Text, source: Source) -> Layout:
    """A file without a header takes that of the file before it, if it fits."""
    if not source.may_count:
        return _find_layout(text, source, source.bare_pairs)
    # Delimiter and header are found more surely on lines that have values, so try that first.
    header, source.may_count = source.header, False
    try:
        return _find_layout(text, source, False)
    except DataError as error:
        source.header, source.may_count = header, True
        with suppress(DataError):
            if (layout := _find_layout(text, source, True)).value is None:
                return layout
        raise error from None
    finally:
        source.may_count = True


def _find_layout(text: Text, source: Source, may_be_pairs: bool) -> Layout:
    has_events = bool(source.options.events or source.reading.events)
    may_lack_values = source.pairs or may_be_pairs or has_events
    sampled = sample_lines(text, source, 2 if may_lack_values or source.folders else 3)
    usual = commonest(len(line.cells) for line in sampled.lines if not line.comment)
    header, body, first_line = _find_header(sampled, source, may_lack_values or usual < 3)
    body = [line for line in body if not line.marked] or body
    fields = commonest(len(line.cells) for line in body)
    names = source.header if source.header and len(source.header) == fields else None
    if header:
        names = header.cells
        if fields == len(names) + 1 and _has_row_names(sampled, body):
            names = ["", *names]
        fields = len(names)
    source.header = names
    regular = [line for line in body if len(line.cells) == fields]
    named = max((at + 1 for at, name in enumerate(names or ()) if name), default=0)
    width = max(named, min(fields, 3), *(line.used for line in regular))
    sample = [line.cells for line in regular]
    may_be_wide = sampled.delimiter != "::" or names is not None
    chosen = choose_fields(names and names[:width], width, sample, source, text.name, may_be_wide)
    columns = [[] if isinstance(at, str) else [line[at] for line in sample] for at in chosen.places]
    values = text_array(cell for cells in columns[2:] for cell in cells)
    ids = [[cell for cell in cells if not is_missing(cell)] for cells in columns[:2]]
    return Layout(
        sampled.delimiter,
        chosen,
        fields,
        width,
        first_line,
        names,
        decimal=find_decimal(values, sampled.delimiter, source, text.name),
        float_ids=tuple(
            at for at, own in zip(chosen.places, ids, strict=False) if are_whole_floats(own)
        ),
        numbered=all(_INTEGER.fullmatch(line[0]) for line in sample),
    )


def _has_row_names(sampled: Sampled, body: list[Line]) -> bool:
    """Whether the first field is R's row names, which the header omits: quoted, or 1, 2, 3."""
    labels = [line.cells[0] for line in body]
    quoted = sampled.records.data[sampled.records.line_starts[body[0].record]] == ord('"')
    counting = len(labels) > 3 and labels == [str(at + 1) for at in range(len(labels))]
    full = any(line.cells[-1] for line in body)
    return full and len(set(labels)) == len(labels) and (quoted or counting)


def _find_header(
    sampled: Sampled, source: Source, pairs: bool
) -> tuple[Line | None, list[Line], int]:
    """The header if there is one, the records after it, and the line where they begin."""
    lines, stated = sampled.lines, source.options.header
    records = [line for line in lines if not line.comment]
    start = _first_entry(records, source.options, pairs)
    titles = 0
    while start and titles < start and _is_title(records[titles], sampled.delimiter):
        titles += 1
    header = None
    if stated is not False:
        above = [line for line in lines if start is None or line.record < records[start].record]
        header = _known_header(above, records, source) or _unknown_header(records, start, pairs)
    if header is None and stated:
        usual = commonest(len(line.cells) for line in reversed(records))
        header = next(line for line in records if line.used > 1 or len(line.cells) == usual)
    if header is not None:
        body = [line for line in records if line.record > header.record]
        return header, body, sampled.line_after(header)
    first_line = sampled.line_after(records[titles - 1]) if titles else sampled.first_line
    return None, records[titles:], first_line


def _is_title(line: Line, delimiter: str) -> bool:
    if line.marked:
        return True
    return (line.used == 1 or delimiter == " ") and not is_number(line.cells[0])


def _first_entry(records: list[Line], options: ReadOptions, pairs: bool) -> int | None:
    """The first record that has the usual length and a number where its value should be."""
    usual = commonest(len(line.cells) for line in reversed(records))
    for at, line in enumerate(records[:MAX_TITLE_LINES]):
        cells = line.cells
        if len(cells) < min(usual, 2 if pairs else 3) or line.used < 2:
            continue
        key = 2 if options.value is None else options.value
        value = None if pairs else find_column(key, None, len(cells))
        if value is not None and is_value(cells[value], options.any_marker) and line.used > 2:
            return at
        numbers = sum(is_number(cell) or (pairs and is_instant(cell)) for cell in cells)
        if numbers >= (1 if len(cells) == usual == line.used else 3):
            return at
    return None


def _known_header(above: list[Line], records: list[Line], source: Source) -> Line | None:
    """The line above the entries that has the most of the usual or the requested names."""
    usual = commonest(len(line.cells) for line in reversed(records))
    best, most = None, 1
    comments = [line for line in above if line.comment]
    plain = [line for line in above if not line.comment]
    for line in map(uncommented, comments[-MAX_TITLE_LINES:] + plain[:MAX_TITLE_LINES]):
        if line.comment and len(line.cells) != usual:
            continue
        known = len(recognise(line.cells, source.options, source.reading.names))
        if source.earlier and line.record == records[0].record:  # One recalled name is enough.
            known += any(name in line.cells for name in source.reading.names.values())
        options = source.options
        named = [options.weight, options.time, options.events and options.value]
        known += 2 * any(
            key in line.cells for key in named if isinstance(key, str) and not key.isdigit()
        )
        if known > most or (known == most > 1 and best is not None and best.comment):
            best, most = line, known
    return best


def _unknown_header(records: list[Line], start: int | None, pairs: bool) -> Line | None:
    """The line before the first entry, if it is all words that do not recur below."""
    if start is None:
        return None
    counting = [str(at) for at in range(len(records[0].cells))]
    if len(records) > 1 and records[0].cells in (counting, ["", *counting[:-1]]):
        return records[0] if _numbers_are_names(records) else None
    if start == 0:
        return None
    while (
        start > 1
        and records[start - 1].used == 2
        and len(records[start - 1].cells) > 2
        and not pairs
    ):
        start -= 1  # That line is an entry whose value is missing, not the header.
    header, body = uncommented(records[start - 1]), records[start:]
    if header.used < (2 if pairs else 3) or len(header.cells) < body[0].used - 1:
        return None
    if header.marked and len(header.cells) != len(body[0].cells):
        return None
    recurs = any(
        name and name == cell
        for line in body
        if line.cells != header.cells
        for name, cell in zip(header.cells, line.cells, strict=False)
    )
    worded = all(re.match(r"\W*[^\W0-9]", name) for name in header.cells[:3] if name)
    # Pairs have no numeric value, so words are a header only above a column of numeric ids.
    columns = zip(*(line.cells for line in body), strict=False)
    apart = not pairs or any(
        all(map(is_number, column)) or all(map(is_instant, column)) for column in columns
    )
    return header if worded and apart and not recurs else None


def _numbers_are_names(records: list[Line]) -> bool:
    """Whether a first line 0,1,2 is pandas' default header, and not an entry like the rest."""
    if records[0].cells[0] == "":
        return True
    columns = zip(*(line.cells for line in records[1:]), strict=False)
    return len(records) > 5 and any(not any(map(_INTEGER.fullmatch, cells)) for cells in columns)
