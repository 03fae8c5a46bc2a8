"""A wide table that is read twice: for its entries by position, then to fill its holes."""

import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path

from oocimpute._base.errors import DataError
from oocimpute._read.batches.grid import Grid
from oocimpute._read.batches.options import ReadOptions
from oocimpute._read.batches.source import Part, Source
from oocimpute._read.detect.names import field_name
from oocimpute._read.detect.wide_layout import WideLayout, find_wide_layout
from oocimpute._read.files import open_text, unpack
from oocimpute._read.formats.wide import parse_rows
from oocimpute._read.paths import File, list_files
from oocimpute._read.text.chunks import Text
from oocimpute._read.text.streams import Stream


class Table:
    """`source` numbers rows and columns from 0, so labels may repeat or be absent."""

    def __init__(self, file: File, options: ReadOptions) -> None:
        self.file = file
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
        return layout is not None and (line < layout.first_line or field not in layout.value_fields)

    def _name_cell(self, row: int, col: int) -> str:
        assert self._layout is not None
        field = field_name(self._layout.names, self._layout.columns.data[col])
        return f"row {row + 1:,} of the table, {field}"

    def _read_entries(self, source: Source) -> Iterator[Part]:
        with self.open() as (text, layout):
            layout.describe(source)
            grid = Grid(source, text.name, layout.names, layout.columns.data, by_position=True)
            for rows in parse_rows(text, layout, source):
                self.decimal = rows.decimal or self.decimal
                yield grid.part(rows.sieve, rows.labels, rows.cells)
            grid.finish()


@contextmanager
def open_table(name: str, options: ReadOptions) -> Iterator[Table]:
    files, _ = list_files(name)
    if len(files) > 1 or files[0].is_zarr:
        raise DataError(f"{name} must be one table, as delimited text or an Excel sheet")
    file = files[0]
    if Path(file.name).is_file():
        yield Table(file, options)
        return
    # A pipe can be read only once, and a URL might change in between.
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "table")
        with file.open() as raw, copy.open("wb") as out:
            Stream(raw, file.title).copy_to(out)
        yield Table(File(str(copy), alias=file.title), options)
