"""The scales that columns are modelled on, and the fences that keep wild cells out of a fit."""

from dataclasses import dataclass, replace

import numpy as np

from oocimpute._tables.mixture import Holes

Array = np.ndarray

_FEWEST_VALUES = 5  # Fewer say nothing of a column's shape.
_WILD_SHARE = 0.02  # More cells than this, however far out, are a part of the column.
# A fence is this many times as far from the median as the farthest cell inside it: the first for a
# column with short tails, and up to the second for one with long tails.
_FENCE_FACTORS = 4, 30
_SHIFTS = 0.1, 0.3, 1.0  # of log(x − min + shift), in units of mean − min
_PLAIN_BONUS, _UNSHIFTED_BONUS = 2.0, 1.0  # log likelihood by which a simpler scale is preferred
_FARTHEST = 1e6  # standard deviations; keeps the squares of new rows finite
# Three-point Gauss-Hermite quadrature, which takes a normal back to the column's own scale.
_NODES, _NODE_WEIGHTS = (-(3**0.5), 0.0, 3**0.5), (1 / 6, 2 / 3, 1 / 6)


@dataclass(frozen=True)
class Fences:
    """A cell is wild if it is several times as far from the median as nearly all the others."""

    middles: Array  # the columns' medians
    reaches: Array  # the distances from them beyond which a cell is wild

    @classmethod
    def of(cls, sample: Array) -> "Fences":
        return cls(*np.array([_fence(column[~np.isnan(column)]) for column in sample.T]).T)

    def are_wild(self, rows: Array) -> Array:
        return abs(rows - self.middles) > self.reaches

    def tame(self, rows: Array) -> Array:
        return np.where(self.are_wild(rows), np.nan, rows)


def _fence(values: Array) -> tuple[float, float]:
    if len(values) <= _FEWEST_VALUES:
        return 0.0, np.inf
    middle = np.median(values)
    distances = np.sort(abs(values - middle))
    usual = distances[3 * (len(values) - 2) // 4]
    tops = distances[-1 - max(1, int(_WILD_SHARE * len(values))) :]
    tops = tops[tops > 0]
    with np.errstate(divide="ignore"):
        reaches = tops * np.clip(tops / usual, *_FENCE_FACTORS)
    closed = reaches[np.append(tops[1:], np.inf)[: len(tops)] > reaches]
    return middle, closed[0] if len(closed) else np.inf


@dataclass(frozen=True)
class Scale:
    """Column j is (x + shift) ** power, or its log for the power 0, and then standardised."""

    powers: Array
    shifts: Array
    centres: Array
    spreads: Array
    lows: Array  # The observed range, in the column's own units.
    highs: Array

    @classmethod
    def of(cls, sample: Array, lows: Array, highs: Array, straightens: bool) -> "Scale":
        """`straightens`: whether skewed columns are put on a log or root scale."""
        shapes = [
            _likeliest_shape(column[~np.isnan(column)], low) if straightens else (1.0, 0.0)
            for column, low in zip(sample.T, lows, strict=True)
        ]
        powers, shifts = np.array(shapes).T
        bare = cls(powers, shifts, np.zeros(len(lows)), np.ones(len(lows)), lows, highs)
        bent = bare._bent(sample)
        spans = np.ptp(bare._bent(np.array([lows, highs])), axis=0)
        spreads = spans * np.nanstd(bent / spans, axis=0)  # Squares of the values might overflow.
        spreads = np.where(np.nanmax(bent, axis=0) > np.nanmin(bent, axis=0), spreads, spans)
        return replace(bare, centres=np.nanmean(bent, axis=0), spreads=spreads)

    def forth(self, rows: Array) -> Array:
        return ((self._bent(rows) - self.centres) / self.spreads).clip(-_FARTHEST, _FARTHEST)

    def back(self, holes: Holes, cols: Array) -> tuple[Array, Array]:
        """Each hole's mean on its column's own scale, and its variance in squared ranges."""
        powers, shifts, centres, spreads = (
            part[cols] for part in (self.powers, self.shifts, self.centres, self.spreads)
        )
        lows, highs = self._bent(np.array([self.lows, self.highs]))[:, cols]
        logs, roots = np.flatnonzero(powers == 0), np.flatnonzero(powers == 0.5)
        middles, steps = centres + spreads * holes.means, spreads * np.sqrt(holes.variances)
        points = np.array([(middles + node * steps).clip(lows, highs) for node in _NODES])
        points[..., logs] = np.exp(points[..., logs])
        points[..., roots] **= 2
        weights = np.multiply.outer(_NODE_WEIGHTS, holes.shares)
        means = np.einsum("nkh,nkh->h", weights, points)
        points = (points - means) / (self.highs - self.lows)[cols]
        return means - shifts, np.einsum("nkh,nkh,nkh->h", weights, points, points)

    def _bent(self, rows: Array) -> Array:
        bent = rows + self.shifts
        for power, bend in ((0, np.log), (0.5, np.sqrt)):
            cols = np.flatnonzero(self.powers == power)
            # A new row may lie below all that the fit saw, where there is no logarithm.
            bent[:, cols] = bend(np.maximum(bent[:, cols], (self.lows + self.shifts)[cols] / 2))
        return bent


def _likeliest_shape(values: Array, low: float) -> tuple[float, float]:
    """The power and shift under which the values are likeliest as draws from a normal."""
    if len(np.unique(values)) < _FEWEST_VALUES:
        return 1.0, 0.0
    unit = values.mean() - low
    scores = {(1.0, 0.0): _PLAIN_BONUS - len(values) * np.log(np.std(values / unit))}
    shapes = [(0.0, share * unit - low) for share in _SHIFTS]
    for power, shift in shapes + [(0.0, 0.0), (0.5, 0.0)] * bool(low > 0):
        if low + shift > 0:
            logs = np.log((values + shift) / unit)
            spread = np.std(np.exp(power * logs) / power if power else logs)
            score = (power - 1) * logs.sum() - len(values) * np.log(spread) if spread else -np.inf
            scores[power, shift] = score + _UNSHIFTED_BONUS * (shift == 0)
    return max(scores, key=scores.__getitem__)
