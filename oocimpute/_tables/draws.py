"""Draws for multiple imputation: a row's holes together, under a model that is itself drawn.

The model that fills is tuned for the error of its means, and shrinks slopes to that end. Draws must
keep slopes and spreads as they are. A mixture of normals on the columns' own scales does so
whatever their shapes, as its first two moments are those of the table.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from oocimpute._base.censored import limits_of
from oocimpute._base.errors import ConflictError
from oocimpute._tables.categories import with_first
from oocimpute._tables.columns import Columns
from oocimpute._tables.filler import Filler
from oocimpute._tables.limits import BEYOND, are_holes
from oocimpute._tables.mixture import Holes, Mixture, Recipe
from oocimpute._tables.scales import Fences, Scale
from oocimpute._tables.selection import row_work

Array = np.ndarray

_SAMPLED_ROWS, _SAMPLED_CELLS = 2000, 200_000  # whichever is more
_MOST_ROW_WORK = 1e6
_NORMAL = 1e6  # degrees of freedom, which make Student's t a normal
_LEAST_RIDGE = 0.002
_MOST_GROUPS = 8
_ROWS_A_COLUMN = 12  # that each group needs
_MOST_WORK = 1e8  # operations in one step of EM, for all the groups
_TAKEN, _MOST_TAKEN = 2, 0.5  # of the noise, by a fit: times its parameters a row, and at most
_FIRST_STEPS, _STEPS_OF_ONE, _STEPS_OF_SEVERAL = 15, 8, 10  # of EM, by the number of groups


def rows_for_draws(columns: Columns) -> int:
    """How many rows the models are fitted to. 0 if the table is too wide."""
    width, counts = len(columns.counts), columns.counts[columns.varying]
    holes = (1 - counts / (columns.height - columns.empty_rows)).sum()
    is_narrow = row_work(width, holes) <= _MOST_ROW_WORK
    return is_narrow * max(_SAMPLED_ROWS, _SAMPLED_CELLS // width)


def too_wide() -> ConflictError:
    return ConflictError(
        "the table has too many columns, or too many holes in a row, for draws",
        "keep only the columns that the analysis uses, and those that help to fill them",
    )


class Drawer:
    """Gives a filler for each draw, whose model is fitted to a bootstrap of the sampled rows."""

    def __init__(self, table: Filler, seed: int) -> None:
        filler = table.modelled
        if filler.sample is None:
            raise too_wide()
        self._table, self._seed, columns = table, seed, filler.columns
        if not len(varying := columns.varying):
            return
        self._fences = Fences.of(sample := filler.sample[:, varying])
        tame = self._fences.tame(sample)
        self._scale = Scale.of(tame, columns, straightens=False)
        self._rows = self._scale.forth(tame)
        (height, width), holes = tame.shape, np.isnan(tame).sum(axis=1)
        # Next to nothing, unless there are few rows for the columns.
        ridge = _LEAST_RIDGE + width**2 / height * min(3 * width / height, 1)
        groups = height / (_ROWS_A_COLUMN * width), _MOST_WORK / (height * row_work(width, holes))
        self._recipe = Recipe(ridge, max(int(min(*groups, _MOST_GROUPS)), 1), None, _NORMAL)
        start = Mixture.independent(width).towards(self._recipe._replace(groups=1))
        self._start = start.fitted(self._rows, 2).regressed(self._rows)
        self._start = self._start.fitted(self._rows, _FIRST_STEPS)

    def filler(self, number: int) -> Filler:
        return self._table.changed(partial(self._drawing, number))

    def _drawing(self, number: int, filler: Filler) -> Filler:
        model, random = None, np.random.default_rng([self._seed, number])
        if len(filler.columns.varying):
            rows = self._rows[random.integers(len(self._rows), size=len(self._rows))]
            mixture = self._start.regressed(rows).fitted(rows, _STEPS_OF_ONE)
            if self._recipe.groups > 1:
                mixture = mixture.clustered(self._recipe, rows, random)
                mixture = mixture.fitted(rows, _STEPS_OF_SEVERAL)
            model = self._fences, self._scale, mixture
        seed = int(random.integers(2**62))
        return replace(filler, guesser=_ByDraw(filler.columns, model, seed), draw_seed=seed)


@dataclass(frozen=True)
class _ByDraw:
    columns: Columns
    model: tuple[Fences, Scale, Mixture] | None
    seed: int
    reads_limits = True

    def guess(self, rows: Array, numbers: Array | None) -> tuple[Array, Array]:
        columns, drawn = self.columns, np.tile(self.columns.means, (len(rows), 1))
        holes = columns.holes(rows)
        if self.model and holes.any():
            fences, scale, mixture = self.model
            assert numbers is not None
            random = np.random.default_rng([self.seed, int(numbers[0])])
            scaled = scale.forth(fences.tame(rows[:, columns.varying].astype(float)))
            _Chain(mixture, scale, columns, random).complete(scaled)
            drawn[:, columns.varying] = scale.unscaled(scaled)
        cols = np.nonzero(holes)[1]
        values = drawn[holes].clip(*_reach(columns)[:, cols])
        if columns.has_limits.any():
            at = np.flatnonzero(sides := columns.sides(rows)[holes])
            limits, sides = limits_of(rows[holes][at]), sides[at]
            values[at] = limits + sides * abs(values[at] - limits)
        return values, np.zeros(len(values))


def _reach(columns: Columns) -> Array:
    """A column that is never 0 stays so, as an analysis may take its logarithm."""
    return np.where(columns.bounds == 0, columns.ends, columns.reach)


class _Chain:
    """Draws each row's first hole given its cells, then the next given those too, and so on."""

    def __init__(
        self, mixture: Mixture, scale: Scale, columns: Columns, random: np.random.Generator
    ) -> None:
        self._mixture, self._scale, self._random = mixture, scale, random
        varying, units = columns.varying, columns.units[columns.varying]
        self._is_flag = (columns.has_two | columns.is_indicator)[varying] & (scale.powers == 1)
        # A fit takes up some of the noise in its rows, and twice as much in a bootstrap of them.
        counts = np.minimum(columns.counts[varying], rows_for_draws(columns))
        taken = _TAKEN * len(varying) * np.sqrt(mixture.recipe.groups) / counts
        self._widening = 1 / (1 - taken.clip(max=_MOST_TAKEN))
        self._lows, self._highs = scale.forth(scale.ends)
        # Of each flag: the flags of which at most one is set, and whether one must be.
        self._sets = {
            col: (np.flatnonzero(units == units[col]), False) for col in range(len(units))
        }
        for cols in map(varying.searchsorted, columns.one_hots):
            self._sets |= dict.fromkeys(cols.tolist(), (cols, True))

    def complete(self, rows: Array) -> None:
        while len(holed := np.flatnonzero((holes := are_holes(rows)).any(axis=1))):
            part, holes = rows[holed], holes[holed]
            found, firsts = self._mixture.holes(part), holes.argmax(axis=1)
            places = holes.cumsum().reshape(holes.shape) - 1  # among all the holes
            own = places[np.arange(len(part)), firsts]
            groups = drawn_from(found.shares[:, own].T, self._random)
            variances = found.variances[groups, own] * self._widening[firsts]
            noise = self._random.normal(size=len(own)) * np.sqrt(variances)
            values, cells = found.means[groups, own] + noise, part[np.arange(len(part)), firsts]
            sides = np.nan_to_num(np.sign(cells))
            limits = cells - sides * BEYOND
            part[np.arange(len(part)), firsts] = np.where(
                sides, limits + sides * abs(values - limits), values
            )
            for col in np.unique(firsts[self._is_flag[firsts]]).tolist():
                at, (cols, needs_one) = np.flatnonzero(firsts == col), self._sets[col]
                region = np.ix_(at, cols)
                cells = np.where(holes[region], np.nan, part[region])
                part[region] = self._flags(
                    found, groups[at], places[region], cells, cols, needs_one
                )
            rows[holed] = part

    def _flags(
        self, found: Holes, groups: Array, places: Array, cells: Array, cols: Array, needs_one: bool
    ) -> Array:
        lows, highs, holes = self._lows[cols], self._highs[cols], np.isnan(cells)
        means = np.where(holes, found.means[groups[:, None], places], cells)
        chances = with_first((means - lows) / (highs - lows)).clip(0) + np.finfo(float).eps
        chances *= np.column_stack([np.full(len(holes), not needs_one), holes])
        is_set = drawn_from(chances, self._random)[:, None] == 1 + np.arange(len(cols))
        is_set &= ~(cells == highs).any(axis=1, keepdims=True)
        return np.where(holes, np.where(is_set, highs, lows), cells)


def drawn_from(chances: Array, random: np.random.Generator) -> Array:
    """A position in each row. The chances need not add up to 1."""
    sums = chances.cumsum(axis=1)
    return (sums > random.random((len(sums), 1)) * sums[:, -1:]).argmax(axis=1)
