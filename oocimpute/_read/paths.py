"""Turn paths, folders, globs and URLs into a list of files to read."""

import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import PurePosixPath
from typing import IO, Any
from urllib.parse import unquote

from oocimpute._base.errors import DataError, NotFoundError, StorageError
from oocimpute._disk import Location
from oocimpute._disk.address import is_litter, split_chain

STDIN = "-"

_ZARR_FILES = ("zarr.json", ".zarray", ".zgroup")
_NOT_DATA = re.compile(r"(readme|licen[cs]e|copyright|copying)\b|.*\.(md|crc|md5|sha256|pdf)$")
_MAIN_FILE = re.compile(r"ratings?\.|u\.data|mv_[0-9]+\.txt|combined_data_[0-9]|.*\.inter\b")
_NO_PARTITION = "__HIVE_DEFAULT_PARTITION__"
# These keep their deleted rows in Parquet files, and a log of which files count.
_TABLE_LOGS = {
    "Delta Lake": ("_delta_log", ""),
    "Hudi": (".hoodie", ""),
    "Iceberg": ("metadata", r"[^/]*\.metadata\.json"),
}


@dataclass(frozen=True)
class File:
    """A local path or a URL. A Zarr array counts as one file."""

    name: str
    is_zarr: bool = False
    alias: str | None = None
    is_local: bool = True

    @property
    def title(self) -> str:
        return self.alias or ("standard input" if self.name == STDIN else self.name)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        if self.name == STDIN:
            yield sys.stdin.buffer
            return
        with Location(self.name, self.is_local).open() as handle:
            yield handle


def list_files(name: str) -> tuple[list[File], list[str]]:
    """The files that a name stands for, and those of a folder that were passed over."""
    given = Location.as_given(name)
    if name == STDIN or given.is_web:
        return [File(given.url, is_local=given.is_local)], []
    found = [(given, given.is_folder())] if given.exists() else _glob(given)
    if not found:
        raise NotFoundError(f"{name}: no such file or folder")
    files, others = [], []
    for place, is_folder in found:
        is_zarr = is_folder and any((place / marker).exists() for marker in _ZARR_FILES)
        members = [place]
        if is_folder and not is_zarr:
            chosen, left = choose_members(place.files(), place.url)
            members = [place / member for member in chosen]
            others += left
        files += [File(member.url, is_zarr, is_local=member.is_local) for member in members]
    if [file.name for file in files] != [given.url]:
        _refuse_logged_tables_above(files)
    return list(dict.fromkeys(files)), others


def partition_fields(path: str) -> dict[str, str]:
    """Spark, Arrow and others leave a field out of the files, and write it as in userId=1/."""
    folders = re.split(r"[/\\]", path.partition("?")[0] if "://" in path else path)[:-1]
    fields = (folder.partition("=") for folder in folders if "=" in folder[1:])
    return {unquote(key): unquote(text).replace(_NO_PARTITION, "") for key, _, text in fields}


def _refuse_logged_tables(members: Iterable[str], where: str) -> None:
    paths = "\n".join(members)
    for kind, (folder, inside) in _TABLE_LOGS.items():
        if re.search(rf"(?m)(^|/){re.escape(folder)}/{inside}", paths):
            raise DataError(
                f"{where} holds a table of {kind}, whose files may have rows that were deleted",
                f"read it with a library for {kind}, or Spark, Polars or DuckDB, and export it as "
                "plain Parquet or CSV",
            )


def _refuse_logged_tables_above(files: list[File]) -> None:
    """A glob, or the folder of one partition, leaves out the log that is at the table's root."""
    roots = set()
    for file in files:
        if file.name.endswith(".parquet") and "::" not in file.name:
            parts = file.name.replace(os.sep, "/").split("/")[:-1]
            while parts and "=" in parts[-1]:
                parts.pop()
            ends = (len(parts), len(parts) - (parts[-1:] == ["data"]))  # as in Iceberg
            roots |= {Location("/".join(parts[:end]) or ".", file.is_local) for end in ends}
    for root in roots:
        for folder, _ in _TABLE_LOGS.values():
            with suppress(StorageError, NotFoundError):  # The user may have no right to look.
                if (log := root / folder).is_folder():
                    _refuse_logged_tables((f"{folder}/{one}" for one, _ in log.entries()), root.url)


def choose_members(members: list[str], where: str) -> tuple[list[str], list[str]]:
    """Of a folder or archive: the ratings, if it has a file known to be them, else all its data."""

    def base(member: str) -> str:
        return PurePosixPath(member).name.lower()

    _refuse_logged_tables(members, where)
    stores = tuple(name[: -len("zarr.json")] for name in members if name.endswith("/zarr.json"))
    data = [
        member
        for member in sorted(members, key=_natural_order)
        if not any(part.startswith((".", "_")) for part in PurePosixPath(member).parts)
        and not _NOT_DATA.match(base(member))
        and not is_litter(member)
        and not member.startswith(stores)
    ]
    if not data:
        raise DataError(f"{where} holds no data files")
    if not any(_MAIN_FILE.match(base(member)) for member in data):
        return data, []
    main = {name for name in data if _MAIN_FILE.match(base(name)) or base(name)[:6] == "rating"}
    return [name for name in data if name in main], [name for name in data if name not in main]


def _natural_order(name: str) -> list[Any]:
    """Put part-2 before part-10: the order decides which of two repeated entries is last."""
    parts = re.split(r"([0-9]{1,30})", name)
    return [int(part) if at % 2 else part for at, part in enumerate(parts)]


def _glob(pattern: Location) -> list[tuple[Location, bool]]:
    """The matches, and which are folders. Unlike the libraries', it fails where it cannot read."""
    head, tail = (
        (pattern.url.replace(os.sep, "/"), "") if pattern.is_local else split_chain(pattern.url)
    )
    if not (magic := re.search(r"[*?[]", head)):
        return []
    start = head.rfind("/", 0, magic.start()) + 1
    found = {(Location(head[:start] + tail, pattern.is_local), True)}
    for part in re.sub(r"(?<![^/])\*\*$", "**/*", head[start:]).split("/"):
        folders = [place for place, is_folder in found if is_folder]
        found = {match for folder in folders for match in _matches(folder, part)}
    return sorted(found, key=lambda match: (_natural_order(match[0].url), match[0].url))


def _matches(folder: Location, part: str) -> list[tuple[Location, bool]]:
    if part in ("", ".", ".."):
        return [(folder / part, True)]
    if part == "**":
        below = {above for file in folder.files() for above in PurePosixPath(file).parents[:-1]}
        return [(folder, True), *((folder / str(inner), True) for inner in below)]
    return [
        (folder / name, is_folder)
        for name, is_folder in folder.entries()
        if name == part
        or (
            fnmatch(name, part)
            and (part[0] == "." or not name.startswith("."))
            and not is_litter(name)
        )
    ]
