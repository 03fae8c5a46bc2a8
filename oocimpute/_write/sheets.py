"""Write named columns as Parquet, Excel or CSV, whichever the file's name asks for."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import IO, Any

import pyarrow as pa

from oocimpute._base.arrow import text_array
from oocimpute._base.errors import DataError, import_extra
from oocimpute._write.csv import format_lines, joined, naming_in_errors, open_output
from oocimpute._write.guard import Destination

Write = Callable[[Sequence[str] | None, Sequence[pa.Array]], None]

_EXCEL_ROWS, _EXCEL_COLUMNS, _EXCEL_TEXT = 1_048_576, 16_384, 32_767
_ROW_GROUP_BYTES = 16 * 10**6
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# XML turns a carriage return into a line feed, and Excel reads _x000D_ as a carriage return.
_NEEDS_ESCAPE = re.compile(r"\r|_(?=x[0-9a-fA-F]{4}[_\r])")


def is_typed(out: Destination) -> bool:
    return is_parquet(out) or is_excel(out)


def is_parquet(out: Destination) -> bool:
    return str(out).lower().endswith(".parquet")


def is_excel(out: Destination) -> bool:
    return str(out).lower().endswith(".xlsx")


@contextmanager
def open_sheet(out: Destination, schema: pa.Schema | None = None) -> Iterator[Write]:
    """Gives `write(names, columns)` for each batch. The file appears only if the block ends well.

    Every batch has the same names, or None, and for Parquet the same types, or else a `schema`.
    """
    kind: Any = _excel if is_excel(out) else _csv
    if is_parquet(out):
        kind = partial(_parquet, schema=schema)
    with open_output(out, is_text=kind is _csv) as file, kind(file, str(out)) as write:
        yield naming_in_errors(out)(write)  # A workbook is first written to a temporary file.


@contextmanager
def _csv(file: IO[bytes], title: str) -> Iterator[Write]:
    is_first = True

    def write(names: Sequence[str] | None, columns: Sequence[pa.Array]) -> None:
        nonlocal is_first
        if is_first and names:
            file.write(joined(format_lines([text_array([name]) for name in names])))
        is_first = False
        file.write(joined(format_lines(columns)))

    yield write


@contextmanager
def _parquet(file: IO[bytes], title: str, schema: pa.Schema | None) -> Iterator[Write]:
    from pyarrow import parquet

    waiting: list[pa.RecordBatch] = []
    writers: list[parquet.ParquetWriter] = []

    def write(names: Sequence[str] | None, columns: Sequence[pa.Array]) -> None:
        fields = schema or _distinct(names or [""] * len(columns))
        waiting.append(pa.record_batch(list(columns), fields))
        if not writers:
            writers.append(stack.enter_context(parquet.ParquetWriter(file, waiting[0].schema)))
        if sum(batch.nbytes for batch in waiting) > _ROW_GROUP_BYTES:
            flush()

    def flush() -> None:
        if waiting:
            writers[0].write_table(pa.Table.from_batches(waiting))
            waiting.clear()

    with ExitStack() as stack:
        yield write
        flush()


def _distinct(names: Sequence[str]) -> list[str]:
    """Readers of Parquet need each name once. A repeat, or a blank, takes the column's position."""
    taken: dict[str, None] = {}
    for position, name in enumerate(names):
        name = name or str(position)
        while name in taken:
            name += f"_{position}"
        taken[name] = None
    return list(taken)


@contextmanager
def _excel(file: IO[bytes], title: str) -> Iterator[Write]:
    openpyxl = import_extra("openpyxl", "excel")
    book = openpyxl.Workbook(write_only=True)
    sheet, height = book.create_sheet("Table"), 0

    def refusal(problem: str) -> DataError:
        return DataError(f"{title} cannot hold {problem}", "give it a name such as out.parquet")

    def cell(value: str | float | None) -> Any:
        """openpyxl would take text for a formula, and drop a number's seventeenth digit."""
        is_text = isinstance(value, str)
        if value is None or (not is_text and float(f"{value:.16g}") == value):
            return value
        if len(text := str(value)) > _EXCEL_TEXT or _NOT_IN_XML.search(text):
            raise refusal(f"the text {text!r:.40} of row {height:,}")
        text = _NEEDS_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", text)
        made = openpyxl.cell.WriteOnlyCell(sheet, text)
        made.data_type = "s" if is_text else "n"
        return made

    def write(names: Sequence[str] | None, columns: Sequence[pa.Array]) -> None:
        nonlocal height
        rows = [names] if names and not height else []
        rows += zip(*(column.to_pylist() for column in columns), strict=True)
        if height + len(rows) > _EXCEL_ROWS or len(columns) > _EXCEL_COLUMNS:
            raise refusal(f"more than {_EXCEL_ROWS:,} rows or {_EXCEL_COLUMNS:,} columns")
        for row in rows:
            height += 1
            sheet.append([cell(None if value == "" else value) for value in row])

    try:
        yield write
    finally:
        book.save(file)  # The only public way to have its temporary file removed.
