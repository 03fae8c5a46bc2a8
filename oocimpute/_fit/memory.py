"""What a fit takes of memory and disk, and so where the tall factor goes."""

import shutil
from contextlib import suppress

from oocimpute._base.budget import LIBRARY_BYTES, format_bytes
from oocimpute._base.errors import ConflictError, warn
from oocimpute._disk import Location
from oocimpute._engine.entries import KEPT_BYTES
from oocimpute._engine.simd import padded
from oocimpute._solve.lanczos import OUTER_ROOM
from oocimpute._solve.search import WIDEST_BLOCK
from oocimpute._store import Blocks, layout

_USUAL_TALL_BYTES = 230 * 10**6  # with no budget, a larger tall factor goes to disk
_SHORT_CELLS = 1_800_000
_PER_LINE = 24  # ids, their numbers and offsets


def default_max_rank(blocks: Blocks) -> int:
    """From 100 to 500: as much as keeps a short-side matrix under two million cells."""
    return min(max(_SHORT_CELLS // blocks.n_short, 100), 500)


def tall_fits(blocks: Blocks, max_rank: int, lanes: int, memory: int | None) -> bool:
    """Whether the tall factor can stay in memory. Refuses a budget too small for the rest."""
    width, size = padded(min(max_rank, blocks.n_short) + 2), blocks.dtype.itemsize
    tall = blocks.n_long * width * size
    if memory is None:
        return tall <= _USUAL_TALL_BYTES
    lanes = min(lanes, len(blocks))
    # At the start of a Lanczos run: B, RᵀU, the basis, and the vectors with their images.
    columns = 3 * width + OUTER_ROOM + (3 + lanes) * (width + WIDEST_BLOCK)
    rows = min(blocks.n_long, layout.MAX_BLOCK_ROWS)
    each_lane = int(blocks.sizes.max()) * 4 * (size + 4) + 4 * rows * width * size
    kept = min(blocks.nnz * 2 * (size + 4), KEPT_BYTES)
    needed = LIBRARY_BYTES + kept + (blocks.n_long + blocks.n_short) * _PER_LINE
    needed += blocks.n_short * columns * size + lanes * each_lane
    if needed > memory:
        raise ConflictError(
            f"memory={format_bytes(memory)} is too small: a fit up to rank {max_rank}, with "
            f"{blocks.n_short:,} lines on the short side, needs at least {format_bytes(needed)}; "
            "raise memory (--memory), or lower max_rank (--max-rank) or threads (--threads)"
        )
    return needed + 1.15 * tall <= memory  # the allocator wastes some between blocks


def warn_if_short_of_space(blocks: Blocks, max_rank: int, copies: int, run: Location) -> None:
    """Warn when the disk cannot hold so many copies of even one model of the greatest rank."""
    rank = min(max_rank, blocks.n_short)
    needed = copies * (blocks.n_long + blocks.n_short) * rank * blocks.dtype.itemsize
    with suppress(OSError):
        if run.is_local and (free := shutil.disk_usage(run.path).free) < needed:
            warn(
                f"one model of rank {rank} needs {format_bytes(needed)} of disk space, but {run} "
                f"has only {format_bytes(free)} free; free some space or choose another disk"
            )
