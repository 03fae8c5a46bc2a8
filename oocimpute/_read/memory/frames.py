"""Tables with typed columns, as triples or as a wide table: data frames and Parquet."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from oocimpute._base.arrow import text_array
from oocimpute._base.errors import DataError
from oocimpute._read.batches import limits
from oocimpute._read.batches.cells import narrow_ids
from oocimpute._read.batches.grid import Grid
from oocimpute._read.batches.sieve import Sieve, numbered
from oocimpute._read.batches.source import Part, Source
from oocimpute._read.batches.typed import as_column, is_numeric, typed_ids, typed_part, typed_values
from oocimpute._read.detect.columns import (
    choose_columns,
    describe_columns,
    field_name,
    is_unnamed,
    require_column,
)

_SAMPLE_CELLS = 20_000


@dataclass
class Frame:
    """A table that `slices(positions, height)` reads a few columns and rows at a time."""

    where: str
    names: list[str]
    slices: Callable[[Sequence[int], int], Iterator[list[pa.Array]]]
    index: int | None = None  # The column that holds a pandas index.
    named: bool = True


def frame_of_columns(names: list[str], columns: Sequence[Any], where: str) -> Frame:
    def slices(positions: Sequence[int], height: int) -> Iterator[list[pa.Array]]:
        for start in range(0, len(columns[0]), height):
            picked = (getattr(columns[at], "iloc", columns[at]) for at in positions)
            yield [as_column(column[start : start + height]) for column in picked]

    return Frame(where, names, slices)


def frame_of_pandas(table: Any, wide: bool, where: str) -> Frame:
    names = [str(name) for name in table.columns]
    columns = [column for _, column in table.items()]
    index = table.index
    if wide:
        labels = index.to_flat_index() if index.nlevels == 1 else index.to_flat_index().map(str)
        frame = frame_of_columns(["", *names], [labels, *columns], where)
        frame.index = 0
        return frame
    # Ids may have been made the index. They go last, so that positions mean what they show.
    for level, name in enumerate(index.names):
        if name is not None and str(name) not in names:
            names.append(str(name))
            columns.append(index.get_level_values(level))
    frame = frame_of_columns(names, columns, where)
    frame.named = names != [str(at) for at in range(len(names))]
    return frame


def read_frame(frame: Frame, source: Source) -> Iterator[Part]:
    if not frame.names:
        raise DataError(f"{frame.where} has no columns")
    read = _read_wide if source.options.format == "wide" else _read_triples
    return read(frame, source)


def _read_triples(frame: Frame, source: Source) -> Iterator[Part]:
    width = len(frame.names)
    head = next(frame.slices(range(width), min(1000, _SAMPLE_CELLS // width + 2)), [])
    names = frame.names if frame.named else None
    sample = list(zip(*map(_sample_cells, head), strict=True))
    positions = choose_columns(
        names, width, sample, source.options, pairs=source.pairs, where=frame.where
    )
    source.report.columns = describe_columns(names, positions)
    fields = [field_name(names, at) for at in positions]
    start = 0
    for columns in frame.slices(positions, limits.BATCH_ENTRIES):
        if columns[-1].type == pa.float64():
            source.keep_precision(np.dtype("float64"))
        yield typed_part(
            source,
            columns,
            fields,
            Sieve(source, len(columns[0]), numbered(f"{frame.where}, row", start)),
        )
        start += len(columns[0])


def _sample_cells(column: pa.Array) -> list[str]:
    try:
        return [cell or "" for cell in column.cast(pa.string()).to_pylist()]
    except pa.ArrowException:
        return [str(column.type)] * len(column)


def _read_wide(frame: Frame, source: Source) -> Iterator[Part]:
    options, names, width = source.options, frame.names, len(frame.names)
    head = next(frame.slices(range(width), 2), None)
    if head is None:
        return
    shown = names[1:] if frame.index == 0 else names  # Positions do not count a pandas index.
    hidden = width - len(shown)

    def find(key: str | int, flag: str) -> int:
        return hidden + require_column(key, shown, len(shown), flag, frame.where)

    skipped = {find(key, "--skip-cols") for key in options.skip_cols}
    first = next((at for at in range(hidden, width) if at not in skipped), None)
    label = frame.index
    if options.row is not None:
        label = find(options.row, "--row")
    elif first is not None and (is_unnamed(names[first]) or not is_numeric(head[first].type)):
        label = first
    data = [at for at in range(width) if at not in skipped and at not in (label, frame.index)]
    if any(head[at].type == pa.float64() for at in data):
        source.keep_precision(np.dtype("float64"))
    grid = Grid(source, frame.where, narrow_ids(text_array(names[at] for at in data)), len(data))
    start = 0
    wanted = data if label is None else [*data, label]
    for columns in frame.slices(wanted, limits.BATCH_ENTRIES // len(data) + 1):
        sieve = Sieve(source, len(columns[0]), numbered(f"{frame.where}, row", start))
        cells = np.empty((len(columns[0]), len(data)), source.dtype, order="F")
        for number, at in enumerate(data):
            field = field_name(names, at)
            values = typed_values(columns[number], source, sieve, field)
            cells[:, number] = sieve.check_values(values, field)
        labels = None if label is None else typed_ids(columns[-1], f"{frame.where}: the index")
        yield grid.part(sieve, labels, cells[sieve.alive])
        start += len(cells)
    grid.finish()
