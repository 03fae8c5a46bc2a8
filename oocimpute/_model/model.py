"""A fitted model, used by the user's own ids."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from html import escape
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from oocimpute._disk import Location, claim, commit, lock, open_group
from oocimpute._errors import DataError, NotFoundError, SettingError, warn
from oocimpute._ids import IdArray, as_id_array
from oocimpute._model.folding import Folder
from oocimpute._model.lazy import completed_matrix
from oocimpute._model.link import StoreLink
from oocimpute._model.ranking import TopColumns, top_columns
from oocimpute._model.scoring import Predictor, spell_id
from oocimpute._model.stored import StoredSolution, write_solution
from oocimpute._model.summary import Summary, figures, one_line
from oocimpute._model.surface import Surface
from oocimpute._solution import Solution
from oocimpute._store import Axes, Store

if TYPE_CHECKING:
    import dask.array

Recommendation = tuple[np.ndarray, np.ndarray]


class Model:
    """A completed matrix: the solution at one λ.

    Models come from a `Run` or from `load_model`. Their factors are read at first use, and a
    tall one stays on disk.
    """

    def __init__(
        self, solution: Solution | StoredSolution, axes: Axes, link: StoreLink | None = None
    ) -> None:
        self._source = solution
        self._axes = axes
        self._link = link

    @property
    def lam(self) -> float:
        """The penalty λ."""
        return float(self._source.lam)

    @property
    def rank(self) -> int:
        """The rank of the low-rank term Z."""
        return len(self._source.d)

    @property
    def objective(self) -> float:
        """The value of the objective that was minimised."""
        return float(self._source.report.objective)

    @property
    def gap(self) -> float | None:
        """A bound on the objective's relative excess; None where no certificate applies."""
        return self._source.report.gap

    @property
    def converged(self) -> bool:
        """Whether the solver met its tolerance."""
        return bool(self._source.report.converged)

    @property
    def capped(self) -> bool:
        """Whether `max_rank` held the rank down."""
        return bool(self._source.report.capped)

    @cached_property
    def u(self) -> np.ndarray:
        """The row factor, in memory whatever its size: `u * d @ v.T` is Z."""
        return self._surface.rows.whole_factor()

    @property
    def d(self) -> np.ndarray:
        """The weight of each component: in the plain problem, the singular values of Z."""
        return self._source.d.copy()

    @cached_property
    def v(self) -> np.ndarray:
        """The column factor, in memory whatever its size."""
        return self._surface.cols.whole_factor()

    @property
    def row_ids(self) -> np.ndarray:
        """The ids of the rows of `u`."""
        return self._axes.rows.values

    @property
    def col_ids(self) -> np.ndarray:
        """The ids of the rows of `v`."""
        return self._axes.cols.values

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
        predictor = Predictor(self, unknown)
        (rows, is_one_row), (cols, is_one_col) = _as_ids(rows), _as_ids(cols)
        if is_one_row:
            rows = rows.take(np.zeros(len(cols), np.int64))
        if is_one_col:
            cols = cols.take(np.zeros(len(rows), np.int64))
        if len(rows) != len(cols):
            raise SettingError(
                f"predict takes pairs, but got {len(rows):,} rows and {len(cols):,} columns"
            )
        predictions = predictor(rows, cols)
        predictor.finish()
        return predictions.reshape(()) if is_one_row and is_one_col else predictions

    def recommend(
        self, row_id: Any = None, n: int = 10, *, include_observed: bool = False
    ) -> Recommendation | Iterator[Recommendation]:
        """Find the columns with the highest predictions.

        Parameters
        ----------
        row_id : id, array_like of ids, or None
            One row, many, or (None) all in the order of `row_ids`.
        n : int
            The most columns to give a row.
        include_observed : bool
            Rank the columns that the row already has too. Leaving them out needs the store.

        Returns
        -------
        (ids, scores), or an iterator of them
            Best first. Many rows give an iterator, which works a batch of rows at a time.
        """
        row_ids, is_single = (None, False) if row_id is None else _as_ids(row_id)
        batches = self._top_columns(row_ids, n, include_observed)
        each_row = (pair for top in batches for pair in self._by_row(top))
        return next(each_row) if is_single else each_row

    def fold_in(self, cols: Any, values: Any) -> np.ndarray:
        """Predict a new row from some of its entries, without a refit.

        Parameters
        ----------
        cols : array_like of ids
            Where the row was observed. Unknown columns are ignored, with a warning.
        values : array_like of float
            What was observed there. NaN is missing.

        Returns
        -------
        ndarray of float64
            The prediction for every column, in the order of `col_ids`.
        """
        cols, _ = _as_ids(cols)
        values = _as_values(values, len(cols))
        numbers = self._axes.cols.lookup(cols)
        _warn_of_unknown(cols, numbers, "columns", "they are ignored")
        usable = np.flatnonzero((numbers >= 0) & ~np.isnan(values))[::-1]
        numbers, last = np.unique(numbers[usable], return_index=True)
        if repeats := len(usable) - len(numbers):
            warn(f"{repeats:,} of the values repeat a column; the last value of each is used")
        return self._folder.predict(numbers, values[None, usable[last]])[0]

    def unshrink(self) -> "Model":
        """Refit `d` by least squares on the training entries, which needs the store.

        Returns
        -------
        Model
            A new model with the same singular vectors.
        """
        from oocimpute._solve import unshrink  # Loads Numba and Dask.

        blocks = self._store("unshrink needs it; put it back, or fit again")._blocks
        return Model(
            unshrink(blocks, self._solution, self._axes.transposed), self._axes, self._link
        )

    def to_dask(self) -> "dask.array.Array":
        """Give every prediction, as a lazy array in the order of `row_ids` and `col_ids`."""
        return completed_matrix(self._surface)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write this model alone, for `load_model`: a Zarr group, with no pickle in it.

        Parameters
        ----------
        path : path or URL
            The folder to make.
        overwrite : bool
            Replace a model that is already there.
        """
        location = Location.of(path)
        claim(location, "model", overwrite)
        with lock(location), commit(location, "model") as draft:
            write_solution(draft, self._solution)
            self._axes.write(draft)
            draft.attrs["store"] = self._link and self._link.to_json(location)

    def __repr__(self) -> str:
        return f"<{self._title()}, {self._figures_line()}>"

    def _repr_html_(self) -> str:
        return f"<p>{escape(self._title())}</p>{Summary([figures(self._source)])._repr_html_()}"

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle holds the factors themselves, since it may outlive a temporary run."""
        long = self._solution.long
        return Model, (
            replace(self._solution, long=long[0 : long.shape[0]]),
            self._axes,
            self._link,
        )

    @cached_property
    def _solution(self) -> Solution:
        return self._source if isinstance(self._source, Solution) else self._source.load()

    @cached_property
    def _surface(self) -> Surface:
        return Surface.of(self._solution, self._axes)

    @cached_property
    def _folder(self) -> Folder:
        return Folder.of(self._solution, self._surface, self._axes.transposed)

    def _predict_numbers(self, row_numbers: np.ndarray, col_numbers: np.ndarray) -> np.ndarray:
        return self._surface.at_pairs(row_numbers, col_numbers)

    def _fold_in_rows(self, block: np.ndarray) -> np.ndarray:
        """Predictions for every cell of dense rows, in which NaN is missing."""
        return self._folder.predict(np.arange(block.shape[1]), block)

    def _top_columns(self, row_ids: Any, n: int, include_observed: bool) -> Iterator[TopColumns]:
        if not isinstance(n, Integral) or n < 1:
            raise SettingError(f"n must be a whole number, 1 or more, not {n!r}")
        if row_ids is None:
            numbers = np.arange(self._axes.shape[0])
        else:
            row_ids = as_id_array(row_ids)
            numbers = self._axes.rows.lookup(row_ids)
            _warn_of_unknown(row_ids, numbers, "rows", "they are ranked as rows with no entries")
        need = (
            "recommend needs it to leave out observed columns; put it back, or rank all columns "
            "with include_observed=True (--include-observed)"
        )
        observed = None if include_observed else self._store(need)._observed
        return top_columns(self._surface, numbers, int(n), observed, self._folder.mean_count)

    def _by_row(self, top: TopColumns) -> Iterator[Recommendation]:
        cuts = np.cumsum(top.counts)[:-1]
        ids = self._axes.cols.take(top.cols)
        return zip(np.split(ids, cuts), np.split(top.scores, cuts), strict=True)

    def _store(self, need: str) -> Store:
        if self._link is None:
            raise NotFoundError(f"this model has no store; {need}")
        try:
            return self._link.store
        except NotFoundError as error:
            raise NotFoundError(f"{error}; {need}") from None

    def _title(self) -> str:
        return "Model {:,} x {:,}".format(*self._axes.shape)

    def _figures_line(self) -> str:
        return one_line(figures(self._source))

    def _info(self) -> dict[str, Any]:
        rows, cols = self._axes.shape
        return {"kind": "model", "rows": rows, "cols": cols} | figures(self._source)

    def _verify(self) -> None:
        if isinstance(self._source, StoredSolution):
            self._source.group.verify()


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
    # Read now all but a tall factor, so that damage shows here and a later overwrite does no harm.
    _ = model._surface, model._axes.rows, model._axes.cols
    return model


def _as_ids(ids: Any) -> tuple[IdArray, bool]:
    """One id or many as an array, and whether it was one."""
    if isinstance(ids, np.ndarray) and ids.ndim == 0:
        ids = ids.item()
    if isinstance(ids, str | bytes) or not isinstance(ids, Iterable):
        return as_id_array([ids]), True
    return as_id_array(ids if hasattr(ids, "__getitem__") else list(ids)), False


def _as_values(values: Any, count: int) -> np.ndarray:
    try:
        array = np.atleast_1d(np.asarray(values, np.float64))
    except (TypeError, ValueError) as error:
        raise DataError(f"the values must be numbers: {error}") from None
    if array.shape != (count,):
        raise SettingError(f"got {count:,} columns, but values of shape {array.shape}")
    if np.isinf(array).any():
        raise DataError(f"value {np.isinf(array).argmax()} is infinite; use NaN for a missing one")
    return array


def _warn_of_unknown(ids: Any, numbers: np.ndarray, side: str, outcome: str) -> None:
    unknown = np.flatnonzero(numbers < 0)
    if len(unknown):
        warn(
            f"{len(unknown):,} of {len(numbers):,} {side} are unknown, such as "
            f"{spell_id(ids, int(unknown[0]))}; {outcome}"
        )
