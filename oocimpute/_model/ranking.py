"""The best columns for many rows, a tile of the completed matrix at a time."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from oocimpute._model.predictor import Predictor, Side, slots_of, spans

Observed = Callable[[slice], tuple[np.ndarray, np.ndarray]]  # a batch's indptr and columns

_TILE_COLS = 1 << 12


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
    cells_a_row = n + min(len(candidates), _TILE_COLS) + len(predictor.d) + int(2 * mean_count)
    for batch in spans(len(row_numbers), cells_a_row):
        numbers = row_numbers[batch]
        slots = predictor.rows.slots(numbers)
        u, offsets = predictor.rows.factor_at(slots), predictor.rows.offsets_at(slots)
        seen_rows, seen_places = _seen(observed, batch, candidates)
        best_cols: np.ndarray = np.empty((len(numbers), 0), np.int64)
        best: np.ndarray = np.empty((len(numbers), 0))
        for span in spans(len(candidates), max(len(numbers), len(predictor.d))):
            scores = predictor.tile(u, offsets, predictor.cols.slots(candidates[span]))
            inside = slice(*np.searchsorted(seen_places, [span.start, span.stop]))
            scores[seen_rows[inside], seen_places[inside] - span.start] = -np.inf
            places, scores = _largest(scores, n)
            kept, best = _largest(np.hstack([best, scores]), n)
            best_cols = np.take_along_axis(
                np.hstack([best_cols, candidates[span][places]]), kept, axis=1
            )
        order = np.argsort(-best, axis=1, kind="stable")
        best, best_cols = (np.take_along_axis(a, order, axis=1) for a in (best, best_cols))
        found = best > -np.inf
        yield TopColumns(batch, found.sum(axis=1), best_cols[found], predictor.clip(best[found]))


def worth_ranking(cols: Side, n: int) -> np.ndarray:
    """Columns with no factor all score the same, so only the first n of them can be needed."""
    if len(scored := cols.with_factor()) == cols.size:
        return scored
    first = np.arange(min(cols.size, len(scored) + n))
    return np.union1d(scored, first[cols.slots(first) == -1][:n])


def _seen(
    observed: Observed | None, batch: slice, candidates: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Observed cells as (row of the batch, place among the candidates), by ascending place."""
    if observed is None or not len(candidates):
        return candidates[:0], candidates[:0]
    indptr, cols = observed(batch)
    places = slots_of(candidates, cols)
    order = np.argsort(places)[np.count_nonzero(places < 0) :]
    return np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))[order], places[order]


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
