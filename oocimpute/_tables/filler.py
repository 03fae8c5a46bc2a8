"""A fitted way to fill the rows of a table, whichever model is behind it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
import pyarrow as pa

from oocimpute._base.arrow import to_arrow
from oocimpute._base.censored import limits_of, sides_of
from oocimpute._base.threads import cached_property
from oocimpute._model import Fitted, spans
from oocimpute._ratings.folding import FoldIn
from oocimpute._ratings.kind import Ratings
from oocimpute._read.batches.meanings import Category
from oocimpute._tables.calibration import Calibration, normal_factor
from oocimpute._tables.categories import set_one_hot, with_first
from oocimpute._tables.columns import Columns
from oocimpute._tables.ensemble import Ensemble
from oocimpute._tables.limits import cut_off

Array = np.ndarray
Chances = dict[int, tuple[pa.Array, Array]]

_TILE_CELLS, _LEAST_TILE_ROWS = 1 << 16, 64
_FACTOR_CELLS = 1 << 18
_ONE_DEVIATION = 0.683  # the share of a normal that lies within it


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
    reads_limits = True

    def guess(self, rows: Array, numbers: Array | None) -> tuple[Array, Array]:
        columns, cols = self.columns, np.nonzero(self.columns.holes(rows))[1]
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
    tagged: Array | None = None  # The limit that each lies beyond, or NaN; None if none does.
    chances: dict[int, Array] | None = None  # By category: of each value, in each of its holes.

    def only(self, which: Array) -> "Fills":
        tagged = None if self.tagged is None else self.tagged[which]
        return Fills(
            self.rows[which], self.cols[which], self.values[which], self.deviations[which], tagged
        )

    def within_limits(self, values: Array) -> Array:
        if self.tagged is None:
            return values
        sides, limits = sides_of(self.tagged), limits_of(self.tagged)
        inside = np.nextafter(limits, np.copysign(np.inf, sides))
        return np.where(sides * (values - inside) < 0, inside, values)


@dataclass(frozen=True)
class Filler:
    columns: Columns
    guesser: Guesser
    calibration: Calibration
    keeps_range: bool
    lam: float  # These two are of the low-rank fit, even if validation preferred the ensemble.
    rank: int
    is_ordered: bool = False  # Then an empty row is filled from its neighbours.
    sample: Array | None = None  # of the rows, if there are to be draws
    draw_seed: int | None = None  # With one, it gives a random draw in place of the means.
    is_idle: bool = False  # It fills nothing: the table with its holes is written before the draws.

    @property
    def categories(self) -> dict[int, Category]:
        return {}

    @property
    def modelled(self) -> "Filler":
        """The filler of the model's columns, in which a category is several."""
        return self

    @property
    def wanted(self) -> Array:
        """The columns whose holes it fills."""
        return np.arange(len(self.columns.counts))

    def fill(self, rows: Array, numbers: Array | None = None) -> Fills:
        if self.is_idle:
            return Fills(*np.empty((2, 0), int), *np.empty((2, 0)))
        at_rows, cols = np.nonzero(holes := self.columns.holes(rows))
        tagged = rows[holes] if self.columns.has_limits.any() else None
        if tagged is None or self._reads_limits:
            values, deviations = self.guesser.guess(rows, numbers)
        else:
            values, deviations = self.guesser.guess(np.where(holes, np.nan, rows), numbers)
            spreads = self.calibration.margins(deviations, cols, _ONE_DEVIATION)
            cut = spreads.copy()
            values = values.astype(float)
            cut_off(values, cut, limits_of(tagged), self.columns.sides(rows)[holes])
            deviations = deviations * np.divide(
                cut, spreads, out=np.ones(len(cut)), where=spreads > 0
            )
        if self.keeps_range and self.draw_seed is None:
            values = self.columns.kept_in(values.clip(*self._reach[:, cols]), cols)
        fills = Fills(at_rows, cols, values, deviations, tagged)
        return fills._replace(values=fills.within_limits(values))

    def written(self, rows: Array, fills: Fills) -> Array:
        """The fills as a person would write them among the cells of their columns."""
        columns = self.columns
        if not self.keeps_range:
            return fills.values
        values = columns.written(fills.values, fills.cols)
        if fills.tagged is not None:
            at = ~np.isnan(fills.tagged)
            values[at] = columns.written_beyond(fills.values[at], fills.cols[at], fills.tagged[at])
        if not columns.one_hots:
            return values
        cells, guesses = rows.copy(), np.full(rows.shape, np.nan)
        cells[fills.rows, fills.cols], guesses[fills.rows, fills.cols] = values, fills.values
        for cols in columns.one_hots:
            set_one_hot(cells, guesses, cols)
        return cells[fills.rows, fills.cols]

    def chances(self, fills: Fills) -> Chances:
        """For categories and columns of 0 and 1: the values, and their chances in each hole."""
        columns, found = self.columns, {}
        for col in np.flatnonzero(columns.has_zero_and_one):
            ones = fills.values[fills.cols == col].clip(0, 1)
            found[int(col)] = to_arrow(np.arange(2)), with_first(ones[:, None])
        return found

    @property
    def _reads_limits(self) -> bool:
        """Whether the guesser cuts a hole's distribution off at its limit by itself."""
        return getattr(self.guesser, "reads_limits", False)

    @cached_property
    def _reach(self) -> Array:
        is_free = self.calibration.is_close | getattr(self.guesser, "follows_trends", False)
        return np.where(is_free, self.columns.reach, self.columns.ends)

    @property
    def has_tiles(self) -> bool:
        """Whether any part of the fitted table can be filled without the rest of its rows."""
        is_fitted = isinstance(self.guesser, ByLowRank) and isinstance(self.guesser.model, Fitted)
        return is_fitted and not (self.is_idle or self.columns.has_limits.any())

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
        if fills.tagged is not None and self._reads_limits:
            # Validation sees no cell beyond a limit, so it cannot narrow the model's own interval.
            own = normal_factor(level) * fills.deviations * ~np.isnan(fills.tagged)
            margins = np.maximum(margins, own)
        limits = self.columns.bounds[:, fills.cols]
        lows, highs = (fills.values - margins).clip(*limits), (fills.values + margins).clip(*limits)
        if self.columns.has_two.any():  # Either value is in doubt, however small the deviation.
            ends = self.columns.ends[:, fills.cols]
            doubt = abs(ends - fills.values).min(axis=0) > 2 * (1 - level) * np.ptp(ends, axis=0)
            lows, highs = np.where(self.columns.has_two[fills.cols] & doubt, ends, [lows, highs])
        lows, highs = fills.within_limits(lows), fills.within_limits(highs)
        return np.minimum(lows, fills.values), np.maximum(highs, fills.values)

    def changed(self, change: Callable[["Filler"], "Filler"]) -> "Filler":
        """With `change` made to the filler of the model's columns, which a subclass may wrap."""
        return change(self)

    def for_new_rows(self) -> "Filler":
        """A copy that needs no file."""
        guesser = self.guesser
        if isinstance(guesser, ByLowRank) and isinstance(guesser.model, Fitted):
            guesser = replace(guesser, model=folder_of(guesser.model).in_memory())
        return replace(self, guesser=guesser)
