"""Tables whose columns have types: pandas, Polars, Arrow and Parquet."""

from collections.abc import Callable, Iterable, Iterator, Sequence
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
from oocimpute._read.batches.meanings import Category
from oocimpute._read.batches.sieve import Sieve, numbered
from oocimpute._read.batches.source import Part
from oocimpute._read.batches.typed import as_column, as_strings, is_numeric, is_text, typed_values
from oocimpute._read.detect.names import field_name, own_markers
from oocimpute._read.detect.table_columns import FrameTypes, choose_columns
from oocimpute._read.memory.frames import Frame
from oocimpute._tables.contents import Contents
from oocimpute._tables.filler import Filler
from oocimpute._tables.forms.form import (
    PIECE_CELLS,
    Form,
    Piece,
    as_integers,
    filled_piece,
    or_null,
    refuse_options,
    tell_of_text,
    warn_of_values_alone,
)
from oocimpute._tables.forms.typed import (
    Survey,
    codes_of,
    declared_categories,
    put_back,
    spelt_values,
    with_fills,
)
from oocimpute._write.arrays import is_array
from oocimpute._write.guard import Destination
from oocimpute._write.sheets import is_parquet, open_sheet

_LEAST_ROWS, _AMPLE_ROWS = 32, 1000  # of a piece
_BYTES_OF_A_COLUMN, _BYTES_OF_A_CELL = 4000, 100


class FrameForm(Form):
    """Numbers and categories are filled, each in its own type. The rest are passed through.

    `schema` has the fields that a Parquet output gets. `whole` is the caller's own object.
    """

    def __init__(
        self,
        frame: Callable[[Source], Frame],
        title: str,
        options: ReadOptions,
        contents: Contents,
        schema: pa.Schema | None,
        whole: Any = None,
    ) -> None:
        refuse_options(options, ("row", "skip_cols", "keep_cols"), title)
        options = replace(options, format="wide", dtype=options.dtype or "float64")
        self.title, self._schema, self._whole = title, schema, whole
        self.source = Source(title, options, self._read_entries)
        self._frame = frame(self.source)
        self.contents = contents

    def _choose_columns(self) -> None:
        frame, source = self._frame, self.source
        names = frame.names[: frame.width]
        head, sample = frame.head(frame.width) if frame.width else ([], [])
        if not head:
            raise DataError(f"{self.title} is empty")
        kinds = [as_column(column).type for column in head]
        typed = FrameTypes([at for at, kind in enumerate(kinds) if is_text(kind)], frame.levels > 0)
        chosen = choose_columns(names, frame.width, sample, source, self.title, typed=typed)
        is_open = source.options.row is None and not source.options.keep_cols
        # Ids are not floats, whatever a column's name or its first rows suggest.
        measured = [at for at in chosen.labels if pa.types.is_floating(kinds[at]) and is_open]
        self._labelled = [at for at in chosen.labels if at not in measured] or frame.index
        doubted = [at for at in chosen.labels if is_open and self.contents.doubts_labels]
        self._markers = own_markers(source, names, frame.width, [*chosen.data, *chosen.labels])
        categories, self._spelt = self._surveyed(kinds, chosen.data, doubted)
        numbers = [at for at in (*chosen.data, *measured) if is_numeric(kinds[at])]
        self._data = sorted({*numbers, *categories, *self._spelt})
        self.contents.categories = {self._data.index(at): one for at, one in categories.items()}
        self.contents.place(names, frame.width, self._data, self.title)
        self.names = [names[at] for at in self._data]
        source.report.format = "wide table"
        source.report.columns = chosen._replace(labels=self._labelled, data=self._data).describe(
            [name or "index" for name in frame.names]
        )
        self._others = [at for at in chosen.data if at not in self._data]
        self._unfilled = [at for at in self._others if head[at].null_count]

    def _surveyed(
        self, kinds: list[pa.DataType], data: list[int], labels: list[int]
    ) -> tuple[dict[int, Category], list[int]]:
        """The categories, and the columns of text that are numbers with limits among them."""
        declared = declared_categories(self._schema or self._whole, kinds)
        asked = [at for at in sorted({*data, *labels}) if is_text(kinds[at]) or at in declared]
        slices = (columns for _, columns in self._slices(asked))
        survey = Survey.of(slices, {at: self._markers_of(at) for at in asked}, declared)
        categories = {
            at: category
            for at, category in survey.categories.items()
            if (self.contents.reads_categories or not is_text(kinds[at]))
            and (at in data or self.contents.may_be_category(category))
        }
        return categories, [at for at in survey.limited if at in data]

    def _markers_of(self, at: int) -> tuple[str, ...]:
        return self._markers.get(at, self.source.options.missing)

    def _read_entries(self, source: Source) -> Iterator[Part]:
        self._choose_columns()  # Not sooner: it reads, and the budget is checked first.
        grid = Grid(source, self.title, self._frame.names, self._data, by_position=True)
        for top, columns in self._slices(self._data):
            sieve, cells = self._cells(top, columns)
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
            column, markers = as_column(columns[col]), self._markers_of(at)
            if category := self.contents.categories.get(col):
                cells[:, col] = codes_of(column, category)
                continue
            if at in self._spelt and source.dtype == np.float64:
                values = spelt_values(column, markers, self.contents, col, sieve, field)
            else:
                values = typed_values(column, markers, sieve, field, self.title)
            cells[:, col] = sieve.check_values(values, field, markers)
        return sieve, cells

    def parts(self, filler: Filler) -> Iterator[tuple[int, list[pa.Array]]]:
        # With no schema, the caller's other columns are copied whole, and need not be read.
        wanted = self._data if self._schema is None else range(len(self._frame.names))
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
        holes = np.zeros(cells.shape, bool)
        holes[piece.fills.rows, piece.fills.cols] = True
        for col, column in enumerate(values):
            self._make_allowed(col, column.type, piece.cells[:, col], holes[:, col])
        piece.written = piece.cells[holes]
        if self._schema and self._labelled:
            piece.labels = self._frame.labels([as_column(columns[at]) for at in self._labelled])
        piece.original = columns, holes
        return piece

    def _make_allowed(
        self, col: int, kind: pa.DataType, cells: np.ndarray, holes: np.ndarray
    ) -> None:
        """The nearest values that the column can hold. Only a category of text stays in codes."""
        if category := self.contents.categories.get(col):
            if not is_text(category.values.type):
                cells[:] = np.where(np.isnan(cells), np.nan, to_floats(category.named(cells)))
        elif pa.types.is_integer(kind) or pa.types.is_boolean(kind):
            cells[holes] = as_integers(cells[holes], np.dtype(kind.to_pandas_dtype()))

    def _fills(self, col: int, holes: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, pa.Array]:
        values = np.where(holes[:, col], cells[:, col], 0)
        if (category := self.contents.categories.get(col)) and is_text(category.values.type):
            return holes[:, col], category.named(values)
        return holes[:, col], to_arrow(values)

    def columns(self, filler: Filler, piece: Piece) -> tuple[Sequence[str], list[pa.Array]]:
        columns, holes = list(piece.original[0]), piece.original[1]
        for col, at in enumerate(self._data):
            filled = with_fills(as_column(columns[at]), *self._fills(col, holes, piece.cells))
            columns[at] = _coded_like(columns[at], filled)
        return self._frame.names, columns

    def columns_for(
        self, out: Destination, filler: Filler, piece: Piece
    ) -> tuple[Sequence[str], list[pa.Array]]:
        names, columns = self.columns(filler, piece)
        shown = [*self._frame.index, *range(self._frame.width)]
        if filler.is_idle:  # Each hole becomes a null, however it was marked.
            for col, at in enumerate(self._data):
                kept = np.where(np.isnan(piece.cells[:, col]), np.nan, np.arange(len(piece.cells)))
                columns[at] = as_column(columns[at]).take(or_null(kept, np.int64))
        if is_parquet(out):
            return [names[at] for at in shown], [as_column(columns[at]) for at in shown]
        # An index without a name gets no heading, as pandas writes it.
        headings = ["" if names[at].startswith("__index_level_") else names[at] for at in shown]
        return headings, [self._plain(at, columns[at]) for at in shown]

    @contextmanager
    def open_output(self, out: Destination) -> Iterator[Callable[[Filler, Piece], None]]:
        if not is_parquet(out):
            with super().open_output(out) as write_piece:
                yield write_piece
            return
        with open_sheet(out, schema := self._output_schema()) as write:
            yield lambda *given: write(self._frame.names, _typed(self.columns(*given)[1], schema))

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
        return put_back(self._whole, {self._data[c]: self._fills(c, holes, cells) for c in holed})

    def needs(self) -> tuple[int, int]:
        width = len(self._frame.names)
        piece = width * self._piece_rows() * _BYTES_OF_A_CELL
        return width * _BYTES_OF_A_COLUMN, piece + self._frame.held_bytes

    def warn_of_losses(self, out: Destination) -> None:
        if is_array(out) and (others := len(self._frame.names) - len(self._data)):
            warn_of_values_alone(out, others)
        tell_of_text(self.title, [field_name(self._frame.names, at) for at in self._others])
        if self._unfilled and self.contents.wanted is None:
            field = field_name(self._frame.names, min(self._unfilled))
            warn(
                f"{self.title}: {field} holds no numbers or categories, so its holes are not filled"
            )


def _coded_like(original: pa.Array, filled: pa.Array) -> pa.Array:
    """A dictionary keeps its order, and the values that no cell has."""
    if not pa.types.is_dictionary(original.type):
        return filled
    values = pc.unique(pa.concat_arrays([original.dictionary, filled.drop_null()]))
    return pa.DictionaryArray.from_arrays(pc.index_in(filled, values), values)


def _typed(columns: Sequence[pa.Array], schema: pa.Schema) -> list[pa.Array]:
    """A pandas index that is a range is in the schema's metadata, and has no field."""

    def cast(column: pa.Array, kind: pa.DataType) -> pa.Array:
        if pa.types.is_dictionary(kind) and not pa.types.is_dictionary(column.type):
            column = column.dictionary_encode()
        return column.cast(kind)

    return [cast(column, kind) for column, kind in zip(columns, schema.types, strict=False)]
