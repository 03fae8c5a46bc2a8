"""Replacing and deleting objects in an object store.

A request that timed out may still be carried out by the server, at any later time. Roots and leases
are the only keys that are ever rewritten, so they are changed only on the condition that their ETag
is still the one that we read. A request that arrives after another writer's then does nothing.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from errno import ENOSYS
from functools import partial
from http import HTTPStatus
from typing import Any

from oocimpute._base.errors import warn
from oocimpute._disk.names import is_root

_KEYS_A_REQUEST = 1000
_CONFLICT_WAITS = (0.05, 0.2, 0.5, 1.0, 2.0)  # seconds


class Snapshot:
    """An object as it was at one moment. Its `content` is None if there was none."""

    def __init__(self, filesystem: Any, path: str) -> None:
        self._filesystem, self._path = filesystem, path
        try:
            # The ETag first: if the object changes in between, our write is safely refused.
            self.etag = filesystem.info(path).get("ETag") if _is_s3(filesystem) else None
            self.content: bytes | None = filesystem.cat_file(path)
        except FileNotFoundError:
            self.etag = self.content = None

    def replace(self, content: bytes) -> bool:
        """False if another writer came first. If it raises, the outcome is unknown."""
        put = partial(put_object, self._filesystem, self._path, content)
        condition = {"mode": "create"} if self.content is None else _matching(self.etag)
        try:
            _conditionally(put, condition, self._is_unchanged)
        except Exception:
            # botocore retries, so our first try may have succeeded although its retry was refused.
            now = Snapshot(self._filesystem, self._path)
            if (now.etag, now.content) == (self.etag, self.content):
                raise
            return now.content == content
        return True

    def delete(self) -> None:
        _delete_one(self._filesystem, self._path, self.etag)

    def _is_unchanged(self) -> bool:
        now = Snapshot(self._filesystem, self._path)
        return (now.etag, now.content) == (self.etag, self.content)


def put_object(filesystem: Any, path: str, content: bytes, **conditions: Any) -> None:
    if not filesystem.async_impl:  # On an object store this would make a bucket.
        filesystem.makedirs(path.rpartition("/")[0], exist_ok=True)
    filesystem.pipe_file(path, content, **conditions)


def delete_tree(filesystem: Any, path: str, check: Callable[[], None]) -> None:
    """List the files, call `check`, and delete only those listed: a later writer's are spared.

    Roots go first, so that none is left pointing to missing arrays.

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
        with suppress(OSError):  # The folder is gone already, or is no longer empty.
            filesystem.rmdir(name)


def _delete_one(filesystem: Any, path: str, etag: str | None) -> None:
    with suppress(FileNotFoundError):
        if etag is None:
            filesystem.rm_file(path)
        else:
            bucket, key, _ = filesystem.split_path(path)
            delete = partial(filesystem.call_s3, "delete_object", Bucket=bucket, Key=key)
            _conditionally(delete, _matching(etag), lambda: filesystem.info(path)["ETag"] == etag)


def _matching(etag: str | None) -> dict[str, str]:
    return {} if etag is None else {"IfMatch": etag}


def _conditionally(
    request: Callable[..., Any], condition: dict[str, str], is_unchanged: Callable[[], bool]
) -> None:
    """Make the request on this condition, in whatever form the server takes it.

    A refusal stands if the object has changed. If it has not, the server is at fault or busy.
    """
    waits = list(_CONFLICT_WAITS)
    while True:
        try:
            request(**condition)
            return
        except OSError as error:
            status, etag = _http_status(error), condition.get("IfMatch", "")
            if status == HTTPStatus.CONFLICT and waits:  # It overlapped with another request.
                time.sleep(waits.pop(0))
            elif status == HTTPStatus.PRECONDITION_FAILED and etag.startswith('"'):
                condition = _matching(etag.strip('"'))  # Ceph matches only a tag without quotes.
            elif condition and (status == HTTPStatus.NOT_IMPLEMENTED or error.errno == ENOSYS):
                condition = {}  # Backblaze B2, among others, has no conditions.
            else:
                raise
            if not is_unchanged():
                raise


def _http_status(error: OSError) -> int | None:
    """s3fs raises a built-in error, with botocore's as its cause."""
    response = getattr(error.__cause__, "response", None)
    if not isinstance(response, dict):
        return None
    return response.get("ResponseMetadata", {}).get("HTTPStatusCode")


def warn_if_conditions_are_dropped(filesystem: Any) -> None:
    """s3fs leaves out, without a word, the parameters that its botocore does not know."""
    if _is_s3(filesystem):
        from aiobotocore import __version__ as version

        if tuple(map(int, version.split(".")[:2])) < (2, 20):
            warn(
                f"aiobotocore {version} cannot make conditional writes, so a late request may undo "
                "another writer's work",
                "run: pip install 'aiobotocore>=2.20'",
            )


def _is_s3(filesystem: Any) -> bool:
    return hasattr(filesystem, "call_s3")
