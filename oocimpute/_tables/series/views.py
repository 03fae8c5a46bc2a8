"""Ways to guess every cell of a window from the others, and the chains that they form.

A view gives a mean and a variance even for an observed cell, without looking at it. What it gets
wrong there is like what it gets wrong at a hole, so the next view of a chain can guess that.
"""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from oocimpute._model import spans
from oocimpute._tables.mixture import Mixture, Recipe
from oocimpute._tables.selection import row_work
from oocimpute._tables.series.kriging import along_columns
from oocimpute._tables.series.panels import by_levels, by_regression, is_panel
from oocimpute._tables.series.periods import folded, slot_means

Array = np.ndarray
Guesses = tuple[Array, Array]  # means and variances, in the shape of the cells
Periods = tuple[int, ...] | None  # None if no view may use the order of the rows
View = Callable[[Array], Guesses]

_STEPS, _WORK = (5, 20), 2e8  # of EM: the least and most steps, and the operations to spend
_MOST_CYCLES, _MOST_SLOTS = 40, 128  # that are columns of one table
_FEWEST_ROWS = 40  # of a folded table
_CELLS_AT_ONCE = 1 << 18


def chains(periods: Periods, height: int, units: Array) -> list[list[View]]:
    """Those that begin alike are neighbours, and share that work."""
    width = len(units)
    time, row, faint_row = along_columns, partial(_by_rows, 1.0), partial(_by_rows, 100.0)
    found: list[list[View]] = [[time, faint_row], [row, time]]
    if is_panel(height, width):
        levels = partial(by_levels, units)
        found += [[levels, by_regression, time], [levels, time], [by_regression, time]]
    if periods is None:
        return [chain[: chain.index(time)] for chain in found]
    if periods:
        period = periods[0]
        slot, cycles = partial(_by_slot, period), partial(_by_cycles, period)
        found += [[slot, time], [slot, row, time], [slot, partial(_along_cycles, period), time]]
        for other in (partial(_by_slot, second) for second in periods[1:]):
            found += [[slot, other, time], [slot, other, row, time]]
        if period * width >= _FEWEST_ROWS:
            found += [[cycles, time, faint_row], [cycles, faint_row, time]]
            found.insert(2, [row, cycles])
            found += [[partial(_by_slots, period), cycles]] * (period <= _MOST_SLOTS)
    across = (row, faint_row) if width == 1 else ()
    return [[view for view in chain if view not in across] for chain in found]


def candidates(cells: Array, units: Array, periods: Periods) -> Iterator[Guesses]:
    """The guesses of every chain after each of its views, and first the columns' means, 0."""
    done: dict[tuple[View, ...], Array] = {}
    yield np.zeros(cells.shape), np.ones(cells.shape)
    for chain in chains(periods, len(cells), units):
        means = np.zeros(cells.shape)
        done = {start: known for start, known in done.items() if start[:1] == tuple(chain[:1])}
        for length, view in enumerate(chain, 1):
            if (start := tuple(chain[:length])) in done:
                means = done[start]
                continue
            more, variances = view(cells - means)
            means = done[start] = means + more
            yield means, variances


def _by_slot(period: int, cells: Array) -> Guesses:
    means = slot_means(cells, period)
    return means, np.broadcast_to(_mean_squares(cells - means), cells.shape)


def _along_cycles(period: int, cells: Array) -> Guesses:
    """From the same slot of the nearest cycles."""
    cycles = folded(cells, period)
    return _unfolded(np.array(along_columns(cycles.reshape(len(cycles), -1))), cells)


def _by_cycles(period: int, cells: Array) -> Guesses:
    """Each cycle is a column, so a Sunday is guessed from the days that are like it."""
    cycles = folded(cells, period)
    most = min(_MOST_CYCLES, cycles[0].size // 4)
    groups = np.array_split(cycles.reshape(len(cycles), -1), -(-len(cycles) // most))
    return _unfolded(np.concatenate([_by_rows(2.0, one.T) for one in groups], axis=2).mT, cells)


def _by_slots(period: int, cells: Array) -> Guesses:
    """Each slot is a column, and each cycle of each sensor a row."""
    cycles = folded(cells, period).mT
    found = np.array(_by_rows(5.0, cycles.reshape(-1, period)))
    return _unfolded(found.reshape(2, *cycles.shape).mT, cells)


def _unfolded(guesses: Array, cells: Array) -> Guesses:
    means, variances = guesses.reshape(2, -1, cells.shape[1])[:, : len(cells)]
    return means, variances


def _by_rows(ridge: float, cells: Array) -> Guesses:
    """From the rest of the row, by a single group of the table model."""
    units, width = np.sqrt(_mean_squares(cells)), cells.shape[1]
    live = np.flatnonzero((cells == cells).any(axis=1))
    if not len(live):
        return np.zeros(cells.shape), np.ones(cells.shape)
    rows = cells[live] / units
    work = len(rows) * row_work(width, np.isnan(rows).sum(axis=1))
    group = Mixture.independent(width).towards(Recipe(ridge))
    group = group.fitted(rows, int(np.clip(_WORK / work, *_STEPS)))
    slopes, _, noises = map(np.array, zip(*map(group.regression, range(width)), strict=True))
    precision = (np.eye(width) - slopes) / noises[:, None]
    means, variances = np.zeros(cells.shape), np.ones(cells.shape)
    means[live], variances[live] = left_out(rows - group.means, precision)
    return (means + group.means) * units, variances * units**2


def left_out(rows: Array, precision: Array) -> Guesses:
    """Of each cell of normal rows about 0, given the row's other observed cells.

    Those have the precision Q = P_oo − P_oh P_hh⁻¹ P_ho, and cell i is off by (Q x)_i / Q_ii.
    """
    means, variances = np.empty((2, *rows.shape))
    counts = np.isnan(rows).sum(axis=1)
    for count in np.unique(counts):
        alike = np.flatnonzero(counts == count)
        for span in spans(len(alike), count * len(precision), _CELLS_AT_ONCE):
            at = alike[span]
            is_hole, whole = np.isnan(rows[at]), np.nan_to_num(rows[at])
            holes = np.nonzero(is_hole)[1].reshape(len(at), count)
            covariances = np.linalg.inv(precision[holes[:, :, None], holes[:, None]])
            slopes = covariances @ (links := precision[holes])
            whole[is_hole] = -(slopes @ whole[..., None]).ravel()
            sureness = np.diag(precision) - np.einsum("rhc,rhc->rc", slopes, links)
            sureness[is_hole] = 1 / np.einsum("rhh->rh", covariances).ravel()
            means[at], variances[at] = whole - whole @ precision / sureness, 1 / sureness
    return means, variances


def _mean_squares(cells: Array) -> Array:
    """Of each column. One with no values takes that of the table."""
    sums, counts = np.nansum(cells**2, axis=0), (cells == cells).sum(axis=0)
    return np.where(counts > 0, sums / counts.clip(1), sums.sum() / max(counts.sum(), 1)) + 1e-18
