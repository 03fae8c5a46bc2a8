"""Tell, without reading them, whether files are still those that were read before."""

import hashlib
import os
import stat
import time
from typing import Any

from oocimpute._disk import Location, storage_errors
from oocimpute._read.batches.options import names_a_file
from oocimpute._read.paths import STDIN, File, list_files

_COARSE_SECONDS = 2  # The resolution of file times on FAT; some other file systems have 1.


def origin_of(data: Any, reading: dict[str, Any]) -> str | None:
    """A hash that changes with the files or how they are read; None if only reading can tell."""
    given = data if isinstance(data, list | tuple) else [data]
    if not (given and all(isinstance(item, str | os.PathLike) for item in given)):
        return None
    if not isinstance(weight := reading.get("weight"), str | int | os.PathLike | None):
        return None
    if isinstance(weight, str | os.PathLike) and names_a_file(os.fspath(weight)):
        given = [*given, weight]
    files = [file for item in given for file in list_files(os.fsdecode(item))[0]]
    versions = [(file.name, _version(file)) for file in files]
    if not all(version for _, version in versions):
        return None
    return hashlib.sha256(ascii([versions, sorted(reading.items())]).encode()).hexdigest()[:32]


def _version(file: File) -> tuple[Any, ...] | None:
    place = Location(file.name, file.is_local)
    if file.is_zarr or file.name == STDIN or place.is_web or not place.is_plain:
        return None
    with storage_errors("read", place):
        if not place.is_local:
            filesystem, path = place.filesystem()
            facts = {key.lower(): fact for key, fact in filesystem.info(path).items()}
            return (facts["size"], facts["etag"]) if facts.get("etag") else None
        status = place.path.stat()
    may_change_unseen = status.st_mtime % 1 == 0 and time.time() < status.st_mtime + _COARSE_SECONDS
    if may_change_unseen or not stat.S_ISREG(status.st_mode):
        return None
    # A copy may be given the old time of modification, but not the old time of change.
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
