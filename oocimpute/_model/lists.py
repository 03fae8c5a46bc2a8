"""The best columns for many rows, a tile of the completed matrix at a time."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from oocimpute._model.predictor import Predictor, Side, slots_of, spans

Observed = Callable[[slice], tuple[np.ndarray, np.ndarray]]  # a batch's indptr and columns

_TILE_COLS = 1 << 10
_MANY_ROWS = 64  # For fewer rows, sorting the columns costs more than it saves.
_ROUNDING = 1.001  # how far a product in float32 may pass its bound
_TINY = 1e-300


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
    for batch in spans(len(row_numbers), cells_a_row):
        slots = predictor.rows.slots(row_numbers[batch])
        u, offsets = predictor.rows.factor_at(slots), predictor.rows.offsets_at(slots)
        seen_rows, seen_places = scan.seen(observed, batch)
        best, best_cols = np.full((len(u), n), -np.inf), np.full((len(u), n), -1)
        for span, live in scan.tiles(u, offsets, best):
            cols = scan.cols[span]
            scores = predictor.tile(u[live], offsets[live], predictor.cols.slots(cols))
            inside = slice(*np.searchsorted(seen_places, [span.start, span.stop]))
            rows = slots_of(live, seen_rows[inside])
            scores[rows[rows >= 0], seen_places[inside][rows >= 0] - span.start] = -np.inf
            places, scores = _largest(scores, n)
            cols, scores = (
                np.hstack([best_cols[live], cols[places]]),
                np.hstack([best[live], scores]),
            )
            order = np.argsort(cols, axis=1, kind="stable")
            kept, best[live] = _largest(np.take_along_axis(scores, order, axis=1), n)
            best_cols[live] = np.take_along_axis(cols, np.take_along_axis(order, kept, 1), 1)
        top = _listed(batch, best, best_cols)
        yield top._replace(scores=predictor.clip(top.scores))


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
        yield _listed(batch, best, among[places])


def _listed(batch: slice, best: np.ndarray, cols: np.ndarray) -> TopColumns:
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
        self, u: np.ndarray, offsets: np.ndarray, best: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Each span of `cols`, and the rows that need it. The caller keeps `best` up to date."""
        live, predictor = np.arange(len(u)), self._predictor
        if self._ceilings is None:
            yield from ((span, live) for span in spans(len(self.cols), max(u.shape)))
            return
        reach = self._lengths(u) * _ROUNDING
        for tile, (length, offset) in enumerate(self._ceilings):
            ceiling = reach[live] * length + (predictor.mean + offsets[live]) + offset
            if not len(live := live[best[live].min(axis=1) <= ceiling]):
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
