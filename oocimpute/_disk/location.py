"""A file or folder, on a local disk or at an fsspec URL."""

import errno
import os
import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from oocimpute._base.errors import (
    MissingExtraError,
    NotFoundError,
    OocImputeError,
    SettingError,
    StorageError,
    import_extra,
)

_URL = re.compile(r"[A-Za-z][A-Za-z0-9+.-]+://")
_REMEDIES = {
    errno.ENOSPC: "free some space or choose another disk, then run the same command again",
    errno.EDQUOT: "free some of your quota, then run the same command again",
    errno.EFBIG: "raise the file-size limit (ulimit -f), then run the same command again",
    errno.EROFS: "choose a folder that can be written to",
    errno.EACCES: "check the permissions, or choose another folder",
    errno.EPERM: "check the permissions, or choose another folder",
    errno.EMFILE: "raise the limit on open files (ulimit -n)",
    errno.ENOTDIR: "a part of that path is a file, so choose another",
    errno.EEXIST: "a part of that path is a file, so choose another",
}


@contextmanager
def storage_errors(action: str, location: "Location") -> Iterator[None]:
    """Turn a failure of the storage into our own error: "cannot <action> <location>: ..."."""
    try:
        yield
    except OocImputeError:
        raise
    except Exception as error:
        if not location.is_local:
            # Clients of object stores raise errors of their own, such as for missing credentials.
            remedy = "check the URL, the credentials and the connection"
        elif isinstance(error, OSError):
            remedy = _REMEDIES.get(error.errno or 0, "check the path and the disk")
        else:
            raise
        reason = getattr(error, "strerror", None) or error
        raise StorageError(f"cannot {action} {location}: {reason}; {remedy}") from error


@dataclass(frozen=True)
class Location:
    """An absolute path or a URL. Those inside a temporary folder keep that folder alive."""

    url: str
    is_local: bool
    keepalive: object = field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, where: "str | os.PathLike[str] | Location") -> "Location":
        if isinstance(where, Location):
            return where
        if not isinstance(where, str | os.PathLike) or not os.fspath(where):
            raise SettingError(f"expected a path or a URL, not {where!r:.60}")
        text = os.fsdecode(where).removeprefix("file://")
        if _URL.match(text):
            return cls(text.rstrip("/"), False)
        return cls(os.path.realpath(Path(text).expanduser()), True)

    def __str__(self) -> str:
        return self.url

    def __reduce__(self) -> tuple[Any, ...]:
        return Location, (self.url, self.is_local)

    def __truediv__(self, name: str) -> "Location":
        return Location(f"{self.url.rstrip('/')}/{name}", self.is_local, self.keepalive)

    @property
    def name(self) -> str:
        return self.path.name

    @property
    def path(self) -> Path:
        """Meaningful for a local location only."""
        return Path(self.url)

    def filesystem(self) -> tuple[Any, str]:
        """The fsspec file system of a URL, and the path in it."""
        import fsspec

        if self.url.startswith(("s3://", "s3a://")):
            import_extra("s3fs", "s3")
        try:
            filesystem, path = fsspec.url_to_fs(self.url)
        except ImportError as error:
            raise MissingExtraError(f"cannot open {self}: {error}") from error
        except ValueError as error:
            raise SettingError(f"cannot open {self}: {error}") from error
        filesystem.invalidate_cache()  # Other processes write here too.
        return filesystem, path

    def read_bytes(self) -> bytes:
        with storage_errors("read", self):
            try:
                if self.is_local:
                    return self.path.read_bytes()
                filesystem, path = self.filesystem()
                return filesystem.cat_file(path)
            except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
                raise NotFoundError(f"there is no file {self}") from None

    def write_bytes(self, *parts: Any) -> None:
        """Write the buffers one after another, making folders as needed. Not atomic on a disk."""
        with storage_errors("write", self):
            if self.is_local:
                local = self.path
                local.parent.mkdir(parents=True, exist_ok=True)
                with local.open("wb") as file:
                    file.writelines(parts)
                return
            filesystem, path = self.filesystem()
            if not filesystem.async_impl:  # On an object store this would make a bucket.
                filesystem.makedirs(path.rpartition("/")[0], exist_ok=True)
            filesystem.pipe_file(path, b"".join(parts))

    def exists(self) -> bool:
        with storage_errors("read", self):
            if self.is_local:
                return self.path.exists()
            filesystem, path = self.filesystem()
            return filesystem.exists(path)

    def is_file(self) -> bool:
        with storage_errors("read", self):
            if self.is_local:
                return self.path.is_file()
            filesystem, path = self.filesystem()
            return filesystem.isfile(path)

    def children(self) -> list["Location"]:
        """What this folder holds, by name; nothing if it is not a folder."""
        names = []
        with storage_errors("list", self), suppress(FileNotFoundError, NotADirectoryError):
            if self.is_local:
                names = [child.name for child in self.path.iterdir()]
            else:
                filesystem, path = self.filesystem()
                paths = {child.rstrip("/") for child in filesystem.ls(path, detail=False)}
                names = [child.rpartition("/")[2] for child in paths - {path}]
        return [self / name for name in sorted(names)]

    def remove(self) -> None:
        """Delete this file or folder, if it is there. A link is deleted, not followed."""
        with storage_errors("delete", self), suppress(FileNotFoundError):
            if not self.is_local:
                filesystem, path = self.filesystem()
                filesystem.rm(path, recursive=True)
            elif self.path.is_dir() and not self.path.is_symlink():
                shutil.rmtree(self.path)
            else:
                self.path.unlink()


@contextmanager
def folder(location: Location) -> Iterator[None]:
    """Make a local folder and its parents, and take away again those that are left empty."""
    paths = [location.path, *location.path.parents] if location.is_local else []
    made = []
    try:
        with storage_errors("create", location):
            made = [path for path in paths if not path.exists()]
            if made:
                location.path.mkdir(parents=True, exist_ok=True)
        yield
    finally:
        with suppress(OSError):
            for path in made:
                path.rmdir()
