"""Seeded star ratings of any size, with the skew and the spectrum of real ones."""

from collections.abc import Iterator

import numpy as np

from oocimpute._errors import SettingError
from oocimpute._jit import kernel

_BATCH_ENTRIES = 500_000
_BATCH_ROWS = 50_000
_RANK = 64
_SPECTRUM_DECAY = 0.6
_MEAN, _OFFSET_SD, _SIGNAL_SD, _NOISE_SD = 3.6, 0.42, 0.55, 0.78
# Counts are log-normal with these widths, which lie between MovieLens's and Netflix's.
_ROW_SKEW, _COL_SKEW, _LARGEST_DEVIATION = 1.05, 1.5, 2.8
_TRIES = 4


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
    spectrum = np.arange(1, _RANK + 1) ** -_SPECTRUM_DECAY
    col_factor = rng.standard_normal((cols, _RANK), dtype=np.float32)
    col_factor *= _SIGNAL_SD * spectrum / np.linalg.norm(spectrum)
    col_offsets = rng.normal(0, _OFFSET_SD, cols)

    step = min(max(_BATCH_ENTRIES * rows // entries, 1), _BATCH_ROWS)
    for start in range(0, rows, step):
        stop = min(start + step, rows)
        total = entries * stop // rows - entries * start // rows
        if total == 0:
            continue
        counts = _allot(_log_normal(rng, stop - start, _ROW_SKEW), total, cols)
        local = np.repeat(np.arange(stop - start), counts)
        chosen = _choose_columns(counts, lottery, favourites, rng)
        row_factor = rng.standard_normal((stop - start, _RANK), dtype=np.float32)
        stars = _dots(row_factor, col_factor, local, chosen)
        stars += rng.normal(_MEAN, _OFFSET_SD, stop - start)[local] + col_offsets[chosen]
        stars += _NOISE_SD * rng.standard_normal(total, dtype=np.float32)
        yield local + start, chosen, np.rint(stars).clip(1, 5)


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
def _choose_columns(
    counts: np.ndarray, lottery: np.ndarray, favourites: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    chosen = np.empty(counts.sum(), np.int64)
    taken_by = np.full(len(favourites), -1, np.int32)
    position = 0
    for row in range(len(counts)):
        next_favourite = 0
        for _ in range(counts[row]):
            for _ in range(_TRIES):
                col = lottery[int(rng.random() * len(lottery))]
                if taken_by[col] != row:
                    break
            # A nearly full row would draw for ever: it takes the most popular column left.
            while taken_by[col] == row:
                col = favourites[next_favourite]
                next_favourite += 1
            taken_by[col] = row
            chosen[position] = col
            position += 1
    return chosen


@kernel
def _dots(left: np.ndarray, right: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    dots = np.empty(len(rows), np.float32)
    for entry in range(len(rows)):
        a, b = left[rows[entry]], right[cols[entry]]
        total = np.float32(0)
        for k in range(_RANK):
            total += a[k] * b[k]
        dots[entry] = total
    return dots
