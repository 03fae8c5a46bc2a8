"""Tables with typed columns, as triples or as a wide table: data frames and Parquet."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from oocimpute._base.arrow import repeated, to_arrow, to_floats
from oocimpute._base.errors import DataError
from oocimpute._ids import as_id_array
from oocimpute._ids.spelling import spell
from oocimpute._read.batches import limits
from oocimpute._read.batches.cells import IdArray
from oocimpute._read.batches.fields import typed_part
from oocimpute._read.batches.grid import Grid
from oocimpute._read.batches.sieve import Sieve, numbered
from oocimpute._read.batches.source import Part, Source
from oocimpute._read.batches.typed import (
    as_column,
    is_text,
    joined_ids,
    typed_ids,
    typed_values,
)
from oocimpute._read.detect.columns import choose_fields
from oocimpute._read.detect.kinds import Sample
from oocimpute._read.detect.names import field_name, is_unnamed
from oocimpute._read.detect.table_columns import FrameTypes, choose_columns
from oocimpute._read.memory.cell_weights import weights_for

_SAMPLE_CELLS = 20_000

Slices = Callable[[Sequence[int], int], Iterator[list[pa.Array]]]


@dataclass
class Frame:
    """A table that `slices(positions, height)` reads a few columns and rows at a time."""

    where: str
    names: list[str]
    slices: Slices
    levels: int = 0  # The columns of a pandas index. They go last, so that positions are as shown.
    schema: Any = None  # Of a Parquet file, in this order.
    held_bytes: int = 0  # while all of its columns are being read
    top: int = 0  # The first row of `own_slices`, which has only the rows of the source's `span`.
    own_slices: Slices | None = None

    @property
    def width(self) -> int:
        return len(self.names) - self.levels

    @property
    def index(self) -> list[int]:
        return list(range(self.width, len(self.names)))

    def head(self, width: int) -> tuple[list[pa.Array], Sample]:
        """The top of the first `width` columns: as arrays, and as rows of text."""
        columns = next(self.slices(range(width), min(1000, _SAMPLE_CELLS // width + 2)), [])
        return columns, list(zip(*map(_sample_cells, columns), strict=True))

    def labels(self, columns: Sequence[pa.Array]) -> IdArray:
        return joined_ids([typed_ids(column, f"{self.where}: the index") for column in columns])

    def with_constants(self, constants: dict[str, str]) -> "Frame":
        """With more columns, after its own and before the index, that each repeat one text."""
        if not constants:
            return self
        places = [*range(self.width), *constants.values(), *self.index]

        def slices(positions: Sequence[int], height: int) -> Iterator[list[pa.Array]]:
            wanted = [places[at] for at in positions]
            for columns in self.slices([at for at in wanted if isinstance(at, int)] or [0], height):
                read, size = iter(columns), len(columns[0])
                yield [repeated(at, size) if isinstance(at, str) else next(read) for at in wanted]

        names = [*self.names[: self.width], *constants, *self.names[self.width :]]
        return Frame(self.where, names, slices, self.levels, held_bytes=self.held_bytes)


def frame_of_columns(names: Sequence[Any], columns: Sequence[Any], where: str) -> Frame:
    def slices(positions: Sequence[int], height: int) -> Iterator[list[pa.Array]]:
        for start in range(0, len(columns[0]), height):
            picked = (getattr(columns[at], "iloc", columns[at]) for at in positions)
            yield [as_column(column[start : start + height]) for column in picked]

    return Frame(
        where, [str(name) if spell(name) is None else str(spell(name)) for name in names], slices
    )


def frame_of_pandas(table: Any, where: str) -> Frame:
    index, columns = table.index, [column for _, column in table.items()]
    only_counts = (
        index.names == [None] and index.dtype.kind == "i" and (index == np.arange(len(index))).all()
    )
    levels = range(0 if only_counts else index.nlevels)
    names = ["" if index.names[level] is None else index.names[level] for level in levels]
    frame = frame_of_columns(
        [*table.columns.to_numpy(), *names],
        columns + [index.get_level_values(level) for level in levels],
        where,
    )
    frame.levels = len(levels)
    return frame


def read_frame(frame: Frame, source: Source) -> Iterator[Part]:
    if not frame.width:
        raise DataError(f"{frame.where} has no columns")
    read = _read_wide if source.options.format == "wide" else _read_triples
    return read(frame, source)


def _read_triples(frame: Frame, source: Source) -> Iterator[Part]:
    own = frame.names[: frame.width]
    # The ids may be in the index: in its named levels, or the two unnamed ones of df.stack().
    is_stacked = frame.levels == 2 and frame.width == 1
    fields = list(range(frame.width))
    fields += [
        at for at in frame.index if not is_unnamed(frame.names[at]) and frame.names[at] not in own
    ]
    names: list[str] | None = [frame.names[at] for at in fields]
    if is_stacked and len(fields) < 3:
        fields, names = [1, 2, 0], ["row", "col", "value"]
    elif names == [str(at) for at in fields]:
        names = None
    sample = [[line[at] for at in fields] for line in frame.head(len(frame.names))[1]]
    chosen = choose_fields(names, len(fields), sample, source, frame.where)
    start, slices = frame.top, frame.own_slices or frame.slices
    for columns in slices([fields[at] for at in chosen.positions], limits.BATCH_ENTRIES):
        size = len(columns[0])
        columns = chosen.completed(columns, size)
        if columns[:3][-1].type == pa.float64() and not chosen.events:
            source.keep_precision(np.dtype("float64"))
        sieve = Sieve(source, size, numbered(f"{frame.where}, row", start))
        yield typed_part(source, columns, chosen, sieve)
        start += size


def _sample_cells(column: pa.Array) -> list[str]:
    if pa.types.is_boolean(column.type):
        column = to_arrow(to_floats(column))
    if pa.types.is_decimal(column.type):
        column = as_id_array(column)  # 12, as for a float, and not 12.000
    if isinstance(column.type, pa.BaseExtensionType) or pa.types.is_duration(column.type):
        return [f"{column.type} {item}" for item in column.to_pylist()]
    try:
        return [(cell or "").strip() for cell in column.cast(pa.string()).to_pylist()]
    except pa.ArrowException:
        return [str(column.type)] * len(column)


def _read_wide(frame: Frame, source: Source) -> Iterator[Part]:
    own, partitions = frame.width, source.partitions(frame.names)
    frame = frame.with_constants(partitions)
    names, width = frame.names[: frame.width], frame.width
    head, sample = frame.head(width)
    if not head:
        return
    text = [at for at, column in enumerate(head[:own]) if is_text(column.type)]
    typed = FrameTypes(text, has_index=frame.levels > 0)
    columns = choose_columns(
        names, width, sample, source, frame.where, typed=typed, partitions=len(partitions)
    )
    data, labelled = columns.data, columns.labels
    if source.options.row is None and all(at >= own for at in labelled):
        labelled = labelled + frame.index
    source.report.columns = columns._replace(labels=labelled).describe(
        [*names, *(name or "index" for name in frame.names[width:])]
    )
    if any(head[at].type == pa.float64() for at in data):
        source.keep_precision(np.dtype("float64"))
    grid = Grid(source, frame.where, names, data, weights=weights_for(source, frame.where))
    start = 0
    for read in frame.slices([*data, *labelled], limits.BATCH_ENTRIES // len(data) + 1):
        sieve = Sieve(source, len(read[0]), numbered(f"{frame.where}, row", start))
        cells = np.empty((len(read[0]), len(data)), source.dtype, order="F")
        for number, at in enumerate(data):
            field, markers = field_name(names, at), columns.markers.get(at, source.options.missing)
            values = typed_values(read[number], markers, sieve, field, frame.where)
            cells[:, number] = sieve.check_values(values, field, markers)
        labels = frame.labels(read[len(data) :]) if labelled else None
        yield grid.part(sieve, labels, cells[sieve.alive])
        start += len(cells)
    grid.finish()
