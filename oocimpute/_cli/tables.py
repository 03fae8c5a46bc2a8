"""The CSV of row, column and number that commands write, and the lists of ids they read."""

import csv
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from oocimpute._base.errors import DataError, warn
from oocimpute._base.progress import is_terminal, showing, task
from oocimpute._ids import Ids
from oocimpute._write.csv import write_csv

_LINES_AT_ONCE = 1 << 18


def write_triples(
    output: str | None, title: str, batches: Iterable[Sequence[Any]], total: int | None = None
) -> None:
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
        write_csv(output, ["row", "col", title], pieces())


def listed_ids(flag: str, words: tuple[str, ...], known: Ids) -> list[str] | None:
    """Each word is a known id, a file with an id at the start of each line, or ids with commas."""
    ids: list[str] = []
    for word in words:
        if known.lookup([word])[0] >= 0:
            ids.append(word)
            continue
        own = _first_fields(word) if os.path.exists(word) else word.split(",")  # noqa: PTH110
        if own and known.lookup(own).max() < 0:
            warn(f"{flag} {word:.80} names no column of the model, nor a file that lists any")
        ids += own
    return ids if words else None


def _first_fields(name: str) -> list[str]:
    try:
        with Path(name).open(encoding="utf-8-sig", newline="") as file:
            return [line[0].partition("\t")[0] for line in csv.reader(file) if line]
    except (UnicodeDecodeError, csv.Error) as error:
        raise DataError(f"cannot read {name}: {error}", "give UTF-8 text, one id a line") from None
