"""The sheet of data in an Excel workbook, as CSV with a line for each of its rows."""

import datetime
import io
import re
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import partial
from itertools import chain
from typing import IO, Any, NamedTuple

from oocimpute._base.budget import format_bytes
from oocimpute._base.errors import DataError, import_extra
from oocimpute._read.batches import limits
from oocimpute._read.batches.cells import is_number, is_value, show
from oocimpute._read.batches.formula import escape_formula
from oocimpute._read.batches.source import Source
from oocimpute._read.detect.names import listed
from oocimpute._read.formats.binary import refusing_damage
from oocimpute._read.formats.merged_cells import Range, repeat_merged
from oocimpute._read.text.streams import Stream

_MEASURED_ROWS, _MEASURED_SIZE = 1000, 4 << 20
_MOST_GROWTH, _FREE_BYTES = 100, 16 << 20  # From a workbook's XML to the text of its sheet.
_HELD_WHOLE = re.compile(r"(?i)sharedStrings|styles")
_FORMULA = re.compile(
    rb"<(?:\w+:)?c\b([^>]*)>\s*<(?:\w+:)?f\b[^>]*(?:/>|>[^<]*</(?:\w+:)?f>)\s*"
    rb"(?:<(?:\w+:)?v\s*(?:/>|>([^<]*)</(?:\w+:)?v>))?"
)
_MERGED = re.compile(rb"""<(?:\w+:)?mergeCell\s[^>]*?ref=["']([A-Z]+[0-9]+:[A-Z]+[0-9]+)""")
_ESCAPE = re.compile(r"_x(?![dD][89a-fA-F])([0-9a-fA-F]{4})_")  # as _x000D_ for a carriage return
_SIGNED_CODE = re.compile(r"[+-]0[0-9]+|\+[0-9]{7,}")  # as a phone number: text, though of digits
_NEEDS_QUOTES = re.compile(r'[",\r\n]')
_LINE_BREAK = re.compile(r"\r{0,2}\n|\r")
_LEAST_TABLE = 10  # A sheet with fewer numbers is taken for a cover or notes.

# Whether the cell at this line (from 1) and field (from 0) of the CSV is known to be no value.
IsLabel = Callable[[int, int], bool]


class _Scan(NamedTuple):
    """What a sheet's XML shows, and openpyxl's streaming reader does not."""

    height: int
    merged: list[Range]
    uncomputed: str | None  # a cell whose formula has no saved result


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return "xl/workbook.xml" in archive.namelist()


@contextmanager
def sheet_as_csv(
    handle: IO[bytes], name: str, source: Source, is_label: IsLabel | None = None
) -> Iterator[Stream]:
    excel = import_extra("openpyxl.reader.excel", "excel")
    with io.TextIOWrapper(tempfile.TemporaryFile(), "utf-8-sig", newline="") as spool:
        with refusing_damage(name, "an Excel workbook"):
            reader = excel.ExcelReader(handle, read_only=True, data_only=True, keep_links=False)
            with closing(reader.archive) as archive:
                scans = _load(reader, name, source)
                sheet = _choose_sheet(reader.wb.worksheets, scans, name, source)
                scan, name = scans[sheet.title], f"{name}, sheet {sheet.title!r}"
                if scan.uncomputed:
                    raise DataError(
                        f"{name}: the formula in {scan.uncomputed} has no saved result",
                        "open the workbook in Excel or LibreOffice and save it first",
                    )
                size = sum(member.file_size for member in archive.infolist())
                most = _FREE_BYTES + _MOST_GROWTH * size
                rows = _rows(sheet, scan.merged)
                source.continued_lines = _write_sheet(rows, spool, most, name, source, is_label)
        spool.seek(0)
        yield Stream(spool.buffer, name)
        source.continued_lines = []


def _load(reader: Any, name: str, source: Source) -> dict[str, _Scan]:
    """Open the workbook, unless it is too large. Returns a scan of each sheet, by its title."""
    archive = reader.archive
    members = [one for one in archive.infolist() if one.filename.endswith((".xml", ".rels"))]
    with archive.open("xl/workbook.xml") as book:
        # Some writers save 0 for every formula, and ask Excel to compute them on opening.
        is_stale = re.search(rb'fullCalcOnLoad="(1|true)"', book.read(1 << 20)) is not None
    scans = {}
    for member in members:
        with archive.open(member) as xml:
            scans[member.filename] = _scan(_blocks(xml, name), is_stale)
    shared = sum(one.file_size for one in members if _HELD_WHOLE.search(one.filename))
    source.require(3 * shared, f"the text of {name}", "save the sheet as CSV")
    reader.read_strings = partial(_read_shared_text, reader)
    reader.read()
    unscanned = _Scan(0, [], None)
    return {
        one.name: scans.get(link.target, unscanned) for one, link in reader.parser.find_sheets()
    }


def _read_shared_text(reader: Any) -> None:
    """In place of openpyxl's own, which deletes every x005F_ and so confuses the escapes."""
    from openpyxl.cell.text import Text
    from openpyxl.xml.constants import SHARED_STRINGS
    from openpyxl.xml.functions import iterparse

    if part := reader.package.find(SHARED_STRINGS):
        with reader.archive.open(part.PartName[1:]) as xml:
            for _, node in iterparse(xml):
                if node.tag.endswith("}si"):
                    reader.shared_strings.append(Text.from_tree(node).content)
                    node.clear()


def _scan(blocks: Iterator[bytes], is_stale: bool) -> _Scan:
    from openpyxl.utils import range_boundaries

    height, merged = 0, []
    first = uncomputed = None
    has_results = False
    for block in blocks:
        height += block.count(b"<row") or block.count(b":row ")
        if b"mergeCell" in block:
            merged += [Range(*range_boundaries(ref.decode())) for ref in _MERGED.findall(block)]
        for cell, result in _formulas(block):
            if result is None:
                uncomputed = uncomputed or cell
            first, has_results = first or cell, has_results or result != b"0"
    return _Scan(height, merged, first if is_stale and not has_results else uncomputed)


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
        cut = block.rfind(b"row>") + 1 or max(block.rfind(b"<"), 0) or len(block)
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


def _choose_sheet(sheets: list[Any], scans: dict[str, _Scan], name: str, source: Source) -> Any:
    """The one that was asked for, or else the visible one with the most numbers."""
    by_title = {sheet.title: sheet for sheet in sheets}
    asked = _asked_title(list(by_title), name, source)
    visible = [sheet.title for sheet in sheets if sheet.sheet_state == "visible"]
    numbers = {}
    for title in visible if asked is None else [asked]:
        if any(head := _head(_rows(by_title[title], []))):
            count = sum(is_number(str(cell)) for row in head for cell in row)
            numbers[title] = count * max(1, scans[title].height / len(head))
    if not numbers:
        raise DataError(f"{name} is empty" if asked is None else f"{name}: {show(asked)} is empty")
    chosen, *others = sorted(numbers, key=lambda title: -numbers[title])
    source.report.note(f"Excel sheet {chosen!r}")
    source.report.pass_over([f"sheet {title!r}" for title in others])
    if rivals := [one for one in others if numbers[one] >= min(_LEAST_TABLE, numbers[chosen] / 2)]:
        source.report.doubt(
            "sheet",
            f"{name} has several sheets: {chosen!r} was read, and not {listed(rivals)}",
            "choose one with $sheet",
            sheet=chosen,
        )
    return by_title[chosen]


def _asked_title(titles: list[str], name: str, source: Source) -> str | None:
    """A title wins over a position. Excel itself takes no notice of case."""
    if (key := source.options.sheet) is None:
        return None
    for title in titles:
        if isinstance(key, str) and title.casefold() == key.casefold():
            return title
    if source.is_features:  # The sheet may be meant for the workbook of entries.
        return None
    if str(key).isdecimal() and int(key) < len(titles):
        return titles[int(key)]
    problem = f"{name} has no sheet {key!r}: the sheets are {listed(titles)} (positions start at 0)"
    raise DataError(problem, "check $sheet")


def _rows(sheet: Any, merged: list[Range]) -> Iterator[list[Any]]:
    """Without the empty cells at their ends."""
    sheet.reset_dimensions()  # Some writers record them wrongly.
    for row in repeat_merged(sheet.iter_rows(min_row=1, min_col=1, values_only=True), merged):
        while row and _is_empty(row[-1]):
            row.pop()
        yield row


def _is_empty(cell: Any) -> bool:
    return cell is None or cell == ""


def _head(rows: Iterator[list[Any]]) -> list[list[Any]]:
    head, size = [], 0
    for row in rows:
        head.append(row)
        size += sum(1 if cell is None else 1 + len(str(cell)) for cell in row)
        if len(head) == _MEASURED_ROWS or size > _MEASURED_SIZE:
            break
    return head


def _write_sheet(
    rows: Iterator[list[Any]],
    out: IO[str],
    most: int,
    name: str,
    source: Source,
    is_label: IsLabel | None,
) -> list[int]:
    """Pad the rows to one length, and drop empty columns on the left.

    Returns the numbers of the lines that only continue a cell with a line break in it.
    """
    head, markers = _head(rows), source.options.any_marker
    width = max(map(len, head))
    margin = min(
        next(at for at, cell in enumerate(row) if not _is_empty(cell)) for row in head if row
    )
    written = 0
    continued: list[int] = []
    for number, row in enumerate(chain(head, rows), 1):
        line, start = number + len(continued), margin if all(map(_is_empty, row[:margin])) else 0
        fields = [
            _field(cell, markers, bool(is_label and is_label(line, at)))
            for at, cell in enumerate(row[start:])
        ]
        text = ",".join(fields + [""] * (width - start - len(fields)))
        continued += range(line + 1, line + 1 + len(_LINE_BREAK.findall(text)))
        written += out.write(text + "\n")
        if written > most or (len(row) > width and number * len(row) > most):
            raise DataError(
                f"{name}: by row {number:,}, its {max(width, len(row)):,} columns make more "
                f"text than the limit of {format_bytes(most)} for a workbook of its size",
                "delete any stray cells far from the table, or save the sheet as CSV",
            )
    return continued


def _field(cell: Any, markers: tuple[str, ...], is_label: bool) -> str:
    if cell is None:
        return ""
    if isinstance(cell, bool) or (isinstance(cell, float) and cell.is_integer()):
        return str(int(cell))
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    text = str(cell)
    if isinstance(cell, str):
        text = _ESCAPE.sub(lambda code: chr(int(code[1], 16)), text)
        # Numbers are often saved as text, and an apostrophe would make words of them.
        may_be_value = is_value(text.strip(), markers) and not _SIGNED_CODE.fullmatch(text)
        if may_be_value and not is_label:
            text = text.strip()
        elif text.strip("-"):
            text = escape_formula(text)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
