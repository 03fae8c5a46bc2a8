"""Replacing and deleting objects, where a request that failed may still land, at any time.

A name that is used again, a root's or a lease's, is changed only on the condition that it is as we
saw it. A request that comes too late then does nothing.
"""

import errno
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from oocimpute._disk.names import is_root

_KEYS_A_REQUEST = 1000


class Seen:
    """An object as it was at one moment. Its `content` is None if there was none."""

    def __init__(self, filesystem: Any, path: str) -> None:
        self._filesystem, self._path = filesystem, path
        try:
            # The tag is read first: one that is older than the content only fails the condition.
            self.etag = filesystem.info(path).get("ETag") if _is_s3(filesystem) else None
            self.content: bytes | None = filesystem.cat_file(path)
        except FileNotFoundError:
            self.etag = self.content = None

    def replace(self, content: bytes) -> bool:
        """False if another writer came first. If it raises, the outcome is unknown."""
        put = partial(put_object, self._filesystem, self._path, content)
        try:
            _if_match(partial(put, mode="create") if self.content is None else put, self.etag)
        except Exception:
            # The client retries, so even a refusal may be of a second try after the first landed.
            now = Seen(self._filesystem, self._path)
            if (now.etag, now.content) == (self.etag, self.content):
                raise
            return now.content == content
        return True

    def delete(self) -> None:
        _delete_one(self._filesystem, self._path, self.etag)


def put_object(filesystem: Any, path: str, content: bytes, **conditions: Any) -> None:
    if not filesystem.async_impl:  # On an object store this would make a bucket.
        filesystem.makedirs(path.rpartition("/")[0], exist_ok=True)
    filesystem.pipe_file(path, content, **conditions)


def delete_tree(filesystem: Any, path: str, check: Callable[[], None]) -> None:
    """Delete what was there before `check` passed, roots first.

    fsspec's `rm` would expand a name as a glob, and hide the keys that S3 refuses to delete.
    """
    found = filesystem.find(path, withdirs=not filesystem.async_impl, detail=True)
    if not found:
        return
    check()
    folders = {name for name, facts in found.items() if facts.get("type") == "directory"}
    files = sorted(found.keys() - folders, key=lambda name: (not is_root(name), len(name)))
    in_bulk = []
    for name in files:
        if not _is_s3(filesystem):
            _delete_one(filesystem, name, None)
        elif is_root(name):
            _delete_one(filesystem, name, found[name].get("ETag"))
        else:
            in_bulk.append({"Key": filesystem.split_path(name)[1]})
    for start in range(0, len(in_bulk), _KEYS_A_REQUEST):
        keys = {"Objects": in_bulk[start : start + _KEYS_A_REQUEST], "Quiet": True}
        bucket = filesystem.split_path(path)[0]
        if refused := filesystem.call_s3("delete_objects", Bucket=bucket, Delete=keys).get(
            "Errors"
        ):
            raise OSError(f"{refused[0].get('Code')} for {refused[0].get('Key')}")
    for name in sorted(folders, reverse=True):
        with suppress(OSError):  # It went with its last file, or has a new one.
            filesystem.rmdir(name)


def _delete_one(filesystem: Any, path: str, etag: str | None) -> None:
    with suppress(FileNotFoundError):
        if etag is None:
            filesystem.rm_file(path)
        else:
            bucket, key, _ = filesystem.split_path(path)
            _if_match(partial(filesystem.call_s3, "delete_object", Bucket=bucket, Key=key), etag)


def _if_match(request: Callable[..., Any], etag: str | None) -> None:
    if etag is not None:
        try:
            request(IfMatch=etag)
            return
        except OSError as error:
            if error.errno != errno.ENOSYS:  # Some servers that speak S3 have no conditions.
                raise
    request()


def _is_s3(filesystem: Any) -> bool:
    return hasattr(filesystem, "call_s3")
