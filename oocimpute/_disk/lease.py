"""A lock for object stores: a small object that its holder keeps rewriting."""

import hashlib
import json
import os
import secrets
import socket
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from oocimpute._base.errors import ConflictError, NotFoundError, OocImputeError
from oocimpute._disk.location import Location, storage_errors
from oocimpute._disk.names import LOCK
from oocimpute._disk.objects import Snapshot, warn_if_conditions_are_dropped

LEASE_SECONDS = 60.0
_RENEWALS_PER_LEASE = 6


@contextmanager
def lease(location: Location) -> Iterator[Callable[[], bool]]:
    """Yields a function that says whether we still hold it: a stalled process may lose it."""
    file, released = location / LOCK, threading.Event()
    holder = {"token": secrets.token_hex(8), "host": _host(), "pid": os.getpid()}

    def stamped() -> bytes:
        return json.dumps(holder | {"expires": time.time() + LEASE_SECONDS}).encode()

    def is_held() -> bool:
        with suppress(NotFoundError):
            return _holder(file.read_bytes()).get("token") == holder["token"]
        return False

    def if_held(change: Callable[[Snapshot], Any]) -> None:
        # If this fails, the next renewal may get through, or else the lease lapses by itself.
        with suppress(OocImputeError), storage_errors("write", file):
            seen = Snapshot(*file.filesystem())
            if _holder(seen.content).get("token") == holder["token"]:
                change(seen)

    def renew() -> None:
        while not released.wait(LEASE_SECONDS / _RENEWALS_PER_LEASE):
            if_held(lambda seen: seen.replace(stamped()))

    with storage_errors("write", file):
        warn_if_conditions_are_dropped(file.filesystem()[0])
        found = Snapshot(*file.filesystem())
    if (other := _holder(found.content)) and _is_alive(other):
        raise ConflictError(
            f"{location} is locked: process {other['pid']} on {other['host']} is writing to it",
            f"wait for it to end, or if it has died, for {LEASE_SECONDS:.0f} seconds",
        )
    heartbeat = threading.Thread(target=renew, daemon=True)
    try:
        with storage_errors("write", file):
            if not (found.replace(stamped()) and is_held()):
                raise ConflictError(f"{location} is locked: another process is writing to it")
        heartbeat.start()
        yield is_held
    finally:
        released.set()
        if heartbeat.is_alive():
            heartbeat.join()
        if_held(Snapshot.delete)


def _holder(content: bytes | None) -> dict[str, Any]:
    try:
        found = json.loads(content or b"")
        fields = {"token": str, "host": str, "pid": int, "expires": float}
        return {name: kind(found[name]) for name, kind in fields.items()}
    except (ValueError, LookupError, TypeError):
        return {}


def _host() -> str:
    """The host and its PID namespace: containers may share a host name, but not process ids."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
        processes = f"{boot}{Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        return socket.gethostname()
    return f"{socket.gethostname()} ({hashlib.sha256(processes.encode()).hexdigest()[:12]})"


def _is_alive(holder: dict[str, Any]) -> bool:
    if holder["expires"] < time.time():
        return False
    if os.name == "posix" and holder["host"] == _host():
        try:
            os.kill(holder["pid"], 0)  # Signal 0 only asks whether the process exists.
        except (ProcessLookupError, OverflowError):
            return False
        except PermissionError:
            pass
    return True
