"""Matrix Market: coordinate and array layouts; real, integer and pattern; every symmetry."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np
import pyarrow.compute as pc

from oocimpute._base.errors import DataError, warn
from oocimpute._base.threads import in_order
from oocimpute._read.batches import limits
from oocimpute._read.batches.cells import not_a_number, parse_numbers, show
from oocimpute._read.batches.sieve import Sieve
from oocimpute._read.batches.source import Batch, Part, Source
from oocimpute._read.memory.arrays import declare_shape
from oocimpute._read.text.chunks import Chunk, Text
from oocimpute._read.text.quotes import Piece
from oocimpute._read.text.records import Records

_BANNER = re.compile(rb"\s*+%%?[ \t]*MatrixMarket(.*)", re.IGNORECASE)
_SIZE_LINE = re.compile(rb"(?m)^[ \t]*+[^%\s].*\n")
_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


@dataclass(frozen=True)
class _Header:
    name: str
    dense: bool
    pattern: bool
    mirror: int  # The factor from an entry to its mirror image; 0 if there is none.
    shape: tuple[int, int]
    entries: int


def is_matrix_market(sample: bytes) -> bool:
    return _BANNER.match(sample) is not None


def read_matrix_market(text: Text, source: Source) -> Iterator[Part]:
    layout, field, symmetry = _read_banner(text)
    source.report.format = f"Matrix Market {layout} {field} {symmetry}"
    chunks = text.chunks()
    sizes, rest = _read_sizes(chunks, 2 if layout == "array" else 3, text.name)
    shape, mirror = (sizes[0], sizes[1]), _MIRROR_SIGNS[symmetry]
    declare_shape(source, shape, text.name, first=1)
    if mirror and shape[0] != shape[1]:
        raise DataError(f"{text.name} is {symmetry}, but its shape {shape} is not square")
    if layout == "array":
        sizes.append(shape[0] * (shape[0] + mirror) // 2 if mirror else shape[0] * shape[1])
    header = _Header(text.name, layout == "array", field == "pattern", mirror, shape, sizes[2])

    count = 0
    parse = partial(_parse_chunk, header, source)
    for sieve, indices, values in in_order(parse, chain([rest], chunks)):
        if header.dense:
            numbers = count + np.cumsum(sieve.counted) - 1
            sieve.reject(numbers >= header.entries, lambda _: "more values than the size allows")
            indices = _array_positions(header, np.clip(numbers, 0, max(header.entries - 1, 0)))
        count += int(np.count_nonzero(sieve.counted))
        part = sieve.part(indices[0], indices[1], None if source.pairs else values)
        yield part
        if mirror:
            yield Part(_mirrored(part.batch, mirror))
    if count != header.entries:
        problem = f"{text.name} declares {header.entries:,} entries but has {count:,}"
        if source.options.on_bad == "error" or header.dense:
            raise DataError(f"{problem}; it may be truncated, or its size line wrong")
        warn(problem)
    if header.dense and mirror < 0:
        for start in range(1, shape[0] + 1, limits.BATCH_ENTRIES):
            diagonal = np.arange(start, min(start + limits.BATCH_ENTRIES, shape[0] + 1))
            zeros = None if source.pairs else np.zeros(len(diagonal), source.dtype)
            yield Part(Batch(diagonal, diagonal, zeros))


def _read_banner(text: Text) -> tuple[str, str, str]:
    banner = _BANNER.match(text.sample)
    words = banner[1].decode().lower().split() if banner else []
    kind, layout, field, symmetry = [*words, "general", "", "", ""][:4]
    if field == "complex":
        raise DataError(f"{text.name} is a complex matrix; only real ones can be completed")
    fields = ["real", "double", "integer", "unsigned-integer"] + ["pattern"] * (layout != "array")
    known = layout in ("coordinate", "array") and field in fields and symmetry in _MIRROR_SIGNS
    if kind != "matrix" or not known:
        raise DataError(
            f"{text.name}, line 1: expected a banner such as "
            "'%%MatrixMarket matrix coordinate real general'"
        )
    return layout, field, symmetry


def _read_sizes(chunks: Iterator[Chunk], count: int, name: str) -> tuple[list[int], Chunk]:
    """The numbers on the first line that is no comment, and the rest of its chunk."""
    for chunk in chunks:
        if found := _SIZE_LINE.search(chunk.data):
            line = chunk.line + chunk.data.count(b"\n", 0, found.start())
            words = found[0].split()
            if len(words) != count or not all(re.fullmatch(rb"[0-9]{1,30}", x) for x in words):
                wanted = "rows and columns" if count == 2 else "rows, columns and entries"
                raise DataError(
                    f"{name}, line {line}: expected the numbers of {wanted}, "
                    f"not {show(found[0].decode().strip())}"
                )
            return list(map(int, words)), chunk.split(found.end())[1]
    raise DataError(f"{name} ends before its size line")


def _parse_chunk(
    header: _Header, source: Source, chunk: Chunk
) -> tuple[Sieve, list[np.ndarray], np.ndarray]:
    records = Records(Piece(*chunk), " ")
    sieve = Sieve(source, len(records), lambda at: f"{header.name}, line {records.line(at)}")
    sieve.ignore((records.counts == 0) | records.marked()[0])
    width = 1 if header.dense else 2 if header.pattern else 3
    sieve.reject(records.counts != width, lambda at: records.wrong_length(at, width))
    indices = [] if header.dense else [_indices(records, sieve, at, header) for at in (0, 1)]
    if header.pattern:
        return sieve, indices, np.ones(len(records), source.dtype)
    cells = records.column(width - 1)
    values, unparsed = parse_numbers(cells, source.options.missing)
    if unparsed.any():  # Fortran writes 1.5D+02.
        exponents = pc.replace_substring_regex(cells, r"([0-9.])[dD]", r"\1e")
        values, unparsed = parse_numbers(exponents, source.options.missing)
    sieve.reject(unparsed, lambda at: not_a_number(cells[at].as_py()), "the value")
    return sieve, indices, sieve.check_values(values, "the value")


def _indices(records: Records, sieve: Sieve, side: int, header: _Header) -> np.ndarray:
    cells, size = records.column(side), header.shape[side]
    numbers = parse_numbers(cells, ())[0]
    valid = (numbers >= 1) & (numbers <= size) & (numbers == np.floor(numbers))
    sieve.reject(
        ~valid,
        lambda at: f"{show(cells[at].as_py())} is not a whole number from 1 to {size:,}",
        ("the row", "the column")[side],
    )
    return np.where(valid, numbers, 0).astype(np.int64)


def _array_positions(header: _Header, numbers: np.ndarray) -> list[np.ndarray]:
    """Where these values of an array go: down each column, of the lower triangle if mirrored."""
    height = max(header.shape[0], 1)
    if not header.mirror or len(numbers) == 0 or header.entries == 0:
        return [numbers % height + 1, numbers // height + 1]
    # Counted from the end, the columns have 1, 2, 3, ... values.
    from_end = header.entries - 1 - numbers
    shortest, longest = ((math.isqrt(8 * int(n) + 1) + 1) // 2 for n in from_end[[-1, 0]])
    lengths = np.arange(shortest, longest + 1)
    before = lengths * (lengths - 1) // 2
    column = np.searchsorted(before, from_end, side="right") - 1
    return [height - (from_end - before[column]), height + (header.mirror > 0) - lengths[column]]


def _mirrored(batch: Batch, sign: int) -> Batch:
    off_diagonal = batch.rows != batch.cols
    values = None if batch.values is None else sign * batch.values[off_diagonal] + 0.0
    return Batch(batch.cols[off_diagonal], batch.rows[off_diagonal], values)
