"""What a fit takes of memory and disk, and so how many tasks it runs and what goes to disk."""

import shutil
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from oocimpute._base.budget import LIBRARY_BYTES, format_bytes
from oocimpute._base.errors import ConflictError, warn
from oocimpute._disk import Location
from oocimpute._engine.entries import KEPT_BYTES, MOST_PLACES, kept_bytes
from oocimpute._engine.simd import LANES, padded
from oocimpute._job.features import KEYWORDS, SpooledTable, bytes_in_a_fit, bytes_to_encode
from oocimpute._solve.iterate import LIGHT
from oocimpute._solve.lanczos import least_width, outer_room, panel_width
from oocimpute._solve.search import WIDEST_BLOCK
from oocimpute._store import Blocks, StoredMatrix

_USUAL_TALL_BYTES = 230 * 10**6  # With no budget, a larger tall factor goes to disk,
_USUAL_TASK_BYTES = 1000 * 10**6  # and tasks that would take more in all are not started.
_COMPILING_BYTES = 30 * 10**6  # A first fit compiles more kernels than LIBRARY_BYTES allows for.
_SHORT_CELLS = 1_800_000
_PER_LINE, _PER_ID = 12, 8  # a line's offset and count, in a model and in its successor; its number
# On the short side: temporary arrays, and what the allocator keeps of them, in all and by thread.
_SPARE_COLUMNS, _SPARE_OF_A_TASK = 56, 16
_WASTE = 1.15  # what the allocator makes of the tall factor's blocks

Needs = Callable[[StoredMatrix, int], tuple[int, int]]


class Plan(NamedTuple):
    tasks: int
    tall_bytes: int  # Up to these sizes, they stay in memory.
    residual_bytes: int


def default_max_rank(store: StoredMatrix, least: int = 100) -> int:
    """As much as keeps a short-side matrix under two million cells, up to 500."""
    return min(max(_SHORT_CELLS // store.blocks.n_short, least), 500)


def plan(
    store: StoredMatrix, max_rank: int, slots: int, memory: int | None, needs: Needs | None = None
) -> Plan:
    """Refuses a budget that is too small for one task. `needs` are by default the solver's."""
    blocks = store.blocks
    shared, each_task = (needs or solver_needs)(store, max_rank)
    spare = _USUAL_TASK_BYTES if memory is None else memory - shared
    if memory is not None and spare < each_task:
        raise ConflictError(
            f"memory={format_bytes(memory)} is too small: a fit up to rank {max_rank}, with "
            f"{blocks.n_short:,} lines on the short side, needs at least "
            f"{format_bytes(shared + each_task)}",
            "raise $memory, or lower $max_rank",
        )
    tasks = max(min(slots, len(blocks), spare // each_task), 1)
    if memory is None:
        return Plan(tasks, _USUAL_TALL_BYTES, KEPT_BYTES)
    spare -= tasks * each_task
    residuals = int(blocks.sizes.sum()) * blocks.dtype.itemsize
    residuals *= residuals <= min(spare, KEPT_BYTES)
    return Plan(tasks, int((spare - residuals) / _WASTE), residuals)


def tasks_beside(planned: Plan, needs: tuple[int, int], slots: int, memory: int | None) -> int:
    """How many tasks a model with these `needs` can have, beside what the plan keeps in memory."""
    shared, each_task = needs
    kept = int(planned.tall_bytes * _WASTE) + planned.residual_bytes
    spare = _USUAL_TASK_BYTES if memory is None else memory - shared - kept
    return max(min(slots, spare // each_task), planned.tasks)


def check_room_for_features(
    tables: list[SpooledTable], store: StoredMatrix, max_rank: int | None, memory: int | None
) -> None:
    """Refuse before they are encoded, naming an amount that is enough for the fit as well."""
    needed = LIBRARY_BYTES + bytes_to_encode(tables, store)
    if tables and memory is not None and needed > memory:
        of_long = KEYWORDS[store.axes.transposed]
        count = max(table.most_features if table.keyword == of_long else 1 for table in tables)
        of_solver = sum(solver_needs(store, max_rank or default_max_rank(store), count))
        needed = max(needed, of_solver + bytes_in_a_fit(tables, store))
        keywords = " and ".join(table.keyword for table in tables)
        raise ConflictError(
            f"memory={format_bytes(memory)} is too small: a fit with these {keywords} needs at "
            f"least {format_bytes(needed)}",
            "raise $memory, or give fewer columns of features",
        )


def fits(store: StoredMatrix, max_rank: int, memory: int | None, features: int = 0) -> bool:
    return memory is None or sum(solver_needs(store, max_rank, features)) <= memory


def shared_bytes(store: StoredMatrix, columns: int) -> int:
    """For a fit that holds at most so many columns on the short side.

    The ids are read only before and after, while half of those are free.
    """
    lines, short = store.blocks.n_long + store.blocks.n_short, store.blocks.n_short
    matrices = short * columns * store.dtype.itemsize
    fixed = LIBRARY_BYTES + _COMPILING_BYTES + kept_bytes(store.blocks) + store.held_bytes
    fixed += lines * _PER_LINE + 16 * min(store.nnz // 10, MOST_PLACES)
    return fixed + max(matrices, matrices // 2 + store.id_bytes + lines * _PER_ID)


def solver_needs(store: StoredMatrix, max_rank: int, features: int = 0) -> tuple[int, int]:
    """Bytes for the whole process, and for each task."""
    blocks, size = store.blocks, store.dtype.itemsize
    rank = min(max_rank, blocks.n_short)
    width, block = padded(rank + 2), min(padded(rank // 2), WIDEST_BLOCK)
    block = block if rank > LANES else least_width(blocks.n_short)
    # The most is held as a step is taken: B, the last solution, RᵀU, the Lanczos basis, and the new
    # vectors twice. That pass has no sums, so a task's room holds one of the two.
    columns = 5 * width + max(outer_room(blocks.n_short), 2 * block) + 2 * block
    columns += _SPARE_COLUMNS if width > LANES else 0  # Measured: one vector leaves none.
    columns += 3 * features + 2 * width * bool(features)
    rows = int(np.diff(blocks.bounds).max())
    of_block = int(blocks.sizes.max()) * 3 * (size + 4) + 3 * rows * (width + features) * size
    sums = max(min(width + block, panel_width(blocks.n_short)), width, features)
    sums += min(_SPARE_OF_A_TASK, width // 2)
    return shared_bytes(store, columns), of_block + blocks.n_short * sums * size


def warn_if_short_of_space(blocks: Blocks, max_rank: int, run: Location) -> None:
    """Warn when the disk cannot hold even one model of the greatest rank."""
    rank, heavy = min(max_rank, blocks.n_short), min(blocks.n_long, blocks.nnz // (LIGHT + 1))
    needed = (heavy + blocks.n_short) * rank * blocks.dtype.itemsize
    with suppress(OSError):
        if run.is_local and (free := shutil.disk_usage(run.path).free) < needed:
            warn(
                f"one model of rank {rank} needs {format_bytes(needed)} of disk space, but {run} "
                f"has only {format_bytes(free)} free; free some space or choose another disk"
            )
