"""JSON Lines: an object on each line. Nested fields go by dotted names, such as `user.id`.

Arrow's parser takes each chunk first. It wants one type for a field and knows no line numbers, so
a chunk that it refuses is read again with Python's.
"""

import json
import re
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import json as arrow_json

from oocimpute._base.arrow import text_array, whole
from oocimpute._base.errors import DataError
from oocimpute._base.threads import in_order
from oocimpute._read.batches import limits
from oocimpute._read.batches.fields import Fields, typed_part
from oocimpute._read.batches.sieve import Sieve, numbered
from oocimpute._read.batches.source import Part, Source
from oocimpute._read.detect.columns import choose_fields
from oocimpute._read.text.chunks import NEWLINE, Chunk, Text

Path = tuple[str, ...]

_OPENING = re.compile(rb'(?:\s|(?:#|//).*+)*+(?:[^{\n]*+\n)?(\{\s*+["\'}]|\[\s*+[\[{])')
_NO_RECORD = re.compile(rb"\s*+(#|//|$)")
_STRING = re.compile(rb'"(?:[^"\\]++|\\.)*+"?')
_SAMPLE_LINES = 1000
_MAX_NAMES = 100_000


class _Number(str):
    """A JSON number as it was written, since an id may have more digits than a float."""


_DECODER = json.JSONDecoder(
    parse_int=_Number,
    parse_float=lambda text: _Number(re.sub(r"\.0+$", "", text)),
    parse_constant=_Number,
    strict=False,
)


def is_json(sample: bytes) -> bool:
    return _OPENING.match(sample) is not None


def read_json_lines(text: Text, source: Source) -> Iterator[Part]:
    records = _sample_records(text)
    paths = list(dict.fromkeys(path for record in records for path in record))
    if len(paths) > _MAX_NAMES:
        raise DataError(f"{text.name} has over {_MAX_NAMES:,} field names; is it a record a line?")
    names = [".".join(path) for path in paths]
    sample = [[_cell(record.get(path)) for path in paths] for record in records[:50]]
    fields = choose_fields(names, len(names), sample, source, text.name)
    source.report.format = "JSON Lines"
    chosen = [paths[at] for at in fields.positions]
    return in_order(
        partial(_parse_chunk, source, text.name, chosen, fields), text.own_chunks(source)
    )


def _sample_records(text: Text) -> list[dict[Path, Any]]:
    records, faults = [], []
    for number, line in enumerate(text.sample.split(b"\n")[:_SAMPLE_LINES], 1):
        if not _NO_RECORD.match(line):
            try:
                records.append(dict(_leaves(_load(line), ())))
            except ValueError as error:
                faults.append(f"{text.name}, line {number}: {error}")
    if not any(records) or (faults and text.sample.lstrip().startswith(b"[")):
        raise DataError(
            f"{faults[0] if faults else text.name + ' has no fields'}. JSON Lines has one whole "
            "object on each line; `jq -c '.[]'` makes that from a JSON array"
        )
    return records


def _leaves(record: dict[str, Any], prefix: Path) -> Iterator[tuple[Path, Any]]:
    for key, item in record.items():
        if isinstance(item, dict):
            yield from _leaves(item, (*prefix, key))
        elif not isinstance(item, list):
            yield (*prefix, key), item


def _load(line: bytes) -> dict[str, Any]:
    if line.count(b"{") + line.count(b"[") > limits.MAX_JSON_DEPTH:
        codes = np.frombuffer(_STRING.sub(b"", line), np.uint8) | 0x20  # Brackets become braces.
        steps = (codes == ord("{")).astype(np.int8) - (codes == ord("}"))
        if np.cumsum(steps, dtype=np.int32).max(initial=0) > limits.MAX_JSON_DEPTH:
            raise ValueError(f"nested deeper than the limit of {limits.MAX_JSON_DEPTH}")
    try:
        record = _DECODER.decode(line.decode())
    except json.JSONDecodeError as error:
        raise ValueError(f"not valid JSON at column {error.colno} ({error.msg})") from None
    if not isinstance(record, dict):
        raise ValueError("not a JSON object")
    return record


def _lookup(record: Any, path: Path) -> Any:
    for key in path:
        record = record.get(key) if isinstance(record, dict) else None
    return record


def _cell(item: Any) -> str:
    return "" if item is None else str(int(item) if isinstance(item, bool) else item)


def _parse_chunk(
    source: Source, name: str, paths: list[Path], fields: Fields, chunk: Chunk
) -> Part:
    place = numbered(f"{name}, line", chunk.line)
    own = [at for at, where in enumerate(fields.places) if isinstance(where, int)]
    if columns := _parse_regular(chunk.data, paths, own):
        size = len(columns[0])
        return typed_part(
            source, fields.completed(columns, size), fields, Sieve(source, size, place)
        )
    lines = chunk.data.split(b"\n")[:-1]
    sieve = Sieve(source, len(lines), place)
    sieve.ignore(np.array([_NO_RECORD.match(line) is not None for line in lines]))
    cells = [[""] * len(lines) for _ in paths]
    faults = {}
    for index in np.flatnonzero(sieve.alive).tolist():
        try:
            record = _load(lines[index])
            for column, path, at in zip(cells, paths, own, strict=True):
                item = _lookup(record, path)
                if isinstance(item, list | dict):
                    raise ValueError(f"{fields.titles[at]} is a list or an object")
                column[index] = _cell(item)
        except ValueError as error:
            faults[index] = str(error)
    sieve.reject(np.isin(np.arange(len(lines)), list(faults)), faults.__getitem__)
    columns = fields.completed(list(map(text_array, cells)), len(lines))
    return typed_part(source, columns, fields, sieve)


def _parse_regular(data: bytes, paths: list[Path], roles: list[int]) -> list[pa.Array] | None:
    """The columns, if every line is one shallow object with the types of the first.

    `roles` has the place of each path among the fields, of which the first two are ids.
    """
    codes = np.frombuffer(data, np.uint8)
    ends = np.flatnonzero(codes == NEWLINE)
    starts = np.concatenate([[0], ends[:-1] + 1])
    openings = np.flatnonzero(codes | 0x20 == ord("{"))
    deepest = np.diff(np.searchsorted(openings, ends), prepend=0).max()
    framed = (codes[starts] == ord("{")).all() and (codes[ends - 1] == ord("}")).all()
    if deepest > limits.MAX_JSON_DEPTH or not framed:
        return None
    try:
        first = _load(data[: ends[0]])
        numeric = [pa.int64() if at < 2 else pa.float64() for at in roles]
        types = {
            path: pa.string() if type(_lookup(first, path)) is str else kind
            for path, kind in zip(paths, numeric, strict=False)
        }
        table = arrow_json.read_json(
            pa.BufferReader(data),
            arrow_json.ReadOptions(use_threads=False, block_size=len(data) + 1),
            arrow_json.ParseOptions(pa.schema(_nest(types)), unexpected_field_behavior="ignore"),
        )
        table.validate(full=True)
        columns = [whole(table[path[0]]) for path in paths]
        for at, path in enumerate(paths):
            if len(path) > 1:
                columns[at] = pc.struct_field(columns[at], list(path[1:]))
    except (ValueError, pa.ArrowException):
        return None
    return columns if table.num_rows == len(ends) else None


def _nest(types: dict[Path, pa.DataType]) -> list[tuple[str, pa.DataType]]:
    fields = []
    for key in dict.fromkeys(path[0] for path in types):
        inner = {path[1:]: kind for path, kind in types.items() if path[0] == key}
        fields.append((key, inner[()] if () in inner else pa.struct(_nest(inner))))
    return fields
