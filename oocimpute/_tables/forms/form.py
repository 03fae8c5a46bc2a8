"""What every form of a table gives to the one loop that completes it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import to_arrow
from oocimpute._base.errors import SettingError, warn
from oocimpute._base.progress import say
from oocimpute._read import ReadOptions
from oocimpute._read.batches.cells import IdArray
from oocimpute._read.paths import File
from oocimpute._read.text.streams import Stream, decompressed
from oocimpute._tables.columns import Columns
from oocimpute._tables.contents import Contents
from oocimpute._tables.filler import Filler, Fills
from oocimpute._write.arrays import ArrayLayout
from oocimpute._write.guard import Destination, refuse_own_source
from oocimpute._write.sheets import open_sheet

PIECE_CELLS = 100_000  # Filling takes some hundred bytes for each hole.
_CHUNK_CELLS = 1 << 20
_MOST_NAMED = 10


@dataclass
class Piece:
    """A completed part of the table."""

    numbers: np.ndarray  # of its rows, from 0
    cols: slice  # among the columns of values
    cells: np.ndarray  # as an array of the output holds them
    fills: Fills | None = None  # The model's own; an array lists them only when asked to.
    written: np.ndarray | None = None  # the same values, as they are in the output
    labels: IdArray | None = None
    original: Any = None  # what the form read, for its own use

    @property
    def region(self) -> tuple[slice, slice]:
        return slice(int(self.numbers[0]), int(self.numbers[-1]) + 1), self.cols


class Form(ABC):
    """A table as its user has it. It is read twice: to fit a model, and to fill the holes."""

    title: str
    path: str | None = None  # if it was named by one
    source: Any  # what `ingest` reads; its ids are positions from 0
    names: Sequence[str] | None = None  # of the columns of values, once `source` is read
    contents: Contents  # likewise complete by then
    rounds_fills = True  # to their column's decimals
    has_fixed_parts = False  # Then a resume can skip the parts that are written.
    # Set before the second reading, for an output that is written by rows or lists the fills.
    needs_rows = lists_fills = False

    @abstractmethod
    def parts(self, filler: Filler) -> Iterator[Any]:
        """Cut the table up, in the order of the output."""

    @abstractmethod
    def filled(self, filler: Filler, part: Any) -> Piece:
        """Any thread may call this."""

    @abstractmethod
    def columns(self, filler: Filler, piece: Piece) -> tuple[Sequence[str] | None, list[pa.Array]]:
        """The names and the cells of all the columns, labels and annotations too."""

    def columns_for(
        self, out: Destination, filler: Filler, piece: Piece
    ) -> tuple[Sequence[str] | None, list[pa.Array]]:
        """The same, as a new sheet of the output's format can hold them."""
        return self.columns(filler, piece)

    @contextmanager
    def open_output(self, out: Destination) -> Iterator[Callable[[Filler, Piece], None]]:
        """Gives what writes each piece as text, Parquet or Excel."""
        with open_sheet(out) as write:
            yield lambda filler, piece: write(*self.columns_for(out, filler, piece))

    def array_layout(self, filler: Filler) -> ArrayLayout:
        height, width = filler.columns.height, len(filler.columns.counts)
        chunks = min(max(_CHUNK_CELLS // width, 1), height), min(width, _CHUNK_CELLS)
        return ArrayLayout((height, width), np.dtype("float64"), chunks)

    def gathered(self, filler: Filler, pieces: Iterable[Piece]) -> Any:
        """The whole table, in memory."""
        batches = (self.columns(filler, piece) for piece in pieces)
        return pa.concat_tables(
            pa.table(columns, list(names or map(str, range(len(columns)))))
            for names, columns in batches
        )

    def is_portable(self, filler: Filler) -> bool:
        """Whether other machines can read its parts, and no two share a chunk of the output."""
        return False

    def opened(self, array: Any) -> Any:
        """An array that was written from this form, with whatever its file could not hold."""
        return array

    def check_output(self, out: Destination) -> None:
        """Refuse an output that would destroy something of the user's."""
        self.refuse_own_file(out)

    def refuse_own_file(self, out: Destination) -> None:
        refuse_own_source(out, [self.path] if self.path else [])

    @abstractmethod
    def needs(self) -> tuple[int, int]:
        """The bytes that it holds all the while, and those of each thread that fills."""

    def empty_rows(self, columns: Columns) -> tuple[str, int] | None:
        """Where the first row with no values is, and how many there are."""
        count = columns.empty_rows
        return (f"row {columns.first_empty_row:,}", count) if count else None

    def count_holes(self, filler: Filler) -> int:
        return int((filler.columns.height - filler.columns.counts[filler.wanted]).sum())

    def place_of_col(self, number: int) -> str:
        return f"column {self.names[number]!r}" if self.names else f"column {number:,}"

    def warn_of_losses(self, out: Destination) -> None:  # noqa: B027
        """Say what the output had no place for."""


@contextmanager
def opened(file: File) -> Iterator[Stream]:
    with file.open() as raw, decompressed(Stream(raw, file.title)) as stream:
        yield stream


def filled_piece(filler: Filler, cells: np.ndarray, numbers: np.ndarray) -> Piece:
    """For whole rows of a table with named columns, whose fills look like their other cells."""
    fills = filler.fill(cells, numbers)
    written = filler.written(cells, fills).astype(cells.dtype) + 0.0  # That turns -0 into 0.
    completed = np.where(filler.columns.holes(cells), np.nan, cells)
    completed[fills.rows, fills.cols] = written
    return Piece(numbers, slice(0, cells.shape[1]), completed, fills, written)


def tell_of_text(title: str, fields: Sequence[str]) -> None:
    if fields:
        shown = ", ".join(fields[:_MOST_NAMED]) + ", ..." * (len(fields) > _MOST_NAMED)
        say(f"{title}: passed through as free text or dates: {shown}")


def or_null(values: np.ndarray, dtype: Any = float) -> pa.Array:
    """With null for NaN."""
    array = to_arrow(np.nan_to_num(values).astype(dtype))
    holes = np.isnan(values)
    return (
        pc.if_else(to_arrow(holes), pa.nulls(len(array), array.type), array)
        if holes.any()
        else array
    )


def warn_of_values_alone(out: Destination, others: int) -> None:
    warn(
        f"{out} holds only the values: {others:,} column(s) of labels or annotations are left out",
        "to keep them, give the output a name such as out.parquet",
    )


def refuse_options(options: ReadOptions, allowed: Sequence[str], title: str) -> None:
    plain = ReadOptions()
    for option in fields(options):
        name = option.name
        if name not in (*allowed, "format", "dtype", "missing") and (
            getattr(options, name) != getattr(plain, name)
        ):
            raise SettingError(f"{title} is not read as text is", f"leave out ${name}")


def as_integers(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """The nearest that an integer or boolean type can hold."""
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    # As a float, the greatest 64-bit integer rounds up, and out of the type.
    top = float(high) if float(high) == high else np.nextafter(float(high), 0)
    return np.rint(values.astype(np.float64, copy=False)).clip(low, top).astype(dtype)
