"""What an entry counts for in a ranking model."""

import math
from dataclasses import dataclass

import numpy as np

from oocimpute._store import StoredMatrix

_LONG_TAIL = 10  # Counts have their mean in the lowest tenth of their range, and ratings do not.


@dataclass(frozen=True)
class Interest:
    """A value x counts as `scale * (x - floor)`, or as `scale * log(1 + x - floor)`."""

    floor: float
    scale: float
    is_logged: bool
    prior: float = 0.0  # A column's offset is this times its count of entries.

    def of(self, values: np.ndarray) -> np.ndarray:
        above = np.maximum(values - self.floor, 0) if self.floor or self.is_logged else values
        return (np.log1p(above) if self.is_logged else above) * self.scale


def interest_in(store: StoredMatrix) -> Interest:
    """What the values count for."""
    mean, low, high = store.stats[:3]
    if low == high:
        return Interest(low - (abs(low) or 1), 1 / (abs(low) or 1), False)
    floor = min(low, 0)
    is_counted = (store.axes.reading or {}).get("counted")
    is_long_tailed = (mean - low) * _LONG_TAIL < high - low
    if low >= 0 and (is_counted or is_long_tailed or _is_mostly_ones(store)):
        return Interest(floor, 1 / math.log1p(mean), True)
    return Interest(floor, 1 / (mean - floor), False)


def _is_mostly_ones(store: StoredMatrix) -> bool:
    """As a shop's quantities are, even with no long tail. Only 1 and 2 may be "no" and "yes"."""
    mean, low, high = store.stats[:3]
    if low != 1 or high <= 2 or mean >= (low + high) / 2:  # The last spares ratings the pass.
        return False
    return 2 * sum(int((values == 1).sum()) for *_, values in store.entries()) > store.nnz
