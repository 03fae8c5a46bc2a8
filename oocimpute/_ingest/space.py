"""A look ahead at whether the disk can hold an ingest."""

import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from oocimpute._base.budget import format_bytes
from oocimpute._base.errors import warn
from oocimpute._disk import Location
from oocimpute._read.paths import list_files

# The sort holds each record of 12 bytes twice; the store then takes the place of one copy.
_LEAST_BYTES_PER_ENTRY = 24
# No text holds a triple in fewer bytes than "1,1,1\n".
_LEAST_LINE_BYTES = 6
_SAMPLE_BYTES = 1 << 16
# Packed or binary ratings seldom take more than an uncompressed record with a timestamp.
_MOST_PACKED_BYTES_PER_ENTRY = 32


def warn_if_short_of_space(source: Any, stored_entries: int, scratch: Location) -> None:
    """Warn only when even a low estimate of the entries would not fit."""
    with suppress(OSError):
        free = shutil.disk_usage(scratch.path).free
        fitting = free // _LEAST_BYTES_PER_ENTRY - stored_entries
        entries = stored_entries + _low_estimate(source, fitting)
        if entries * _LEAST_BYTES_PER_ENTRY > free:
            warn(
                f"the source seems to hold {entries:,} entries or more, which need "
                f"{format_bytes(entries * _LEAST_BYTES_PER_ENTRY)} of disk space to be sorted, "
                f"but {scratch} has only {format_bytes(free)} free",
                "free some space or choose another disk",
            )


def _low_estimate(source: Any, fitting: int) -> int:
    """0 where there is no telling, or where the source is surely below `fitting` entries."""
    names = source if isinstance(source, list | tuple) else [source]
    if not all(isinstance(name, str | os.PathLike) for name in names):
        return source.nnz if hasattr(type(source), "tocoo") else 0
    local = [name for name in map(os.fsdecode, names) if Location.as_given(name).is_local]
    paths = [Path(file.name) for name in local for file in list_files(name)[0]]
    sizes = {path: path.stat().st_size for path in paths if path.is_file()}
    if sum(sizes.values()) < fitting * _LEAST_LINE_BYTES:
        return 0
    return sum(_entries_in_file(path, size) for path, size in sizes.items())


def _entries_in_file(path: Path, size: int) -> int:
    with path.open("rb") as file:
        file.seek(size // 2)  # The first lines of a sorted file are its shortest.
        sample = file.read(_SAMPLE_BYTES)
    if not sample or b"\0" in sample:
        return size // _MOST_PACKED_BYTES_PER_ENTRY
    return size * sample.count(b"\n") // len(sample)
