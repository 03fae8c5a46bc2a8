"""The first filled sheet of an Excel workbook, as CSV with a line for each of its rows."""

import csv
import io
import tempfile
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import chain, islice
from typing import IO, Any

from oocimpute._errors import import_extra
from oocimpute._read.binary import refusing_damage
from oocimpute._read.source import Source
from oocimpute._read.streams import Stream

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
                sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
                filled = next((sheet for sheet in sheets if _copy_sheet(sheet, spool)), None)
                if filled is not None:
                    others = " (the first that has cells)" if len(sheets) > 1 else ""
                    source.report.note(f"Excel sheet {filled.title!r}{others}")
        spool.seek(0)
        yield Stream(spool.buffer, name)


def _copy_sheet(sheet: Any, out: IO[str]) -> bool:
    sheet.reset_dimensions()  # Some writers record them wrongly.
    rows = (_cells(row) for row in sheet.iter_rows(min_row=1, min_col=1, values_only=True))
    head = list(islice(rows, _MEASURED_ROWS))
    if not any(head):
        return False
    width = max(map(len, head))
    margin = min(next(at for at, cell in enumerate(row) if cell) for row in head if row)
    writer = csv.writer(out, lineterminator="\n")
    for row in chain(head, rows):
        writer.writerow((row + [""] * (width - len(row)))[0 if any(row[:margin]) else margin :])
    return True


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
