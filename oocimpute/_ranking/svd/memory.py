"""What a ranking fit takes of memory, and so how high its rank goes and how many tasks it runs."""

from oocimpute._engine.simd import LANES, padded
from oocimpute._job import memory
from oocimpute._solve.lanczos import outer_room, panel_width
from oocimpute._store import StoredMatrix

_SHORT_CELLS = 8_000_000  # of the short side's factor, within the next bounds on the rank
_LEAST_CAP, _MOST_CAP = 32, 256
_LEAST_RANK = 8  # that a tight budget may lower the cap to
_JUDGE_BYTES = 50 * 10**6  # the sample's entries, and tiles of its scores


def default_max_rank(store: StoredMatrix, budget: int | None) -> int:
    rank = _MOST_CAP
    while rank > _LEAST_CAP and rank * store.blocks.n_short > _SHORT_CELLS:
        rank //= 2
    while rank > _LEAST_RANK and budget and sum(needs(store, rank)) > budget:
        rank //= 2
    return rank


def needs(store: StoredMatrix, max_rank: int, features: int = 0) -> tuple[int, int]:
    """Bytes for the whole process, and for each task."""
    lines, size = store.blocks.n_short, store.dtype.itemsize
    width = padded(min(max_rank, lines) + 1)
    panel = min(panel_width(lines), width + LANES)
    # The most is held at a restart: the basis, its image, what that leaves outside the basis, and
    # the best vectors so far.
    columns = outer_room(lines) + 3 * width + width // 2 + 2 * LANES + panel
    shared = memory.shared_bytes(store, columns) + _JUDGE_BYTES
    return shared, int(store.blocks.sizes.max()) * 4 * (size + 4) + lines * panel * size
