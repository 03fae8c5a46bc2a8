"""A model's errors, and the worth of its lists, on a stream of held-out entries."""

import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from oocimpute._base.arrow import to_arrow
from oocimpute._base.errors import DataError, warn
from oocimpute._base.progress import say, task
from oocimpute._ids import as_id_array
from oocimpute._ingest import store_of
from oocimpute._model.fitted import Fitted, list_length
from oocimpute._model.judging.relevance import Panel, Relevance, Top, cells, observed_cells
from oocimpute._model.lists import top_of_tiles
from oocimpute._model.predictor import spans
from oocimpute._model.scoring import Scorer
from oocimpute._read import Source, open_source, options_for
from oocimpute._store import StoredMatrix

_USUAL_TOP = 10
_PANEL_COST = 4  # temporary values for each entry of a panel's rows


def evaluate(model: Fitted, test: Any, top: int | None, reading: dict[str, Any]) -> dict[str, Any]:
    """Errors, where the model and the entries both have ratings; and with `top`, its lists."""
    if top is None and not model.kind.predicts_values:
        top = _USUAL_TOP
    if top is not None:
        top = list_length("top", top)
    reading = reading | {"dtype": reading.get("dtype") or model.predictor.dtype}
    source = open_source(
        test, options_for(reading, bool(top)), like=model.axes, bare_pairs=bool(top)
    )
    scores = _evaluated(model, source, top)
    say(source.report.describe())
    return scores


def _evaluated(model: Fitted, source: Source, top: int | None) -> dict[str, Any]:
    scorer, sums = Scorer(model.axes, model.predictor), np.zeros(3)

    def scored() -> Iterator[tuple[Any, Any, np.ndarray]]:
        for rows, cols, values in source.batches():
            assert values is not None
            if model.kind.predicts_values and not source.counts_pairs:
                errors = scorer(rows, cols) - values
                sums[:2] += errors @ errors, np.abs(errors).sum()
            sums[2] += len(values)
            yield rows, cols, values
        if not sums[2]:
            raise DataError("there are no entries to evaluate the model on")

    lists = {}
    if top:
        store = model.store("judging lists needs it to leave out observed columns")
        relevant = _relevant(scored(), source, Relevance.of(store, model.predictor.takes_counts))
        lists = _judged(model, store, relevant, top)
    else:
        sum(1 for _ in scored())
    scorer.finish()
    squares, sizes, entries = sums.tolist()
    errors = {"rmse": math.sqrt(squares / entries), "mae": sizes / entries}
    is_rated = model.kind.predicts_values and not source.counts_pairs
    return (errors if is_rated else {}) | {"entries": int(entries)} | lists


def _relevant(
    batches: Iterator[tuple[Any, Any, np.ndarray]],
    source: Source,
    relevance: Relevance,
) -> StoredMatrix:
    """The relevant pairs, sorted by row in a temporary store."""

    def pairs() -> Iterator[tuple[Any, Any]]:
        found = 0
        for rows, cols, values in batches:
            kept = np.flatnonzero((values >= relevance.least) | source.counts_pairs)
            found += len(kept)
            yield _taken(rows, kept), _taken(cols, kept)
        if not found:
            raise DataError(f"no entry of {source.name} {relevance.rule}")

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
    candidates = model.predictor.candidates(n)
    each = sum(matrix.nnz // len(matrix.axes.row_index) + 1 for matrix in (relevant, store))
    totals = np.zeros((2, 2))
    with task("Ranking", len(rows)) as shown:
        for span in spans(len(rows), _PANEL_COST * each):
            indptr, theirs = relevant.observed(np.arange(span.start, span.stop))
            wanted, seen = np.diff(indptr), observed_cells(store, rows[span])
            owners = np.repeat(np.arange(len(wanted)), wanted)
            panel = Panel(rows[span], seen, cells(owners, cols[theirs], seen.shape), wanted)
            enough = np.sort(order[: n + int(np.diff(seen.indptr).max())])
            totals += (
                panel.totals(model.predictor.top, n, candidates),
                panel.totals(popular, n, enough),
            )
            shown.advance(len(wanted))
    names = "ndcg", "recall", "popular_ndcg", "popular_recall"
    means = dict(zip(names, (totals.ravel() / len(rows)).tolist(), strict=True))
    return {"top": n, "users": len(rows), **means}


def _most_popular(store: StoredMatrix) -> tuple[Top, np.ndarray]:
    """What lists the columns by their counts of entries, and the columns in that order."""
    counts = np.zeros(store.shape[1])
    for _, cols, _ in store.entries():
        np.add.at(counts, cols, 1.0)
    lists = partial(top_of_tiles, lambda rows, cols: np.tile(counts[cols], (len(rows), 1)))
    return lists, np.argsort(-counts, kind="stable")
