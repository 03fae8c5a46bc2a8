"""Between a table's columns and its model's, in which categories and limits are all numbers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields

import numpy as np

from oocimpute._base.censored import tagged
from oocimpute._base.threads import cached_property
from oocimpute._read import Batch, Part, ReadOptions, Source
from oocimpute._read.batches.meanings import Category
from oocimpute._store import StoredMatrix
from oocimpute._tables.categories import Decoder, slots_of_values, with_first
from oocimpute._tables.columns import dense_pieces
from oocimpute._tables.contents import Contents
from oocimpute._tables.draws import drawn_from
from oocimpute._tables.filler import Chances, Filler, Fills

Array = np.ndarray


@dataclass(frozen=True)
class Recoding:
    contents: Contents
    width: int

    @cached_property
    def slots(self) -> dict[int, Array]:
        """For each category: which indicator each value sets, from 1, or 0 for none."""
        return {col: slots_of_values(one.counts) for col, one in self.contents.categories.items()}

    @cached_property
    def units(self) -> Array:
        """For each of the model's columns, the table's column that it comes from."""
        sizes = np.ones(self.width, int)
        sizes[list(self.slots)] = [max(slots.max(), 1) for slots in self.slots.values()]
        return np.arange(self.width).repeat(sizes)

    @cached_property
    def firsts(self) -> Array:
        """For each of the table's columns, the first of the model's."""
        return self.units.searchsorted(np.arange(self.width))

    @property
    def changes_cells(self) -> bool:
        return len(self.units) > self.width or bool(self.contents.holes_beyond)

    def described(self) -> dict[str, Array]:
        """For `Columns.of`."""
        limited = [*self.contents.limited, *self.contents.holes_beyond]
        return {
            "units": self.units,
            "is_indicator": np.isin(self.units, list(self.slots)),
            "has_limits": np.isin(self.units, limited),
        }

    def forth(self, cells: Array, cols: Array | None = None) -> Array:
        """Some ascending columns of the table, or all, as the model's."""
        if not self.changes_cells:
            return cells
        cols = np.arange(self.width) if cols is None else cols
        units = self.units[np.isin(self.units, cols)]
        wide = cells[:, cols.searchsorted(units)].astype(np.float64)
        for col in self.slots.keys() & set(units.tolist()):
            at = np.flatnonzero(units == col)
            codes = wide[:, at[:1]]
            is_set = self.slots[col][np.nan_to_num(codes).astype(int)] == 1 + np.arange(len(at))
            wide[:, at] = np.where(np.isnan(codes), np.nan, is_set)
        for col, beyond in self.contents.holes_beyond.items():
            wide[np.isnan(wide) & (units == col)] = tagged(*beyond)
        return wide

    def source(self, store: StoredMatrix) -> Source:
        """The model's table, from a store of the table itself."""

        def read(source: Source) -> Iterator[Part]:
            for rows, cols, cells in dense_pieces(store):
                wide, own = self.forth(cells, cols), np.flatnonzero(np.isin(self.units, cols))
                down, across = np.nonzero(~np.isnan(wide))
                yield Part(Batch(rows[down].astype(np.int64), own[across], wide[down, across]))
            source.declare(range(store.shape[0]), range(len(self.units)))

        source = Source("the table", ReadOptions(format="wide", dtype="float64"), read)
        # Any outliers were warned of when the table itself was read.
        source.outliers.find = lambda: None  # type: ignore[method-assign]
        return source

    def filler(self, inner: Filler) -> Filler:
        """The filler of the table, from that of the model's columns."""
        if not (self.slots or self.changes_cells or self.contents.wanted is not None):
            return inner
        columns = inner.columns.only(self.firsts)
        for col, slots in self.slots.items():  # A code is a whole number, and any of them.
            columns.ends[:, col], columns.ties[:, col] = (0, len(slots) - 1), 0
        calibration = inner.calibration.only(self.firsts)
        outer = {one.name: getattr(inner, one.name) for one in fields(Filler)}
        outer |= {"columns": columns, "calibration": calibration}
        return Recoded(**outer, inner=inner, recoding=self)


@dataclass(frozen=True, kw_only=True)
class Recoded(Filler):
    inner: Filler
    recoding: Recoding

    @property
    def has_tiles(self) -> bool:
        return False

    @property
    def categories(self) -> dict[int, Category]:
        return self.recoding.contents.categories

    @property
    def modelled(self) -> Filler:
        return self.inner

    @property
    def wanted(self) -> Array:
        wanted, cols = self.recoding.contents.wanted, np.arange(self.recoding.width)
        return cols if wanted is None else np.array(wanted, int)

    def changed(self, change: Callable[[Filler], Filler]) -> Filler:
        return self.recoding.filler(change(self.inner))

    def for_new_rows(self) -> Filler:
        return self.changed(Filler.for_new_rows)

    def fill(self, rows: Array, numbers: Array | None = None) -> Fills:
        recoding = self.recoding
        inner = self.inner.fill(recoding.forth(rows), numbers)
        at = np.flatnonzero(np.isin(inner.cols, recoding.firsts[self.wanted]))
        fills, chances = inner.only(at)._replace(cols=recoding.units[inner.cols[at]]), {}
        for col, slots in recoding.slots.items():
            if len(own := np.flatnonzero(fills.cols == col)):
                indicators = inner.values[at[own, None] + np.arange(slots.max())]
                chances[col] = self._chances(col, indicators)
                fills.values[own] = self._decided(chances[col], col, numbers)
        return fills._replace(chances=chances)

    def _chances(self, col: int, indicators: Array) -> Array:
        """Of each value. Those that share a slot do so by their counts."""
        slots, counts = self.recoding.slots[col], self.categories[col].counts
        if self.draw_seed is None:
            decoder = (self.calibration.decoders or {}).get(col, Decoder())
            of_slots = decoder.chances(indicators)
        else:
            of_slots = with_first(indicators.round())
        return of_slots[:, slots] * counts / np.bincount(slots, counts)[slots]

    def _decided(self, chances: Array, col: int, numbers: Array | None) -> Array:
        if self.draw_seed is None or numbers is None:
            return chances.argmax(axis=1)
        return drawn_from(chances, np.random.default_rng([self.draw_seed, int(numbers[0]), col]))

    def interval(self, fills: Fills, level: float) -> tuple[Array, Array]:
        """For a category, the first and the last of the likeliest values that make up the level."""
        lows, highs = super().interval(fills, level)
        for col, chances in (fills.chances or {}).items():
            ordered = -np.sort(-chances, axis=1)
            needed = np.where(ordered.cumsum(axis=1) - ordered < level, ordered, np.inf)
            is_in, own = chances >= needed.min(axis=1, keepdims=True), fills.cols == col
            lows[own] = is_in.argmax(axis=1)
            highs[own] = is_in.shape[1] - 1 - is_in[:, ::-1].argmax(axis=1)
        return lows, highs

    def chances(self, fills: Fills) -> Chances:
        found = super().chances(fills)
        for col, chances in (fills.chances or {}).items():
            found[col] = self.categories[col].values, chances
        return found
