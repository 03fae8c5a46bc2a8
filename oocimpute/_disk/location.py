"""A file or folder, on a local disk or at an fsspec URL."""

import errno
import os
import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

from oocimpute._base.errors import (
    ConflictError,
    MissingExtraError,
    NotFoundError,
    OocImputeError,
    SettingError,
    StorageError,
    import_extra,
)
from oocimpute._disk.address import is_litter, parse, split_chain
from oocimpute._disk.names import METADATA
from oocimpute._disk.objects import delete_tree, put_object

_WEB_TIMEOUT = 120  # seconds for which a web server may send nothing

# URLs to which "/name" cannot be added: a chain (zip://x::s3://y), or one that ends in a query.
_CANNOT_BE_A_FOLDER = re.compile(r"::|\?versionId=|^https?://.*[?#]")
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
        reason = getattr(error, "strerror", None) or str(error) or type(error).__name__
        raise StorageError(f"cannot {action} {location}: {reason}", remedy) from error


@dataclass
class HeldLock:
    """A writer's lock on a folder, which gives the right to replace and delete things in it."""

    folder: str
    is_held: Callable[[], bool]
    # A request to replace the root failed, but the server may still carry it out. Either generation
    # may then turn out to be the current one, so neither may be deleted.
    has_pending_root: bool = False


@dataclass(frozen=True)
class Location:
    """A path or a URL. Its children, made with `/`, inherit `keepalive` and `lock`.

    `keepalive` owns the temporary folder that it is in, if any, and keeps it from being deleted.
    """

    url: str
    is_local: bool
    keepalive: object = field(default=None, compare=False, repr=False)
    lock: HeldLock | None = field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, where: "str | os.PathLike[str] | Location") -> "Location":
        """In canonical form: a local path is made absolute, with its links resolved."""
        if isinstance(where, Location):
            return where
        text, is_local = parse(where)
        return cls(os.path.realpath(text) if is_local else text.rstrip("/"), is_local)

    @classmethod
    def as_given(cls, where: str | os.PathLike[str]) -> "Location":
        """With links unresolved, as a pattern or a name such as /dev/stdin needs."""
        return cls(*parse(where))

    def __str__(self) -> str:
        return self.url

    def __reduce__(self) -> tuple[Any, ...]:
        return Location, (self.url, self.is_local)

    def __dask_tokenize__(self) -> str:
        return self.url  # Dask would otherwise hash every field, and a lock cannot be.

    def __truediv__(self, name: str) -> "Location":
        head, tail = (self.url, "") if self.is_local else split_chain(self.url)
        slash = "/" if head and head[-1] != "/" else ""
        return Location(head + slash + name + tail, self.is_local, self.keepalive, self.lock)

    @property
    def name(self) -> str:
        return self.path.name

    @property
    def path(self) -> Path:
        """Meaningful for a local location only."""
        return Path(self.url)

    @property
    def is_web(self) -> bool:
        return self.url.startswith(("http://", "https://"))

    @property
    def is_plain(self) -> bool:
        """Whether a store, run or model can have this address."""
        return self.is_local or not _CANNOT_BE_A_FOLDER.search(self.url)

    def filesystem(self) -> tuple[Any, str]:
        """The fsspec file system of a URL, and the path in it."""
        import fsspec

        options = {}
        if self.url.startswith(("s3://", "s3a://")):
            import_extra("s3fs", "s3")
            options = {"use_listings_cache": False}  # A cached listing could hide others' writes.
        try:
            filesystem, path = fsspec.url_to_fs(self.url, **options)
        except ImportError as error:
            raise MissingExtraError(f"cannot open {self}: {error}") from error
        except ValueError as error:
            raise SettingError(f"cannot open {self}: {error}") from error
        filesystem.invalidate_cache()  # Other processes write here too.
        return filesystem, path

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """For reading. What a web server sends can be read only from start to end."""
        with storage_errors("read", self):
            # `filesystem` must outlive the file: that of an archive closes its files when freed.
            filesystem, path = (None, "") if self.is_local else self.filesystem()
            options = _streaming_options() if self.is_web else {}
            try:
                file = (
                    filesystem.open(path, "rb", **options) if filesystem else self.path.open("rb")
                )
            except FileNotFoundError:
                raise NotFoundError(f"{self}: no such file or folder") from None
        with file:
            yield file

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
                try:
                    file = local.open("wb")
                except FileNotFoundError:
                    local.parent.mkdir(parents=True, exist_ok=True)
                    file = local.open("wb")
                with file:
                    file.writelines(parts)
                return
            put_object(*self.filesystem(), b"".join(parts))

    def exists(self) -> bool:
        return self._test(Path.exists, _exists)

    def is_file(self) -> bool:
        return self._test(Path.is_file, lambda filesystem, path: filesystem.isfile(path))

    def is_folder(self) -> bool:
        return self._test(Path.is_dir, _is_folder)

    def _test(self, on_disk: Callable[[Path], bool], at_url: Callable[[Any, str], bool]) -> bool:
        with storage_errors("read", self):
            return on_disk(self.path) if self.is_local else at_url(*self.filesystem())

    def entries(self) -> list[tuple[str, bool]]:
        """The names in this folder, if it is one, and whether each is a folder."""
        found = set()
        with storage_errors("list", self), suppress(FileNotFoundError, NotADirectoryError):
            if self.is_local:
                # Path.is_dir would raise at a link that we may not follow; this gives False.
                found = {(c.name, os.path.isdir(c)) for c in self.path.iterdir()}  # noqa: PTH112
            else:
                filesystem, path = self.filesystem()
                for facts in filesystem.ls(path, detail=True):
                    if (child := facts["name"].strip("/")) != path.strip("/"):
                        found.add((child.rpartition("/")[2], facts["type"] == "directory"))
        return sorted(found)

    def children(self) -> list["Location"]:
        return [self / name for name in dict(self.entries()) if not is_litter(name)]

    def files(self) -> list[str]:
        """The paths of the files below, outside hidden folders. A link is followed once.

        A folder that cannot be read is an error; os.walk and fsspec would silently skip it.
        """
        with storage_errors("list", self):
            filesystem, path = (None, "") if self.is_local else self.filesystem()
            if filesystem and filesystem.async_impl:  # An object store has only keys.
                keys = (key[len(path) :].removeprefix("/") for key in filesystem.find(path))
                return [key for key in keys if not re.search(r"(^|/)(\.[^/]*/|$)", key)]
        files, folders, visited = [], [""], set()
        for inside in folders:
            place = self / inside if inside else self
            if (real := os.path.realpath(place.url) if self.is_local else inside) not in visited:
                visited.add(real)
                for name, is_folder in place.entries():
                    if not is_folder:
                        files.append(inside + name)
                    elif not name.startswith("."):
                        folders.append(f"{inside}{name}/")
        return files

    def check_lock(self) -> None:
        """Raise unless we still hold the lock. Call it before replacing a root or deleting."""
        if self.lock is None:
            if not self.is_local:
                raise ValueError(f"{self} may be changed only through the Location of its lock")
        elif self.lock.has_pending_root or not self.lock.is_held():
            raise ConflictError(
                f"another process has taken over {self.lock.folder}, or deleted it",
                "this one stops",
            )

    def remove(self) -> None:
        """Delete the file or folder of this very name. A link is deleted, not followed."""
        with storage_errors("delete", self), suppress(FileNotFoundError):
            if not self.is_local:
                delete_tree(*self.filesystem(), self.check_lock)
                return
            self.check_lock()
            if self.path.is_dir() and not self.path.is_symlink():
                shutil.rmtree(self.path)
            else:
                self.path.unlink()


def _exists(filesystem: Any, path: str) -> bool:
    try:
        return filesystem.exists(path)
    except PermissionError:
        return _is_folder(filesystem, path)


def _is_folder(filesystem: Any, path: str) -> bool:
    """It works for a file or a Zarr group even without the right to list the bucket.

    Without that right, S3 answers "forbidden" and not "not found" for any key that is absent.
    """
    try:
        # An empty object may be the marker of a folder.
        if filesystem.isfile(path) and filesystem.size(path):
            return False
        return filesystem.isdir(path)
    except PermissionError:
        if filesystem.isfile(f"{path.rstrip('/')}/{METADATA}"):
            return True
        raise


def _streaming_options() -> dict[str, Any]:
    """Read in one request, as many servers refuse ranges, and lift aiohttp's 5-minute limit."""
    from aiohttp import ClientTimeout

    limit = ClientTimeout(sock_connect=_WEB_TIMEOUT, sock_read=_WEB_TIMEOUT)
    return {"block_size": 0, "size": -1, "timeout": limit}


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
