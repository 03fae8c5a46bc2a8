"""Where a series meets the filler of a table, which still fills whatever the series cannot."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from oocimpute._base.budget import limited_to, release_freed_memory
from oocimpute._base.errors import SettingError, warn
from oocimpute._base.progress import say
from oocimpute._disk import storage_errors
from oocimpute._store import StoredMatrix
from oocimpute._tables import memory
from oocimpute._tables.calibration import Calibration
from oocimpute._tables.columns import Columns, cells_at
from oocimpute._tables.filler import Filler
from oocimpute._tables.series.gaps import has_long_runs, has_outages
from oocimpute._tables.series.model import Series
from oocimpute._tables.series.panels import is_panel
from oocimpute._tables.series.views import Periods
from oocimpute._tables.settings import Settings
from oocimpute._write.arrays import NpyFile
from oocimpute._write.workspace import Workspace

Array = np.ndarray

_WINDOW_BYTES = 130 * 10**6  # for each thread
_PROBED_ROWS, _PROBED_COLUMNS = 2000, 50  # in which outages are sought
_WIDEST = 100  # A panel with more columns is left to the low-rank model, which sees them all.
_LEVEL = 0.9  # at which the table model's intervals keep their width


@dataclass(frozen=True)
class BySeries:
    found: Any  # means and deviations of all the cells, each on disk or in memory; NaN if unknown
    table: Filler
    calibration: Calibration
    follows_trends = True  # beyond a column's observed range

    def guess(self, rows: Array, numbers: Array | None) -> tuple[Array, Array]:
        assert numbers is not None
        at_rows, cols = np.nonzero(holes := np.isnan(rows))
        if not len(cols):
            return np.empty(0), np.empty(0)
        region = slice(int(numbers[0]), int(numbers[-1]) + 1), slice(0, rows.shape[1])
        means, deviations = (one[region][numbers[at_rows] - numbers[0], cols] for one in self.found)
        if (is_left := np.isnan(means)).any():
            asked = holes.any(axis=1) & (np.bincount(at_rows[is_left], minlength=len(rows)) > 0)
            guesses = np.array(self.table.guesser.guess(rows[asked], numbers[asked]))
            (means[is_left], own), cols = guesses[:, is_left[asked[at_rows]]], cols[is_left]
            unit = self.calibration.margins(np.ones(len(cols)), cols, _LEVEL)
            margins = self.table.calibration.margins(own, cols, _LEVEL)
            deviations[is_left] = margins / np.where(unit > 0, unit, 1)
        return means, deviations


@dataclass(frozen=True)
class Order:
    """What a fit learnt of the order of the rows. `periods` is None for a panel."""

    periods: Periods
    seed: int

    @classmethod
    def of(cls, series: Series, settings: Settings) -> "Order | None":
        """None if each row is to be filled by itself."""
        if settings.asks_for_low_rank or not len(series.cols):
            return None
        if settings.ordered:
            return cls(series.periods(settings.period), settings.seed)
        is_small = len(series.cols) <= _WIDEST and is_panel(series.height, len(series.cols))
        if is_small and has_long_runs(_probe(series, _WIDEST)):
            return cls(None, settings.seed)
        if has_outages(_probe(series, _PROBED_COLUMNS)):
            warn(
                "whole rows are missing for several steps, and neighbouring rows are alike, but "
                "each row is filled by itself",
                "if the rows are in time order, use $ordered",
                ordered=True,
            )
        return None

    def filler(self, table: Filler, series: Series, blank: Callable[[str], Any]) -> Filler:
        """For the rows of `series` alone. `blank` makes a named array of its table's shape."""
        periods = self.periods and tuple(one for one in self.periods if 2 * one <= series.height)
        if not (validated := series.validated(periods, self.seed)):
            return table
        blend, checked = validated
        found = blank("means"), blank("deviations")
        for region, guesses in series.guesses(periods, blend):
            found[0][region], found[1][region] = guesses
        calibration, plain = Calibration.of(checked, table.columns), table.calibration
        errors = np.where(np.isnan(calibration.errors), plain.errors, calibration.errors)
        calibration = replace(calibration, errors=errors, decoders=plain.decoders)
        guesser = BySeries(found, table, calibration)
        return replace(
            table, guesser=guesser, calibration=calibration, is_ordered=periods is not None
        )


@dataclass(frozen=True)
class FittedOrder:
    """For an imputer, which fills each table that it is given as a series of its own."""

    order: Order
    digest: bytes  # of the fitted table

    @classmethod
    def of(cls, cells: Array, table: Filler, settings: Settings) -> "FittedOrder | None":
        order = Order.of(_of_array(cells, table.columns), settings)
        return cls(order, _digest(cells)) if order else None

    def filler(self, table: Filler, cells: Array) -> Filler:
        series = _of_array(cells, table.columns)
        if _digest(cells) != self.digest:
            if self.order.periods is None:  # New rows are not those of the panel.
                return table
            series = replace(series, adviser=table)
        if not np.isnan(cells).any():
            return table
        return self.order.filler(table, series, lambda _: np.empty(cells.shape))


def check_order(store: StoredMatrix, settings: Settings) -> None:
    """Before any long work."""
    if settings.period and 2 * settings.period > store.shape[0]:
        raise SettingError(
            f"a period of {settings.period:,} rows must occur twice, but the table has only "
            f"{store.shape[0]:,}",
            "count $period in rows, or leave it out to have it found",
        )
    if settings.ordered:
        needed = settings.held_bytes + memory.AFTER_A_FIT + _WINDOW_BYTES
        memory.require(settings.memory, needed, "a series")


def _digest(cells: Array) -> bytes:
    return hashlib.sha256(np.ascontiguousarray(cells).data).digest()


def _of_array(cells: Array, columns: Columns) -> Series:
    return _series(lambda rows, cols: cells[np.ix_(rows, cols)], len(cells), columns)


def in_time(table: Filler, store: StoredMatrix, settings: Settings, work: Workspace) -> Filler:
    """The filler of the stored table, with every guess made and put on disk if order counts."""
    series = _series(partial(cells_at, store), store.shape[0], table.columns)
    if not (order := Order.of(series, settings)):
        return table
    if order.periods is not None:
        told = " and ".join(f"{period:,}" for period in order.periods)
        say(f"The series repeats every {told} rows" if told else "The series shows no period")
    work.identity.append(order.periods)
    folder = work.fresh("series")
    with storage_errors("write", folder):
        folder.path.mkdir(parents=True)
        with limited_to(memory.threads_within(settings.memory, _WINDOW_BYTES)):
            filler = order.filler(
                table,
                series,
                lambda name: NpyFile(folder.path / name, store.shape, np.dtype(float)),
            )
    release_freed_memory()
    return filler


def _series(read: Callable[[Array, Array], Array], height: int, columns: Columns) -> Series:
    """Categories are left to the table model."""
    cols = columns.varying[~columns.is_indicator[columns.varying]]
    return Series(read, (height, len(columns.counts)), cols, columns.first_empty_row)


def _probe(series: Series, width: int) -> Array:
    height = _PROBED_ROWS
    top = max(min(series.first_empty_row - height // 2, series.height - height), 0)
    rows = np.arange(top, min(top + height, series.height))
    return series.read(rows, series.cols[:: -(-len(series.cols) // width)])
