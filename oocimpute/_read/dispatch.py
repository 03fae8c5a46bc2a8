"""The way in: from whatever the user passed to a `Source`."""

import os
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from oocimpute._base.errors import SettingError, warn
from oocimpute._disk import Location, kind_of
from oocimpute._disk.address import is_litter
from oocimpute._read.batches.options import ReadOptions
from oocimpute._read.batches.source import Batch, Part, Source
from oocimpute._read.batches.typed import is_scalar
from oocimpute._read.files import read_file
from oocimpute._read.formats.store import as_stored, read_store
from oocimpute._read.memory.objects import read_object
from oocimpute._read.paths import File, list_files, partition_fields
from oocimpute._store import Axes, Store, StoredMatrix, open_matrix


def open_source(
    data: Any,
    options: ReadOptions | None = None,
    *,
    like: Axes | None = None,
    pairs: bool = False,
    bare_pairs: bool = False,
) -> Source:
    """Prepare to read entries. A missing file is refused now; nothing is read until `batches`.

    `like` is the axes of a store, run or model, to read as its source was read. With `pairs`, any
    values are passed over. With `bare_pairs`, entries may have none, and then count 1 each.
    """
    if isinstance(data, Source):
        return data
    options = options or ReadOptions()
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
    title = _title(given[0]) + (f" and {len(given) - 1} more" if len(given) > 1 else "")
    stores = [item for item in items if isinstance(item, StoredMatrix)]
    if len(stores) == len(items) and replace(options, dtype=None) != ReadOptions():
        warn(f"{title} is a store already, so the settings for reading have no effect")
    if stores and not options.dtype:
        options = replace(options, dtype=np.result_type(*(store.dtype for store in stores)))
    read = partial(_read_items, items, stores[0].axes if stores else None)
    source = Source(title, options, read, pairs=pairs, bare_pairs=bare_pairs)
    source.report.pass_over(passed_over)
    source.common_folders = _common_folders(given)
    source.stored_entries = sum(store.nnz for store in stores)
    if earlier := like or (stores and stores[0].axes):
        source.recall(earlier)
    return source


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


def _title(item: Any) -> str:
    if isinstance(item, str | os.PathLike):
        return File(os.fsdecode(item)).title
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


def _read_items(items: list[Any], stored: Axes | None, source: Source) -> Iterator[Part]:
    for item in items:
        source.in_memory = not isinstance(item, File | StoredMatrix)
        source.folders, source.markers = {}, source.options.missing
        if isinstance(item, StoredMatrix):
            parts = read_store(item, source)
        elif isinstance(item, File):
            parts = read_file(item, source, alone=len(items) == 1)
        else:
            parts = read_object(item, source)
        if stored is None or getattr(item, "axes", None) is stored:
            yield from parts
            continue
        for part in parts:
            rows, cols, values = part.batch
            yield part._replace(
                batch=Batch(as_stored(rows, stored.rows), as_stored(cols, stored.cols), values)
            )
    if stored and not isinstance(source.row_ids, range | None):
        source.row_ids = as_stored(source.row_ids, stored.rows)
    if stored and not isinstance(source.col_ids, range | None):
        source.col_ids = as_stored(source.col_ids, stored.cols)
