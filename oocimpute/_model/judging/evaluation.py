"""A model's errors, and the worth of its lists, on a stream of held-out entries."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from oocimpute._base.arrow import to_arrow
from oocimpute._base.errors import DataError, warn
from oocimpute._base.progress import task
from oocimpute._ids import as_id_array
from oocimpute._ingest import store_of
from oocimpute._model.fitted import Fitted
from oocimpute._model.judging.relevance import Panel, cells, observed_cells
from oocimpute._model.predictor import Predictor, Side, spans
from oocimpute._model.scoring import Scorer
from oocimpute._read import Source
from oocimpute._store import StoredMatrix

_PANEL_COST = 4  # temporary values for each entry of a panel's rows


def evaluate(model: Fitted, source: Source, top: int | None) -> dict[str, Any]:
    """Errors, where the model and the source both have ratings; and with `top`, its lists."""
    scorer, sums = Scorer(model.axes, model.predictor), np.zeros(3)

    def scored() -> Iterator[tuple[Any, Any, np.ndarray]]:
        for rows, cols, values in source.batches():
            assert values is not None
            if not (model.solution.interest or source.counts_pairs):
                errors = scorer(rows, cols) - values
                sums[:2] += errors @ errors, np.abs(errors).sum()
            sums[2] += len(values)
            yield rows, cols, values
        if not sums[2]:
            raise DataError("there are no entries to evaluate the model on")

    lists = {}
    if top:
        store = model.store("--top needs it to leave out observed columns")
        interest = model.solution.interest
        relevant = _relevant(scored(), source, store, bool(interest and interest.is_logged))
        lists = _judged(model, store, relevant, top)
    else:
        sum(1 for _ in scored())
    scorer.finish()
    squares, sizes, entries = sums.tolist()
    errors = {"rmse": math.sqrt(squares / entries), "mae": sizes / entries}
    is_rated = not (model.solution.interest or source.counts_pairs)
    return (errors if is_rated else {}) | {"entries": int(entries)} | lists


def _relevant(
    batches: Iterator[tuple[Any, Any, np.ndarray]],
    source: Source,
    store: StoredMatrix,
    are_counts: bool,
) -> StoredMatrix:
    """Counts above 0, or ratings from the training mean up, sorted by row in a temporary store."""
    least = np.float64(math.ulp(0) if are_counts else min(store.stats.mean, store.stats.max))
    rule = "is above 0" if are_counts else f"reaches the training mean, {least:.4g}"

    def pairs() -> Iterator[tuple[Any, Any]]:
        found = 0
        for rows, cols, values in batches:
            kept = np.flatnonzero((values >= least) | source.counts_pairs)
            found += len(kept)
            yield _taken(rows, kept), _taken(cols, kept)
        if not found:
            raise DataError(f"no entry of {source.name} {rule}")

    return store_of(pairs(), bare_pairs=True, progress=False).__wrapped__


def _taken(ids: Any, places: np.ndarray) -> Any:
    ids = as_id_array(ids)
    return ids.take(places if isinstance(ids, np.ndarray) else to_arrow(places))


def _judged(model: Fitted, store: StoredMatrix, relevant: StoredMatrix, n: int) -> dict[str, Any]:
    rows, cols = (
        model.axes.rows.lookup(relevant.axes.rows),
        model.axes.cols.lookup(relevant.axes.cols),
    )
    if unknown := np.count_nonzero(rows < 0):
        warn(f"{unknown:,} of {len(rows):,} rows are unknown, and are ranked as empty ones")
    popular, order = _most_popular(store)
    each = sum(matrix.nnz // len(matrix.axes.row_index) + 1 for matrix in (relevant, store))
    totals = np.zeros((2, 2))
    with task("Ranking", len(rows)) as shown:
        for span in spans(len(rows), _PANEL_COST * each):
            indptr, theirs = relevant.observed(np.arange(span.start, span.stop))
            wanted, seen = np.diff(indptr), observed_cells(store, rows[span])
            owners = np.repeat(np.arange(len(wanted)), wanted)
            panel = Panel(rows[span], seen, cells(owners, cols[theirs], seen.shape), wanted)
            enough = np.sort(order[: n + int(np.diff(seen.indptr).max())])
            totals += panel.totals(model.predictor, n), panel.totals(popular, n, enough)
            shown.advance(len(wanted))
    names = "ndcg", "recall", "popular_ndcg", "popular_recall"
    means = dict(zip(names, (totals.ravel() / len(rows)).tolist(), strict=True))
    return {"top": n, "users": len(rows), **means}


def _most_popular(store: StoredMatrix) -> tuple[Predictor, np.ndarray]:
    """What scores each column by its count of entries, and the columns in that order."""
    height, width = store.shape
    counts = np.zeros(width)
    for _, cols, _ in store.entries():
        np.add.at(counts, cols, 1.0)
    anyone = Side(height, np.zeros(1, np.int64), np.zeros((1, 0)), None)
    by_count = Side(width, np.arange(width), np.zeros((width, 0)), counts)
    return Predictor(anyone, by_count, np.zeros(0)), np.argsort(-counts, kind="stable")
