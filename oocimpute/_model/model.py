"""A fitted model, used by the user's own ids."""

import os
from collections.abc import Iterator
from html import escape
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from oocimpute._base.errors import DataError, SettingError, warn
from oocimpute._base.missing import with_nan
from oocimpute._base.threads import cached_property
from oocimpute._disk import Location, open_group
from oocimpute._model.fitted import Fitted
from oocimpute._model.kind import Learned
from oocimpute._model.lazy import completed_matrix
from oocimpute._model.link import StoreLink
from oocimpute._model.lists import TopColumns
from oocimpute._model.predictor import Side
from oocimpute._model.saved import StoredSolution
from oocimpute._model.scoring import Scorer, warn_of_unknown
from oocimpute._model.summary import figures, html_table
from oocimpute._pickles import upgraded
from oocimpute._store import Axes

if TYPE_CHECKING:
    import dask.array

Recommendation = tuple[np.ndarray, np.ndarray]


class Model:
    """A completed matrix: the solution at one λ.

    Models come from a `Run` or from `load_model`. Their factors are read at first use, and a
    tall one stays on disk.
    """

    def __init__(self, solution: Learned, axes: Axes, link: StoreLink | None = None) -> None:
        self.__wrapped__ = Fitted(upgraded(solution), axes, link)

    @property
    def lam(self) -> float:
        """The penalty λ."""
        return self.__wrapped__.lam

    @property
    def rank(self) -> int:
        """The rank of the low-rank term Z."""
        return self.__wrapped__.rank

    @property
    def objective(self) -> float:
        """The value of the objective that was minimised."""
        return float(self.__wrapped__.report.objective)

    @property
    def gap(self) -> float | None:
        """A bound on the objective's relative excess; None where no certificate applies."""
        return self.__wrapped__.report.gap

    @property
    def converged(self) -> bool:
        """Whether the solver met its tolerance."""
        return bool(self.__wrapped__.report.converged)

    @property
    def capped(self) -> bool:
        """Whether `max_rank` held the rank down."""
        return bool(self.__wrapped__.report.capped)

    @cached_property
    def u(self) -> np.ndarray:
        """The row factor, in memory whatever its size: `u * d @ v.T` is Z."""
        return self.__wrapped__.predictor.factors.rows.whole_factor()

    @property
    def d(self) -> np.ndarray:
        """The weight of each component: in the plain problem, the singular values of Z."""
        return self.__wrapped__.source.d.copy()

    @cached_property
    def v(self) -> np.ndarray:
        """The column factor, in memory whatever its size."""
        return self.__wrapped__.predictor.factors.cols.whole_factor()

    @property
    def mean(self) -> float:
        """The overall term: cell (i, j) is `mean + row_offsets[i] + col_offsets[j] + Z[i, j]`."""
        return float(self.__wrapped__.predictor.factors.mean)

    @property
    def row_offsets(self) -> np.ndarray:
        """The offset of each row, in the order of `row_ids`; 0 where none was fitted."""
        return _whole_offsets(self.__wrapped__.predictor.factors.rows)

    @property
    def col_offsets(self) -> np.ndarray:
        """The offset of each column, in the order of `col_ids`; 0 where none was fitted."""
        return _whole_offsets(self.__wrapped__.predictor.factors.cols)

    @property
    def row_ids(self) -> np.ndarray:
        """The ids of the rows of `u`."""
        return self.__wrapped__.axes.rows.values

    @property
    def col_ids(self) -> np.ndarray:
        """The ids of the rows of `v`."""
        return self.__wrapped__.axes.cols.values

    def predict(self, rows: Any, cols: Any, unknown: str = "fallback") -> np.ndarray:
        """Predict the cells (rows[k], cols[k]).

        Parameters
        ----------
        rows, cols : array_like of ids
            Of equal length. A single id is paired with every id of the other side.
        unknown : {"fallback", "nan", "error"}
            For an id that was not in the training data: use the mean and the offset that is
            known, with a warning; give NaN; or raise.

        Returns
        -------
        ndarray of float64
            One prediction a pair; without dimensions if both ids are single.
        """
        scorer = Scorer(self.__wrapped__.axes, self.__wrapped__.predictor, unknown)
        axes = self.__wrapped__.axes
        (rows, is_one_row), (cols, is_one_col) = axes.rows.asked(rows), axes.cols.asked(cols)
        if is_one_row:
            rows = rows.take(np.zeros(len(cols), np.int64))
        if is_one_col:
            cols = cols.take(np.zeros(len(rows), np.int64))
        if len(rows) != len(cols):
            raise SettingError(
                f"predict takes pairs, but got {len(rows):,} rows and {len(cols):,} columns"
            )
        predictions = scorer(rows, cols)
        scorer.finish()
        return predictions.reshape(()) if is_one_row and is_one_col else predictions

    def recommend(
        self,
        row_id: Any = None,
        n: int = 10,
        *,
        include_observed: bool = False,
        among: Any = None,
        exclude: Any = None,
        scheduler: Any = None,
    ) -> Recommendation | Iterator[Recommendation]:
        """Find the columns with the highest predictions.

        A model of `fit` orders them by predicted rating, which says what a row would like if it
        tried it. For what it will pick next, `fit_ranking` makes far better lists.

        Parameters
        ----------
        row_id : id, array_like of ids, or None
            One row, many, or (None) all in the order of `row_ids`.
        n : int
            The most columns to give a row.
        include_observed : bool
            Rank the columns that the row already has too. To leave them out, a model of ratings
            needs its store. Give True for the lists of a model that was fitted with `repeats`.
        among, exclude : array_like of ids, optional
            The only columns that may be listed, and those that may not. Both apply before the
            cut to `n`. Unknown ids in either are passed over.
        scheduler : str or distributed.Client, optional
            Make the lists on this Dask cluster, whose workers must reach the model and its store.

        Returns
        -------
        (ids, scores), or an iterator of them
            Best first. Many rows give an iterator, which works a batch of rows at a time.
        """
        known = self.__wrapped__.axes.rows
        row_ids, is_single = (None, False) if row_id is None else known.asked(row_id)
        filters = include_observed, among, exclude
        batches = self.__wrapped__.top_columns(row_ids, n, *filters, scheduler)
        each_row = (pair for top in batches for pair in self._by_row(top))
        return next(each_row) if is_single else each_row

    def recommend_for(
        self,
        col_ids: Any,
        n: int = 10,
        *,
        include_observed: bool = False,
        among: Any = None,
        exclude: Any = None,
    ) -> Recommendation:
        """Find the best columns for a row that the model does not know, such as a visitor.

        Parameters
        ----------
        col_ids : array_like of ids
            What it has picked, oldest first. Unknown ids are ignored, with a warning. A model of
            ratings takes them as rated highly.
        n, include_observed, among, exclude
            As in `recommend`; the observed columns are `col_ids`.

        Returns
        -------
        (ids, scores)
            Best first.
        """
        top = self.__wrapped__.for_items(col_ids, n, include_observed, among, exclude)
        return next(self._by_row(top))

    def similar(
        self, col_id: Any, n: int = 10, *, among: Any = None, exclude: Any = None
    ) -> Recommendation:
        """Find the columns that are most like one, for a product's page.

        Parameters
        ----------
        col_id : id
            A column that the model knows. It is never in its own list.
        n, among, exclude
            As in `recommend`.

        Returns
        -------
        (ids, scores)
            Best first. For a ranking model, a score is what picking `col_id` adds to that column's;
            for a model of ratings, the cosine of the two columns' factors.
        """
        return next(self._by_row(self.__wrapped__.similar(col_id, n, among, exclude)))

    def explain(self, row_id: Any, col_id: Any, n: int = 5) -> Recommendation:
        """Say which of a row's own columns raised one of its scores most. It needs a ranking model.

        Parameters
        ----------
        row_id, col_id : id
            The score's row and column.
        n : int
            The most columns to give.

        Returns
        -------
        (ids, contributions)
            Largest first, and only those above 0. The score is the sum of all contributions, of
            either sign, and the column's offset.
        """
        return self.__wrapped__.explain(row_id, col_id, n)

    def fold_in(self, cols: Any, values: Any, *, weight: Any = None) -> np.ndarray:
        """Predict a new row from some of its entries, without a refit.

        Parameters
        ----------
        cols : array_like of ids
            Where the row was observed. Unknown columns are ignored, with a warning.
        values : array_like of float
            What was observed there. NaN, None and a masked value are missing.
        weight : array_like of float, optional
            Of each value; 0 makes it missing. By default each has the fit's mean weight.

        Returns
        -------
        ndarray of float64
            The prediction for every column, in the order of `col_ids`.
        """
        cols, _ = self.__wrapped__.axes.cols.asked(cols)
        values = _as_values(values, len(cols))
        numbers = self.__wrapped__.axes.cols.lookup(cols)
        warn_of_unknown(cols, numbers, "columns", "they are ignored")
        weights = np.ones(len(cols)) if weight is None else _as_values(weight, len(cols))
        if (is_bad := ~(weights >= 0) & ~np.isnan(values)).any():
            raise DataError(f"weight {is_bad.argmax()} is negative or missing; give 0 or more")
        usable = np.flatnonzero((numbers >= 0) & ~np.isnan(values) & (weights > 0))[::-1]
        numbers, last = np.unique(numbers[usable], return_index=True)
        if repeats := len(usable) - len(numbers):
            warn(f"{repeats:,} of the values repeat a column; the last value of each is used")
        predictor, kept = self.__wrapped__.predictor, usable[last]
        if weight is None:
            return predictor.fold_in(numbers, values[kept])
        return predictor.fold_in_weighted(numbers, values[kept], weights[kept])

    def unshrink(self) -> "Model":
        """Refit `d` by least squares on the training entries, which needs the store.

        Returns
        -------
        Model
            A new model with the same singular vectors.
        """
        fitted = self.__wrapped__
        return Model(fitted.predictor.unshrunk(fitted.store), fitted.axes, fitted.link)

    def evaluate(
        self,
        test: Any,
        top: int | None = None,
        *,
        include_observed: bool | None = None,
        **reading: Any,
    ) -> dict[str, Any]:
        """Measure the error, or the top-N lists, on held-out entries.

        Parameters
        ----------
        test : anything that `ingest` takes
            For lists, bare (row, column) pairs will do.
        top : int, optional
            Judge each row's first `top` recommendations too, which needs the store. For a ranking
            model it is 10 by default.
        include_observed : bool, optional
            Let the lists hold columns that the row already has. By default, only for a model that
            was fitted with `repeats`.
        **reading
            Keywords of `ingest` that say how to read `test`.

        Returns
        -------
        dict
            What ``oocimpute evaluate --json`` prints: `entries`; `rmse` and `mae` where both have
            ratings; and for lists `users`, `ndcg`, `recall` and `coverage`, and the figures of
            simple rules.
        """
        from oocimpute._model.judging.evaluation import evaluate  # Loads the readers.

        return evaluate(self.__wrapped__, test, top, include_observed, reading)

    def to_dask(self) -> "dask.array.Array":
        """Give every prediction, as a lazy array in the order of `row_ids` and `col_ids`."""
        return completed_matrix(self.__wrapped__.predictor)

    def save(
        self, path: str | os.PathLike[str], *, overwrite: bool = False, history: bool = False
    ) -> None:
        """Write this model alone, for `load_model`: a Zarr group, with no pickle in it.

        Parameters
        ----------
        path : path or URL
            The folder to make.
        overwrite : bool
            Replace a model that is already there.
        history : bool
            Copy the training entries into it, so that nothing needs the store.
        """
        self.__wrapped__.save(Location.of(path), overwrite, bool(history))

    def __repr__(self) -> str:
        return f"<{self.__wrapped__.title()}, {self.__wrapped__.figures_line()}>"

    def _repr_html_(self) -> str:
        table = html_table([figures(self.__wrapped__.source)])
        return f"<p>{escape(self.__wrapped__.title())}</p>{table}"

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the factors themselves, since it may outlive a temporary run."""
        fitted = self.__wrapped__
        return Model, (fitted.predictor.in_memory(), fitted.axes, fitted.link)

    def _by_row(self, top: TopColumns) -> Iterator[Recommendation]:
        ids, ends = self.__wrapped__.axes.cols.take(top.cols), [0, *top.counts.cumsum().tolist()]
        return ((ids[start:stop], top.scores[start:stop]) for start, stop in pairwise(ends))


def load_model(path: str | os.PathLike[str]) -> Model:
    """Open a model that `Model.save` wrote. No code from the folder is run.

    Parameters
    ----------
    path : path or URL
        The model's folder.

    Returns
    -------
    Model
    """
    location = Location.of(path)
    group = open_group(location, "model")
    record = group.attrs.get("store")
    link = StoreLink.from_json(record, location) if record else None
    model = Model(StoredSolution(group), Axes.read(group), link)
    # Read all but the largest arrays now: damage then shows here, and an overwrite does no harm.
    fitted = model.__wrapped__
    _ = fitted.predictor.factors, fitted.axes.rows, fitted.axes.cols
    return model


def _whole_offsets(side: Side) -> np.ndarray:
    return side.offsets_at(side.slots(np.arange(side.size)))


def _as_values(values: Any, count: int) -> np.ndarray:
    try:
        array = np.atleast_1d(with_nan(values)).astype(np.float64)
    except (TypeError, ValueError) as error:
        raise DataError(f"the values must be numbers: {error}") from None
    if array.shape != (count,):
        raise SettingError(f"got {count:,} columns, but values of shape {array.shape}")
    if np.isinf(array).any():
        raise DataError(f"value {np.isinf(array).argmax()} is infinite; use NaN for a missing one")
    return array
