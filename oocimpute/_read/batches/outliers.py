"""Notice a few values that dwarf all the others, as a slip or an unnamed marker of holes does."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from oocimpute._base.arrow import to_mask
from oocimpute._read.batches.cells import IdArray

_EMPTY_OCTAVES = 9  # between the outliers and the rest: a factor of about a thousand
_LARGEST_SHARE = 0.2
_SHORTEST_LINE = 3  # Fewer entries do not show that a row or column has a scale of its own.


class Outlier(NamedTuple):
    row: Any
    col: Any
    value: np.floating
    others: int = 0


class Outliers:
    """Counts the values by their binary exponent, and keeps the largest."""

    def __init__(self) -> None:
        self._counts = np.zeros(2048, np.int64)
        self._largest: Outlier | None = None
        self._line_exponent = 0  # what is usual in the largest value's row or column

    def add(self, rows: IdArray, cols: IdArray, values: np.ndarray) -> None:
        exponents = _exponents(values)
        self._counts += np.bincount(exponents, minlength=len(self._counts))
        at = max(int(values.argmax()), int(values.argmin()), key=lambda at: abs(values[at]))
        if self._largest is None or abs(values[at]) > abs(self._largest.value):
            row, col = (
                ids[at].item() if isinstance(ids, np.ndarray) else ids[at].as_py()
                for ids in (rows, cols)
            )
            self._largest = Outlier(row, col, values[at])
            lines = (exponents[_same_id(ids, at)] for ids in (rows, cols))
            usual = (np.quantile(line, 0.4) for line in lines if len(line) >= _SHORTEST_LINE)
            self._line_exponent = int(max(usual, default=0))

    def find(self) -> Outlier | None:
        """The largest value, if it is one of a few that lie far beyond the rest."""
        used = np.flatnonzero(self._counts[1:]) + 1  # Zero has no size.
        gaps = np.flatnonzero(np.diff(used) > _EMPTY_OCTAVES)
        for beyond in used[gaps + 1]:
            count = int(self._counts[beyond:].sum())
            is_rare = count <= _LARGEST_SHARE * self._counts[1:].sum()
            if self._largest and is_rare and self._line_exponent < beyond - _EMPTY_OCTAVES:
                return self._largest._replace(others=count - 1)
        return None


def _exponents(values: np.ndarray) -> np.ndarray:
    """As they are stored in the floats' bits: 0 for zero, and larger for larger magnitudes."""
    kind = np.finfo(values.dtype)
    return (values.view(f"i{values.itemsize}") >> kind.nmant) & (2**kind.nexp - 1)


def _same_id(ids: IdArray, at: int) -> np.ndarray:
    return ids == ids[at] if isinstance(ids, np.ndarray) else to_mask(pc.equal(ids, ids[at]))
