"""A model's errors, and the worth of its lists, on a stream of held-out entries."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from oocimpute._base.errors import DataError, warn
from oocimpute._base.progress import say, task
from oocimpute._ids import as_id_array
from oocimpute._ingest import store_of
from oocimpute._model.fitted import Fitted, list_length
from oocimpute._model.judging.baselines import baselines
from oocimpute._model.judging.relevance import Panel, Relevance, cells, observed_cells
from oocimpute._model.predictor import spans
from oocimpute._model.scoring import Scorer
from oocimpute._read import Source, open_source, options_for
from oocimpute._read.batches.sieve import select
from oocimpute._store import StoredMatrix

_USUAL_TOP = 10
_PANEL_COST = 4  # temporary values for each entry of a panel's rows


def evaluate(
    model: Fitted,
    test: Any,
    top: int | None,
    include_observed: bool | None,
    reading: dict[str, Any],
) -> dict[str, Any]:
    """Errors, where the model and the entries both have ratings; and with `top`, its lists."""
    if top is None and not model.kind.predicts_values:
        top = _USUAL_TOP
    if top is not None:
        top = list_length("top", top)
    reading = reading | {"dtype": reading.get("dtype") or model.predictor.dtype}
    source = open_source(
        test, options_for(reading, bool(top)), like=model.axes, bare_pairs=bool(top)
    )
    if include_observed is None:
        include_observed = model.predictor.expects_repeats
    scores = _evaluated(model, source, top, bool(include_observed))
    say(source.report.describe())
    return scores


def _evaluated(
    model: Fitted, source: Source, top: int | None, with_repeats: bool
) -> dict[str, Any]:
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
        store = model.store("judging lists needs it")
        relevant = _relevant(scored(), source, Relevance.of(store, model.predictor.takes_counts))
        lists = _judged(model, store, relevant, top, with_repeats)
    else:
        for _ in scored():
            pass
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
            yield select(as_id_array(rows), kept), select(as_id_array(cols), kept)
        if not found:
            raise DataError(f"no entry of {source.name} {relevance.rule}")

    return store_of(pairs(), bare_pairs=True, progress=False).__wrapped__


def _judged(
    model: Fitted, store: StoredMatrix, relevant: StoredMatrix, n: int, with_repeats: bool
) -> dict[str, Any]:
    rows = model.axes.rows.lookup(relevant.axes.rows)
    cols = model.axes.cols.lookup(relevant.axes.cols)
    if unknown := np.count_nonzero(rows < 0):
        warn(f"{unknown:,} of {len(rows):,} rows are unknown, and are ranked as empty ones")
    others = baselines(model.predictor, store, with_repeats)
    candidates, observed = model.predictor.candidates(n), model.observed("judging lists needs it")
    each = sum(matrix.nnz // len(matrix.axes.row_index) + 1 for matrix in (relevant, store))
    totals, is_listed = np.zeros((1 + len(others), 2)), np.zeros(store.shape[1], bool)
    with task("Ranking", len(rows)) as shown:
        for span in spans(len(rows), _PANEL_COST * each):
            indptr, theirs = relevant.observed(np.arange(span.start, span.stop))
            wanted, shape = np.diff(indptr), (span.stop - span.start, store.shape[1])
            answers = cells(np.repeat(np.arange(len(wanted)), wanted), cols[theirs], shape)
            indptr, own = observed(rows[span])
            seen = None if with_repeats else observed_cells(indptr, own, shape[1])
            panel = Panel(rows[span], seen, answers, wanted)
            totals[0] += panel.totals(model.predictor.top, n, candidates, is_listed)
            totals[1:] += [panel.totals(lists, n, candidates) for lists in others.values()]
            shown.advance(len(wanted))
    prefixes = "", *(f"{name}_" for name in others)
    names = [prefix + figure for prefix in prefixes for figure in ("ndcg", "recall")]
    means = dict(zip(names, (totals.ravel() / len(rows)).tolist(), strict=True))
    return {"top": n, "users": len(rows), **means, "coverage": float(is_listed.mean())}
