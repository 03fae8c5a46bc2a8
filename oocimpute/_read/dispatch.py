"""The way in: from whatever the user passed to a `Source`."""

import os
from functools import partial
from typing import Any

from oocimpute._read.batches.options import ReadOptions
from oocimpute._read.batches.source import Source
from oocimpute._read.files import read_files
from oocimpute._read.memory.objects import read_object
from oocimpute._read.paths import File, list_files


def open_source(source: Any, options: ReadOptions | None = None) -> Source:
    """Prepare to read entries. A missing file is refused now; nothing is read until `batches`."""
    return _open(source, options or ReadOptions(), pairs=False)


def open_pairs(source: Any, options: ReadOptions | None = None) -> Source:
    """Prepare to read (row id, column id) pairs; any values are passed over."""
    return _open(source, options or ReadOptions(), pairs=True)


def _open(data: Any, options: ReadOptions, pairs: bool) -> Source:
    if isinstance(data, Source):
        return data
    items = data if isinstance(data, list | tuple) and data else [data]
    if not all(isinstance(item, str | os.PathLike) for item in items):
        read = partial(read_object, data)
        return Source(f"the {type(data).__name__}", options, read, pairs=pairs, in_memory=True)
    names = [os.fsdecode(item) for item in items]
    files: list[File] = []
    passed_over: list[str] = []
    for name in names:
        found, others = list_files(name)
        files += found
        passed_over += others
    title = File(names[0]).title
    if len(names) > 1:
        title += f" and {len(names) - 1} more"
    source = Source(title, options, partial(read_files, files), pairs=pairs)
    source.report.pass_over(passed_over)
    return source
