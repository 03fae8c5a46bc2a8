"""Scoring with a ranking model, and storing one."""

from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from oocimpute._base.blas import ONE_BLAS_THREAD
from oocimpute._base.errors import Either
from oocimpute._base.threads import cached_property, in_order
from oocimpute._disk import Draft, Group
from oocimpute._model import Kind, spans
from oocimpute._model.lists import Observed, TopColumns, listed
from oocimpute._model.predictor import Predictor, Side, slots_of
from oocimpute._ranking.history import History, Rows, is_within, rises_to, write_history
from oocimpute._ranking.interest import Interest
from oocimpute._ranking.signals import Clock, Csr, Signals, Weights
from oocimpute._solution import LazyRows, Report

if TYPE_CHECKING:
    from oocimpute._ranking.blend import Blend

Array = np.ndarray

_BATCH_ENTRIES = 1 << 18  # of the histories that are scored together


@dataclass(frozen=True)
class RankingSolution:
    lam: float  # the first singular value that the low-rank part leaves out
    d: Array  # and those that it keeps
    report: Report
    items: Array  # the column number of each, ascending
    signals: Signals
    weights: Weights
    newcomer: Weights
    history: History


class Ranking(Kind[RankingSolution]):
    name, solution_type = "ranking", RankingSolution
    noun, made_by = "a ranking model", Either("fit_ranking()", "--method ranking")
    setting, headline = "alpha", ("alpha", "rank", "validation_ndcg", "gap")
    holds_history = True

    @classmethod
    def write(cls, draft: Draft, solution: RankingSolution) -> None:
        signals = solution.signals
        draft.write("items", solution.items)
        draft.write("counts", signals.counts)
        draft.write("popularity", signals.popularity)
        draft.write_rows("v", signals.v)
        for name, table in (signals.tables | {"attributes": signals.attributes}).items():
            for part, array in table._asdict().items() if table else ():
                if name != "indirect" or part == "values":  # It has the neighbours' pairs.
                    draft.write_rows(f"{name}/{part}", array)
        write_history(draft, solution.history)

    @classmethod
    def attributes(cls, solution: RankingSolution) -> dict[str, Any]:
        signals = solution.signals
        return {
            "interest": asdict(signals.interest),
            "alpha": signals.alpha,
            "tables": list(signals.tables),
            "has_times": signals.has_times,
            "has_features": signals.attributes is not None,
            "clock": signals.clock and signals.clock._asdict(),
            "repeats": signals.repeats,
            "weights": solution.weights,
            "newcomer": solution.newcomer,
        }

    @classmethod
    def read(cls, group: Group, lam: float, d: Array, report: Report) -> RankingSolution:
        attrs, items, v = group.attrs, group.read("items"), group.read("v")
        if len(v) != len(items):
            raise group.damage("v", "has the wrong length")
        signals = Signals(
            Interest(**attrs["interest"]),
            attrs["alpha"],
            group.read("counts"),
            v,
            _tables(group, len(items)),
            _table(group, "attributes", len(items), 2**31) if attrs["has_features"] else None,
            group.read("popularity"),
            attrs["has_times"],
            attrs["clock"] and Clock(**attrs["clock"]),
            attrs["repeats"],
        )
        learned = items, signals, attrs["weights"], attrs["newcomer"]
        history = History.on_disk(group, len(items)).loaded_if_small()
        return RankingSolution(lam, d, report, *learned, history)

    @classmethod
    def figures(cls, attributes: dict[str, Any], report: Report) -> dict[str, Any]:
        return {"alpha": attributes["alpha"]} | super().figures(attributes, report)

    def in_memory(self) -> RankingSolution:
        return replace(self.solution, history=self.solution.history.loaded())

    def tile(self, rows: Array, cols: Array) -> Array:
        tile, items = np.empty((len(rows), len(cols)), np.float32), self._items_of(cols)
        for span, histories in self._batches(rows):
            tile[span] = _at(self._blend.scores(histories), items)
        return tile

    def at_pairs(self, rows: Array, cols: Array) -> Array:
        (distinct, owners), items = np.unique(rows, return_inverse=True), self._items_of(cols)
        order, found = np.argsort(owners, kind="stable"), np.empty(len(rows))
        ends = np.append(0, np.bincount(owners).cumsum())
        for span, histories in self._batches(distinct):
            pairs = order[ends[span.start] : ends[span.stop]]
            found[pairs] = self._blend.scores(histories)[owners[pairs] - span.start, items[pairs]]
        return np.where(items < 0, 0, found)

    def top(
        self, rows: Array, n: int, observed: Observed | None, allowed: Array
    ) -> Iterator[TopColumns]:
        n, items = min(n, len(allowed)), self._items_of(allowed)
        is_all = np.array_equal(allowed, self.solution.items)
        blend, spans_of_rows = self._blend, list(self._spans(len(rows)))

        def work(span: slice) -> TopColumns:
            histories = self._histories(rows[span])
            with ONE_BLAS_THREAD if len(spans_of_rows) > 1 else nullcontext():
                scores = blend.scores(histories)
            if observed:  # They are its own histories.
                scores[histories.owners, histories.items] = -np.inf
            return _top_of(span, scores if is_all else _at(scores, items), n, allowed)

        return in_order(work, spans_of_rows)

    def candidates(self, n: int) -> Array:
        return self.solution.items

    def history(self, rows: Array) -> tuple[Array, Array, Array]:
        histories = self._histories(rows)
        return histories.indptr, self.solution.items[histories.items], histories.interests

    def fold_in(self, cols: Array, values: Array) -> Array:
        """The entries count as made at the same moment."""
        interest, clock = self.solution.signals.interest, self.solution.signals.clock
        items, interests = self._items_of(cols), interest.of(values)
        times = np.full(len(items), clock.now if clock else 0.0)
        is_pick = (items >= 0) & ((interests > 0) | (not interest.takes_counts))
        return self._of_columns(Rows.of([len(items)], items, interests, times).where(is_pick))

    def for_items(self, cols: Array) -> Array:
        """An item that is listed several times counts so, and takes its last place."""
        items, interest = self._items_of(cols), self.solution.signals.interest
        items, places, counts = np.unique(items[::-1], return_index=True, return_counts=True)
        order = np.argsort(-places)
        interests = interest.of(counts[order]) if interest.is_logged else np.ones(len(items))
        session = Rows.of([len(items)], items[order], interests, None)
        return self._of_columns(session.where(session.items >= 0))

    def like(self, col: int) -> Array:
        """What this one item would add to a row's scores. Popularity has no part in it."""
        item = self._items_of(np.array([col]))
        return self._of_columns(Rows.of([1], item, [1], None).where(item >= 0), False)

    def contributions(self, row: int, col: int) -> tuple[Array, Array]:
        history, [item] = self._histories(np.array([row])), self._items_of(np.array([col]))
        found = self._blend.contributions(history, item) if item >= 0 else 0.0 * history.items
        return self.solution.items[history.items], found

    @cached_property
    def factors(self) -> Predictor:
        solution, axes = self.solution, self.axes

        def row_factor(start: int, stop: int) -> Array:
            rows = solution.history.take(np.arange(start, stop))
            factor = self._blend.factor(rows, solution.signals.views(rows))
            return factor / solution.d.astype(np.float32)

        lazy = LazyRows((len(axes.row_index), len(solution.d)), self.dtype, row_factor)
        prior = solution.signals.prior(solution.weights)
        cols = Side(axes.shape[1], solution.items, solution.signals.v, prior)
        return Predictor(Side(axes.shape[0], axes.row_index, lazy, None), cols, solution.d)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.float32)

    @property
    def takes_counts(self) -> bool:
        return self.solution.signals.interest.takes_counts

    @property
    def expects_repeats(self) -> bool:
        return self.solution.signals.repeats

    @classmethod
    def feature_tables(cls, attributes: dict[str, Any]) -> list[str]:
        return ["col_features"] if attributes["has_features"] else []

    @cached_property
    def _blend(self) -> "Blend":
        from oocimpute._ranking.blend import Blend  # Loads Numba.

        return Blend(self.solution.signals, self.solution.weights, self.solution.newcomer)

    def _items_of(self, cols: Array) -> Array:
        items = self.solution.items
        return cols if len(items) == self.axes.shape[1] else slots_of(items, cols)

    def _histories(self, rows: Array) -> Rows:
        return self.solution.history.take(slots_of(self.axes.row_index, rows))

    def _spans(self, rows: int) -> Iterator[slice]:
        each = self.solution.report.entries // len(self.axes.row_index) + 1
        return spans(rows, 1, min(self._blend.most_rows, max(_BATCH_ENTRIES // each, 1)))

    def _batches(self, rows: Array) -> Iterator[tuple[slice, Rows]]:
        return ((span, self._histories(rows[span])) for span in self._spans(len(rows)))

    def _of_columns(self, row: Rows, with_popularity: bool = True) -> Array:
        scores = self._blend.scores(row, with_popularity)
        if scores.shape[1] < self.axes.shape[1]:
            scores = _at(scores, self._items_of(np.arange(self.axes.shape[1])))
        return scores[0].astype(np.float64)


def _top_of(batch: slice, scores: Array, n: int, cols: Array) -> TopColumns:
    from oocimpute._ranking import kernels  # Loads Numba.

    best = np.full((len(scores), n), -np.inf, np.float32)
    places = np.zeros(best.shape, np.int64)
    kernels.select(scores, best, places)
    order = np.argsort(places, axis=1)  # so that ties go to the lower column
    found = np.take_along_axis(best, order, 1).astype(np.float64)
    return listed(batch, found, cols[np.take_along_axis(places, order, 1)])


def _at(scores: Array, items: Array) -> Array:
    """A column with neither entries nor features, which has the item -1, scores 0."""
    picked = scores.take(items, axis=1)
    picked[:, items < 0] = 0
    return picked


def _tables(group: Group, n_items: int) -> dict[str, Csr]:
    names = group.attrs["tables"]
    tables = {name: _table(group, name, n_items, n_items) for name in names if name != "indirect"}
    if "indirect" in names:
        values = group.read("indirect/values")
        if len(values) != len(tables["neighbours"].values):
            raise group.damage("indirect/values", "has the wrong length")
        tables["indirect"] = tables["neighbours"]._replace(values=values)
    return tables


def _table(group: Group, name: str, height: int, width: int) -> Csr:
    indptr, indices, values = (group.read(f"{name}/{part}") for part in Csr._fields)
    is_whole = len(indptr) == height + 1 and len(indices) == len(values)
    if not (is_whole and rises_to(indptr, len(indices)) and is_within(indices, width)):
        raise group.damage(name, "holds numbers that are out of range")
    return Csr(indptr, indices, values)
