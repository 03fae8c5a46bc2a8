"""Seeded star ratings of any size, with the skew and the spectrum of real ones."""

from collections.abc import Iterator

import numpy as np

from oocimpute._base.errors import SettingError
from oocimpute._base.jit import kernel

_BATCH_ENTRIES = 500_000
_BATCH_ROWS = 50_000
_RANK = 64
_SPECTRUM_DECAY = 0.6
_MEAN, _OFFSET_SD, _SIGNAL_SD, _NOISE_SD = 3.6, 0.42, 0.55, 0.78
# Counts are log-normal with these widths, which lie between MovieLens's and Netflix's.
_ROW_SKEW, _COL_SKEW, _LARGEST_DEVIATION = 1.05, 1.5, 2.8
_REDRAWS = 3


def ratings(
    rows: int, cols: int, entries: int, seed: int = 0
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield batches of (row, column, stars), in row order, with no pair repeated.

    A rating is a mean, two offsets, a low-rank term with a decaying spectrum and noise, rounded
    to 1 to 5 stars. Memory follows the number of columns and the size of a batch.

    Parameters
    ----------
    rows, cols : int
        The shape. Ids count from 0, and every row has an entry if there are enough of them.
    entries : int
        The exact number of ratings.
    seed : int
        The same seed and sizes give the same ratings.
    """
    if min(rows, cols, entries) < 1 or entries > rows * cols:
        raise SettingError(f"{entries:,} entries do not fit a matrix of {rows:,} x {cols:,}")
    rng = np.random.default_rng(seed)
    popularity = _log_normal(rng, cols, _COL_SKEW)
    lottery = np.repeat(np.arange(cols, dtype=np.int32), _allot(popularity, 64 * cols, 64 * cols))
    favourites = np.argsort(-popularity, kind="stable")
    # The first two terms carry the offsets: (mean + the row's) x 1, and 1 x the column's.
    spectrum = np.arange(1, _RANK - 1) ** -_SPECTRUM_DECAY
    col_factor = rng.standard_normal((cols, _RANK), dtype=np.float32)
    col_factor *= (0, _OFFSET_SD, *(_SIGNAL_SD * spectrum / np.linalg.norm(spectrum)))
    col_factor[:, 0] = 1

    step = min(max(_BATCH_ENTRIES * rows // entries, 1), _BATCH_ROWS)
    for start in range(0, rows, step):
        stop = min(start + step, rows)
        total = entries * stop // rows - entries * start // rows
        if total == 0:
            continue
        counts = _allot(_log_normal(rng, stop - start, _ROW_SKEW), total, cols)
        tickets = lottery.take(rng.integers(len(lottery), size=total, dtype=np.uint32))
        chosen = _without_repeats(tickets, counts, lottery, favourites, rng)
        row_factor = rng.standard_normal((stop - start, _RANK), dtype=np.float32)
        row_factor[:, :2] = row_factor[:, :2] * (_OFFSET_SD, 0) + (_MEAN, 1)
        noise = rng.standard_normal(total, dtype=np.float32)
        stars = _stars(counts, chosen, row_factor, col_factor, noise)
        yield np.repeat(np.arange(start, stop), counts), chosen, stars


def _log_normal(rng: np.random.Generator, size: int, skew: float) -> np.ndarray:
    return np.exp(skew * rng.standard_normal(size).clip(-_LARGEST_DEVIATION, _LARGEST_DEVIATION))


def _allot(weights: np.ndarray, total: int, most: int) -> np.ndarray:
    """Split `total` into counts in proportion to `weights`, from 1 (if it can) to `most`."""
    counts = np.full(len(weights), int(total >= len(weights)), dtype=np.int64)
    while left := total - int(counts.sum()):
        running = np.cumsum(weights * (counts < most))
        edges = np.rint(running / running[-1] * left).astype(np.int64)
        counts = np.minimum(counts + np.diff(edges, prepend=0), most)
    return counts


@kernel
def _without_repeats(
    tickets: np.ndarray,
    counts: np.ndarray,
    lottery: np.ndarray,
    favourites: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    chosen = np.empty(len(tickets), np.int64)
    taken_by = np.full(len(favourites), -1, np.int32)
    entry = 0
    for row in range(len(counts)):
        next_favourite = 0
        for _ in range(counts[row]):
            col = tickets[entry]
            for _ in range(_REDRAWS):
                if taken_by[col] != row:
                    break
                col = lottery[int(rng.random() * len(lottery))]
            # A nearly full row would draw for ever: it takes the most popular column left.
            while taken_by[col] == row:
                col = favourites[next_favourite]
                next_favourite += 1
            taken_by[col] = row
            chosen[entry] = col
            entry += 1
    return chosen


@kernel
def _stars(
    counts: np.ndarray, cols: np.ndarray, left: np.ndarray, right: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    stars = np.empty_like(noise)
    entry = 0
    for row in range(len(counts)):
        for _ in range(counts[row]):
            col, rating = cols[entry], np.float32(_NOISE_SD) * noise[entry]
            for k in range(_RANK):
                rating += left[row, k] * right[col, k]
            stars[entry] = min(max(np.rint(rating), 1), 5)
            entry += 1
    return stars
