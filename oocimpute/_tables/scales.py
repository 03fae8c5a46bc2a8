"""The scales that columns are modelled on, and the fences that keep wild cells out of a fit."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oocimpute._base.censored import sides_of
from oocimpute._tables.columns import Columns
from oocimpute._tables.limits import BEYOND, FARTHEST
from oocimpute._tables.mixture import Holes

Array = np.ndarray

_FEWEST_VALUES = 5  # Fewer say nothing of a column's shape.
_WILD_SHARE = 0.02  # More cells than this, however far out, are a part of the column.
# A fence is this many times as far from the median as the farthest cell inside it: the first for a
# column with short tails, and up to the second for one with long tails.
_FENCE_FACTORS = 4, 30
_CODE = re.compile(r"-9|-?99+(\.9+)?")
_GAP_OF_A_CODE = 2  # times the range of the other values
_SHIFTS = 0.1, 0.3, 1.0  # of log(x − min + shift), in units of mean − min
_PLAIN_BONUS, _UNSHIFTED_BONUS = 2.0, 1.0  # log likelihood by which a simpler scale is preferred
_SURE = 1.5  # standard deviations
# Three-point Gauss-Hermite quadrature, which takes a normal back to the column's own scale.
_NODES, _NODE_WEIGHTS = (-(3**0.5), 0.0, 3**0.5), (1 / 6, 2 / 3, 1 / 6)


@dataclass(frozen=True)
class Fences:
    """A cell is wild if it is several times as far from the median as nearly all the others."""

    middles: Array  # the columns' medians
    reaches: Array  # the distances from them beyond which a cell is wild
    codes: Any = np.nan  # of each column: a value such as -99 that seems to mark its holes, or NaN

    @classmethod
    def of(cls, sample: Array) -> "Fences":
        columns = [column[~np.isnan(column)] for column in sample.T]
        codes = np.array(list(map(_code, columns)))
        fences = [_fence(one[one != code]) for one, code in zip(columns, codes, strict=True)]
        middles, reaches = np.array(fences).T
        return cls(middles, reaches, codes)

    def are_wild(self, rows: Array) -> Array:
        return (abs(rows - self.middles) > self.reaches) | (rows == self.codes)

    def tame(self, rows: Array) -> Array:
        return np.where(self.are_wild(rows), np.nan, rows)


def _code(values: Array) -> float:
    """An end of the range that repeats, is all nines, and lies apart from the other values."""
    for end in (values.min(), values.max()) if len(values) else ():
        rest = values[values != end]
        if not _CODE.fullmatch(f"{end:.12g}") or len(values) - len(rest) < 2 or not len(rest):
            continue
        span, gap = np.ptp(rest), abs(rest - end).min()
        if span and (gap > _GAP_OF_A_CODE * span or end < 0 <= rest.min()):
            return end
    return np.nan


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
    least: Any = None  # What no guess passes. Release 2 pickled none, and kept to the range.
    most: Any = None
    below: Any = np.nan  # the limits that some cells lie beyond, as in `Columns`
    above: Any = np.nan

    @property
    def ends(self) -> Array:
        return np.array([self.lows, self.highs])

    @property
    def reach(self) -> Array:
        return self.ends if self.least is None else np.array([self.least, self.most])

    @classmethod
    def of(cls, sample: Array, columns: Columns, straightens: bool) -> "Scale":
        """Of the varying columns. `straightens`: whether skewed ones get a log or root scale."""
        ends, reach = columns.ends[:, columns.varying], columns.reach[:, columns.varying]
        shapes = [
            _likeliest_shape(column[~np.isnan(column)], low) if straightens else (1.0, 0.0)
            for column, low in zip(sample.T, ends[0], strict=True)
        ]
        limits = columns.limits[:, columns.varying]
        # Validation cannot see below a limit. Amounts there are far likelier lognormal than normal.
        powers, shifts = np.where(~np.isnan(limits[0]) & (ends[0] > 0), 0.0, np.array(shapes).T)
        bare = cls(powers, shifts, np.zeros(0), np.zeros(0), *ends, *reach, *limits)
        return bare.standardised(sample)

    def standardised(self, sample: Array) -> "Scale":
        bent = self._bent(sample)
        spans = np.ptp(self._bent(self.ends), axis=0)
        spreads = spans * np.nanstd(bent / spans, axis=0)  # Squares of the values might overflow.
        spreads = np.where(np.nanmax(bent, axis=0) > np.nanmin(bent, axis=0), spreads, spans)
        return replace(self, centres=np.nanmean(bent, axis=0), spreads=spreads)

    def sides(self, rows: Array) -> Array:
        has_limits = np.broadcast_to(~np.isnan(np.fmin(self.below, self.above)), len(self.lows))
        return sides_of(rows, has_limits)

    def holes(self, rows: Array) -> Array:
        return np.isnan(rows) | (self.sides(rows) != 0)

    def forth(self, rows: Array) -> Array:
        scaled = ((self._bent(rows) - self.centres) / self.spreads).clip(-FARTHEST, FARTHEST)
        return scaled + BEYOND * self.sides(rows)

    def unscaled(self, scaled: Array) -> Array:
        bent = (self.centres + self.spreads * scaled).clip(*self._bent(self.reach))
        bent[:, self.powers == 0] = np.exp(bent[:, self.powers == 0])
        bent[:, self.powers == 0.5] **= 2
        return bent - self.shifts

    def back(self, holes: Holes, cols: Array) -> tuple[Array, Array]:
        """Each hole's mean on its column's own scale, and its variance in squared ranges."""
        powers, shifts, centres, spreads = (
            part[cols] for part in (self.powers, self.shifts, self.centres, self.spreads)
        )
        logs, roots = np.flatnonzero(powers == 0), np.flatnonzero(powers == 0.5)
        middles, steps = centres + spreads * holes.means, spreads * np.sqrt(holes.variances)
        lows, highs = self._bent(self.ends)[:, cols]
        # The range gives way, by as much as the model is sure that a value lies beyond it.
        beyond = middles - middles.clip(lows, highs)
        if beyond.any():
            give = beyond * (beyond / (_SURE * steps + FARTHEST**-2 * spreads)) ** 2
            least, most = self._bent(self.reach)[:, cols]
            lows, highs = (lows + give).clip(least, lows), (highs + give).clip(highs, most)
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
