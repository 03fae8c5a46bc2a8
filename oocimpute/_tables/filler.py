"""A fitted way to fill the rows of a table, whichever model is behind it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from oocimpute._base.threads import cached_property
from oocimpute._model import Fitted, spans
from oocimpute._ratings.folding import FoldIn
from oocimpute._ratings.kind import Ratings
from oocimpute._tables.calibration import Calibration
from oocimpute._tables.columns import Columns
from oocimpute._tables.ensemble import Ensemble

Array = np.ndarray

_TILE_CELLS, _LEAST_TILE_ROWS = 1 << 16, 64
_FACTOR_CELLS = 1 << 18


def folder_of(model: Fitted) -> FoldIn:
    return Ratings(model.solution, model.axes).folder


class Guesser(Protocol):
    def guess(self, rows: Array, numbers: Array | None) -> tuple[Array, Array]:
        """The mean and standard deviation of each hole, row by row.

        `numbers` are the rows' places in the fitted table, or None if they are new.
        """


@dataclass(frozen=True)
class ByEnsemble:
    """A column that is constant or empty is not in the ensemble, and gets its mean."""

    ensemble: Ensemble
    columns: Columns
    leans: Array | None = None  # What each column's fills fall short by, in their deviations.

    def guess(self, rows: Array, numbers: Array | None) -> tuple[Array, Array]:
        columns, cols = self.columns, np.nonzero(np.isnan(rows))[1]
        means, deviations = columns.means[cols], np.ptp(columns.ends, axis=0)[cols] / 2
        known = np.isin(cols, columns.varying)
        means[known], deviations[known] = self.ensemble.predict(
            rows[:, columns.varying].astype(float)
        )
        return (means if self.leans is None else means + self.leans[cols] * deviations), deviations


@dataclass(frozen=True)
class ByLowRank:
    """It knows nothing of a hole's own deviation, so each has that of its column."""

    model: Fitted | FoldIn  # Only the first knows the fitted rows, and it needs its files.
    deviations: Array

    def guess(self, rows: Array, numbers: Array | None) -> tuple[Array, Array]:
        holes = np.isnan(rows)
        at_rows, cols = np.nonzero(holes)
        if isinstance(self.model, Fitted):
            assert numbers is not None
            return self.model.predictor.at_pairs(numbers[at_rows], cols), self.deviations[cols]
        means, everywhere = [np.empty(0)], np.arange(rows.shape[1])
        for span in spans(*rows.shape):
            holed = span.start + np.flatnonzero(holes[span].any(axis=1))
            means.append(self.model.predict(everywhere, rows[holed])[holes[holed]])
        return np.concatenate(means), self.deviations[cols]


class Fills(NamedTuple):
    """Of each hole, row by row."""

    rows: Array
    cols: Array
    values: Array
    deviations: Array


@dataclass(frozen=True)
class Filler:
    columns: Columns
    guesser: Guesser
    calibration: Calibration
    keeps_range: bool
    lam: float  # These two are of the low-rank fit, even if validation preferred the ensemble.
    rank: int
    is_ordered: bool = False  # Then an empty row is filled from its neighbours.

    def fill(self, rows: Array, numbers: Array | None = None) -> Fills:
        at_rows, cols = np.nonzero(np.isnan(rows))
        values, deviations = self.guesser.guess(rows, numbers)
        if self.keeps_range:
            values = self.columns.kept_in(values.clip(*self._reach[:, cols]), cols)
        return Fills(at_rows, cols, values, deviations)

    @cached_property
    def _reach(self) -> Array:
        return np.where(self.calibration.is_close, self.columns.reach, self.columns.ends)

    @property
    def has_tiles(self) -> bool:
        """Whether any part of the fitted table can be filled without the rest of its rows."""
        return isinstance(self.guesser, ByLowRank) and isinstance(self.guesser.model, Fitted)

    def tiles(self, rows: slice, cols: slice) -> Iterator[tuple[tuple[slice, slice], Array]]:
        """A fill for every cell of a region, in tiles that fit the cache, placed within it."""
        predictor = self.guesser.model.predictor.factors  # type: ignore[attr-defined]
        row_slots = predictor.rows.slots(np.arange(rows.start, rows.stop))
        col_slots = predictor.cols.slots(np.arange(cols.start, cols.stop))
        for strip in spans(len(row_slots), len(predictor.d), _FACTOR_CELLS):
            slots = row_slots[strip]
            factor, offsets = predictor.rows.factor_at(slots), predictor.rows.offsets_at(slots)
            for across in spans(len(col_slots), min(len(slots), _LEAST_TILE_ROWS), _TILE_CELLS):
                lows, highs = self._reach[:, cols][:, across]
                for down in spans(len(slots), len(lows), _TILE_CELLS):
                    tile = predictor.clip(
                        predictor.tile(factor[down], offsets[down], col_slots[across])
                    )
                    if self.keeps_range:
                        np.minimum(np.maximum(tile, lows, out=tile), highs, out=tile)
                    yield (slice(strip.start + down.start, strip.start + down.stop), across), tile

    def interval(self, fills: Fills, level: float) -> tuple[Array, Array]:
        margins = self.calibration.margins(fills.deviations, fills.cols, level)
        limits = self.columns.bounds[:, fills.cols]
        lows, highs = (fills.values - margins).clip(*limits), (fills.values + margins).clip(*limits)
        return np.minimum(lows, fills.values), np.maximum(highs, fills.values)

    def for_new_rows(self) -> "Filler":
        """A copy that needs no file."""
        guesser = self.guesser
        if isinstance(guesser, ByLowRank) and isinstance(guesser.model, Fitted):
            guesser = replace(guesser, model=folder_of(guesser.model).in_memory())
        return replace(self, guesser=guesser)
