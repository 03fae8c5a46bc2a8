"""The best columns for many rows, a tile of the completed matrix at a time."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from oocimpute._base.blas import ONE_BLAS_THREAD
from oocimpute._base.threads import in_order
from oocimpute._model.predictor import Predictor, Side, slots_of, spans

Observed = Callable[[slice], tuple[np.ndarray, np.ndarray]]  # a batch's indptr and columns

_TILE_COLS = 1 << 10
_MANY_ROWS = 64  # For fewer rows, sorting the columns costs more than it saves.
_ROUNDING = 1.001  # how far a product in float32 may pass its bound
_TINY = 1e-300
_SLACK = 1e-5  # of the product of two vectors' lengths: more than rounding takes off their product
_MOST_PASSING = 0.05  # of a tile's cells


class TopColumns(NamedTuple):
    """Row k of a batch gets the next `counts[k]` of `cols` and `scores`, best first."""

    batch: slice
    counts: np.ndarray
    cols: np.ndarray
    scores: np.ndarray


def top_columns(
    predictor: Predictor,
    row_numbers: np.ndarray,
    n: int,
    observed: Observed | None,
    mean_count: float,
    among: np.ndarray | None = None,
) -> Iterator[TopColumns]:
    """Rank by the unclipped score, and ties by column number. Row number -1 is an unknown row.

    `among` holds the numbers of the columns to rank, ascending.
    """
    n = min(n, predictor.cols.size)
    candidates = worth_ranking(predictor.cols, n) if among is None else among
    scan = _ScanOrder(predictor, candidates, len(row_numbers))
    cells_a_row = n + min(len(candidates), _TILE_COLS) + len(predictor.d) + int(2 * mean_count)

    def work(batch: slice) -> TopColumns:
        with ONE_BLAS_THREAD:
            slots = predictor.rows.slots(row_numbers[batch])
            leaders = _Leaders(predictor, slots, n, scan.seen(observed, batch))
            for span, live in scan.tiles(leaders.u, leaders.offsets, leaders.bars):
                leaders.consider(scan.cols[span], span.start, live)
            return leaders.lists(batch)

    return in_order(work, spans(len(row_numbers), cells_a_row))


class _Leaders:
    """The best columns so far for a batch of rows, and those that may yet replace them.

    Once a row has n, few scores pass its *bar*, the least of them. So a tile costs one GEMM and one
    comparison, in the factors' precision, and only the cells that pass are scored exactly.
    """

    def __init__(
        self, predictor: Predictor, slots: np.ndarray, n: int, seen: tuple[np.ndarray, np.ndarray]
    ) -> None:
        self._predictor, self._n, self._seen = predictor, n, seen
        self.u, self.offsets = predictor.rows.factor_at(slots), predictor.rows.offsets_at(slots)
        self.bars = np.full(len(slots), -np.inf)
        self._terms = self.u * predictor.d, predictor.mean + self.offsets
        self._left = np.column_stack([*self._terms, np.ones(len(slots))]).astype(self.u.dtype)
        self._reach = np.linalg.norm(self._left.astype(float), axis=1) * _SLACK
        self._cells = [(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))]
        self._waiting = 0

    def consider(self, cols: np.ndarray, first_place: int, live: np.ndarray) -> None:
        """Offer a tile's ascending columns to the `live` rows."""
        predictor, slots = self._predictor, self._predictor.cols.slots(cols)
        v, offsets = predictor.cols.factor_at(slots), predictor.cols.offsets_at(slots)
        inside = slice(*self._seen[1].searchsorted([first_place, first_place + len(cols)]))
        owners = slots_of(live, self._seen[0][inside])
        seen = owners[owners >= 0], self._seen[1][inside][owners >= 0] - first_place
        passing = None
        if len(self.bars) >= _MANY_ROWS and np.isfinite(self.bars[live]).all():
            passing = self._passing(
                np.column_stack([v, np.ones(len(v)), offsets]), slots, live, seen
            )
        if passing is None:
            scores = predictor.tile(self.u[live], self.offsets[live], slots)
            scores[seen] = -np.inf
            places, scores = _largest(scores, self._n)
            passing = np.nonzero(scores > -np.inf)[0], places[scores > -np.inf]
        rows, places = live[passing[0]], passing[1]
        scores = self._terms[1][rows] + offsets[places]
        for part in spans(len(rows), v.shape[1]):
            scores[part] += np.einsum("ek,ek->e", self._terms[0][rows[part]], v[places[part]])
        self._cells.append((rows, cols[places], predictor.in_user_units(scores, slots[places])))
        self._waiting += len(rows)
        if 2 * self._waiting >= self._n * len(live):
            self._settle()

    def lists(self, batch: slice) -> TopColumns:
        rows, cols, scores = self._settle()
        counts = np.bincount(rows, minlength=len(self.bars))
        return TopColumns(batch, counts, cols, self._predictor.clip(scores))

    def _passing(
        self, right: np.ndarray, slots: np.ndarray, live: np.ndarray, seen: Any
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The cells that may reach their row's bar; None if they are too many to score singly."""
        origins = self._predictor.in_user_units(np.zeros(len(slots)), slots)
        right = self._predictor.in_user_units(right.T.astype(float), slots)
        right[:-1] -= origins
        bars = self.bars[live] - self._reach[live] * np.linalg.norm(right, axis=0).max()
        rough = self._left[live] @ right.astype(self._left.dtype)
        rough[seen] = -np.inf
        passes = rough >= bars.astype(rough.dtype)[:, None]
        if np.count_nonzero(passes) > _MOST_PASSING * passes.size:
            return None
        return np.divmod(np.flatnonzero(passes), len(slots))

    def _settle(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Keep each row's n best cells, in their order, and raise the bars."""
        rows, cols, scores = map(np.concatenate, zip(*self._cells, strict=True))
        order = np.lexsort((cols, -scores, rows.astype(np.min_scalar_type(len(self.bars)))))
        ranks = (
            np.arange(len(order)) - rows[order].searchsorted(np.arange(len(self.bars)))[rows[order]]
        )
        last, kept = order[ranks == self._n - 1], order[ranks < self._n]
        self.bars[rows[last]] = scores[last]
        self._cells, self._waiting = [(rows[kept], cols[kept], scores[kept])], 0
        return self._cells[0]


def top_of_tiles(
    tile: Callable[[np.ndarray, np.ndarray], np.ndarray],
    row_numbers: np.ndarray,
    n: int,
    observed: Observed | None,
    among: np.ndarray,
) -> Iterator[TopColumns]:
    """The same lists for any kind of model, by scoring every column of `among`."""
    for batch in spans(len(row_numbers), len(among)):
        scores = np.array(tile(row_numbers[batch], among), np.float64)
        if observed is not None and len(among):
            indptr, cols = observed(batch)
            rows, places = np.repeat(np.arange(len(scores)), np.diff(indptr)), slots_of(among, cols)
            scores[rows[places >= 0], places[places >= 0]] = -np.inf
        places, best = _largest(scores, n)
        yield listed(batch, best, among[places])


def listed(batch: slice, best: np.ndarray, cols: np.ndarray) -> TopColumns:
    """Each row's columns by falling score, without those that score -inf."""
    order = np.argsort(-best, axis=1, kind="stable")
    best, cols = (np.take_along_axis(a, order, axis=1) for a in (best, cols))
    found = best > -np.inf
    return TopColumns(batch, found.sum(axis=1), cols[found], best[found])


def worth_ranking(cols: Side, n: int) -> np.ndarray:
    """Columns with no factor all score the same, so only the first n of them can be needed."""
    if len(scored := cols.with_factor()) == cols.size:
        return scored
    first = np.arange(min(cols.size, len(scored) + n))
    return np.union1d(scored, first[cols.slots(first) == -1][:n])


class _ScanOrder:
    """The order in which the candidates are scored; `cols` ascends within each tile.

    For many rows, the columns with long factors and high offsets come first. A row's score for any
    later column is bounded by the product of the lengths, so the row is dropped from the scan once
    that bound is below its n-th best score.
    """

    def __init__(self, predictor: Predictor, candidates: np.ndarray, rows: int) -> None:
        self._predictor, self._candidates, self.cols = predictor, candidates, candidates
        self._places = np.arange(len(candidates))
        self._ceilings: np.ndarray | None = None  # the most length and offset, from each tile on
        side = predictor.cols
        is_bounded = predictor.scales is None and len(candidates) > _TILE_COLS
        if is_bounded and rows >= _MANY_ROWS and isinstance(side.factor, np.ndarray):
            slots = side.slots(candidates)
            parts = spans(len(slots), len(predictor.d))
            lengths = np.concatenate([self._lengths(side.factor_at(slots[part])) for part in parts])
            sizes = np.column_stack([lengths, side.offsets_at(slots)])
            order = np.argsort(-(sizes / (sizes.std(axis=0) + _TINY)).sum(axis=1))
            for start in range(0, len(order), _TILE_COLS):
                order[start : start + _TILE_COLS].sort()
            self.cols, self._places = candidates[order], np.argsort(order)
            self._ceilings = np.maximum.accumulate(sizes[order[::-1]])[::-1][::_TILE_COLS].copy()

    def tiles(
        self, u: np.ndarray, offsets: np.ndarray, bars: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Each span of `cols`, and the rows that need it. The caller keeps `bars` up to date."""
        live, predictor = np.arange(len(u)), self._predictor
        if self._ceilings is None:
            yield from ((span, live) for span in spans(len(self.cols), max(u.shape)))
            return
        reach = self._lengths(u) * _ROUNDING
        for tile, (length, offset) in enumerate(self._ceilings):
            ceiling = reach[live] * length + (predictor.mean + offsets[live]) + offset
            if not len(live := live[bars[live] <= ceiling]):
                return
            yield slice(tile * _TILE_COLS, (tile + 1) * _TILE_COLS), live

    def seen(self, observed: Observed | None, batch: slice) -> tuple[np.ndarray, np.ndarray]:
        """Observed cells as (row of the batch, place in `cols`), by ascending place."""
        if observed is None or not len(self.cols):
            return self._places[:0], self._places[:0]
        indptr, cols = observed(batch)
        found = slots_of(self._candidates, cols)
        rows = np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))[found >= 0]
        places = self._places[found[found >= 0]]
        order = np.argsort(places)
        return rows[order], places[order]

    def _lengths(self, factor: np.ndarray) -> np.ndarray:
        return np.sqrt(np.square(factor, dtype=np.float64) @ np.abs(self._predictor.d))


def _largest(scores: np.ndarray, n: int) -> tuple[np.ndarray, np.ndarray]:
    """The places and values of each row's n largest, in their old order; ties go to the left."""
    height, width = scores.shape
    if width <= n:
        return np.broadcast_to(np.arange(width), scores.shape), scores
    bar = np.partition(scores, width - n, axis=1)[:, width - n, None]
    chosen = scores >= bar
    tied = np.flatnonzero(np.count_nonzero(chosen, axis=1) > n)
    above, level = scores[tied] > bar[tied], scores[tied] == bar[tied]
    room = n - above.sum(axis=1, keepdims=True)
    chosen[tied] = above | (level & (level.cumsum(axis=1) <= room))
    places = (np.flatnonzero(chosen) % width).reshape(height, n)
    return places, np.take_along_axis(scores, places, axis=1)
