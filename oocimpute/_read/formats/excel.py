"""The sheet of data in an Excel workbook, as CSV with a line for each of its rows."""

import csv
import io
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import chain, islice
from operator import itemgetter
from typing import IO, Any

from oocimpute._base.errors import DataError, import_extra
from oocimpute._read.batches.cells import is_number
from oocimpute._read.batches.source import Source
from oocimpute._read.formats.binary import refusing_damage
from oocimpute._read.text.streams import Stream

_MEASURED_ROWS = 1000


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return "xl/workbook.xml" in archive.namelist()


@contextmanager
def sheet_as_csv(handle: IO[bytes], name: str, source: Source) -> Iterator[Stream]:
    openpyxl = import_extra("openpyxl", "excel")
    with io.TextIOWrapper(tempfile.TemporaryFile(), "utf-8-sig", newline="") as spool:
        with refusing_damage(name, "an Excel workbook"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about styles and other things we skip.
            with closing(openpyxl.load_workbook(handle, read_only=True, data_only=True)) as book:
                _write_sheet(_choose_sheet(book, name, source), spool)
        spool.seek(0)
        yield Stream(spool.buffer, name)


def _choose_sheet(book: Any, name: str, source: Source) -> Iterator[list[str]]:
    """The rows of the sheet that begins with the most numbers, as against a cover or notes."""
    sheets = []
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # Some writers record them wrongly.
        rows = map(_cells, sheet.iter_rows(min_row=1, min_col=1, values_only=True))
        head = list(islice(rows, _MEASURED_ROWS))
        if sheet.sheet_state == "visible" and any(head):
            numbers = sum(is_number(cell) for row in head for cell in row)
            sheets.append((numbers, sheet.title, chain(head, rows)))
    if not sheets:
        raise DataError(f"{name} is empty")
    _, title, rows_of_sheet = max(sheets, key=itemgetter(0))
    source.report.note(f"Excel sheet {title!r}")
    source.report.pass_over([f"sheet {other!r}" for _, other, _ in sheets if other != title])
    return rows_of_sheet


def _write_sheet(rows: Iterator[list[str]], out: IO[str]) -> None:
    """Pad the rows to one length, and drop empty columns on the left."""
    head = list(islice(rows, _MEASURED_ROWS))
    width = max(map(len, head))
    margin = min(next(at for at, cell in enumerate(row) if cell) for row in head if row)
    writer = csv.writer(out, lineterminator="\n")
    for row in chain(head, rows):
        writer.writerow((row + [""] * (width - len(row)))[0 if any(row[:margin]) else margin :])


def _cells(row: tuple[Any, ...]) -> list[str]:
    cells = [_text(cell) for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _text(cell: Any) -> str:
    if cell is None:
        return ""
    if isinstance(cell, bool) or (isinstance(cell, float) and cell.is_integer()):
        return str(int(cell))
    return " ".join(str(cell).splitlines()).removesuffix(" 00:00:00")
