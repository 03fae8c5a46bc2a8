"""The CSV of row, column and number that commands write."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from oocimpute._base.progress import is_terminal, showing, task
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
