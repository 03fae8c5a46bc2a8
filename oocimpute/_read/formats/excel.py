"""The sheet of data in an Excel workbook, as CSV with a line for each of its rows."""

import csv
import io
import re
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import chain
from operator import itemgetter
from typing import IO, Any

from oocimpute._base.budget import format_bytes
from oocimpute._base.errors import DataError, import_extra
from oocimpute._read.batches import limits
from oocimpute._read.batches.cells import is_number, is_value
from oocimpute._read.batches.formula import escape_formula
from oocimpute._read.batches.source import Source
from oocimpute._read.formats.binary import refusing_damage
from oocimpute._read.text.streams import Stream

_MEASURED_ROWS, _MEASURED_SIZE = 1000, 4 << 20
_MOST_GROWTH, _FREE_BYTES = 100, 16 << 20  # From a workbook's XML to the text of its sheet.
_HELD_WHOLE = re.compile(r"(?i)sharedStrings|styles")
_FORMULA = re.compile(
    rb"<(?:\w+:)?c\b([^>]*)>\s*<(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</(?:\w+:)?f>)\s*"
    rb"(?:<(?:\w+:)?v\s*(?:/>|>([^<]*)</(?:\w+:)?v>))?"
)


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return "xl/workbook.xml" in archive.namelist()


@contextmanager
def sheet_as_csv(handle: IO[bytes], name: str, source: Source) -> Iterator[Stream]:
    excel = import_extra("openpyxl.reader.excel", "excel")
    with io.TextIOWrapper(tempfile.TemporaryFile(), "utf-8-sig", newline="") as spool:
        with refusing_damage(name, "an Excel workbook"):
            reader = excel.ExcelReader(handle, read_only=True, data_only=True, keep_links=False)
            with closing(reader.archive) as archive:
                uncomputed = _inspect(archive, name, source)
                reader.read()
                title, rows = _choose_sheet(reader.wb, name, source)
                for sheet, link in reader.parser.find_sheets():
                    if sheet.name == title and link.target in uncomputed:
                        raise DataError(
                            f"{name}, sheet {title!r}: the formula in {uncomputed[link.target]} "
                            "has no saved result",
                            "open the workbook in Excel or LibreOffice and save it first",
                        )
                size = sum(member.file_size for member in archive.infolist())
                _write_sheet(rows, spool, _FREE_BYTES + _MOST_GROWTH * size, name)
        spool.seek(0)
        yield Stream(spool.buffer, name)


def _inspect(archive: zipfile.ZipFile, name: str, source: Source) -> dict[str, str]:
    """Refuse what is too large to load. Returns the sheets with formulas that were never run."""
    members = [one for one in archive.infolist() if one.filename.endswith((".xml", ".rels"))]
    with archive.open(
        "xl/workbook.xml"
    ) as book:  # Some writers put 0 for every result, and say so.
        is_stale = re.search(rb'fullCalcOnLoad="(1|true)"', book.read(1 << 20)) is not None
    uncomputed: dict[str, str] = {}
    for member in members:
        with archive.open(member) as xml:
            formulas = (found for block in _blocks(xml, name) for found in _formulas(block))
            first, has_results = None, False
            for cell, result in formulas:
                if result is None:
                    uncomputed.setdefault(member.filename, cell)
                first, has_results = first or cell, has_results or result != b"0"
        if first and is_stale and not has_results:
            uncomputed[member.filename] = first
    shared = sum(one.file_size for one in members if _HELD_WHOLE.search(one.filename))
    source.require(3 * shared, f"the text of {name}", "save the sheet as CSV")
    return uncomputed


def _blocks(xml: IO[bytes], name: str) -> Iterator[bytes]:
    """Cut between rows where there are any, so that no cell is split."""
    rest = b""
    for block in iter(partial(xml.read, limits.MAX_CELL_BYTES), b""):
        if b"<" not in block and len(block) == limits.MAX_CELL_BYTES:
            raise DataError(
                f"{name} has a cell with more text than the limit of "
                f"{limits.MAX_CELL_BYTES >> 20} MiB",
                "shorten or delete it",
            )
        block = rest + block
        cut = block.rfind(b"row>") + 1 or len(block)
        yield block[:cut]
        rest = block[cut:]
    yield rest


def _formulas(block: bytes) -> Iterator[tuple[str, bytes | None]]:
    """The cell of each formula and its result. Empty text is one, and an empty number is none."""
    if b"<f" in block or b":f>" in block:
        for found in _FORMULA.finditer(block):
            cell = re.search(rb'\br="(\w{1,12})"', found[1])
            result = found[2] or (b"" if b't="str"' in found[1] else None)
            yield cell[1].decode() if cell else "a cell", result


def _choose_sheet(book: Any, name: str, source: Source) -> tuple[str, Iterator[list[str]]]:
    """The sheet that begins with the most numbers, as against a cover or notes, and its rows."""

    def rows_of(sheet: Any) -> Iterator[list[str]]:
        sheet.reset_dimensions()  # Some writers record them wrongly.
        rows = sheet.iter_rows(min_row=1, min_col=1, values_only=True)
        return (_cells(row, source.options.any_marker) for row in rows)

    sheets = []
    for sheet in book.worksheets:
        if sheet.sheet_state == "visible" and any(head := _head(rows_of(sheet))):
            sheets.append((sum(is_number(cell) for row in head for cell in row if cell), sheet))
    if not sheets:
        raise DataError(f"{name} is empty")
    chosen = max(sheets, key=itemgetter(0))[1]
    source.report.note(f"Excel sheet {chosen.title!r}")
    source.report.pass_over(
        [f"sheet {other.title!r}" for _, other in sheets if other is not chosen]
    )
    return chosen.title, rows_of(chosen)


def _head(rows: Iterator[list[str]]) -> list[list[str]]:
    head, size = [], 0
    for row in rows:
        head.append(row)
        size += len(row) + sum(map(len, row))
        if len(head) == _MEASURED_ROWS or size > _MEASURED_SIZE:
            break
    return head


def _write_sheet(rows: Iterator[list[str]], out: IO[str], most: int, name: str) -> None:
    """Pad the rows to one length, and drop empty columns on the left."""
    head = _head(rows)
    width = max(map(len, head))
    margin = min(next(at for at, cell in enumerate(row) if cell) for row in head if row)
    writer, written = csv.writer(out, lineterminator="\n"), 0
    for number, row in enumerate(chain(head, rows), 1):
        padded = row + [""] * (width - len(row))
        written += writer.writerow(padded[0 if any(row[:margin]) else margin :])
        if written > most or (len(row) > width and number * len(row) > most):
            raise DataError(
                f"{name}: by row {number:,}, its {max(width, len(row)):,} columns make more "
                f"text than the limit of {format_bytes(most)} for a workbook of its size",
                "delete any stray cells far from the table, or save the sheet as CSV",
            )


def _cells(row: tuple[Any, ...], markers: tuple[str, ...]) -> list[str]:
    cells = [_text(cell, markers) for cell in row]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _text(cell: Any, markers: tuple[str, ...]) -> str:
    if cell is None:
        return ""
    if isinstance(cell, bool) or (isinstance(cell, float) and cell.is_integer()):
        return str(int(cell))
    text = " ".join(str(cell).splitlines()).removesuffix(" 00:00:00")
    is_harmless = (
        not isinstance(cell, str) or not text.strip("-") or is_value(text.strip(), markers)
    )
    return text if is_harmless else escape_formula(text)
