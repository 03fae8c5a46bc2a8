"""A solution with the ids of its lines, and the way back to its store."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from oocimpute._base.errors import NotFoundError, SettingError, UnknownIdError, warn
from oocimpute._base.threads import cached_property
from oocimpute._disk import Location, commit, reserve
from oocimpute._engine.cluster import open_cluster
from oocimpute._engine.schedulers import means_threads
from oocimpute._ids import as_id_array
from oocimpute._model.kind import Kind, Learned
from oocimpute._model.link import StoreLink
from oocimpute._model.lists import TopColumns, top_of_tiles
from oocimpute._model.predictor import spans
from oocimpute._model.saved import StoredSolution, write_solution
from oocimpute._model.scoring import spell_id, warn_of_unknown
from oocimpute._model.summary import attributes_in, figures, kind_in, one_line
from oocimpute._store import Axes, StoredMatrix

_RANK_ALL = "rank all columns with $include_observed"
_LISTED_A_TASK = 100_000  # columns, in all of a task's lists


def list_length(name: str, n: Any) -> int:
    if not isinstance(n, Integral) or n < 1:
        raise SettingError(f"{name} must be a whole number, 1 or more, not {n!r}")
    return int(n)


class Fitted:
    """What stands behind a `Model`. The solution's arrays are read at their first use."""

    def __init__(self, source: Learned, axes: Axes, link: StoreLink | None = None) -> None:
        self.source, self.axes, self.link = source, axes, link
        self.kind, self.attributes = kind_in(source), attributes_in(source)
        self.lam, self.rank, self.report = float(source.lam), len(source.d), source.report

    def __reduce__(self) -> tuple[Any, ...]:
        """For a worker, which reads the arrays itself."""
        return Fitted, (self.source, self.axes, self.link)

    @cached_property
    def solution(self) -> Any:
        return self.source.load() if isinstance(self.source, StoredSolution) else self.source

    @cached_property
    def predictor(self) -> Kind[Any]:
        return self.kind(self.solution, self.axes)

    def top_columns(
        self,
        row_ids: Any,
        n: int,
        include_observed: bool,
        among: Any = None,
        exclude: Any = None,
        scheduler: Any = None,
    ) -> Iterator[TopColumns]:
        n = list_length("n", n)
        if row_ids is None:
            numbers = np.arange(self.axes.shape[0])
        else:
            row_ids = as_id_array(row_ids)
            numbers = self.axes.rows.lookup(row_ids)
            warn_of_unknown(row_ids, numbers, "rows", "they are ranked as rows with no entries")
        listing = _Listing(self, n, include_observed, self._allowed(n, among, exclude))
        if means_threads(scheduler):  # Each kind spreads its own lists over the threads.
            return listing.of(numbers)
        return listing.on_cluster(numbers, scheduler)

    def observed(self, need: str, otherwise: str = "") -> Callable[[np.ndarray], Any]:
        """What gives the indptr and columns of some rows' training entries."""
        if self.kind.holds_history:
            return lambda rows: self.predictor.history(rows)[:2]
        return self.store(need, otherwise).observed

    def similar(self, col_id: Any, n: int, among: Any, exclude: Any) -> TopColumns:
        n, col = list_length("n", n), self.number_of("column", col_id)
        return self._top_of(self.predictor.like(col), n, np.array([col]), among, exclude)

    def for_items(
        self, col_ids: Any, n: int, include_observed: bool, among: Any, exclude: Any
    ) -> TopColumns:
        n, ids = list_length("n", n), self.axes.cols.asked(col_ids)[0]
        cols = self.axes.cols.lookup(ids)
        warn_of_unknown(ids, cols, "columns", "they are ignored")
        cols = cols[cols >= 0]
        banned = cols[:0] if include_observed else cols
        return self._top_of(self.predictor.for_items(cols), n, banned, among, exclude)

    def explain(self, row_id: Any, col_id: Any, n: int) -> tuple[np.ndarray, np.ndarray]:
        n = list_length("n", n)
        row, col = self.number_of("row", row_id), self.number_of("column", col_id)
        cols, amounts = self.predictor.contributions(row, col)
        order = np.lexsort([cols, -amounts])[: min(n, np.count_nonzero(amounts > 0))]
        return self.axes.cols.take(cols[order]), amounts[order].astype(np.float64)

    def number_of(self, side: str, one_id: Any) -> int:
        known = self.axes.rows if side == "row" else self.axes.cols
        ids, is_single = known.asked(one_id)
        if not is_single:
            raise SettingError(f"give a single {side} id, not {one_id!r:.60}")
        if (number := int(known.lookup(ids)[0])) < 0:
            raise UnknownIdError(f"{side} {spell_id(ids, 0)} was not in the training data")
        return number

    def _top_of(
        self, scores: np.ndarray, n: int, banned: np.ndarray, among: Any, exclude: Any
    ) -> TopColumns:
        """One list, given every column's score."""
        scores[banned] = -np.inf
        allowed = self._allowed(n + len(banned), among, exclude)
        return next(top_of_tiles(lambda _, cols: scores[None, cols], np.zeros(1), n, None, allowed))

    def _allowed(self, n: int, among: Any, exclude: Any) -> np.ndarray:
        """The numbers of the columns that may be listed, ascending."""
        banned = np.empty(0, np.int64) if exclude is None else self._listed("exclude", exclude)
        if among is None:
            allowed = self.predictor.candidates(n + len(banned))
        else:
            allowed = np.unique(self._listed("among", among))
        if among is None and exclude is None:
            return allowed
        return allowed[(allowed >= 0) & ~np.isin(allowed, banned)]

    def _listed(self, keyword: str, ids: Any) -> np.ndarray:
        """The numbers of a filter's ids, with -1 for those that are unknown."""
        asked = self.axes.cols.asked(os.fspath(ids) if isinstance(ids, os.PathLike) else ids)[0]
        numbers = self.axes.cols.lookup(asked)
        if len(numbers) and numbers.max() < 0:
            warn(
                f"{keyword} names no column of the model; it begins with {str(asked[0])!r:.80}",
                "pass a list of the ids themselves, and not a file's name or a table",
            )
        return numbers

    def store(self, need: str, otherwise: str = "") -> StoredMatrix:
        """`need` says what it is for, and `otherwise` how to do without it."""
        problem, remedy = "this model has no store", ""
        try:
            if self.link:
                return self.link.store.under(self.axes)
        except NotFoundError as error:
            problem, remedy = error.problem, error.remedy
        remedy = ", or ".join(filter(None, [remedy, otherwise]))
        raise NotFoundError(f"{problem}; {need}", remedy, include_observed=True)

    def title(self) -> str:
        return "Model {:,} x {:,}".format(*self.axes.shape)

    def figures_line(self) -> str:
        return one_line(self.source)

    def info(self) -> dict[str, Any]:
        rows, cols = self.axes.shape
        return {"kind": "model", "rows": rows, "cols": cols} | figures(self.source)

    def verify(self) -> None:
        if isinstance(self.source, StoredSolution):
            self.source.group.verify()

    def save(self, location: Location, overwrite: bool, history: bool = False) -> None:
        store = self.store("saving the history needs it") if history else None
        with reserve(location, "model", overwrite) as held, commit(held, "model") as draft:
            write_solution(draft, self.solution)
            self.axes.write(draft)
            draft.attrs["store"] = self.link and self.link.to_json(location)
            if store:
                store.write_entries(draft)
                draft.attrs["store"] = StoreLink(store.fingerprint, (location,)).to_json(location)
        if self.link and self.link.is_temporary and not (history or self.kind.holds_history):
            warn(
                f"the model in {location} will lack its training entries, as their store is "
                "temporary; it predicts and folds in, but cannot unshrink or leave out observed "
                "columns in recommend",
                "to keep them, save with $history, or fit with a $path",
                history=True,
            )


@dataclass(frozen=True)
class _Listing:
    """What the lists of all rows have in common."""

    model: Fitted
    n: int
    include_observed: bool
    allowed: np.ndarray

    def of(self, rows: np.ndarray) -> Iterator[TopColumns]:
        need = "recommend needs it to leave out observed columns"
        of_rows = None if self.include_observed else self.model.observed(need, _RANK_ALL)
        observed = (lambda batch: of_rows(rows[batch])) if of_rows else None
        return self.model.predictor.top(rows, self.n, observed, self.allowed)

    def on_cluster(self, rows: np.ndarray, scheduler: Any) -> Iterator[TopColumns]:
        with open_cluster(scheduler) as cluster:
            cells = min(_LISTED_A_TASK, self.n * -(-len(rows) // cluster.slots()))
            shares = ((span.start, rows[span]) for span in spans(len(rows), self.n, cells))
            for lists in cluster.in_order(_Listing._of_share, self, shares):
                yield from lists

    def _of_share(self, share: tuple[int, np.ndarray]) -> list[TopColumns]:
        first, rows = share
        return [
            top._replace(batch=slice(first + top.batch.start, first + top.batch.stop))
            for top in self.of(rows)
        ]
