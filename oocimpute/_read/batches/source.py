"""What every reader gives to the layers above: batches, declared ids and a report."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.errors import DataError, warn
from oocimpute._read.batches.cells import IdArray, ids_as_text, narrow_ids
from oocimpute._read.batches.options import ReadOptions

SHOWN_BAD_LINES = 5
_TOTALS = re.compile(r"(grand )?totals?:?|sum", re.IGNORECASE)

Declared: TypeAlias = range | np.ndarray | pa.Array


class Batch(NamedTuple):
    """Entries in the source's order. Ids are int64 or Arrow strings; pairs have no values."""

    rows: IdArray
    cols: IdArray
    values: np.ndarray | None


class Part(NamedTuple):
    """A batch, with an account of what was left out of it."""

    batch: Batch
    missing: int = 0
    ignored: int = 0
    skipped: int = 0
    bad_lines: tuple[str, ...] = ()


@dataclass
class Report:
    """What the reader understood. `ignored` counts title, comment and blank lines."""

    format: str = ""
    columns: str = ""
    files: int = 0
    missing: int = 0
    ignored: int = 0
    skipped: int = 0
    bad_lines: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def note(self, remark: str) -> None:
        if remark not in self.notes:
            self.notes.append(remark)

    def pass_over(self, names: list[str]) -> None:
        if names:
            more = f" and {len(names) - 4} more" if len(names) > 4 else ""
            self.note(f"not read: {', '.join(names[:4])}{more}")

    def describe(self) -> str:
        files = f"{self.files:,} files" if self.files > 1 else ""
        counts = {
            "missing values": self.missing,
            "title, comment or blank lines": self.ignored,
            "bad lines skipped": self.skipped,
        }
        left_out = [f"{what}: {count:,}" for what, count in counts.items() if count]
        lines = ([files, self.format, self.columns], [*left_out, *self.notes])
        return "\n".join("; ".join(filter(None, line)) for line in lines if any(line))


class Source:
    """One traversal of some data. Its attributes are complete once `batches` is exhausted."""

    def __init__(
        self,
        name: str,
        options: ReadOptions,
        read: Callable[["Source"], Iterator[Part]],
        *,
        pairs: bool = False,
        in_memory: bool = False,
    ) -> None:
        self.name = name
        self.options = options
        self.pairs = pairs
        self.dtype = np.dtype(options.dtype or "float32")
        self.row_ids: Declared | None = None
        self.col_ids: Declared | None = None
        self.report = Report()
        self.header: list[str] | None = None  # For later parts of a file that was split.
        self._read = read
        self._may_widen = in_memory

    def batches(self) -> Iterator[Batch]:
        report = self.report
        last_row = None
        for part in self._read(self):
            if part.skipped and self.options.on_bad == "error":
                problem = part.bad_lines[0]
                if "--skip-cols" in problem:  # Skipping lines would drop the rows with a remark.
                    raise DataError(problem)
                raise DataError(f"{problem}. To leave out such lines, use --on-bad skip")
            report.missing += part.missing
            report.ignored += part.ignored
            report.skipped += part.skipped
            report.bad_lines += part.bad_lines[: SHOWN_BAD_LINES - len(report.bad_lines)]
            if len(part.batch.rows):
                self._may_widen = False
                last_row = str(part.batch.rows[-1])
                yield part.batch
        if last_row and _TOTALS.fullmatch(last_row):
            warn(
                f"{self.name} ends with a row {last_row!r}, read as data; remove it if it is a sum"
            )
        if report.skipped:
            shown = "".join(f"\n  {line}" for line in report.bad_lines)
            lines = "line" if report.skipped == 1 else "lines"
            warn(f"skipped {report.skipped:,} bad {lines}, starting with:{shown}")

    def keep_precision(self, dtype: np.dtype) -> None:
        """Let float64 data in memory stay float64, unless the user or a first batch chose."""
        if self._may_widen and not self.options.dtype and dtype.kind == "f" and dtype.itemsize >= 8:
            self.dtype = np.dtype("float64")

    def declare(self, rows: Declared, cols: Declared) -> None:
        """Name ids that belong to the matrix even if they have no entries."""
        self.row_ids = _union(self.row_ids, rows)
        self.col_ids = _union(self.col_ids, cols)


def _union(known: Declared | None, new: Declared) -> Declared:
    if known is None:
        return new
    if isinstance(known, range) and isinstance(new, range):
        return range(min(known.start, new.start), max(known.stop, new.stop))
    if isinstance(known, range) or isinstance(new, range):
        raise DataError("some files label their rows or columns and others only number them")
    return narrow_ids(pc.unique(pa.concat_arrays([ids_as_text(known), ids_as_text(new)])))
