"""What completing a table takes of memory. The figures are from `tools.drills.memory`."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from oocimpute._base.budget import LIBRARY_BYTES, release_freed_memory, require_memory
from oocimpute._store import StoredMatrix
from oocimpute._tables.columns import Columns
from oocimpute._tables.folds import sampled_rows

_MB = 10**6
AFTER_A_FIT = LIBRARY_BYTES + 70 * _MB  # with the kernels of both models, and what reading left
_LEAST = 390 * _MB  # what reading any table takes
_BYTES_OF_A_SAMPLED_CELL = 110
_BYTES_OF_A_ROW = 20
_CHOOSING_THREAD = 50 * _MB
_SLACK_OF_A_FIT = 40 * _MB
_PASS_TASK = 10 * _MB  # besides its block


def require(budget: int | None, needed: int, work: str) -> None:
    require_memory(budget, max(needed, _LEAST), work)


def threads_within(budget: int | None, each: int = _CHOOSING_THREAD) -> int | None:
    """How many threads that take `each` fit beside what the process holds now."""
    if budget is None:
        return None
    release_freed_memory()
    return max((budget - _resident_bytes()) // max(each, 1), 1)


def unplanned_bytes() -> int:
    """What reading and sampling have left resident, beyond what a fit's own plan allows for."""
    release_freed_memory()
    return max(_resident_bytes() - LIBRARY_BYTES - _SLACK_OF_A_FIT, 0)


def ensemble_needs(columns: Columns, store: StoredMatrix, *_: int, **__: int) -> tuple[int, int]:
    """Bytes for the whole process, and for each task of a pass."""
    height, width = store.shape
    sample = columns.expected_sample(sampled_rows(width)) * width * _BYTES_OF_A_SAMPLED_CELL
    block = int(np.max(store.blocks.sizes)) * (store.dtype.itemsize + 4) + _PASS_TASK
    # Most of what the sample takes is free again before the passes.
    return AFTER_A_FIT + height * _BYTES_OF_A_ROW + max(sample - block, sample // 3), block


def _resident_bytes() -> int:
    with suppress(OSError, ValueError, IndexError):
        status = Path("/proc/self/status").read_text()
        return int(status.split("VmRSS:")[1].split()[0]) * 1024
    return AFTER_A_FIT
