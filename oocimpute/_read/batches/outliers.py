"""Notice a few values that dwarf all the others, as a slip or an unnamed marker of holes does."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow.compute as pc

from oocimpute._base.arrow import to_mask
from oocimpute._read.batches.cells import IdArray

_EMPTY_OCTAVES = 9  # between the outliers and the rest: a factor of about a thousand
_LARGEST_SHARE = 0.2
_SAMPLED = 4096  # values of each batch
_SHORTEST_LINE = 3  # Fewer entries do not show that a row or column has a scale of its own.


class Outlier(NamedTuple):
    row: Any
    col: Any
    value: np.floating
    others: int = 0


class Outliers:
    """Counts the values by their binary exponent, and keeps the largest."""

    def __init__(self) -> None:
        self.counts = np.zeros(2048, np.int64)
        self.largest: Outlier | None = None
        self.line_exponent = 0  # what is usual in the largest value's row or column

    def add(self, rows: IdArray, cols: IdArray, values: np.ndarray) -> None:
        if (at := self._count(values)) is not None:
            row, col = (
                ids[at].item() if isinstance(ids, np.ndarray) else ids[at].as_py()
                for ids in (rows, cols)
            )
            lines = [values[_same_id(ids, at)] for ids in (rows, cols)]
            self._keep(Outlier(row, col, values[at]), lines)

    def add_tile(self, top: int, left: int, cells: np.ndarray) -> None:
        """A piece of a dense matrix, with NaN for the holes."""
        if (at := self._count(cells.ravel())) is not None:
            row, col = divmod(at, cells.shape[1])
            self._keep(Outlier(top + row, left + col, cells[row, col]), [cells[row], cells[:, col]])

    def absorb(self, other: "Outliers") -> None:
        self.counts += other.counts
        own, theirs = (abs(float(one.largest.value)) if one.largest else 0 for one in (self, other))
        if theirs > own:
            self.largest, self.line_exponent = other.largest, other.line_exponent

    def _count(self, values: np.ndarray) -> int | None:
        """Returns the position of the largest of these values, if it is the largest so far."""
        sizes, step = abs(values), len(values) // _SAMPLED + 1
        sample = sizes[::step][~np.isnan(sizes[::step])]
        # For speed, only the top hundredth is counted exactly, and the rest by a sample.
        cut = np.quantile(sample, 0.99, method="lower") if len(sample) else 0
        for part, weight in (sample[sample <= cut], step), (sizes[sizes > cut], 1):
            self.counts += weight * np.bincount(_exponents(part), minlength=len(self.counts))
        largest = np.fmax.reduce(sizes, initial=0)
        is_record = largest > (abs(self.largest.value) if self.largest else 0)
        return int((sizes == largest).argmax()) if is_record else None

    def _keep(self, largest: Outlier, lines: list[np.ndarray]) -> None:
        observed = (_exponents(line[abs(line) > 0]) for line in lines)
        usual = (np.quantile(line, 0.4) for line in observed if len(line) >= _SHORTEST_LINE)
        self.largest, self.line_exponent = largest, int(max(usual, default=0))

    def find(self) -> Outlier | None:
        """The largest value, if it is one of a few that lie far beyond the rest."""
        used = np.flatnonzero(self.counts[1:]) + 1  # Zero has no size.
        gaps = np.flatnonzero(np.diff(used) > _EMPTY_OCTAVES)
        for beyond in used[gaps + 1]:
            count = int(self.counts[beyond:].sum())
            is_rare = count <= _LARGEST_SHARE * self.counts[1:].sum()
            if self.largest and is_rare and self.line_exponent < beyond - _EMPTY_OCTAVES:
                return self.largest._replace(others=count - 1)
        return None


def _exponents(values: np.ndarray) -> np.ndarray:
    """As they are stored in the floats' bits: 0 for zero, and larger for larger magnitudes."""
    kind = np.finfo(values.dtype)
    return (values.view(f"i{values.itemsize}") >> kind.nmant) & (2**kind.nexp - 1)


def _same_id(ids: IdArray, at: int) -> np.ndarray:
    return ids == ids[at] if isinstance(ids, np.ndarray) else to_mask(pc.equal(ids, ids[at]))
