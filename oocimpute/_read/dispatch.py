"""The way in: from whatever the user passed to a `Source`."""

import os
import re
from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from oocimpute._base.errors import DataError, SettingError, warn
from oocimpute._base.threads import ending
from oocimpute._disk import Location, kind_of
from oocimpute._disk.address import is_litter
from oocimpute._read.batches.options import EXTRAS, Cells, ReadOptions, names_a_file
from oocimpute._read.batches.source import Batch, Part, Source
from oocimpute._read.batches.typed import is_scalar
from oocimpute._read.detect.names import recognise
from oocimpute._read.files import read_file
from oocimpute._read.formats.binary import open_weights
from oocimpute._read.formats.store import as_stored, read_store
from oocimpute._read.memory.objects import read_object
from oocimpute._read.paths import File, list_files, partition_fields
from oocimpute._store import Axes, Store, StoredMatrix, open_matrix

_LEAST_UNIX_TIME = 1e8


def options_for(keywords: dict[str, Any], is_log: bool) -> ReadOptions:
    """`keep_cols` means a wide table, unless it keeps a user and an item, or two of a log."""
    options = ReadOptions(**keywords)
    if options.format != "wide" or str(keywords.get("format")).lower() == "wide":
        return options
    kept = [str(key) for key in options.keep_cols]
    is_pair = is_log and len(kept) == 2 and not re.search(r"[*?[]", "".join(kept))
    has_ids = {"row", "col"} <= recognise(kept, ReadOptions(), {}).keys()
    return (
        replace(options, format="triples") if has_ids or (is_pair and not options.row) else options
    )


def open_source(
    data: Any,
    options: ReadOptions | None = None,
    *,
    like: Axes | None = None,
    pairs: bool = False,
    bare_pairs: bool = False,
    may_count: bool = False,
) -> Source:
    """Prepare to read entries. A missing file is refused now; nothing is read until `batches`.

    `like` is the axes of a store, run or model, to read as its source was read. The other
    keywords are as in `Source`.
    """
    if isinstance(data, Source):
        return data
    options = options or ReadOptions()
    if names_a_file(options.weight):
        options = replace(options, weight=Cells(open_weights(options.weight)))
    given = list(data) if _is_several(data) else [data]
    # A glob that the shell expanded may include files such as ~$jan.xlsx.
    given = [one for one in given if not (isinstance(one, str) and is_litter(one))] or given
    items: list[Any] = []
    passed_over: list[str] = []
    for item in given:
        if isinstance(item, str | os.PathLike):
            files, others = list_files(os.fsdecode(item))
            items += map(_file_or_store, files)
            passed_over += others
        else:
            items.append(item.__wrapped__ if isinstance(item, Store) else item)
    title = title_of(given[0]) + (f" and {len(given) - 1} more" if len(given) > 1 else "")
    stores = [item for item in items if isinstance(item, StoredMatrix)]
    if len(stores) == len(items) and replace(options, dtype=None) != ReadOptions():
        warn(f"{title} is a store already, so the settings for reading have no effect")
    if stores and not options.dtype:
        options = replace(options, dtype=np.result_type(*(store.dtype for store in stores)))
    source = Source(
        title, options, _read_items, pairs=pairs, bare_pairs=bare_pairs, may_count=may_count
    )
    source.items = items
    if not pairs:
        source.extras = _extras(options, stores, len(stores) < len(items))
    source.report.pass_over(passed_over)
    source.common_folders = _common_folders(given)
    source.stored_entries = sum(store.nnz for store in stores)
    if earlier := like or (stores and stores[0].axes):
        source.recall(earlier)
    return source


def _extras(options: ReadOptions, stores: list[StoredMatrix], has_others: bool) -> set[str]:
    extras = {role for role in EXTRAS if has_others and getattr(options, role) is not None}
    for store in stores:
        extras |= {"weight"} if store.blocks.has_weights else set()
        extras |= {"time"} if store.blocks.has_times else set()
    return extras


def _is_several(data: Any) -> bool:
    """A list of sources, as against one of rows or of batches."""
    if not isinstance(data, list | tuple) or not data:
        return False
    are_named = [isinstance(item, str | os.PathLike | Store) for item in data]
    return any(are_named) and all(
        is_named or not is_scalar(item) for is_named, item in zip(are_named, data, strict=True)
    )


def _common_folders(given: list[Any]) -> dict[str, str]:
    paths = (os.fsdecode(item) for item in given if isinstance(item, str | os.PathLike))
    fields = [set(partition_fields(f"{path}/").items()) for path in paths]
    return dict(set.intersection(*fields)) if fields else {}


def title_of(item: Any) -> str:
    if isinstance(item, str | os.PathLike):
        return File(os.fsdecode(item)).title
    if isinstance(item, File | StoredMatrix):
        return item.title if isinstance(item, File) else str(item.location)
    return f"the {type(item).__name__}"


def _file_or_store(file: File) -> File | StoredMatrix:
    location = file.is_zarr and Location.of(file.name)
    if not location or not (kind := kind_of(location)):
        return file
    if kind != "store":
        raise SettingError(
            f"{file.name} is a {kind}, not data", "give a store or a file of entries"
        )
    return open_matrix(location)


def _read_items(source: Source) -> Iterator[Part]:
    for item in source.items:
        yield from read_item(item, source)
    doubt_units(source, source.usual_times)
    stored = _first_stored(source)
    if stored and not isinstance(source.row_ids, range | None):
        source.row_ids = as_stored(source.row_ids, stored.rows)
    if stored and not isinstance(source.col_ids, range | None):
        source.col_ids = as_stored(source.col_ids, stored.cols)


def _first_stored(source: Source) -> Axes | None:
    return next((item.axes for item in source.items if isinstance(item, StoredMatrix)), None)


def read_item(item: Any, source: Source) -> Generator[Part]:
    source.weigh, source.span_lines = None, 0
    source.in_memory = not isinstance(item, File | StoredMatrix)
    source.folders, source.markers = {}, source.options.missing
    if isinstance(item, StoredMatrix):
        parts = read_store(item, source)
    elif isinstance(item, File):
        parts = read_file(item, source, alone=len(source.items) == 1)
    else:
        parts = read_object(item, source)
    stored = _first_stored(source) if source.stored_entries else None
    with ending(parts):
        for part in _with_extras(parts, item, source):
            if stored is not None and getattr(item, "axes", None) is not stored:
                rows, cols, values = part.batch
                ids = as_stored(rows, stored.rows), as_stored(cols, stored.cols)
                part = part._replace(batch=Batch(*ids, values))
            yield part


def _with_extras(parts: Iterator[Part], item: Any, source: Source) -> Iterator[Part]:
    """One source's parts, with the weights and times that all of the sources must have."""
    name, is_store, is_first = title_of(item), isinstance(item, StoredMatrix), True
    for part in parts:
        part = source.weigh(part) if source.weigh else part
        values = part.batch.values
        if values is None or not len(values):
            yield part
            continue
        if part.weights is None and "weight" in source.extras:
            if source.options.weight is not None and not is_store:
                is_array = isinstance(source.options.weight, Cells)
                problem = "is no matrix" if is_array else "has no names for its fields"
                raise DataError(f"{name} {problem}", "give $weight the position of a field")
            problem = f"{name} has no weights, so its entries have the weight 1"
            if is_store:
                source.report.note(problem)
            else:
                source.report.doubt("weights", problem, "if it has some, name them with $weight")
            part = part._replace(weights=np.ones_like(values))
        if part.times is None and "time" in source.extras:
            remedy = "make it again with $time" if is_store else "name their field with $time"
            raise DataError(f"{name} has no times, and the other entries have", remedy)
        if part.times is not None and is_first:
            source.usual_times.append(float(np.median(part.times)))
        is_first = False
        yield part


def doubt_units(source: Source, usual_times: list[float]) -> None:
    """Unix times in seconds, in milliseconds and so on differ by a factor of a thousand."""
    times = sorted(time for time in usual_times if time > _LEAST_UNIX_TIME)
    if times and times[-1] > 100 * times[0]:
        problem = (
            f"{source.name}: some times are like {times[0]:.0f}, and some like {times[-1]:.0f}"
        )
        source.report.doubt("times", problem, "give them all in one unit; dates count in seconds")
