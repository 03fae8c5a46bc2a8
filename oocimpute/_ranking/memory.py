"""What a ranking fit takes of memory, and so its rank and how many neighbours an item keeps."""

from oocimpute._engine.simd import LANES, padded
from oocimpute._job.memory import shared_bytes
from oocimpute._ranking.blend import SCORE_CELLS
from oocimpute._ranking.neighbours import HEAP_CELLS, SHARD_ENTRIES
from oocimpute._ranking.splitting import PANEL_ENTRIES
from oocimpute._ranking.turning import BLOCKS_A_SWEEP
from oocimpute._ranking.weighing import FEATURE_CELLS
from oocimpute._solve.lanczos import outer_room, panel_width
from oocimpute._store import StoredMatrix

_MOST_RANK, _LEAST_RANK = 256, 8
_FACTOR_CELLS = 12_000_000  # the most items times the rank
_MOST_WORK = 7e9  # entries times the rank, which the time of the passes follows
_MOST_NEIGHBOURS, _LEAST_NEIGHBOURS = 300, 10
_TABLE_CELLS = 13_000_000  # the most items times the neighbours of each
# With times, an item also keeps the items that follow it, and as many of those that precede it.
NEIGHBOURS_PER_FOLLOWER = 4


def default_rank(store: StoredMatrix, budget: int | None, features: int) -> int:
    """A rank near the size of the matrix would only give each row its own items back."""
    rank, most = _MOST_RANK, min(_FACTOR_CELLS / _items(store, features), _MOST_WORK / store.nnz)
    while rank > 2 * _LEAST_RANK and rank > most:
        rank //= 2
    while rank > _LEAST_RANK and budget and sum(needs(store, rank, features)) > budget:
        rank //= 2
    return min(rank, max(store.blocks.n_short // 2, 2))


def most_neighbours(store: StoredMatrix, rank: int, budget: int | None, features: int) -> int:
    """Neighbours come before threads: the plan gives tasks what the neighbours leave."""
    most = min(max(_TABLE_CELLS // _items(store, features), _LEAST_NEIGHBOURS), _MOST_NEIGHBOURS)
    while most > _LEAST_NEIGHBOURS and budget and sum(needs(store, rank, features, most)) > budget:
        most = max(most * 3 // 4, _LEAST_NEIGHBOURS)
    return most


def needs(
    store: StoredMatrix, rank: int, features: int = 0, neighbours: int = _LEAST_NEIGHBOURS
) -> tuple[int, int]:
    """Bytes for the whole process, and for each task. The steps of a fit take turns."""
    items, entries, is_timed = _items(store, features), store.nnz, store.blocks.has_times
    entry, block = 16 if is_timed else 8, int(store.blocks.sizes.max())
    width = padded(min(rank, items) + 1)
    panel = min(panel_width(items), width + LANES)

    sorting = min(entries, block * (BLOCKS_A_SWEEP if store.axes.transposed else 2)) * 5 * entry
    # At a restart: the basis, its image, what that leaves outside, and the best vectors so far.
    lanczos = 4 * items * (outer_room(items) + 3 * width + width // 2 + 2 * LANES + panel)
    # A neighbour has a number and two values; a follower or a predecessor, a number and one.
    pairs = min(neighbours, items) * (12 + is_timed * 2 * 8 / NEIGHBOURS_PER_FOLLOWER)
    model = int(items * (4 * width + pairs + 64))
    rows = min(len(store.axes.row_index), SCORE_CELLS)
    weighing = 4 * min(FEATURE_CELLS, rows * 10_000) + 4 * min(SCORE_CELLS, rows * items)
    questions = min(entries, PANEL_ENTRIES) * 2 * entry
    shared = shared_bytes(store, 0) + questions + max(sorting, lanczos, model + weighing)

    shard = min(entries, SHARD_ENTRIES) * (2 * entry + 12) + block * (entry + 16)
    heaps = min(HEAP_CELLS, items * neighbours) * 24
    return shared, max(shard + heaps, 4 * items * panel + block * entry)


def _items(store: StoredMatrix, features: int) -> int:
    return store.shape[1] if features else len(store.axes.col_index)
