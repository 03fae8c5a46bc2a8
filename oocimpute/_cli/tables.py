"""The table of two ids and their numbers that commands write, and the lists of ids they read."""

import csv
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from oocimpute._base.arrow import to_arrow
from oocimpute._base.errors import DataError, warn
from oocimpute._base.progress import is_terminal, showing, task
from oocimpute._ids import Ids, as_id_array, as_text
from oocimpute._write.csv import write_csv
from oocimpute._write.sheets import is_parquet, open_sheet

_LINES_AT_ONCE = 1 << 18


def write_entries(
    output: str | None, header: str, batches: Iterable[Sequence[Any]], total: int | None = None
) -> None:
    """`header` names the fields, with commas: two of ids, and then those of numbers."""
    names = header.split(",")

    def pieces() -> Iterator[list[Any]]:
        lines = 0
        for batch in batches:
            for start in range(0, len(batch[0]), _LINES_AT_ONCE):
                yield [column[start : start + _LINES_AT_ONCE] for column in batch]
            lines += len(batch[0])
            writing.note(f"{lines:,} lines")
            writing.advance(len(batch[0]))

    # A bar would be drawn over results that go to the same terminal, as through `head`.
    shares_terminal = output in (None, "-") and is_terminal(sys.stderr)
    with showing(False if shares_terminal else None), task("Writing", total) as writing:
        if not is_parquet(output):
            write_csv(output, names, pieces())
            return
        schema = pa.schema(
            dict.fromkeys(names, pa.float64()) | dict.fromkeys(names[:2], pa.string())
        )
        with open_sheet(output, schema) as write:
            write(None, [pa.nulls(0, field.type) for field in schema])  # There may be no lines.
            for rows, cols, *numbers in pieces():
                ids = (as_text(as_id_array(side)).cast(pa.string()) for side in (rows, cols))
                write(None, [*ids, *(to_arrow(one.astype("float64")) for one in numbers)])


def listed_ids(flag: str, words: tuple[str, ...], known: Ids) -> list[str] | None:
    """Each word is a known id, a file with an id at the start of each line, or ids with commas."""
    ids: list[str] = []
    for word in words:
        if known.lookup([word])[0] >= 0:
            ids.append(word)
            continue
        is_file = os.path.exists(word)  # noqa: PTH110
        own = _first_fields(word, known) if is_file else word.split(",")
        if own and known.lookup(own).max() < 0:
            if is_file:
                warn(
                    f"{flag} {word:.80} lists no column of the model; it ends in {own[-1]!r:.40}",
                    "put an id first on each line, before any comma, semicolon or tab",
                )
            else:
                warn(f"{flag} {word:.80} names no column of the model, and no file")
        else:
            ids += own
    return ids if words else None


def _first_fields(name: str, known: Ids) -> list[str]:
    """A semicolon ends the field too, as some spreadsheets write, unless it is in a known id."""
    try:
        with Path(name).open(encoding="utf-8-sig", newline="") as file:
            fields = [line[0].partition("\t")[0] for line in csv.reader(file) if line]
    except (UnicodeDecodeError, csv.Error) as error:
        raise DataError(f"cannot read {name}: {error}", "give UTF-8 text, one id a line") from None
    if not fields or known.lookup(fields).max() >= 0:
        return fields
    return [field.partition(";")[0] for field in fields]
