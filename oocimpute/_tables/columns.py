"""What a table's columns allow of a fill, and a sample of its rows."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oocimpute._base.censored import ABOVE, BELOW, limits_of, sides_of
from oocimpute._base.threads import cached_property
from oocimpute._model.predictor import slots_of, spans
from oocimpute._store import StoredMatrix

Array = np.ndarray

_MOST_DECIMALS = 22  # the last power of ten that a float holds exactly
_FEWEST_OF_TWO = 4  # Fewer cells have only two values by chance.
_TIES_AT_A_LIMIT = 3  # So many cells at a column's end show that nothing lies beyond it.
_SAMPLED_OF_A_COLUMN = 200  # cells, however rare the column's values are
_REACH = 3  # A fill may pass an open end by this many times the column's range.
_TRACE = 1000  # A fill below a positive limit is at least the limit over this.
_NEXT_TO_AN_END = 0.01  # of the way to the column's mean
_CELLS_AT_ONCE = 1 << 17


@dataclass(frozen=True)
class Columns:
    """Facts of every column. One with no values takes the range and mean of the whole table."""

    height: int
    counts: Array
    means: Array
    ends: Array  # The least values, and the greatest.
    ties: Array  # The number of cells at each end.
    decimals: Array  # The fewest that write every value.
    empty_rows: int = 0
    first_empty_row: int = 0
    codes: tuple[tuple[int, float], ...] = ()  # Columns with a value that seems to mark holes.
    one_hots: tuple[Array, ...] = ()  # Sets of the user's own columns with one 1 in each row.
    # The pickles of release 2 lack the fields below, so they need defaults.
    units: Any = None  # The indicators of one category have the same number.
    is_indicator: Any = None
    limits: Any = None  # The least x of a cell <x, and the greatest of a cell >x; or NaN.

    @classmethod
    def of(
        cls,
        store: StoredMatrix,
        finds_decimals: bool = True,
        *,
        units: Array | None = None,
        is_indicator: Array | None = None,
        has_limits: Array | None = None,
    ) -> "Columns":
        """Without `finds_decimals`, which is the slow part, no fill is rounded."""
        (height, width), stats = store.shape, store.stats
        counts, sums = np.zeros(width, int), np.zeros(width)
        decimals = np.full(width, 0 if finds_decimals else _MOST_DECIMALS + 1)
        peaks, ties = np.full((2, width), -np.inf), np.zeros((2, width), int)
        limits = np.full((2, width), np.nan)
        for _, cols, cells in dense_pieces(store):
            if has_limits is not None and has_limits[cols].any():
                sides = sides_of(cells, has_limits[cols])
                for end, (side, extreme) in enumerate([(BELOW, np.fmin), (ABOVE, np.fmax)]):
                    at, own = cols[np.nonzero(sides == side)[1]], limits_of(cells[sides == side])
                    extreme.at(limits[end], at, own)
                    _raise_decimals(decimals, at, own)
                cells = np.where(sides, np.nan, cells)
            is_seen = cells == cells
            counts[cols] += np.add.reduce(is_seen, axis=0, dtype=np.int32)
            # fmax and fmin pass over NaN, and between them leave 0 in its place.
            sums[cols] += (np.fmax(cells, 0) + np.fmin(cells, 0)).sum(axis=0, dtype=float)
            for end, (sign, extreme) in enumerate([(-1, np.fmin), (1, np.fmax)]):
                own, before = extreme.reduce(cells, axis=0), peaks[end, cols]
                at = np.flatnonzero(sign * own >= before)
                ties[end, cols[at]] *= sign * own[at] == before[at]
                ties[end, cols[at]] += (cells[:, at] == own[at]).sum(axis=0)
                peaks[end, cols[at]] = sign * own[at]
            if finds_decimals:
                _raise_decimals(decimals, cols[np.nonzero(is_seen)[1]], cells[is_seen])
        ends = np.where(counts > 0, peaks * [[-1], [1]], [[stats.min], [stats.max]])
        means = np.where(counts > 0, sums / counts.clip(1), stats.mean).clip(*ends)
        if (is_cut := ~np.isnan(limits)).any():
            is_bare = is_cut.any(axis=0) & (counts == 0)
            ends[:, is_bare] = np.fmin(*limits)[is_bare], np.fmax(*limits)[is_bare]
            ends, ties = _widened(ends, limits), ties * ~is_cut
            means[is_bare] = ends.mean(axis=0)[is_bare]
        decimals[counts == 0] = decimals.max()
        filled = store.axes.row_index
        first_empty = int(np.count_nonzero(filled == np.arange(len(filled))))
        return cls(
            *(height, counts, means, ends, ties, decimals, height - len(filled), first_empty),
            units=np.arange(width) if units is None else units,
            is_indicator=np.zeros(width, bool) if is_indicator is None else is_indicator,
            limits=limits,
        )

    def only(self, cols: Array) -> "Columns":
        """A copy with some ascending columns, among which are all that are no indicators."""
        names = "counts", "means", "ends", "ties", "decimals", "units", "is_indicator", "limits"
        return replace(
            self,
            **{name: getattr(self, name)[..., cols] for name in names},
            codes=tuple((int(cols.searchsorted(col)), code) for col, code in self.codes),
            one_hots=tuple(map(cols.searchsorted, self.one_hots)),
        )

    @cached_property
    def has_limits(self) -> Array:
        if self.limits is None:
            return np.zeros(len(self.counts), bool)
        return ~np.isnan(self.limits).all(axis=0)

    def sides(self, rows: Array) -> Array:
        return sides_of(rows, self.has_limits)

    def holes(self, rows: Array) -> Array:
        """A cell beyond a limit is one too."""
        holes = np.isnan(rows)
        return holes | (self.sides(rows) != 0) if self.has_limits.any() else holes

    @property
    def varying(self) -> Array:
        return np.flatnonzero((self.ends[0] < self.ends[1]) & (self.counts > 0))

    def sampling_rates(self, about: int) -> Array:
        """For each column, the share of its rows that a sample of `about` rows takes."""
        return np.maximum(about / self.height, _SAMPLED_OF_A_COLUMN / self.counts.clip(1))

    def expected_sample(self, about: int) -> int:
        """The rows of that sample, at the most that is likely."""
        more = (self.sampling_rates(about).clip(max=1) - about / self.height).clip(0) @ self.counts
        return int(min(about + more, self.height))

    def without_codes(self, codes: Array, tame: Array) -> "Columns":
        """`tame` is a sample of the varying columns, with holes in place of their `codes`."""
        ends, ties, means, found = self.ends.copy(), self.ties.copy(), self.means.copy(), []
        for at in np.flatnonzero(~np.isnan(codes)):
            col, values = self.varying[at], tame[:, at]
            end = int(codes[at] > np.nanmax(values))
            ends[end, col] = (np.nanmin, np.nanmax)[end](values)
            ties[end, col], means[col] = np.sum(values == ends[end, col]), np.nanmean(values)
            found.append((int(col), float(codes[at])))
        return replace(self, ends=ends, ties=ties, means=means, codes=tuple(found))

    def opened(self, cols: Array) -> "Columns":
        """For columns whose holes lie beyond all their values: each open end moves out a range."""
        ends, (low, high) = self.ends.copy(), self.ends[:, cols]
        wider = np.array([low - (high - low), high + (high - low)])
        bounds = self.bounds[:, cols]
        # An amount stays clear of 0, where it would have no logarithm.
        ends[:, cols] = wider.clip(*np.where(bounds == 0, self.ends[:, cols] / 2, bounds))
        return replace(self, ends=ends, ties=self.ties * (ends == self.ends))

    @cached_property
    def has_two(self) -> Array:
        return (self.ties.sum(axis=0) == self.counts) & (self.counts >= _FEWEST_OF_TWO)

    @property
    def has_zero_and_one(self) -> Array:
        return self.has_two & (self.ends.T == [0, 1]).all(axis=1)

    @cached_property
    def bounds(self) -> Array:
        """What no value passes, even one unseen: an end with many cells at it, or else 0."""
        by_sign = np.where([self.ends[0] >= 0, self.ends[1] <= 0], 0, [[-np.inf], [np.inf]])
        return np.where((self.ties >= _TIES_AT_A_LIMIT) | self.has_two, self.ends, by_sign)

    @cached_property
    def reach(self) -> Array:
        """What no fill passes: those bounds, or a few times the range beyond an open end."""
        with np.errstate(over="ignore"):
            spans = _REACH * np.ptp(self.ends, axis=0) * (self.counts > 0)
            return (self.ends + np.array([[-1], [1]]) * spans).clip(*self.bounds)

    def kept_in(self, values: Array, cols: Array) -> Array:
        """Clipped to `reach`. A value very near an end that many cells share becomes that end."""
        values = values.clip(*self.reach[:, cols])
        for ends, ties in zip(self.ends, self.ties, strict=True):
            near = np.where(ties >= _TIES_AT_A_LIMIT, _NEXT_TO_AN_END * abs(self.means - ends), 0)
            values = np.where(abs(values - ends[cols]) < near[cols], ends[cols], values)
        return values

    def written(self, values: Array, cols: Array) -> Array:
        """As a person would write them: to the column's decimals, or as one of its two values."""
        low, high = self.ends[:, cols]
        nearer = np.where(values - low > high - values, high, low)
        return _rounded(np.where(self.has_two[cols], nearer, values), self.decimals[cols])

    def written_beyond(self, values: Array, cols: Array, tagged: Array) -> Array:
        """For cells with these limits: never the limit itself, nor 0 for a trace."""
        sides, limits = sides_of(tagged), limits_of(tagged)
        decimals = self.decimals[cols]
        is_trace = (sides == BELOW) & (limits > 0) & (decimals > 0) & (values >= 0)
        decimals = decimals + (is_trace & (limits < 1.5 * 10.0**-decimals))
        steps = 10.0**-decimals
        values = np.where(is_trace, np.maximum(values, steps), values)
        return _rounded(sides * np.maximum(sides * values, sides * limits + steps), decimals)

    def narrowed(self, lows: Array, highs: Array, cols: Array) -> tuple[Array, Array]:
        """Intervals to the column's decimals, which hold the same values of the column."""
        decimals = self.decimals[cols] + 2 * self.has_limits[cols] * (self.decimals[cols] > 0)
        return _rounded(lows, decimals, np.ceil), _rounded(highs, decimals, np.floor)


def _widened(ends: Array, limits: Array) -> Array:
    """The ends, moved past the limits by the column's range. A positive amount stays above 0."""
    low, high = np.fmin(ends[0], np.fmin(*limits)), np.fmax(ends[1], np.fmax(*limits))
    room = np.where(high > low, high - low, abs(high) + (high == 0))
    below = np.where(
        low > 0, low / _TRACE, np.where(low == 0, -room * (limits[0] <= 0), low - room)
    )
    return np.where(np.isnan(limits), [low, high], [below, high + room])


def _raise_decimals(decimals: Array, cols: Array, values: Array) -> None:
    while len(cols):
        is_finer = _rounded(values, decimals[cols]).astype(values.dtype) != values
        cols, values = cols[is_finer], values[is_finer]
        decimals[cols] += 1


def _rounded(values: Array, decimals: Array, to_whole: np.ufunc = np.rint) -> Array:
    powers = (10.0 ** np.arange(_MOST_DECIMALS + 1)).take(decimals, mode="clip")
    with np.errstate(over="ignore"):
        scaled = values * powers
    if to_whole is not np.rint:  # 1.1 * 100 is a little above 110.
        scaled = np.where(np.isclose(scaled, np.rint(scaled), 1e-15, 0), np.rint(scaled), scaled)
    has_room = (decimals <= _MOST_DECIMALS) & (abs(scaled) < 2.0**53)
    return np.where(has_room, to_whole(scaled) / powers, values)


def sample_rows(store: StoredMatrix, columns: Columns, about: int, seed: int) -> Array:
    """Dense rows drawn at random, and more of those that have a value in a sparse column.

    The draw depends only on where the holes are, so it biases no model of the values.
    """
    height, width = store.shape
    rates = columns.sampling_rates(about)
    draws, is_chosen = np.random.default_rng(seed).random(height), np.zeros(height, bool)
    for rows, cols, cells in dense_pieces(store):
        is_chosen[rows] |= ((draws[rows, None] < rates[cols]) & (cells == cells)).any(axis=1)
    return cells_at(store, np.flatnonzero(is_chosen), np.arange(width))


def cells_at(store: StoredMatrix, rows: Array, cols: Array) -> Array:
    """The table's cells where these ascending rows and columns cross."""
    found = np.full((len(rows), len(cols)), np.nan)
    for own_rows, own_cols, cells in dense_pieces(store, cols if store.axes.transposed else rows):
        down, across = slots_of(rows, own_rows), slots_of(cols, own_cols)
        found[np.ix_(down[down >= 0], across[across >= 0])] = cells[down >= 0][:, across >= 0]
    return found


def dense_pieces(
    store: StoredMatrix, around: Array | None = None
) -> Iterator[tuple[Array, Array, Array]]:
    """Row numbers, column numbers, and their cells with NaN for the holes.

    Pieces that lie before or after all the ascending long lines in `around` are passed over.
    """
    axes, blocks = store.axes, store.blocks
    first, last = (0, np.inf) if around is None or not len(around) else around[[0, -1]]
    for block in range(len(blocks)):
        long = axes.long_index[blocks.bounds[block] : blocks.bounds[block + 1]]
        if not len(long) or long[-1] < first or long[0] > last:
            continue
        stored = blocks.cells(block) if blocks.is_dense(block) else blocks.by_long(block)[1:4]
        for span in spans(len(long), blocks.n_short, _CELLS_AT_ONCE):
            if long[span][-1] < first or long[span][0] > last:
                continue
            cells = dense_lines(stored, span, blocks.n_short)
            lines = long[span], axes.short_index
            yield (*lines[::-1], cells.T) if axes.transposed else (*lines, cells)


def dense_lines(block: Array | tuple[Array, ...], span: slice, width: int) -> Array:
    """Some lines of a block, which is its cells or else its three arrays in CSR form."""
    if isinstance(block, np.ndarray):
        return block[span]
    indptr, indices, values = block[0][span.start : span.stop + 1], *block[1:]
    cells = np.full((len(indptr) - 1, width), np.nan, values.dtype)
    lines, entries = np.repeat(np.arange(len(cells)), np.diff(indptr)), slice(indptr[0], indptr[-1])
    cells[lines, indices[entries]] = values[entries]
    return cells
