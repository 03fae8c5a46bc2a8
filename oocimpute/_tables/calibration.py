"""What the validation cells say: how good the fills are, and how wide an interval must be."""

from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from oocimpute._tables.categories import Decoder
from oocimpute._tables.columns import Columns

Array = np.ndarray

_FEWEST_CELLS = 10  # With fewer, the model's own deviations are taken as those of a normal.
_POOLED_CELLS = 30  # A column's width is shrunk to the table's, with this many cells' weight.
_CAPPED_FROM = 0.95  # Misses beyond this quantile do not widen their column any further.
_LEAST_DEVIATION = 1e-12  # as a share of the column's range
_KEPT_SCORES = 2001
_CLOSE = 0.45  # of the error of a column's mean


class Checked(NamedTuple):
    """Cells that a model did not see, and what it said of them."""

    cols: Array
    answers: Array
    means: Array
    deviations: Array
    weights: Array | None = None  # How many of the holes each stands for.


@dataclass(frozen=True)
class Calibration:
    """Conformal intervals: a fill ± its deviation x its column's width x a quantile of `scores`."""

    floors: Array  # The least deviation of each column.
    widths: Array
    scores: Array  # Ascending.
    cells: int
    errors: Array  # Each column's RMSE, and that of its mean. NaN where no cell was checked.
    decoders: dict[int, Decoder] | None = None  # of the categories, by their units

    @classmethod
    def of(cls, checked: Checked, columns: Columns) -> "Calibration":
        width, ranges = len(columns.counts), columns.ends[1] - columns.ends[0]
        weights = np.ones(len(checked.cols)) if checked.weights is None else checked.weights
        varies = ranges[checked.cols] > 0
        cols, answers, means, deviations, weights = (one[varies] for one in (*checked[:4], weights))
        totals, floors = np.bincount(cols, weights, width), _LEAST_DEVIATION * ranges
        misses = (np.array([means, columns.means[cols]]) - answers) / ranges[cols]
        squares = np.array([np.bincount(cols, weights * miss**2, width) for miss in misses])
        errors = ranges * np.sqrt(squares / np.where(totals > 0, totals, np.nan))
        scores = abs(means - answers) / np.maximum(deviations, floors[cols])
        # Where most of a column is surely 0, that says nothing of how far off its amounts are.
        telling = (means != answers) | (means != columns.bounds[:, cols]).all(axis=0)
        telling &= ~columns.is_indicator[cols]
        if np.count_nonzero(telling) >= _FEWEST_CELLS:
            cols, scores, weights = cols[telling], scores[telling], weights[telling]
        widths = np.ones(width)
        if len(scores) >= _FEWEST_CELLS:
            widths = _widths(cols, scores, weights, width)
            scores = _quantiles(scores / widths[cols], weights)
        return cls(floors, widths, scores, len(cols), errors)

    def only(self, cols: Array) -> "Calibration":
        own = {name: getattr(self, name)[..., cols] for name in ("floors", "widths", "errors")}
        return replace(self, **own)

    def with_decoders(self, checked: Checked, columns: Columns) -> "Calibration":
        """The indicators of a category must have been checked together."""
        decoders = {}
        for unit in np.unique(columns.units[checked.cols[columns.is_indicator[checked.cols]]]):
            cols, own = np.flatnonzero(columns.units == unit), columns.units[checked.cols] == unit
            if np.isin(cols, columns.varying).all() and checked.weights is not None:
                parts = checked.means, checked.answers, checked.weights
                fills, answers, weights = (part[own].reshape(-1, len(cols)) for part in parts)
                decoders[int(unit)] = Decoder.of(fills, answers, weights[:, 0], columns.means[cols])
        return replace(self, decoders=decoders)

    @property
    def is_close(self) -> Array:
        """Whether each column is filled well enough to go beyond its observed range."""
        return self.errors[0] < _CLOSE * self.errors[1]

    def margins(self, deviations: Array, cols: Array, level: float) -> Array:
        if self.cells < _FEWEST_CELLS:
            factor = normal_factor(level)
        else:  # A new cell is below the k-th of n others with the chance k / (n + 1).
            place = (level * (self.cells + 1) - 1) / (self.cells - 1)
            factor = float(np.quantile(self.scores, min(max(place, 0), 1)))
        return factor * self.widths[cols] * np.maximum(deviations, self.floors[cols])


def normal_factor(level: float) -> float:
    """The standard deviations, on each side of a normal's mean, that hold this share of it."""
    return NormalDist().inv_cdf((1 + level) / 2)


def _widths(cols: Array, scores: Array, weights: Array, width: int) -> Array:
    capped = scores.clip(np.finfo(float).eps, np.quantile(scores, _CAPPED_FROM) or 1)
    capped /= np.average(capped, weights=weights)
    totals, squares, sums = (np.bincount(cols, weights * x, width) for x in (1, weights, capped))
    worth = totals / np.where(squares > 0, squares, 1)  # of a unit of weight, in equal cells
    return (worth * sums + _POOLED_CELLS) / (worth * totals + _POOLED_CELLS)


def _quantiles(scores: Array, weights: Array) -> Array:
    order = np.argsort(scores)
    places = weights[order].cumsum() - weights[order] / 2
    return np.interp(np.linspace(places[0], places[-1], _KEPT_SCORES), places, scores[order])
