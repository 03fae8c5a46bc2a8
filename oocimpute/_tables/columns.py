"""What a table's columns allow of a fill, and a sample of its rows."""

from dataclasses import dataclass

import numpy as np

from oocimpute._store import StoredMatrix

Array = np.ndarray

_MOST_DECIMALS = 22  # the last power of ten that a float holds exactly
_FEWEST_OF_TWO = 4  # Fewer cells have only two values by chance.
_TIES_AT_A_LIMIT = 3  # So many cells at a column's end show that nothing lies beyond it.
_SAMPLED_OF_A_COLUMN = 200  # cells, however rare the column's values are


@dataclass(frozen=True)
class Columns:
    """Of every column. One with no values takes the range and mean of the whole table."""

    height: int
    counts: Array
    means: Array
    ends: Array  # The least values, and the greatest.
    ties: Array  # The number of cells at each end.
    decimals: Array  # The fewest that write every value.

    @classmethod
    def of(cls, store: StoredMatrix) -> "Columns":
        width, stats = store.shape[1], store.stats
        counts, decimals, sums = np.zeros(width, int), np.zeros(width, int), np.zeros(width)
        peaks, ties = np.full((2, width), -np.inf), np.zeros((2, width), int)
        for _, cols, stored in store.entries():
            values = stored.astype(float)
            counts += np.bincount(cols, minlength=width)
            sums += np.bincount(cols, values, width)
            for peak, tied, signed in zip(peaks, ties, (-values, values), strict=True):
                near, before = np.flatnonzero(signed >= peak[cols]), peak.copy()
                np.maximum.at(peak, cols[near], signed[near])
                tied[peak > before] = 0
                tied += np.bincount(cols[near[signed[near] == peak[cols[near]]]], minlength=width)
            while len(cols):
                is_finer = _rounded(stored, decimals[cols]).astype(stored.dtype) != stored
                cols, stored = cols[is_finer], stored[is_finer]
                decimals[cols] += 1
        ends = np.where(counts > 0, peaks * [[-1], [1]], [[stats.min], [stats.max]])
        means = np.where(counts > 0, sums / counts.clip(1), stats.mean).clip(*ends)
        decimals[counts == 0] = decimals.max()
        return cls(store.shape[0], counts, means, ends, ties, decimals)

    @property
    def varying(self) -> Array:
        return np.flatnonzero((self.ends[0] < self.ends[1]) & (self.counts > 0))

    def limits(self) -> Array:
        """What no value passes, even one unseen: an end with many cells at it, or else 0."""
        by_sign = np.where([self.ends[0] >= 0, self.ends[1] <= 0], 0, [[-np.inf], [np.inf]])
        return np.where(self.ties >= _TIES_AT_A_LIMIT, self.ends, by_sign)

    def written(self, values: Array, cols: Array) -> Array:
        """As a person would write them: to the column's decimals, or as one of its two values."""
        has_two = (self.ties.sum(axis=0) == self.counts) & (self.counts >= _FEWEST_OF_TWO)
        low, high = self.ends[:, cols]
        nearer = np.where(values - low > high - values, high, low)
        return _rounded(np.where(has_two[cols], nearer, values), self.decimals[cols])

    def narrowed(self, lows: Array, highs: Array, cols: Array) -> tuple[Array, Array]:
        """Intervals to the column's decimals, which hold the same values of the column."""
        decimals = self.decimals[cols]
        return _rounded(lows, decimals, np.ceil), _rounded(highs, decimals, np.floor)


def _rounded(values: Array, decimals: Array, to_whole: np.ufunc = np.rint) -> Array:
    powers = (10.0 ** np.arange(_MOST_DECIMALS + 1)).take(decimals, mode="clip")
    with np.errstate(over="ignore"):
        scaled = values * powers
    if to_whole is not np.rint:  # 1.1 * 100 is a little above 110.
        scaled = np.where(np.isclose(scaled, np.rint(scaled), 1e-15, 0), np.rint(scaled), scaled)
    has_room = (decimals <= _MOST_DECIMALS) & (abs(scaled) < 2.0**53)
    return np.where(has_room, to_whole(scaled) / powers, values)


def sample_rows(store: StoredMatrix, columns: Columns, about: int, seed: int) -> Array:
    """Dense rows drawn at random, and more of those that have a value in a sparse column.

    The draw depends only on where the holes are, so it biases no model of the values.
    """
    height, width = store.shape
    rates = np.maximum(about / height, _SAMPLED_OF_A_COLUMN / columns.counts.clip(1))
    draws, is_chosen = np.random.default_rng(seed).random(height), np.zeros(height, bool)
    for rows, cols, _ in store.entries():
        is_chosen[rows[draws[rows] < rates[cols]]] = True
    chosen = np.flatnonzero(is_chosen)
    sample = np.full((len(chosen), width), np.nan)
    for rows, cols, values in store.entries():
        kept = np.flatnonzero(is_chosen[rows])
        sample[chosen.searchsorted(rows[kept]), cols[kept]] = values[kept]
    return sample
