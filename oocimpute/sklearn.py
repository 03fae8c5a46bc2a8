"""Soft-Impute as a scikit-learn transformer."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import pyarrow as pa

from oocimpute._base.budget import limited_to
from oocimpute._base.errors import ConflictError, DataError, import_extra
from oocimpute._base.missing import with_nan
from oocimpute._base.progress import showing
from oocimpute._base.threads import in_order
from oocimpute._ids.spelling import spell

import_extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

from oocimpute._job.options import number  # noqa: E402
from oocimpute._model import spans  # noqa: E402
from oocimpute._tables.filler import ByLowRank, Filler, Fills  # noqa: E402
from oocimpute._tables.fitting import fit_table  # noqa: E402
from oocimpute._tables.forms.frames import nearest  # noqa: E402
from oocimpute._tables.report import warn_of_code  # noqa: E402
from oocimpute._tables.series.filling import FittedOrder  # noqa: E402
from oocimpute._tables.settings import Settings  # noqa: E402

__all__ = ["SoftImputer"]


class SoftImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill the NaNs of a table from a model of it, and say how sure each fill is.

    By default, validation chooses between the table model, which gives each column its own noise
    and scale, and the low-rank model of `oocimpute.fit`. Any of `lam`, `max_rank` and
    ``scale=False`` asks for the second. Unless `lam` is given, a fill lies within its column's
    observed range, and that of a pandas Categorical is one of its categories. Other fills are not
    rounded. Observed cells are kept exactly, and no row or column is dropped.

    Parameters
    ----------
    lam : float, optional
        The penalty. By default it is chosen by validation.
    max_rank : int, optional
        The highest rank allowed.
    tol : float, optional
        The relative duality gap that the low-rank model must reach.
    scale : bool, default True
        Standardise the columns, as they may have different units. Unless `lam` is given, the
        low-rank model leaves them as they are where validation clearly prefers that.
    ordered : bool, default False
        The rows are equal steps in time, so a hole is also filled from the rows around it.
        `transform` then takes each table as a series of its own.
    period : int, optional
        The number of rows in a cycle, such as a day. It implies `ordered`, and by default is found.
    threads : int, optional
        By default, all cores.
    random_state : int or RandomState, default 0
        The seed of the validation split and of the solver.

    Attributes
    ----------
    lam_ : float
        The penalty of the low-rank model, even if validation preferred the table model to it.
    rank_ : int
        The rank of the same.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray of str
        The names of the columns, if they had any.
    """

    ordered, period, _order = False, None, None  # for those that earlier releases pickled

    def __init__(
        self,
        lam: float | None = None,
        *,
        max_rank: int | None = None,
        tol: float | None = None,
        scale: bool = True,
        ordered: bool = False,
        period: int | None = None,
        threads: int | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.lam = lam
        self.max_rank = max_rank
        self.tol = tol
        self.scale = scale
        self.ordered = ordered
        self.period = period
        self.threads = threads
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
            NaN marks a missing cell.
        y : ignored

        Returns
        -------
        self
        """
        for name in ("_filler", "_folder", "lam_", "rank_"):  # A failed fit leaves no earlier one.
            self.__dict__.pop(name, None)
        categories = _categories(X) if self.lam is None else {}
        X = self._validated(X, reset=True)
        settings: dict[str, Any] = {
            "lams": None if self.lam is None else [self.lam],
            "max_rank": self.max_rank,
            "tol": self.tol,
            "scale": None if self.scale else False,
            "ordered": self.ordered,
            "period": self.period,
            "threads": self.threads,
            "seed": self._seed(),
        }
        with showing(False):
            filler = fit_table(X, chosen := Settings.of(format="wide", **settings)).for_new_rows()
            self._order = FittedOrder.of(X, filler, chosen)
        for col, code in filler.columns.codes[:1]:
            warn_of_code(f"column {col}", code, "replace it with NaN")
        self._filler, self._categories = filler, categories
        self.lam_, self.rank_ = filler.lam, filler.rank
        return self

    def transform(self, X: Any) -> np.ndarray:
        """Fill the missing cells.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
            NaN marks a missing cell.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            A filled copy.
        """
        check_is_fitted(self)
        X = self._validated(X, reset=False, copy=True, force_writeable=True)
        if not hasattr(self, "_filler"):  # Release 1 pickled it.
            X[np.isnan(X)] = ByLowRank(self._folder, np.zeros(X.shape[1])).guess(X, None)[0]
            return X
        for span, fills in self._fills(self._filler_of(X), X):
            X[span][fills.rows, fills.cols] = self._in_categories(fills)
        return X

    def transform_interval(self, X: Any, level: float = 0.9) -> tuple[Any, Any]:
        """Say between which values each missing cell lies.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
            NaN marks a missing cell.
        level : float, default 0.9
            The share of the missing cells that should fall within their intervals.

        Returns
        -------
        low, high : ndarray of shape (n_samples, n_features)
            An observed cell is its own interval, and a fill lies within its own.
        """
        check_is_fitted(self)
        level = number("level", level, "between 0 and 1", lambda level: 0 < level < 1)
        if not hasattr(self, "_filler"):
            raise ConflictError(
                "this imputer was fitted before there were intervals", "fit it again"
            )
        X = self._validated(X, reset=False)
        low, high, filler = X.copy(), X.copy(), self._filler_of(X)
        for span, fills in self._fills(filler, X):
            (lows, highs), values = filler.interval(fills, level), self._in_categories(fills)
            low[span][fills.rows, fills.cols] = np.minimum(lows, values)
            high[span][fills.rows, fills.cols] = np.maximum(highs, values)
        return low, high

    def _filler_of(self, X: np.ndarray) -> Filler:
        with limited_to(self.threads), showing(False):
            return self._order.filler(self._filler, X) if self._order else self._filler

    def _fills(self, filler: Filler, X: np.ndarray) -> Iterator[tuple[slice, Fills]]:
        def fill(span: slice) -> tuple[slice, Fills]:
            return span, filler.fill(X[span], np.arange(span.start, span.stop))

        with limited_to(self.threads):
            yield from in_order(fill, spans(*X.shape))

    def _in_categories(self, fills: Fills) -> np.ndarray:
        values = fills.values.copy()
        for col, allowed in self._categories.items():
            here = fills.cols == col
            values[here] = nearest(allowed, values[here])
        return values

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "lam_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _validated(self, X: Any, reset: bool, **settings: Any) -> np.ndarray:
        names = (
            X.column_names
            if isinstance(X, pa.Table | pa.RecordBatch)
            else getattr(X, "columns", None)
        )
        labels = None if names is None else [spell(label) for label in names]
        objects = np.dtype(object)
        if hasattr(X, "iloc") and hasattr(X, "columns") and (X.dtypes == objects).any():
            X = X.where(X.notna(), np.nan)
        elif isinstance(X, list | np.ma.MaskedArray) or getattr(X, "dtype", None) == objects:
            X = with_nan(X)
        settings |= {"dtype": [np.float64, np.float32], "ensure_all_finite": "allow-nan"}
        X = validate_data(self, X, reset=reset, **settings)
        if reset:
            self._labels = labels
        else:
            _check_labels(getattr(self, "_labels", None), labels)
        return X

    def _seed(self) -> int | None:
        if isinstance(self.random_state, np.random.RandomState):
            return self.random_state.randint(2**31 - 1)
        return self.random_state


def _categories(table: Any) -> dict[int, np.ndarray]:
    """The values that occur in each Categorical column of a pandas frame, ascending."""
    kinds = table.dtypes if hasattr(table, "iloc") and hasattr(table, "columns") else []
    columns = {at: table.iloc[:, at] for at, kind in enumerate(kinds) if kind == "category"}
    found = {at: column.dropna().unique() for at, column in columns.items()}
    return {at: np.sort(np.asarray(values, float)) for at, values in found.items() if len(values)}


def _check_labels(fitted: list[Any] | None, given: list[Any] | None) -> None:
    """scikit-learn checks only labels that are text. Those that just count from 0 say nothing."""
    if fitted is None or given is None or fitted == given:
        return
    positions = [str(at) for at in range(len(fitted))]
    if positions not in (fitted, given) or set(fitted) == set(given):
        at = next(at for at, label in enumerate(given) if label != fitted[at])
        raise DataError(
            f"column {at} is labelled {given[at]!r}, but was {fitted[at]!r} in fit",
            "give the same columns in the same order",
        )
