"""Turn paths, folders, globs and URLs into a list of files to read."""

import glob
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

from oocimpute._base.errors import (
    DataError,
    MissingExtraError,
    NotFoundError,
    OocImputeError,
    StorageError,
    import_extra,
)

STDIN = "-"

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+]+(://|::.*://)")
_ZARR_FILES = ("zarr.json", ".zarray", ".zgroup")
_NOT_DATA = re.compile(r"(readme|licen[cs]e|copyright|copying)\b|.*\.(md|crc|md5|sha256|pdf)$")
_MAIN_FILE = re.compile(r"ratings?\.|u\.data|mv_[0-9]+\.txt|combined_data_[0-9]|.*\.inter\b")


@dataclass(frozen=True)
class File:
    """A local path or a URL. A Zarr array counts as one file."""

    name: str
    is_zarr: bool = False
    alias: str | None = None

    @property
    def title(self) -> str:
        return self.alias or ("standard input" if self.name == STDIN else self.name)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        if self.name == STDIN:
            yield sys.stdin.buffer
            return
        with _explained(self.name):
            if _URL.match(self.name):
                filesystem, path = filesystem_of(self.name)
                handle = filesystem.open(path, "rb")
            else:
                handle = Path(self.name).open("rb")  # noqa: SIM115
        with handle:
            yield handle


def list_files(name: str) -> tuple[list[File], list[str]]:
    """The files that a name stands for, and those of a folder that were passed over."""
    if name == STDIN:
        return [File(name)], []
    with _explained(name):
        tree = _Remote(name) if _URL.match(name) else _Local()
        path = name if _URL.match(name) else os.path.expanduser(name)  # noqa: PTH111
        found = [path] if tree.exists(path) else sorted(tree.glob(path), key=_natural_order)
        if not found:
            raise FileNotFoundError(name)
        files, others = [], []
        for path in found:
            if not tree.is_folder(path):
                files.append(File(path))
            elif any(tree.exists(f"{path.rstrip('/')}/{marker}") for marker in _ZARR_FILES):
                files.append(File(path, is_zarr=True))
            else:
                inside = tree.files_below(path)
                chosen, left = choose_members(list(inside), path)
                files += [File(inside[member]) for member in chosen]
                others += left
    return files, others


def choose_members(members: list[str], where: str) -> tuple[list[str], list[str]]:
    """Of a folder or archive: the ratings, if it has a file known to be them, else all its data."""

    def base(member: str) -> str:
        return PurePosixPath(member).name.lower()

    stores = tuple(name[: -len("zarr.json")] for name in members if name.endswith("/zarr.json"))
    data = [
        member
        for member in sorted(members, key=_natural_order)
        if not any(part.startswith((".", "_")) for part in PurePosixPath(member).parts)
        and not _NOT_DATA.match(base(member))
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


class _Local:
    def exists(self, path: str) -> bool:
        return bool(path) and Path(path).exists()

    def is_folder(self, path: str) -> bool:
        return Path(path).is_dir()

    def glob(self, pattern: str) -> list[str]:
        return glob.glob(pattern, recursive=True)  # noqa: PTH207

    def files_below(self, folder: str) -> dict[str, str]:
        paths = (path for path in Path(folder).rglob("*") if not path.is_dir())
        return {path.relative_to(folder).as_posix(): str(path) for path in paths}


class _Remote:
    def __init__(self, url: str) -> None:
        self._filesystem = filesystem_of(url)[0]
        self._is_web = url.startswith(("http://", "https://"))

    def exists(self, url: str) -> bool:
        return self._is_web or self._filesystem.exists(filesystem_of(url)[1])

    def is_folder(self, url: str) -> bool:
        return not self._is_web and self._filesystem.isdir(filesystem_of(url)[1])

    def glob(self, pattern: str) -> list[str]:
        paths = self._filesystem.glob(filesystem_of(pattern)[1])
        return [self._filesystem.unstrip_protocol(path) for path in paths]

    def files_below(self, url: str) -> dict[str, str]:
        folder = filesystem_of(url)[1].rstrip("/")
        members = (path[len(folder) + 1 :] for path in self._filesystem.find(folder))
        return {member: f"{url.rstrip('/')}/{member}" for member in members if member}


def filesystem_of(url: str) -> tuple[Any, str]:
    from fsspec.core import url_to_fs

    if url.startswith(("s3://", "s3a://")):
        import_extra("s3fs", "s3")
    return url_to_fs(url)


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except OocImputeError:
        raise
    except FileNotFoundError:
        raise NotFoundError(f"{name}: no such file or folder") from None
    except ImportError as error:
        raise MissingExtraError(f"cannot read {name}: {error}") from error
    except Exception as error:  # Each remote file system has errors of its own.
        reason = getattr(error, "strerror", None) or error
        raise StorageError(f"cannot read {name}: {reason}") from error
