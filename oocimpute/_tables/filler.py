"""A fitted way to fill the rows of a table, whichever model is behind it."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from oocimpute._model import Fitted, spans
from oocimpute._ratings.folding import FoldIn
from oocimpute._ratings.kind import Ratings
from oocimpute._tables.calibration import Calibration
from oocimpute._tables.columns import Columns
from oocimpute._tables.ensemble import Ensemble

Array = np.ndarray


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

    def guess(self, rows: Array, numbers: Array | None) -> tuple[Array, Array]:
        columns, cols = self.columns, np.nonzero(np.isnan(rows))[1]
        means, deviations = columns.means[cols], np.ptp(columns.ends, axis=0)[cols] / 2
        known = np.isin(cols, columns.varying)
        means[known], deviations[known] = self.ensemble.predict(
            rows[:, columns.varying].astype(float)
        )
        return means, deviations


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

    def fill(self, rows: Array, numbers: Array | None = None) -> Fills:
        at_rows, cols = np.nonzero(np.isnan(rows))
        values, deviations = self.guesser.guess(rows, numbers)
        if self.keeps_range:
            values = values.clip(*self.columns.ends[:, cols])
        return Fills(at_rows, cols, values, deviations)

    def interval(self, fills: Fills, level: float) -> tuple[Array, Array]:
        margins = self.calibration.margins(fills.deviations, fills.cols, level)
        limits = self.columns.limits()[:, fills.cols]
        lows, highs = (fills.values - margins).clip(*limits), (fills.values + margins).clip(*limits)
        return np.minimum(lows, fills.values), np.maximum(highs, fills.values)

    def for_new_rows(self) -> "Filler":
        """A copy that needs no file."""
        guesser = self.guesser
        if isinstance(guesser, ByLowRank) and isinstance(guesser.model, Fitted):
            guesser = replace(guesser, model=folder_of(guesser.model).in_memory())
        return replace(self, guesser=guesser)
