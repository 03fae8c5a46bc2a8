"""What the validation cells say: how good the fills are, and how wide an interval must be."""

from dataclasses import dataclass
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from oocimpute._tables.columns import Columns

Array = np.ndarray

_FEWEST_CELLS = 10  # With fewer, the model's own deviations are taken as those of a normal.
_POOLED_CELLS = 30  # A column's width is shrunk to the table's, with this many cells' weight.
_CAPPED_FROM = 0.95  # Misses beyond this quantile do not widen their column any further.
_LEAST_DEVIATION = 1e-12  # as a share of the column's range
_KEPT_SCORES = 2001


class Checked(NamedTuple):
    """Cells that a model did not see, and what it said of them."""

    cols: Array
    answers: Array
    means: Array
    deviations: Array


@dataclass(frozen=True)
class Calibration:
    """Conformal intervals: a fill ± its deviation x its column's width x a quantile of `scores`."""

    floors: Array  # The least deviation of each column.
    widths: Array
    scores: Array  # Ascending.
    cells: int
    errors: Array  # Each column's RMSE, and that of its mean. NaN where no cell was checked.

    @classmethod
    def of(cls, checked: Checked, columns: Columns) -> "Calibration":
        width, ranges = len(columns.counts), columns.ends[1] - columns.ends[0]
        cols, answers, means, deviations = (part[ranges[checked.cols] > 0] for part in checked)
        counts, floors = np.bincount(cols, minlength=width), _LEAST_DEVIATION * ranges
        misses = (np.array([means, columns.means[cols]]) - answers) / ranges[cols]
        squares = np.array([np.bincount(cols, miss**2, width) for miss in misses])
        errors = ranges * np.sqrt(squares / np.where(counts > 0, counts, np.nan))
        scores = abs(means - answers) / np.maximum(deviations, floors[cols])
        widths = np.ones(width)
        if len(scores) >= _FEWEST_CELLS:
            capped = scores.clip(np.finfo(float).eps, np.quantile(scores, _CAPPED_FROM) or 1)
            sums = np.bincount(cols, capped / capped.mean(), width)
            widths = (sums + _POOLED_CELLS) / (counts + _POOLED_CELLS)
            scores = np.quantile(scores / widths[cols], np.linspace(0, 1, _KEPT_SCORES))
        return cls(floors, widths, scores, len(cols), errors)

    def margins(self, deviations: Array, cols: Array, level: float) -> Array:
        if self.cells < _FEWEST_CELLS:
            factor = NormalDist().inv_cdf((1 + level) / 2)
        else:  # A new cell is below the k-th of n others with the chance k / (n + 1).
            place = (level * (self.cells + 1) - 1) / (self.cells - 1)
            factor = float(np.quantile(self.scores, min(max(place, 0), 1)))
        return factor * self.widths[cols] * np.maximum(deviations, self.floors[cols])
