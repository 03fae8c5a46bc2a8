"""The kinds of hole in a series, and cells to hide that are like them."""

import numpy as np

from oocimpute._tables.hiding import run_lengths

Array = np.ndarray

_DISTANCES = 2, 5, 17  # from the nearest value in the column, at which another kind begins
_MOSTLY_EMPTY = 0.8  # of a row
KINDS = 2 * (len(_DISTANCES) + 1)

_HIDDEN_SHARE = 0.1  # of the values
_MOST_OF_A_COLUMN = 0.5
_SINGLE_SHARE = 0.005
_MOST_SHIFTS = 30
_FEW_RUNS = 30  # Fewer are laid over other columns too, at the same times, for more evidence.

_LONG_RUN, _CHANCE = 8, 1e-2  # It spans one part in so many of the rows, and is this unlikely.
_IN_OUTAGES = 0.1  # of the holes


def distances(holes: Array) -> Array:
    """Rows from each hole to the nearest value in its column."""
    times, far = np.arange(len(holes))[:, None], 2 * len(holes)
    before = np.maximum.accumulate(np.where(holes, -far, times))
    after = np.minimum.accumulate(np.where(holes, far, times)[::-1])[::-1]
    return np.minimum(times - before, after - times)


def kinds(holes: Array) -> Array:
    """By the distance from a value; odd where the row is mostly empty too."""
    return 2 * np.digitize(distances(holes), _DISTANCES) + _are_empty(holes)[:, None]


def cells_to_hide(holes: Array, period: int, random: np.random.Generator) -> Array:
    """Whole runs of the holes, moved in time. Sensors that failed together are hidden together."""
    (height, width), seen = holes.shape, ~holes
    wanted, room = _HIDDEN_SHARE * seen.sum(), _MOST_OF_A_COLUMN * seen.sum(axis=0)
    hidden = seen & (random.random(holes.shape) < _SINGLE_SHARE)
    holes = holes & seen.any(axis=0)
    begins = holes & ~np.pad(holes, [(1, 0), (0, 0)])[:-1]
    starts = np.maximum.accumulate(np.where(begins, np.arange(height)[:, None], 0))
    step = period if 2 * period <= height else 1  # so that a lost day stays a day
    for attempt in range(_MOST_SHIFTS * holes.any()):
        if (lacking := wanted - hidden.sum()) < wanted / 4:
            break
        draws = random.random(holes.shape)
        draws = np.where(_are_empty(holes)[:, None], draws[:, :1], draws)
        runs = holes & (np.take_along_axis(draws, starts, 0) < lacking / holes.sum() / seen.mean())
        across = random.integers(width) if attempt % 2 and begins.sum() < _FEW_RUNS else 0
        down = 0 if across else step * random.integers(1, height // step)
        runs = seen & np.roll(runs, (down, across), (0, 1))
        runs &= ~hidden
        hidden |= runs & (hidden.sum(axis=0) + runs.cumsum(axis=0) <= room)
    if not hidden.any():
        hidden = seen & (random.random(holes.shape) < _HIDDEN_SHARE)
    return hidden


def has_long_runs(cells: Array) -> bool:
    """Whether most holes are in runs that span much of the table."""
    holes = np.isnan(cells[~np.isnan(cells).all(axis=1)])
    holes = holes[:, ~holes.all(axis=0)]
    lengths = run_lengths(holes)
    by_chance = np.log(_CHANCE / max(holes.size, 1)) / np.log(np.clip(holes.mean(), 1e-9, 0.999))
    return bool(2 * lengths[lengths >= max(by_chance, len(holes) / _LONG_RUN)].sum() > holes.sum())


def has_outages(cells: Array) -> bool:
    """Whether many holes are in runs of empty rows, in columns that change slowly."""
    holes = np.isnan(cells)
    is_empty = _are_empty(holes)
    follows = is_empty[1:] & is_empty[:-1]
    if follows.sum() < 2 or holes[1:][follows].sum() < _IN_OUTAGES * holes.sum():
        return False
    values = cells[~is_empty]
    values = values / np.fmax.reduce(abs(values), axis=0, initial=np.finfo(float).tiny)
    values -= np.nansum(values, axis=0) / (values == values).sum(axis=0).clip(1)
    steps, squares = (np.nansum(one**2, axis=0) for one in (np.diff(values, axis=0), values))
    return bool(np.mean(steps < squares) >= 0.5)  # an autocorrelation above a half


def _are_empty(holes: Array) -> Array:
    return holes.mean(axis=1) >= _MOSTLY_EMPTY
