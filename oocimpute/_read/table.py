"""A wide table that is read twice: for its entries by position, then to fill its holes."""

import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

from oocimpute._base.errors import DataError
from oocimpute._base.missing import is_missing
from oocimpute._read.batches.cells import is_number
from oocimpute._read.batches.grid import Grid
from oocimpute._read.batches.meanings import Meanings, Tally, are_blank
from oocimpute._read.batches.options import ReadOptions
from oocimpute._read.batches.sieve import select
from oocimpute._read.batches.source import Part, Source
from oocimpute._read.detect.kinds import are_distinct
from oocimpute._read.detect.names import field_name
from oocimpute._read.detect.wide_layout import WideLayout, find_wide_layout
from oocimpute._read.detect.words import are_text, category_of
from oocimpute._read.files import open_text, unpack
from oocimpute._read.formats.wide import parse_rows
from oocimpute._read.paths import File, list_files
from oocimpute._read.text.chunks import Text
from oocimpute._read.text.streams import Stream

_NARROW = 100  # columns


class Table:
    """`source` numbers rows and columns from 0, so labels may repeat or be absent."""

    def __init__(self, file: File, options: ReadOptions, meanings: Meanings) -> None:
        self.file, self.meanings = file, meanings
        self.passed_over: list[int] = []  # the fields of free text or dates
        self.source = Source(file.title, replace(options, format="wide"), self._read_entries)
        self.source.name_cell = self._name_cell
        self.decimal = "."
        self._layout: WideLayout | None = None

    @contextmanager
    def open(self) -> Iterator[tuple[Text, WideLayout]]:
        name = self.file.title
        with closing(unpack(self.file, self.source, self._is_label)) as contents:
            content, several = next(contents)
            if several or not isinstance(content, Stream):
                raise DataError(f"{name} must hold one table, as delimited text or an Excel sheet")
            text = open_text(content, self.source)
            self._layout = self._layout or find_wide_layout(text, self.source)
            yield text, self._layout

    def _is_label(self, line: int, field: int) -> bool:
        """Known once the table has been read. A workbook's labels are then kept as text."""
        layout = self._layout
        if layout is None:
            return False
        return (
            line < layout.first_line or field not in layout.value_fields or field in layout.worded
        )

    def _name_cell(self, row: int, col: int) -> str:
        assert self._layout is not None
        field = field_name(self._layout.names, self._layout.columns.data[col])
        return f"row {row + 1:,} of the table, {field}"

    def _find_meanings(self) -> None:
        """A table that may have columns of text is read once more, to count their values."""
        meanings, options = self.meanings, self.source.options
        is_told = options.row is not None
        with self.open() as (text, layout):
            labels, data, own_markers = layout.columns
            doubted = (
                labels if meanings.doubts_labels and not (is_told or options.keep_cols) else []
            )
            markers = {at: own_markers.get(at, options.missing) for at in (*data, *doubted)}
            fields = _maybe_text(layout, markers)
            everything = layout.columns._replace(data=sorted({*data, *fields}))
            lenient = replace(
                layout, columns=everything, worded=dict.fromkeys(fields), meanings=Meanings()
            )
            tallies = {at: Tally() for at in fields}
            for rows in parse_rows(text, lenient, self.source) if fields else ():
                for at, tally in tallies.items():
                    cells = select(rows.records.column(at), rows.sieve.alive)
                    tally.add(cells, are_blank(cells, markers[at]))
        texts = [at for at, tally in tallies.items() if are_text(tally.cells)]
        found = {at: category_of(tallies[at]) for at in texts if meanings.reads_categories}
        worded = {
            at: category
            for at, category in found.items()
            if category and (at in data or meanings.may_be_category(category))
        }
        self.passed_over = [at for at in texts if at in data and at not in worded]
        data = sorted({*data, *worded} - set(self.passed_over))
        meanings.categories = {data.index(at): category for at, category in worded.items()}
        meanings.place(layout.names, layout.width, data, self.file.title)
        columns = layout.columns._replace(data=data)
        self._layout = replace(layout, columns=columns, sample=(), worded=worded, meanings=meanings)

    def _read_entries(self, source: Source) -> Iterator[Part]:
        self._find_meanings()
        with self.open() as (text, layout):
            layout.describe(source)
            grid = Grid(source, text.name, layout.names, layout.columns.data, by_position=True)
            for rows in parse_rows(text, layout, source):
                self.decimal = rows.decimal or self.decimal
                yield grid.part(rows.sieve, rows.labels, rows.cells)
            grid.finish()


def _maybe_text(layout: WideLayout, markers: dict[int, tuple[str, ...]]) -> list[int]:
    """The fields that begin as text, or in a narrow table, with no values. Labels must repeat."""
    found = []
    for at in (at for at in markers if at < layout.width):
        cells = [row[at] for row in layout.sample if not is_missing(row[at], markers[at])]
        if at not in layout.value_fields and are_distinct(cells):
            continue
        is_text = not all(map(is_number, cells)) and are_text(cells)
        if is_text or (not cells and layout.width <= _NARROW):
            found.append(at)
    return found


@contextmanager
def open_table(
    name: str, options: ReadOptions, meanings: Meanings | None = None
) -> Iterator[Table]:
    meanings = meanings or Meanings()
    files, _ = list_files(name)
    if len(files) > 1 or files[0].is_zarr:
        raise DataError(f"{name} must be one table, as delimited text or an Excel sheet")
    file = files[0]
    if Path(file.name).is_file():
        yield Table(file, options, meanings)
        return
    # A pipe can be read only once, and a URL might change in between.
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "table")
        with file.open() as raw, copy.open("wb") as out:
            Stream(raw, file.title).copy_to(out)
        yield Table(File(str(copy), alias=file.title), options, meanings)
