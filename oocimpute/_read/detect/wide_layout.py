"""The layout of a wide table in text: its titles, header, labels and columns of values."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from oocimpute._base.arrow import text_array
from oocimpute._base.errors import DataError
from oocimpute._base.threads import cached_property
from oocimpute._read.batches.cells import is_number, show
from oocimpute._read.batches.formula import unescape_formulas
from oocimpute._read.batches.meanings import Category, Meanings
from oocimpute._read.batches.source import Source
from oocimpute._read.detect.dialect import describe_dialect, find_decimal, sample_lines
from oocimpute._read.detect.kinds import Sample
from oocimpute._read.detect.table_columns import Columns, choose_columns
from oocimpute._read.detect.table_end import RowPattern
from oocimpute._read.detect.table_head import find_head
from oocimpute._read.text.chunks import Text


@dataclass(frozen=True)
class WideLayout:
    delimiter: str
    decimal: str | None
    fields: int  # On a usual line.
    width: int  # The same, without unnamed and empty columns at the end.
    above: tuple[str, ...]  # How each title begins.
    header_lines: int
    first_line: int  # Of the body.
    names: list[str] | None
    columns: Columns
    row_pattern: RowPattern
    partitions: dict[str, str]  # Columns in the names of folders, which come after `width`.
    # For a table that is to be filled: its first rows, and its fields of words, each as a
    # category, or as None while that is being found out.
    sample: Sample = ()
    worded: Mapping[int, Category | None] = field(default_factory=dict)
    meanings: Meanings | None = None

    @cached_property
    def value_fields(self) -> frozenset[int]:
        return frozenset(self.columns.data)

    def describe(self, source: Source) -> None:
        report = source.report
        report.format = describe_dialect(
            self.delimiter, "wide table", self.header_lines, self.decimal
        )
        report.columns = self.columns.describe(_all_names(self.names, self.width, self.partitions))
        report.ignored += max(0, self.first_line - 1 - self.header_lines)
        if self.above:
            report.note(f"lines above the table: {len(self.above):,}, from {show(self.above[0])}")


def find_wide_layout(text: Text, source: Source) -> WideLayout:
    sampled = sample_lines(text, source, 2)
    head = find_head(sampled, source.options, text.name)
    if head.doubtful:
        source.report.doubt(
            "units",
            f"{text.name}: the line that begins {show(','.join(head.doubtful.cells))} has words "
            "below the header, and was taken for part of it",
            "if it is a row and they mark missing values, name them in $missing",
        )
    names = head.names and unescape_formulas(text_array(head.names)).to_pylist()
    fields = width = head.fields
    body = [line for line in head.body if not line.marked or len(line.cells) == fields]
    if names:
        named = max((at + 1 for at, name in enumerate(names) if name), default=1)
        shaped = (line for line in body if len(line.cells) == fields)
        width = max([named, *(line.used for line in shaped if any(map(is_number, line.cells)))])

    # The sample of a small table includes the notes below it. Drop them before choosing labels.
    lines: list[list[str]] = []
    for before, line in zip([None, *body], body, strict=False):
        lines += [[], line.cells] if before and line.record > before.record + 1 else [line.cells]
    labels = [cells[0] for cells in lines[: len(lines) // 2 + 1] if cells and cells[0]]
    row_pattern = RowPattern(width, list(range(width)), source.options.any_marker, labels)
    rows = [cells for cells in lines[: row_pattern.count_rows(lines)] if width <= len(cells)]

    partitions = source.partitions(names)
    whole_rows = [[*row[:width], *partitions.values()] for row in rows] if partitions else rows
    columns = choose_columns(
        names and _all_names(names, width, partitions),
        width + len(partitions),
        whole_rows,
        source,
        text.name,
        head.levels,
        partitions=len(partitions),
    )
    if columns.data and columns.data[-1] >= width:
        raise DataError(
            f"{text.name}: the name of a folder cannot be a column of values",
            "name it in $row, or in $skip_cols",
        )
    cells = text_array(row[at] for row in rows for at in columns.data[:1000])
    first_line = sampled.line_after(head.header[-1]) if head.header else sampled.first_line
    if head.above and not head.header:
        first_line = sampled.records.line(head.body[0].record)
    return WideLayout(
        sampled.delimiter,
        find_decimal(cells, sampled.delimiter, source, text.name),
        fields,
        width,
        tuple(next(filter(None, line.cells)) for line in head.above),
        len(head.header),
        first_line,
        names,
        columns,
        RowPattern(width, columns.data, row_pattern.markers, [row[0] for row in rows if row[0]]),
        partitions,
        rows,
    )


def _all_names(names: list[str] | None, width: int, partitions: dict[str, str]) -> list[str] | None:
    return [*[*(names or ()), *[""] * width][:width], *partitions] if partitions else names
