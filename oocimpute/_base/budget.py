"""What a job may take of the machine: amounts of memory, and cores."""

import ctypes
import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from numbers import Real
from pathlib import Path

from oocimpute._base.errors import ConflictError, SettingError

LIBRARY_BYTES = 260 * 10**6  # Python, NumPy, Arrow and Numba, even while it compiles

_AMOUNT = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", re.IGNORECASE)
_core_limit: ContextVar[int | None] = ContextVar("core_limit", default=None)


def parse_memory(memory: str | float | None) -> int | None:
    """Bytes in an amount such as "500MB" (powers of 1000) or "2GiB" (powers of 1024)."""
    if memory is None:
        return None
    amount = 0.0
    if isinstance(memory, str) and (match := _AMOUNT.fullmatch(memory)):
        number, prefix, binary = match.groups()
        power = "kmgt".index(prefix.lower()) + 1 if prefix else 0
        amount = float(number) * (1024 if binary else 1000) ** power
    elif isinstance(memory, Real) and not isinstance(memory, bool):
        amount = float(memory)
    if not 1 <= amount < math.inf:
        raise SettingError(f"memory must be an amount such as '500MB' or '2GiB', not {memory!r}")
    return round(amount)


def format_bytes(count: float) -> str:
    """Three digits and a unit, rounded up so that an amount asked for is enough."""
    count = math.ceil(count)
    step = 10 ** max(len(str(count)) - 3, 0)
    count = -(-count // step) * step
    power = min((len(str(count)) - 1) // 3, 4)
    return f"{count / 1000**power:g}{('B', 'kB', 'MB', 'GB', 'TB')[power]}"


def require_memory(memory: int | None, needed: int, work: str) -> None:
    if memory is not None and memory < needed:
        raise ConflictError(
            f"a memory of {format_bytes(memory)} is too small: {work} needs at least "
            f"{format_bytes(needed)}",
            "allow more with $memory",
        )


def usable_cores() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, _cpu_quota(), _core_limit.get() or sys.maxsize)


@cache
def _cpu_quota(root: Path = Path("/")) -> int:
    """The least CPU quota, in cores, of our control group and its parents, as in a container."""
    quotas = [sys.maxsize]
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text(errors="replace").splitlines():
            _, controllers, group = line.split(":", 2)
            names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if controllers else ["cpu.max"]
            own = Path(group.lstrip("/"))
            for level in (own, *own.parents):
                with suppress(OSError, ValueError):  # No such level, or "max" for no quota.
                    folder = root / "sys/fs/cgroup" / controllers / level
                    text = " ".join((folder / name).read_text() for name in names)
                    quota, period = map(int, text.split())
                    quotas.append(math.ceil(quota / period) if quota > 0 else sys.maxsize)
    return min(quotas)


@contextmanager
def limited_to(threads: int | None) -> Iterator[None]:
    """Cap `usable_cores` for the calls inside, in this thread alone. None adds no limit."""
    token = _core_limit.set(min(threads or sys.maxsize, usable_cores()))
    try:
        yield
    finally:
        _core_limit.reset(token)


def release_freed_memory() -> None:
    """Return freed memory to the system. Allocators keep it, and it counts as resident."""
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def blocks_read_from_disk() -> int:
    """By this process so far, where the system counts them."""
    if sys.platform != "linux":
        return 0
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_inblock
