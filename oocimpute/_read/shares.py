"""A source cut into shares, which several processes can read with the result that one would get."""

import math
import os
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import replace
from typing import Any, NamedTuple

from oocimpute._base.errors import OocImputeError
from oocimpute._disk import Location, storage_errors
from oocimpute._read.batches import limits
from oocimpute._read.batches.reading import Reading
from oocimpute._read.batches.source import Part, Source, Span
from oocimpute._read.dispatch import read_item, title_of
from oocimpute._read.paths import STDIN, File
from oocimpute._store import StoredMatrix

_BYTES_A_STORED_ENTRY = 12  # Reading one costs about as much as so many bytes of text.


class Extent(NamedTuple):
    """One file or store: where it can be cut, and what reading the ones before it had settled."""

    size: int  # in bytes
    units: int  # bytes of text, row groups or blocks; 0 if it can only be read whole
    header: list[str] | None
    reading: Reading


class Portion(NamedTuple):
    item: int
    extent: Extent
    span: Span | None  # None is all of it.


def why_unshared(source: Source) -> str | None:
    """If no other process could read the source. Otherwise, its paths are made absolute."""
    for item in source.items:
        if isinstance(item, StoredMatrix):
            continue
        if not isinstance(item, File):
            return f"{title_of(item)} is in this process's memory"
        place = Location(item.name, item.is_local)
        if item.is_zarr or source.options.format == "wide":
            return f"{item.title} is a matrix"
        if item.name == STDIN or place.is_web or (item.is_local and not place.is_file()):
            return f"{item.title} is a stream"
    source.items = [
        replace(item, name=os.path.realpath(item.name), alias=item.title)
        if isinstance(item, File) and item.is_local
        else item
        for item in source.items
    ]
    return None


def sizes_of(items: list[Any]) -> list[int | None]:
    """In bytes, with None for a file or store that this process cannot reach."""
    sizes: list[int | None] = [None] * len(items)
    for at, item in enumerate(items):
        with suppress(OocImputeError):
            if isinstance(item, StoredMatrix):
                sizes[at] = item.nnz * _BYTES_A_STORED_ENTRY if item.location.exists() else None
                continue
            with storage_errors("read", place := Location(item.name, item.is_local)):
                filesystem, path = (None, "") if item.is_local else place.filesystem()
                sizes[at] = filesystem.size(path) if filesystem else place.path.stat().st_size
    return sizes


def survey(source: Source, sizes: list[int]) -> list[Extent] | str:
    """Read the top of each file, which settles its fields. Or say why it cannot be shared."""
    extents = []
    for item, size in zip(source.items, sizes, strict=True):
        before, files = (source.header, source.reading), source.report.files
        source.span, source.units = Span(0, 0), 0
        with closing(read_item(item, source)) as parts:
            has_more = next(parts, None) is not None
        if source.row_ids is not None:
            return f"{title_of(item)} is a matrix"
        # A reader that heeds the span gives nothing. Of an archive, that has opened every member.
        is_one = not has_more and source.report.files <= files + 1
        extents.append(Extent(size, source.units if is_one else 0, *before))
    return extents


def cut(extents: list[Extent], count: int) -> list[list[Portion]]:
    """At most `count` shares of about equal size, in the order of reading."""
    total = sum(extent.size for extent in extents)
    each = max(math.ceil((total + 1) / count), limits.LEAST_SHARE_BYTES)
    shares: list[list[Portion]] = [[] for _ in range(count)]
    before = 0
    for item, extent in enumerate(extents):
        if not (extent.units and extent.size):
            shares[(before + extent.size // 2) // each].append(Portion(item, extent, None))
        else:
            for number in range(before // each, (before + extent.size) // each + 1):
                ends = (min(max(at * each - before, 0), extent.size) for at in (number, number + 1))
                start, stop = (round(end * extent.units / extent.size) for end in ends)
                if start < stop:
                    span = Span(start, stop) if stop - start < extent.units else None
                    shares[number].append(Portion(item, extent, span))
        before += extent.size
    return [share for share in shares if share]


def read_share(source: Source, share: list[Portion]) -> Iterator[Part]:
    """`source` is a `fork`, and afterwards has the account of this share alone."""
    for item, extent, span in share:
        source.header, source.reading, source.span = extent.header, extent.reading, span
        yield from source.accounted(read_item(source.items[item], source))
