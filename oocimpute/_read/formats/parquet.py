"""Parquet, with the index and the column labels that pandas put in it."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import text_array, to_arrow
from oocimpute._base.errors import import_extra
from oocimpute._ids.spelling import normalised
from oocimpute._read.batches import limits
from oocimpute._read.batches.source import Part, Source
from oocimpute._read.batches.typed import as_column
from oocimpute._read.formats.binary import refusing_damage
from oocimpute._read.memory.frames import Frame, read_frame
from oocimpute._read.text.streams import Stream

_PAGE_AND_DICTIONARY_BYTES = 2 << 20  # as writers make them by default
_PAGE_VALUES = 1024  # Writers check a page's size only after about this many values.


def read_parquet(stream: Stream, source: Source) -> Iterator[Part]:
    source.report.format = "Parquet"
    with open_parquet(stream, source) as frame:
        yield from read_frame(frame, source)


@contextmanager
def open_parquet(
    stream: Stream, source: Source, decode: Callable[[pa.Array], pa.Array] = as_column
) -> Iterator[Frame]:
    with stream.random_access() as handle, refusing_damage(stream.name, "Parquet"):
        file, value_bytes = _open(handle)
        schema, height = file.schema_arrow, file.metadata.num_rows
        pandas = schema.pandas_metadata or {}
        index = [at for at in pandas.get("index_columns", []) if _is_usable(at, schema, height)]
        fields: list[Any] = [name for name in schema.names if name not in index]
        names = list(fields)
        if any(
            level["pandas_type"] not in ("unicode", "string", "mixed", "object")
            for level in pandas.get("column_indexes", [])[:1]
        ):
            # These labels were numbers or dates before pandas wrote them as text.
            names = normalised(text_array(names), any_digits=False).to_pylist()
        for level in index:
            fields.append(
                level
                if isinstance(level, str)
                else range(*(level[key] for key in ("start", "stop", "step")))
            )
            names.append(level if isinstance(level, str) else str(level["name"] or ""))

        def rows_before(group: int) -> int:
            return sum(file.metadata.row_group(at).num_rows for at in range(group))

        def slices(
            positions: Sequence[int], most: int, groups: range | None = None
        ) -> Iterator[list[pa.Array]]:
            wanted = [fields[at] for at in positions]
            stored = [field for field in wanted if isinstance(field, str)]
            sizes = [value_bytes.get(name, 0) for name in stored]
            page = max(sizes, default=0) * min(height, _PAGE_VALUES)
            source.require(2 * page, f"a page of {stream.name}", "leave out its longest text")
            most = max(1, min(most, limits.BATCH_TEXT_BYTES // max(1, sum(sizes))))
            if groups == range(0):
                return
            top, chosen = (rows_before(groups.start), list(groups)) if groups else (0, None)
            for batch in file.iter_batches(most, chosen, stored or fields[:1], use_threads=False):
                batch.validate(full=True)
                for piece in _decodable(batch):
                    span, top = slice(top, top + len(piece)), top + len(piece)
                    yield [
                        decode(piece.column(field))
                        if isinstance(field, str)
                        else _numbers(field[span])
                        for field in wanted
                    ]

        written = file.schema.to_arrow_schema()  # without the dictionaries that `_open` asks for
        kept = [written.field(field) for field in fields if isinstance(field, str)]
        ordered = pa.schema(kept, schema.metadata)
        frame = Frame(stream.name, names, slices, len(index), ordered, _held_bytes(file.metadata))
        if source.span:
            source.units, own = file.metadata.num_row_groups, range(*source.span[:2])
            frame.top, frame.own_slices = rows_before(own.start), partial(slices, groups=own)
        yield frame


def _held_bytes(metadata: Any) -> int:
    """Each column keeps a page and its dictionary: compressed, unpacked and decoded."""
    groups = (metadata.row_group(at) for at in range(metadata.num_row_groups))
    if not (largest := max(groups, key=lambda group: group.total_byte_size, default=None)):
        return 0
    sizes = (largest.column(at).total_uncompressed_size for at in range(largest.num_columns))
    return 3 * sum(min(size, _PAGE_AND_DICTIONARY_BYTES) for size in sizes)


def _open(handle: IO[bytes]) -> tuple[Any, dict[str, int]]:
    """The file, with repeated text left in its dictionaries; and each column's bytes a value."""
    from pyarrow import parquet

    first = parquet.ParquetFile(handle)
    metadata, schema = first.metadata, first.schema_arrow
    if any(
        (field.metadata or {}).get(b"ARROW:extension:name", b"").startswith(b"pandas.")
        for field in schema
    ):
        # Periods and intervals are plain numbers until pandas has told Arrow of its types.
        pa.array(import_extra("pandas", "dev").PeriodIndex([], freq="D"))
    texts = [
        at
        for at in range(metadata.num_columns)
        if metadata.schema.column(at).physical_type == "BYTE_ARRAY"
    ]
    coded, value_bytes = [], {}
    for at in texts:
        chunks = [metadata.row_group(group).column(at) for group in range(metadata.num_row_groups)]
        name = metadata.schema.column(at).path
        value_bytes[name] = max(
            (one.total_uncompressed_size // max(one.num_values, 1) for one in chunks), default=0
        )
        encodings = {encoding for one in chunks for encoding in one.encodings}
        if any(encoding.startswith("DELTA") for encoding in encodings):
            value_bytes[name] = max(value_bytes[name], limits.MAX_ID_BYTES)  # It may expand a lot.
        elif name in schema.names and any(one.has_dictionary_page for one in chunks):
            coded.append(name)
    settings = {"buffer_size": 1 << 20, "pre_buffer": False, "page_checksum_verification": True}
    return parquet.ParquetFile(handle, read_dictionary=coded, **settings), value_bytes


def _is_usable(level: Any, schema: pa.Schema, height: int) -> bool:
    """Whether an index level can label the rows. A range in the metadata may be out of date."""
    if isinstance(level, str):
        return level in schema.names
    numbers = range(level["start"], level["stop"], level["step"])
    return len(numbers) == height and (level["name"] is not None or numbers != range(height))


def _numbers(numbers: range) -> pa.Array:
    return to_arrow(np.arange(numbers.start, numbers.stop, numbers.step, dtype=np.int64))


def _decodable(batch: pa.RecordBatch) -> Iterator[pa.RecordBatch]:
    """Slices of the batch that stay small when their dictionaries of text are expanded."""
    longest = 1
    for column in batch.columns:
        if pa.types.is_dictionary(column.type) and not pa.types.is_primitive(
            column.type.value_type
        ):
            longest += pc.max(pc.binary_length(column.dictionary)).as_py() or 0
    step = max(1, limits.BATCH_TEXT_BYTES // longest)
    return (batch.slice(start, step) for start in range(0, len(batch), step))
