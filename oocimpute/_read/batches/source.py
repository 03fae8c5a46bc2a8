"""What every reader gives to the layers above: batches, declared ids and a report."""

import math
import re
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.budget import format_bytes
from oocimpute._base.errors import ConflictError, DataError, OocImputeWarning, warn
from oocimpute._base.threads import ending
from oocimpute._read.batches.cells import IdArray, ids_as_text, narrow_ids
from oocimpute._read.batches.options import ReadOptions
from oocimpute._read.batches.outliers import Outlier, Outliers
from oocimpute._read.batches.reading import Reading
from oocimpute._store import Axes

SHOWN_BAD_LINES = 5
TOTALS = (
    r"((grand|row|column|overall)[ _]?|sub-?)?(totals?|sum|mean|average|avg|median|std(ev)?):?"
    r"|all|overall|(ins)?gesamt|summe|totaal|totale|totalt|ensemble|mittelwert"
)

Declared: TypeAlias = range | np.ndarray | pa.Array


class Batch(NamedTuple):
    """Entries in the source's order. Ids are int64 or Arrow strings; pairs have no values."""

    rows: IdArray
    cols: IdArray
    values: np.ndarray | None


class Tile(NamedTuple):
    """A piece of a dense matrix, with NaN for the holes."""

    top: int
    left: int
    cells: np.ndarray


class Span(NamedTuple):
    """Some of a file's or store's `Source.units`. Of text: the lines that begin in these bytes."""

    start: int
    stop: int
    line: int | None = None  # the number of the first of those lines, once it is known


class Part(NamedTuple):
    """A batch, with counts of the holes, non-data lines and bad lines that were left out of it.

    Its entries may have `weights`, in the values' dtype, and `times`, in float64.
    """

    batch: Batch
    missing: int = 0
    ignored: int = 0
    skipped: int = 0
    bad_lines: tuple[DataError, ...] = ()
    weights: np.ndarray | None = None
    times: np.ndarray | None = None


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
    doubts: dict[str, OocImputeWarning] = field(default_factory=dict)

    def note(self, remark: str) -> None:
        if remark not in self.notes:
            self.notes.append(remark)

    def doubt(self, topic: str, problem: str, remedy: str, **values: Any) -> None:
        """Queue a warning until reading ends; only a topic's first is kept. Thread-safe."""
        self.doubts.setdefault(topic, OocImputeWarning(problem, remedy, **values))

    def doubt_totals(self, problem: str) -> None:
        self.doubt("totals", f"{problem}, read as data", "remove it if it is a total or a mean")

    def check_last_row(self, where: str, label: str) -> None:
        if re.fullmatch(TOTALS, label, re.IGNORECASE):
            self.doubt_totals(f"{where} ends with a row {label!r}")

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
    """One traversal of some data. Its attributes are complete once `batches` is exhausted.

    With `pairs` it gives no values. With `bare_pairs`, it is a log, in which entries that have no
    value count 1. With `may_count` they do so only if no field could be a value.
    Without `read`, it only holds the options and the report for a reader of something else.
    """

    def __init__(
        self,
        name: str,
        options: ReadOptions,
        read: Callable[["Source"], Iterator[Part]] = lambda _: iter(()),
        *,
        pairs: bool = False,
        bare_pairs: bool = False,
        may_count: bool = False,
    ) -> None:
        self.name = name
        self.options = options
        self.pairs, self.bare_pairs, self.may_count = pairs, bare_pairs, may_count
        self.room = math.inf  # The bytes that a reader may hold at once.
        self.reserved = 0  # The rest of the memory budget.
        self.take_tile: Callable[[Tile], None] | None = None  # spares a dense array the batches
        self.most_chunk_bytes = math.inf  # of text, where its user makes much of each cell
        self.weigh: Callable[[Part], Part] | None = None  # for the matrix being read
        self.extras: set[str] = set()  # "weight" and "time", if the result is to have them
        self.dtype = np.dtype(options.dtype or "float32")
        self.row_ids: Declared | None = None
        self.col_ids: Declared | None = None
        self.stores: list[Axes] = []  # Of the sources that are stores. All their ids are kept.
        self.stored_entries = 0
        self.counts_pairs = False  # Whether some entries had no value, and so counted 1.
        self.counts_events = False
        self.ignores_values = False  # If so, each line of a log counts 1.
        self.may_lose_lines = False  # Whether a guess made a line without a value a hole.
        self.report = Report()
        self.outliers = Outliers()
        self.reading = Reading({}, {}, 0, options.delimiter, options.encoding, options.missing)
        self.earlier: Axes | None = None  # The ids of the store, run or model given to `recall`.
        self.markers = options.missing  # What means a hole in the file being read.
        self.unused_marker_columns = {column for column, _ in options.column_markers}
        self.folders: dict[str, str] = {}  # The fields in that file's path, as in userId=1/.
        self.common_folders: dict[str, str] = {}  # Such fields in the path that the user gave.
        self.continued_lines: list[int] = []  # Of a sheet as CSV: the lines that begin no row.
        self.name_cell: Callable[[Any, Any], str] = "row {!r}, column {!r}".format
        self.is_features = False
        self.header: list[str] | None = None  # The last one read, for a next file that has none.
        self.in_memory = False
        self.items: list[Any] = []  # The files, stores and objects that it reads in turn.
        self.span: Span | None = None  # If only a part of the item in hand is to be read.
        self.units = 0  # The bytes, row groups or blocks of that item, if its reader heeds `span`.
        self.span_lines = 0  # The lines of text in the last span.
        self.usual_times: list[float] = []  # One for each item that has times.
        self._read = read
        self.last_row = ""
        self.entries = 0

    @property
    def may_lack_values(self) -> bool:
        return self.pairs or self.bare_pairs or self.may_count

    def recall(self, axes: Axes) -> None:
        """Default to the settings and field names with which this store, run or model was read."""
        stated, known = self.options, Reading.of(axes.reading)
        if self.earlier is None:
            self.ignores_values |= known.values == "ignore"
            self.earlier, self.markers = axes, stated.missing or known.missing
            self.options = replace(stated, missing=self.markers)
            self.reading = (self.reading if self.reading.width else known)._replace(
                delimiter=stated.delimiter or known.delimiter,
                encoding=stated.encoding or known.encoding,
                missing=self.markers,
            )

    def partitions(self, names: Sequence[str] | None) -> dict[str, str]:
        """The columns that the file lacks because its table was split into folders by them."""
        return {
            name: text
            for name, text in self.folders.items()
            if self.common_folders.get(name) != text and name not in (names or ())
        }

    def place(self, name: str, line: int) -> str:
        """For a message. In a workbook, the number is that of the sheet's row."""
        return f"{name}, line {line - bisect_right(self.continued_lines, line)}"

    def batches(self) -> Iterator[Batch]:
        return (part.batch for part in self.parts())

    def parts(self) -> Iterator[Part]:
        """The batches, with any weights and times."""
        yield from self.accounted(self._read(self))
        self.conclude()

    def accounted(self, parts: Iterator[Part]) -> Iterator[Part]:
        """Those that have entries."""
        with ending(parts):
            for part in parts:
                self.account(part)
                if len(part.batch.rows):
                    self.entries += len(part.batch.rows)
                    self.last_row = str(part.batch.rows[-1])
                    if part.batch.values is not None:
                        self.outliers.add(part.batch.rows, part.batch.cols, part.batch.values)
                    yield part

    def conclude(self) -> None:
        """Warn of what shows only when all is read."""
        if outlier := self.outliers.find():
            self._doubt_outlier(outlier)
        if self.may_lose_lines and self.report.missing > self.entries:
            self.report.doubt(
                "holes",
                f"{self.report.missing:,} lines of {self.name} have no value, and were left out "
                f"({self.report.columns})",
                "confirm the field with $value, or set it aside with $skip_cols",
            )
        self.report.check_last_row(self.name, self.last_row)
        self.finish()

    def fork(self) -> "Source":
        """A copy with an empty account, in which to read some of the items."""
        fork = copy(self)
        fork.report, fork.outliers, fork.usual_times, fork.stores = Report(), Outliers(), [], []
        fork.unused_marker_columns = set(self.unused_marker_columns)
        return fork

    def without_data(self) -> "Source":
        """Its account alone, which is small to send."""
        self.items, self.stores, self.earlier = [], [], None
        return self

    def take_findings(self, fork: "Source") -> None:
        """What a fork has found out about the fields of all the items."""
        self.reading, self.unused_marker_columns = fork.reading, fork.unused_marker_columns
        self.counts_pairs, self.counts_events = fork.counts_pairs, fork.counts_events
        self.may_lose_lines = fork.may_lose_lines
        self.report = replace(fork.report, ignored=0, notes=self.report.notes + fork.report.notes)

    def absorb(self, fork: "Source") -> None:
        """Add the account of the next share."""
        report, theirs = self.report, fork.report
        report.missing += theirs.missing
        report.ignored += theirs.ignored
        report.skipped += theirs.skipped
        report.bad_lines = (report.bad_lines + theirs.bad_lines)[:SHOWN_BAD_LINES]
        report.notes = list(dict.fromkeys(report.notes + theirs.notes))
        report.doubts |= {
            key: one for key, one in theirs.doubts.items() if key not in report.doubts
        }
        self.outliers.absorb(fork.outliers)
        self.entries += fork.entries
        self.last_row = fork.last_row or self.last_row

    def _doubt_outlier(self, outlier: Outlier) -> None:
        row, col, value, others = outlier
        # A marker such as 999999999 was rounded as it was stored, and would not match.
        is_rounded = value.itemsize == 4 and 2**24 < abs(value) < 1e20
        shown = str(value).removesuffix(".0")
        self.report.doubt(
            "outlier",
            f"{self.name}, {self.name_cell(row, col)}: the value {shown}"
            f"{f' (and {others:,} more)' if others else ''} is hundreds of times any other, "
            "which can spoil every prediction",
            "correct it, or if it marks a missing value, use $missing",
            missing=None if is_rounded else shown,
        )

    def account(self, part: Part) -> None:
        report = self.report
        if part.skipped and self.options.on_bad == "error":
            raise part.bad_lines[0]
        report.missing += part.missing
        report.ignored += part.ignored
        report.skipped += part.skipped
        shown = part.bad_lines[: SHOWN_BAD_LINES - len(report.bad_lines)]
        report.bad_lines += [fault.problem for fault in shown]

    def finish(self) -> None:
        """Give the warnings that have gathered."""
        report = self.report
        for column in sorted(() if self.pairs else self.unused_marker_columns):
            problem = f"{self.name} has no column of values {column!r}, so its marker is not used"
            report.doubt(f"marker {column}", problem, "check the name in $missing")
        for doubt in report.doubts.values():
            warn(doubt.problem, doubt.remedy, **doubt.values)
        if report.skipped:
            shown = "".join(f"\n  {line}" for line in report.bad_lines)
            lines = "line" if report.skipped == 1 else "lines"
            warn(f"skipped {report.skipped:,} bad {lines}, starting with:{shown}")

    def require(self, size: float, what: str, remedy: str) -> None:
        """Refuse, before it is loaded, what the memory budget has no room for."""
        if size > self.room:
            raise ConflictError(
                f"{what} takes {format_bytes(size)} to read, and the memory limit leaves "
                f"{format_bytes(self.room)} for that, so it needs at least "
                f"{format_bytes(self.reserved + size)}",
                f"{remedy}, or allow more with $memory",
            )

    def keep_precision(self, dtype: np.dtype) -> None:
        """Let float64 data in memory stay float64, unless the user or a first batch chose."""
        is_open = self.in_memory and not (self.entries or self.options.dtype)
        if is_open and dtype.kind == "f" and dtype.itemsize >= 8:
            self.dtype = np.dtype("float64")

    def declare(self, rows: Declared, cols: Declared) -> None:
        """Record ids that belong to the matrix even if they have no entries."""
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
