"""The simple rules that a model's lists are set beside."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from oocimpute._model.judging.relevance import Top
from oocimpute._model.judging.timeline import RECENT_SHARE, Timeline, timed_entries
from oocimpute._model.kind import Kind
from oocimpute._model.lists import Observed, TopColumns, top_of_tiles
from oocimpute._store import StoredMatrix


def baselines(model: Kind[Any], store: StoredMatrix, with_repeats: bool) -> dict[str, Top]:
    """Those that apply, by the name that their figures get."""
    counts = np.zeros(store.shape[1])
    for _, cols, values in store.entries():
        np.add.at(counts, cols[values > 0] if model.takes_counts else cols, 1.0)
    found: dict[str, Top] = {"popular": _by_scores(counts)}
    if timeline := Timeline.of(store):
        recent, since = counts / (counts.max() + 1), timeline.before_latest(RECENT_SHARE)
        for _, cols, times in timed_entries(store):
            np.add.at(recent, cols[times > since], 1.0)
        found["recent"] = _by_scores(recent)
    if with_repeats and model.holds_history:
        found["again"] = partial(_again, model, counts, np.argsort(-counts, kind="stable"))
    return found


def _by_scores(scores: np.ndarray) -> Top:
    """Lists by a score for each column. Only the first few columns can be in any."""
    order = np.argsort(-scores, kind="stable")

    def tile(rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        return np.tile(scores[cols], (len(rows), 1))

    def lists(rows: np.ndarray, n: int, seen: Observed | None, _: Any) -> Iterator[TopColumns]:
        most_seen = int(np.diff(seen(slice(0, len(rows)))[0]).max()) if seen else 0
        return top_of_tiles(tile, rows, n, seen, np.sort(order[: n + most_seen]))

    return lists


def _again(
    model: Kind[Any], counts: np.ndarray, popular: np.ndarray, rows: np.ndarray, n: int, *_: Any
) -> Iterator[TopColumns]:
    """A row's own columns, those it had most first; then the most popular."""
    indptr, own, amounts = model.history(rows)
    everyone, popular = np.arange(len(rows)), popular[:n]
    owners = np.append(everyone.repeat(np.diff(indptr)), everyone.repeat(len(popular)))
    cols = np.append(own, np.tile(popular, len(rows)))
    scores = np.append(amounts, np.full(len(cols) - len(own), -1.0))
    firsts = np.unique(owners * len(counts) + cols, return_index=True)[1]
    order = firsts[np.lexsort([-counts[cols[firsts]], -scores[firsts], owners[firsts]])]
    order = order[np.arange(len(order)) - owners[order].searchsorted(owners[order]) < n]
    lengths = np.bincount(owners[order], minlength=len(rows))
    yield TopColumns(slice(0, len(rows)), lengths, cols[order], scores[order])
