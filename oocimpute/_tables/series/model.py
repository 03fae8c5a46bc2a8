"""A series of any size, validated and filled in windows of a bounded one."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from oocimpute._base.progress import task
from oocimpute._base.threads import in_order
from oocimpute._tables.calibration import Checked
from oocimpute._tables.filler import Filler
from oocimpute._tables.scales import Fences
from oocimpute._tables.series.blend import Blend, Evidence
from oocimpute._tables.series.gaps import cells_to_hide
from oocimpute._tables.series.periods import find_periods
from oocimpute._tables.series.views import Periods
from oocimpute._write.arrays import Region

Array = np.ndarray

WINDOW_CELLS = 1 << 18
_MOST_COLUMNS = 100  # of a window
_CYCLES = 16  # A window has fewer columns, if it must, to hold so many.
_PROBED_ROWS = 1 << 15  # in which periods are sought
_MARGIN = 8  # An eighth of a window, at each end, is read but not filled.
_FEWEST_ROWS, _FEWEST_VALUES, _FEWEST_CHECKED = 8, 3, 10
_ROUNDS = 2, 24  # of validation: the least, and the most
_ENOUGH_CELLS = 1 << 19  # in the windows of all the rounds


class Window(NamedTuple):
    rows: slice
    own: slice  # the rows that it fills
    cols: Array


class _Standardised(NamedTuple):
    """A wild cell is a hole here, and so is all of a column that has too few values."""

    cells: Array
    centres: Array
    spreads: Array

    @classmethod
    def of(cls, cells: Array) -> "_Standardised":
        cells = Fences.of(cells).tame(cells)
        counts = (cells == cells).sum(axis=0)
        centres = np.nansum(cells, axis=0) / counts.clip(1)
        cells = np.where(counts < _FEWEST_VALUES, np.nan, cells - centres)
        peaks = np.fmax.reduce(abs(cells), axis=0, initial=0)  # The squares might overflow.
        cells /= np.where(peaks > 0, peaks, 1)
        spreads = np.sqrt(np.nansum(cells**2, axis=0) / counts.clip(1))
        return cls(cells / np.where(spreads > 0, spreads, 1), centres, spreads * peaks)


@dataclass(frozen=True)
class Series:
    read: Callable[[Array, Array], Array]  # the cells where ascending rows and columns cross
    shape: tuple[int, int]
    cols: Array  # those to model
    first_empty_row: int = 0
    adviser: Filler | None = None  # one more candidate, which was fitted to other rows

    @property
    def height(self) -> int:
        return self.shape[0]

    def periods(self, given: int | None) -> tuple[int, ...]:
        """From the middle rows, in columns from all over the table."""
        height = min(self.height, _PROBED_ROWS)
        rows = (self.height - height) // 2 + np.arange(height)
        cols = self.cols[:: -(-len(self.cols) * height // (WINDOW_CELLS // 2))]
        return find_periods(_Standardised.of(self.read(rows, cols).astype(float)).cells, given)

    def windows(self, periods: Periods) -> list[Window]:
        longest = _CYCLES * max(periods or [1])
        height = max(WINDOW_CELLS // min(len(self.cols), _MOST_COLUMNS), longest)
        height = min(height, self.height, WINDOW_CELLS)
        strips = -(-len(self.cols) // min(WINDOW_CELLS // height, _MOST_COLUMNS))
        step = height if height == self.height else height - 2 * (height // _MARGIN)
        found = []
        for start, cols in product(range(0, self.height, step), np.array_split(self.cols, strips)):
            top = min(max(start - height // _MARGIN, 0), self.height - height)
            own = slice(start, min(start + step, self.height))
            found.append(Window(slice(top, top + height), own, cols))
        return found

    def validated(self, periods: Periods, seed: int) -> tuple[Blend, Checked] | None:
        """None if the series is too short to learn from."""
        if self.height < _FEWEST_ROWS:
            return None
        windows = self.windows(periods)
        windows = [windows[at] for at in self._most_telling(windows)]

        def hide_and_guess(turn: int) -> tuple[Array, ...]:
            window, random = windows[turn], np.random.default_rng([seed, turn])
            tame = self._cells(window)
            tame = Fences.of(tame).tame(tame)
            hidden = cells_to_hide(np.isnan(tame), (periods or [1])[0], random)
            # Under a trend, even a column's mean would give a long run away.
            _, centres, spreads = scaled = _Standardised.of(np.where(hidden, np.nan, tame))
            hidden &= spreads > 0
            evidence, cols = self._evidence(window, scaled, hidden, periods), np.nonzero(hidden)[1]
            answers = (tame[hidden] - centres[cols]) / spreads[cols]
            return window.cols[cols], centres[cols], spreads[cols], answers, *evidence

        found = []
        with task("Validating in time", len(windows)) as validating:
            for one in in_order(hide_and_guess, range(len(windows))):
                found.append(one)
                validating.advance()
        cols, centres, spreads, answers, *rest = map(np.concatenate, zip(*found, strict=True))
        if len(cols) < _FEWEST_CHECKED:
            return None
        blend = Blend.of(evidence := Evidence(*rest), answers)
        means, deviations = blend.guess(evidence)
        answers, means = centres + spreads * [answers, means]
        return blend, Checked(cols, answers, means, spreads * deviations)

    def guesses(self, periods: Periods, blend: Blend) -> Iterator[tuple[Region, Array]]:
        """Means and deviations, in regions that cover the table. NaN where it cannot say."""

        def guess(window: Window) -> tuple[Region, Array]:
            raw, top = self._cells(window), window.rows.start
            own = slice(window.own.start - top, window.own.stop - top)
            cells, centres, spreads = scaled = _Standardised.of(raw)
            asked, found = np.zeros(raw.shape, bool), np.full((2, *raw.shape), np.nan)
            asked[own] = np.isnan(raw[own]) & (cells == cells).any(axis=0)
            if asked.any():
                found[:, asked] = blend.guess(self._evidence(window, scaled, asked, periods))
                found *= spreads
                found[0] += centres
            return self._spread_out(window, found[:, own])

        windows = self.windows(periods)
        with task("Filling in time", len(windows)) as filling:
            for found in in_order(guess, windows):
                yield found
                filling.advance()

    def _evidence(
        self, window: Window, scaled: _Standardised, asked: Array, periods: Periods
    ) -> Evidence:
        cells, centres, spreads = scaled
        evidence = Evidence.of(cells, spreads, asked, periods)
        if not self.adviser:
            return evidence
        at_rows, cols = np.nonzero(asked)
        numbers = np.arange(window.rows.start, window.rows.stop)
        rows, is_asked = self.read(numbers, np.arange(self.shape[1])), (at_rows, window.cols[cols])
        rows[is_asked] = np.nan
        places = self.adviser.columns.holes(rows).cumsum().reshape(rows.shape)[is_asked] - 1
        fills = self.adviser.fill(rows)
        means, deviations = fills.values[places], fills.deviations[places]
        units = np.where(spreads > 0, spreads, np.inf)[cols]
        return evidence.with_candidate((means - centres[cols]) / units, deviations / units)

    def _spread_out(self, window: Window, found: Array) -> tuple[Region, Array]:
        """With the columns that are not modelled, up to the next window's first."""
        left = 0 if window.cols[0] == self.cols[0] else int(window.cols[0])
        later = self.cols[self.cols > window.cols[-1]]
        right = int(later[0]) if len(later) else self.shape[1]
        whole = np.full((*found.shape[:2], right - left), np.nan)
        whole[..., window.cols - left] = found
        return (window.own, slice(left, right)), whole

    def _cells(self, window: Window) -> Array:
        return self.read(np.arange(window.rows.start, window.rows.stop), window.cols).astype(float)

    def _most_telling(self, windows: list[Window]) -> Array:
        """The window of each round of validation. One with more holes gets more rounds."""
        size = (windows[0].rows.stop - windows[0].rows.start) * len(windows[0].cols)
        rounds = int(np.clip(max(_ENOUGH_CELLS // size, min(len(windows), 4)), *_ROUNDS))
        counts = []
        for window in windows:
            holes = np.isnan(self._cells(window))
            counts.append(holes[:, ~holes.all(axis=0)].sum() + 1e-3 * (~holes).any())
        marks = (np.arange(rounds) + 0.5) / rounds * sum(counts)
        return np.searchsorted(np.cumsum(counts), marks)
