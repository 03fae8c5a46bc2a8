"""One Parquet file, or a folder of them, as one frame."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import pyarrow as pa

from oocimpute._base.arrow import whole
from oocimpute._base.errors import DataError
from oocimpute._read import ReadOptions, Source
from oocimpute._read.formats.parquet import open_parquet
from oocimpute._read.memory.frames import Frame
from oocimpute._read.paths import File, partition_fields
from oocimpute._tables.forms.form import opened


def joined_parquet(files: list[File], name: str, options: ReadOptions) -> tuple[Any, pa.Schema]:
    """The parts of a table, one below the other. A partition of their folders is a column."""

    @contextmanager
    def part(file: File, source: Source) -> Iterator[tuple[Frame, pa.Schema]]:
        source.common_folders = partition_fields(f"{name}/")
        source.folders = partition_fields(file.name)
        with opened(file) as stream, open_parquet(stream, source, decode=whole) as frame:
            schema, partitions = frame.schema, source.partitions(frame.names)
            for at, partition in enumerate(partitions, frame.width):
                schema = schema.insert(at, pa.field(partition, pa.string()))
            yield frame.with_constants(partitions), schema

    def described(file: File) -> tuple[Frame, pa.Schema]:
        with part(file, Source(name, options)) as found:
            return found

    first, schema = described(files[0])
    held = first.held_bytes
    for file in files[1:]:
        frame, own = described(file)
        held = max(held, frame.held_bytes)
        try:
            if own.names != schema.names:
                raise pa.ArrowInvalid("their names differ")
            schema = pa.unify_schemas([schema, own], promote_options="permissive")
        except pa.ArrowException as error:
            problem = f"{file.title} does not have the columns of {files[0].title}: {error}"
            raise DataError(problem, "complete each table by itself") from None
    # An index that is a range is not stored, and would start again in each part.
    width = len(schema) if len(files) > 1 else len(first.names)

    def slices(source: Source, positions: Sequence[int], height: int) -> Iterator[list[pa.Array]]:
        for file in files:
            with part(file, source) as (frame, own):
                for columns in frame.slices(positions, height):
                    yield [
                        column.cast(kinds[at])
                        if at < len(kinds) and own.field(at).type != kinds[at]
                        else column
                        for at, column in zip(positions, columns, strict=True)
                    ]

    kinds, names, levels = schema.types, first.names[:width], width - first.width

    def joined(source: Source) -> Frame:
        return Frame(first.where, names, partial(slices, source), levels, held_bytes=held)

    return joined, schema
