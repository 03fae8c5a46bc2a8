"""Flushing and renaming on a local disk, as each system needs them done."""

import errno
import os
import sys
import time
from contextlib import suppress
from pathlib import Path

_WINDOWS_WAITS = (0.01, 0.05, 0.2, 1.0, 3.0)  # seconds


def sync(path: Path, barrier: bool = False) -> None:
    """Flush a file or folder. After a `barrier`, all that was flushed outlasts a power cut."""
    is_folder = path.is_dir()
    if is_folder and sys.platform == "win32":
        return
    descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_WRONLY)
    try:
        os.fsync(descriptor)
        if barrier and sys.platform == "darwin":  # Its fsync stops at the drive's own cache.
            import fcntl

            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOTTY):  # It has no fsync.
            raise
    finally:
        os.close(descriptor)


def rename(draft: Path, target: Path) -> None:
    """Replace `target`. Windows refuses for as long as a reader has it open."""
    for seconds in _WINDOWS_WAITS if sys.platform == "win32" else ():
        with suppress(PermissionError):
            draft.replace(target)
            return
        time.sleep(seconds)
    draft.replace(target)
