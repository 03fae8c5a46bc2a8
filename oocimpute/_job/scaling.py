"""Bringing values to a size that the solver can work with."""

import math

import numpy as np

from oocimpute._store import StoredMatrix


def unit_of(store: StoredMatrix) -> float:
    """1, or a power of two near the values if their squares might leave float32's range."""
    size = max(abs(store.stats.min), abs(store.stats.max))
    return 1.0 if not size or 1e-3 < size < 1e6 else 2.0 ** math.floor(math.log2(size))


def column_units(store: StoredMatrix) -> tuple[np.ndarray, np.ndarray]:
    """The mean and standard deviation of each column that has entries; 0 if it is constant."""
    index = store.axes.col_index
    counts, means, squares = np.zeros((3, len(index)))
    for _, cols, values in store.entries():
        present, where = np.unique(cols, return_inverse=True)
        slots, added = np.searchsorted(index, present), np.bincount(where)
        # Merged about each block's own means, so a large mean does not swamp a small spread.
        own_means = np.bincount(where, values) / added
        shift, merged = own_means - means[slots], counts[slots] + added
        squares[slots] += np.bincount(where, np.square(values - own_means[where]))
        squares[slots] += shift**2 * counts[slots] * added / merged
        means[slots] += shift * added / merged
        counts[slots] = merged
    scales = np.sqrt(squares / counts)
    return means, np.where(scales > 1e-12 * abs(means), scales, 0)
