"""Tables whose columns have types: pandas, Polars, Arrow and Parquet."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import to_arrow, to_floats
from oocimpute._base.errors import DataError, warn
from oocimpute._read import ReadOptions, Source
from oocimpute._read.batches.grid import Grid
from oocimpute._read.batches.sieve import Sieve, numbered
from oocimpute._read.batches.source import Part
from oocimpute._read.batches.typed import as_column, as_strings, is_numeric, is_text, typed_values
from oocimpute._read.detect.names import field_name, own_markers
from oocimpute._read.detect.table_columns import FrameTypes, choose_columns
from oocimpute._read.memory.frames import Frame
from oocimpute._tables.filler import Filler
from oocimpute._tables.forms.form import (
    PIECE_CELLS,
    Form,
    Piece,
    as_integers,
    filled_piece,
    refuse_options,
    warn_of_values_alone,
)
from oocimpute._write.arrays import is_array
from oocimpute._write.guard import Destination
from oocimpute._write.sheets import is_excel, is_typed, open_sheet

_LEAST_ROWS, _AMPLE_ROWS = 32, 1000  # of a piece
_BYTES_OF_A_COLUMN, _BYTES_OF_A_CELL = 4000, 100


class FrameForm(Form):
    """Columns of numbers are filled, each in its own type. The rest are passed through.

    `schema` has the fields that a Parquet output gets. `whole` is the caller's own object.
    """

    def __init__(
        self,
        frame: Callable[[Source], Frame],
        title: str,
        options: ReadOptions,
        schema: pa.Schema | None,
        whole: Any = None,
    ) -> None:
        refuse_options(options, ("row", "skip_cols", "keep_cols"), title)
        options = replace(options, format="wide", dtype=options.dtype or "float64")
        self.title, self._schema, self._whole = title, schema, whole
        self.source = Source(title, options, self._read_entries)
        self._frame = frame(self.source)
        self._categories: dict[int, np.ndarray] = {}  # ascending, by column of values

    def _choose_columns(self) -> None:
        frame, source = self._frame, self.source
        names = frame.names[: frame.width]
        head, sample = frame.head(frame.width) if frame.width else ([], [])
        if not head:
            raise DataError(f"{self.title} is empty")
        kinds = [as_column(column).type for column in head]
        typed = FrameTypes([at for at, kind in enumerate(kinds) if is_text(kind)], frame.levels > 0)
        chosen = choose_columns(names, frame.width, sample, source, self.title, typed=typed)
        # Ids are not floats, whatever a column's name or its first rows suggest.
        measured = [at for at in chosen.labels if pa.types.is_floating(kinds[at])]
        measured *= source.options.row is None and not source.options.keep_cols
        self._labelled = [at for at in chosen.labels if at not in measured] or frame.index
        self._data = sorted(at for at in {*chosen.data, *measured} if is_numeric(kinds[at]))
        self._markers = own_markers(source, names, frame.width, self._data)
        self.names = [names[at] for at in self._data]
        others = [at for at in chosen.data if at not in self._data]
        source.report.format = "wide table"
        source.report.columns = chosen._replace(labels=self._labelled, data=self._data).describe(
            [name or "index" for name in frame.names]
        )
        self._unfilled = [at for at in others if head[at].null_count]
        for at in others:
            source.report.note(f"{field_name(names, at)} holds no numbers, and is kept as it is")

    def _read_entries(self, source: Source) -> Iterator[Part]:
        self._choose_columns()  # Not sooner: it reads, and the budget is checked first.
        grid = Grid(source, self.title, self._frame.names, self._data, by_position=True)
        dtypes = self._whole.dtypes if hasattr(self._whole, "iloc") else ()
        categorical = {at for at, dtype in enumerate(dtypes) if dtype == "category"}
        for top, columns in self._slices(self._data):
            sieve, cells = self._cells(top, columns)
            for col, column in enumerate(columns):
                if pa.types.is_dictionary(column.type) or self._data[col] in categorical:
                    known = np.append(self._categories.get(col, ()), cells[:, col])
                    self._categories[col] = np.unique(known[~np.isnan(known)])
            yield grid.part(sieve, None, cells[sieve.alive])
        grid.finish()

    def _slices(self, positions: Sequence[int]) -> Iterator[tuple[int, list[pa.Array]]]:
        top = 0
        for columns in self._frame.slices(positions, self._piece_rows()):
            yield top, columns
            top += len(columns[0])

    def _piece_rows(self) -> int:
        """Each column of a piece costs a few calls, so a wide table gets larger pieces."""
        width = max(len(self._frame.names), 1)
        return max(PIECE_CELLS // width, min(_AMPLE_ROWS, 4 * PIECE_CELLS // width), _LEAST_ROWS)

    def _cells(self, top: int, columns: Sequence[pa.Array]) -> tuple[Sieve, np.ndarray]:
        source, height = self.source, len(columns[0])
        sieve = Sieve(source, height, numbered(f"{self.title}, row", top))
        cells = np.empty((height, len(self._data)), source.dtype, order="F")
        for col, at in enumerate(self._data):
            field = field_name(self._frame.names, at)
            markers = self._markers.get(at, source.options.missing)
            values = typed_values(as_column(columns[col]), markers, sieve, field, self.title)
            cells[:, col] = sieve.check_values(values, field, markers)
        return sieve, cells

    def parts(self, filler: Filler) -> Iterator[tuple[int, list[pa.Array]]]:
        wanted = range(len(self._frame.names))
        if self._schema is None:  # The caller's other columns are copied whole.
            wanted = self._data  # type: ignore[assignment]
        for top, columns in self._slices(wanted):
            if top + len(columns[0]) > filler.columns.height:
                raise DataError(f"{self.title} changed while it was being completed")
            yield top, columns

    def filled(self, filler: Filler, part: tuple[int, list[pa.Array]]) -> Piece:
        top, columns = part
        values = [columns[at] for at in self._data] if self._schema else columns
        cells = self._cells(top, values)[1]
        piece = filled_piece(filler, cells, np.arange(top, top + len(cells)))
        assert piece.fills is not None
        for col, column in enumerate(values):
            piece.cells[:, col] = self._allowed(col, column.type, piece.cells[:, col])
        piece.written = piece.cells[piece.fills.rows, piece.fills.cols]
        if self._schema and self._labelled:
            piece.labels = self._frame.labels([as_column(columns[at]) for at in self._labelled])
        piece.original = columns, np.isnan(cells)
        return piece

    def _allowed(self, col: int, kind: pa.DataType, values: np.ndarray) -> np.ndarray:
        """The nearest values that the column can hold."""
        if len(allowed := self._categories.get(col, np.empty(0))):
            return nearest(allowed, values)
        if pa.types.is_integer(kind) or pa.types.is_boolean(kind):
            return as_integers(values, np.dtype(kind.to_pandas_dtype()))
        return values

    def columns(self, filler: Filler, piece: Piece) -> tuple[Sequence[str], list[pa.Array]]:
        columns, holes = list(piece.original[0]), piece.original[1]
        for col, at in enumerate(self._data):
            columns[at] = _with_fills(as_column(columns[at]), holes[:, col], piece.cells[:, col])
        return self._frame.names, columns

    @contextmanager
    def open_output(self, out: Destination) -> Iterator[Callable[[Filler, Piece], None]]:
        schema = self._output_schema() if is_typed(out) and not is_excel(out) else None

        def write_piece(filler: Filler, piece: Piece) -> None:
            names, columns = self.columns(filler, piece)
            if schema:
                write(names, _typed(columns, schema))
                return
            shown = [*self._frame.index, *range(self._frame.width)]
            write([names[at] for at in shown], [self._plain(at, columns[at]) for at in shown])

        with open_sheet(out, schema) as write:
            yield write_piece

    def _plain(self, at: int, column: pa.Array) -> pa.Array:
        """As text or a workbook can hold it."""
        column = as_column(column)
        if pa.types.is_integer(column.type) or pa.types.is_floating(column.type):
            return column
        try:
            return as_strings(column)
        except pa.ArrowException:
            field = field_name(self._frame.names, at)
            problem = f"{self.title}: {field} holds {column.type}, which has no form as text"
            raise DataError(problem, "give the output a name such as out.parquet") from None

    def _output_schema(self) -> pa.Schema:
        """A column that had no values had no type either."""
        schema = self._schema
        assert schema is not None
        for at in range(self._frame.width):
            if pa.types.is_null(schema.field(at).type):
                schema = schema.set(at, schema.field(at).with_type(pa.float64()))
        return schema

    def gathered(self, filler: Filler, pieces: Iterable[Piece]) -> Any:
        if self._schema is not None:
            schema = self._output_schema()
            parts = (_typed(self.columns(filler, piece)[1], schema) for piece in pieces)
            table = pa.concat_tables(pa.table(part, schema=schema) for part in parts)
            if isinstance(self._whole, pa.RecordBatch):
                return table.combine_chunks().to_batches()[0]
            return table
        pairs = ((piece.cells, piece.original[1]) for piece in pieces)
        cells, holes = map(np.concatenate, zip(*pairs, strict=True))
        holed = np.flatnonzero(holes.any(axis=0)).tolist()
        return _put_back(self._whole, {self._data[c]: (holes[:, c], cells[:, c]) for c in holed})

    def needs(self) -> tuple[int, int]:
        width = len(self._frame.names)
        piece = width * self._piece_rows() * _BYTES_OF_A_CELL
        return width * _BYTES_OF_A_COLUMN, piece + self._frame.held_bytes

    def warn_of_losses(self, out: Destination) -> None:
        if is_array(out) and (others := len(self._frame.names) - len(self._data)):
            warn_of_values_alone(out, others)
        if self._unfilled:
            field = field_name(self._frame.names, min(self._unfilled))
            warn(f"{self.title}: {field} holds no numbers, so its holes are not filled")


def nearest(ascending: np.ndarray, values: np.ndarray) -> np.ndarray:
    return ascending[((ascending[1:] + ascending[:-1]) / 2).searchsorted(values)]


def _typed(columns: Sequence[pa.Array], schema: pa.Schema) -> list[pa.Array]:
    """A pandas index that is a range is in the schema's metadata, and has no field."""

    def cast(column: pa.Array, kind: pa.DataType) -> pa.Array:
        if pa.types.is_dictionary(kind) and not pa.types.is_dictionary(column.type):
            column = column.dictionary_encode()
        return column.cast(kind)

    return [cast(column, kind) for column, kind in zip(columns, schema.types, strict=False)]


def _with_fills(column: pa.Array, holes: np.ndarray, cells: np.ndarray) -> pa.Array:
    if pa.types.is_null(column.type):
        return to_arrow(cells)
    if not holes.any():
        return column
    fills = to_arrow(np.where(holes, cells, 0)).cast(column.type, safe=False)
    return pc.if_else(to_arrow(holes), fills, column)


def _put_back(table: Any, fills: dict[int, tuple[np.ndarray, np.ndarray]]) -> Any:
    """A copy of the caller's frame. `fills` has a column's holes and cells, by its position."""
    if hasattr(table, "iloc"):
        return _put_into_pandas(table, fills)
    if isinstance(table, Mapping):
        return {
            name: np.array(to_floats(_with_fills(as_column(column), *fills[at])))
            if at in fills
            else column
            for at, (name, column) in enumerate(table.items())
        }
    columns = table.get_columns()  # Polars
    return table.with_columns(
        type(columns[at])(columns[at].name, _with_fills(as_column(columns[at]), *own))
        for at, own in fills.items()
    )


def _put_into_pandas(table: Any, fills: dict[int, tuple[np.ndarray, np.ndarray]]) -> Any:
    import pandas as pd

    columns = {at: column.reset_index(drop=True) for at, (_, column) in enumerate(table.items())}
    for at, (holes, cells) in fills.items():
        dtype = columns[at].dtype
        is_sparse = isinstance(dtype, pd.SparseDtype)
        array = np.array(columns[at]) if is_sparse else columns[at].array.copy()
        kind = as_column(columns[at]).type
        values = to_arrow(cells[holes])
        array[holes] = (
            values if pa.types.is_null(kind) else values.cast(kind, safe=False)
        ).tolist()
        columns[at] = pd.Series(array, dtype=dtype, copy=False)
    filled = pd.DataFrame(columns, copy=True)
    filled.index, filled.columns = table.index, table.columns
    return filled.__finalize__(table)  # its `attrs` and flags
