"""A lock for object stores: a small object that its holder keeps rewriting."""

import json
import os
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from oocimpute._base.errors import ConflictError, NotFoundError, OocImputeError
from oocimpute._disk.location import Location, storage_errors
from oocimpute._disk.root import LOCK

LEASE_SECONDS = 60.0
_RENEWALS_PER_LEASE = 6

_held: dict[Location, dict[str, Any]] = {}


@contextmanager
def lease(location: Location) -> Iterator[None]:
    holder = {"token": secrets.token_hex(8), "host": socket.gethostname(), "pid": os.getpid()}
    _acquire(location, holder)
    _held[location] = holder
    released = threading.Event()
    heartbeat = threading.Thread(target=_renew, args=(location, holder, released), daemon=True)
    heartbeat.start()
    try:
        yield
    finally:
        released.set()
        heartbeat.join()
        del _held[location]
        with suppress(OocImputeError):  # It then lapses by itself.
            if _is_held_by(location, holder):
                (location / LOCK).remove()


def check_lease(target: Location) -> None:
    """Refuse to commit under a lease that another process took while this one was stalled."""
    for location, holder in list(_held.items()):
        if f"{target}/".startswith(f"{location}/") and not _is_held_by(location, holder):
            raise ConflictError(f"another process has taken over {location}; this one stops")


def _acquire(location: Location, holder: dict[str, Any]) -> None:
    other = _read(location)
    if other is not None:
        if _is_alive(other):
            raise ConflictError(
                f"{location} is locked: process {other['pid']} on {other['host']} is writing to "
                f"it; wait for it to end, or if it has died, for {LEASE_SECONDS:.0f} seconds"
            )
        (location / LOCK).remove()
    with storage_errors("write", location / LOCK), suppress(FileExistsError):
        filesystem, path = (location / LOCK).filesystem()
        if not filesystem.async_impl:
            filesystem.makedirs(path.rpartition("/")[0], exist_ok=True)
        filesystem.pipe_file(path, _stamped(holder), mode="create")
    if not _is_held_by(location, holder):
        raise ConflictError(f"{location} is locked: another process is writing to it")


def _renew(location: Location, holder: dict[str, Any], released: threading.Event) -> None:
    while not released.wait(LEASE_SECONDS / _RENEWALS_PER_LEASE):
        with suppress(OocImputeError):  # The next beat may get through.
            if _is_held_by(location, holder):
                (location / LOCK).write_bytes(_stamped(holder))


def _stamped(holder: dict[str, Any]) -> bytes:
    return json.dumps(holder | {"expires": time.time() + LEASE_SECONDS}).encode()


def _read(location: Location) -> dict[str, Any] | None:
    try:
        found = json.loads((location / LOCK).read_bytes())
        fields = {"token": str, "host": str, "pid": int, "expires": float}
        return {name: kind(found[name]) for name, kind in fields.items()}
    except NotFoundError:
        return None
    except (ValueError, LookupError, TypeError):
        return {"token": None, "expires": 0.0}


def _is_held_by(location: Location, holder: dict[str, Any]) -> bool:
    return (_read(location) or {}).get("token") == holder["token"]


def _is_alive(holder: dict[str, Any]) -> bool:
    if holder["expires"] < time.time():
        return False
    if os.name == "posix" and holder["host"] == socket.gethostname():
        try:
            os.kill(holder["pid"], 0)  # Signal 0 only asks whether the process exists.
        except (ProcessLookupError, OverflowError):
            return False
        except PermissionError:
            pass
    return True
