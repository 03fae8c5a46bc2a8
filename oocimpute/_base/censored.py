"""A cell such as <0.5 as one float64, so that it travels through a store like any other.

The float is the limit in single precision. Its 29 lowest bits, which that leaves at 0, say on which
side of the limit the value lies. They are only looked for in columns that are known to have limits.
"""

import numpy as np

BELOW, ABOVE = -1, 1

_TAG_BITS = np.uint64((1 << 29) - 1)
_BELOW_TAG, _ABOVE_TAG = np.uint64(0x0B5E_1D47), np.uint64(0x0A3C_6E29)


def tagged(limits: np.ndarray | float, sides: np.ndarray | int) -> np.ndarray:
    bits = np.asarray(limits, np.float32).astype(np.float64).view(np.uint64)
    return np.asarray(bits | np.where(np.less(sides, 0), _BELOW_TAG, _ABOVE_TAG)).view(np.float64)


def sides_of(cells: np.ndarray, has_limits: np.ndarray | slice = slice(None)) -> np.ndarray:
    """BELOW, ABOVE or 0 for each cell. `has_limits` picks the columns that may have tags."""
    sides = np.zeros(cells.shape, np.int8)
    tags = cells[..., has_limits].astype(np.float64, copy=False).view(np.uint64) & _TAG_BITS
    sides[..., has_limits] = (tags == _ABOVE_TAG).astype(np.int8) - (tags == _BELOW_TAG)
    return sides


def limits_of(cells: np.ndarray) -> np.ndarray:
    """Of tagged cells: the limits as they were written, such as 0.1 and not 0.10000000149."""
    singles = (np.array(cells, np.float64).view(np.uint64) & ~_TAG_BITS).view(np.float64)
    distinct, places = np.unique(singles.astype(np.float32), return_inverse=True)
    return distinct.astype(str).astype(np.float64)[places]
