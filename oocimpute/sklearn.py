"""Soft-Impute as a scikit-learn transformer."""

import secrets
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pyarrow as pa

from oocimpute._base.budget import limited_to
from oocimpute._base.errors import ConflictError, DataError, SettingError, import_extra
from oocimpute._base.missing import with_nan
from oocimpute._base.progress import showing
from oocimpute._base.threads import in_order
from oocimpute._ids.spelling import spell

import_extra("sklearn", "sklearn")

from sklearn import get_config  # noqa: E402
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

from oocimpute._job.options import number, whole  # noqa: E402
from oocimpute._model import spans  # noqa: E402
from oocimpute._tables.coder import Coder  # noqa: E402
from oocimpute._tables.contents import Contents  # noqa: E402
from oocimpute._tables.draws import Drawer  # noqa: E402
from oocimpute._tables.filler import ByLowRank, Filler, Fills  # noqa: E402
from oocimpute._tables.fitting import fit_table  # noqa: E402
from oocimpute._tables.recoding import Recoded  # noqa: E402
from oocimpute._tables.report import warn_of_code  # noqa: E402
from oocimpute._tables.series.filling import FittedOrder  # noqa: E402
from oocimpute._tables.series.labels import as_table, check_time_axis  # noqa: E402
from oocimpute._tables.settings import Settings  # noqa: E402

__all__ = ["SoftImputer"]


class SoftImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill the NaNs of a table from a model of it, and say how sure each fill is.

    By default, validation chooses between the table model, which gives each column its own noise
    and scale, and the low-rank model of `oocimpute.fit`. Any of `lam`, `max_rank` and
    ``scale=False`` asks for the second. In a data frame, a column of booleans, of text with few
    values or of a Categorical is filled with one of its values, and free text and dates are left as
    they are. Numbers are not rounded. Observed cells are kept exactly, and no row or column is
    dropped.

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
    below, above : dict, optional
        For columns whose holes lie beyond a limit: that limit, by the column's name or position.
    ordered : bool, default False
        The rows are equal steps in time, so a hole is also filled from the rows around it.
        `transform` then takes each table as a series of its own. One dimension is one column.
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

    # Defaults for the imputers that earlier releases pickled, which lack these.
    _order: FittedOrder | None = None
    _coder: Coder | None = None
    _categories: dict[int, np.ndarray]

    def __init__(
        self,
        lam: float | None = None,
        *,
        max_rank: int | None = None,
        tol: float | None = None,
        scale: bool = True,
        below: Mapping[Any, float] | None = None,
        above: Mapping[Any, float] | None = None,
        ordered: bool = False,
        period: int | None = None,
        threads: int | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.lam = lam
        self.max_rank = max_rank
        self.tol = tol
        self.scale = scale
        self.below = below
        self.above = above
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
        X = self._as_table(X)
        if self.ordered or self.period:
            check_time_axis(X)
        contents = Contents(below=self.below, above=self.above)
        self._coder = Coder.of(X, contents, reads_declared=self.lam is None)
        X = self._validated(X, reset=True)
        names = [str(label) for label in self._labels] if self._labels else None
        data = self._coder.data if self._coder else range(X.shape[1])
        contents.place(names, self.n_features_in_, data, "X")
        settings: dict[str, Any] = {
            "lams": None if self.lam is None else [self.lam],
            "max_rank": self.max_rank,
            "tol": self.tol,
            "scale": None if self.scale else False,
            "ordered": self.ordered,
            "period": self.period,
            "threads": self.threads,
            "seed": _seed(self.random_state),
        }
        chosen = replace(Settings.of(format="wide", **settings), may_draw=True)
        with showing(False):
            filler = fit_table(X, chosen, contents=contents).for_new_rows()
            self._order = FittedOrder.of(*_as_modelled(X, filler), chosen)
        if filler.columns.codes:
            col, code = filler.columns.codes[0]
            warn_of_code(f"column {data[col]}", code, "replace it with NaN")
        self._filler, self._categories = filler, {}
        self.lam_, self.rank_ = filler.lam, filler.rank
        return self

    def transform(self, X: Any) -> Any:
        """Fill the missing cells.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
            NaN marks a missing cell.

        Returns
        -------
        ndarray of shape (n_samples, n_features)
            A filled copy, of objects if it has text. With `set_output`, a data frame that has text
            keeps the types of its columns.
        """
        check_is_fitted(self)
        X = self._as_table(X)
        cells = self._validated(X, reset=False, copy=True, force_writeable=True)
        if not hasattr(self, "_filler"):  # Release 1 pickled it.
            guesser = ByLowRank(self._folder, np.zeros(cells.shape[1]))
            cells[np.isnan(cells)] = guesser.guess(cells, None)[0]
            return cells
        return self._shown(X, self._filled(self._filler_of(cells), cells))

    def sample(
        self, X: Any, n: int = 20, random_state: int | np.random.RandomState | None = 0
    ) -> list[Any]:
        """Draw completed tables at random, for multiple imputation.

        Analyse each, and pool the results by Rubin's rules. A row's holes are drawn together, from
        a model that is fitted anew for each table, to a bootstrap of the rows that `fit` saw. It is
        refused with `ordered`.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
            NaN marks a missing cell.
        n : int, default 20
            The number of tables.
        random_state : int or RandomState, default 0
            The seed of the draws.

        Returns
        -------
        list
            Of pandas data frames if `X` is one, and otherwise as from `transform`.
        """
        check_is_fitted(self)
        if "sample" not in vars(getattr(self, "_filler", self)):
            raise ConflictError("this imputer was fitted before there were draws", "fit it again")
        if self.ordered or self.period:
            raise SettingError("draws take no notice of time", "fit without $ordered and $period")
        whole("n", n, least=1)
        cells = self._validated(X, reset=False)
        seed = whole("random_state", _seed(random_state), least=0)
        with limited_to(self.threads):
            drawer = Drawer(self._filler, secrets.randbits(31) if seed is None else seed)
            drawn = (self._filled(drawer.filler(at + 1), cells.copy()) for at in range(n))
            return [self._shown(X, one, as_frame=hasattr(X, "iloc")) for one in drawn]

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
        X = self._as_table(X)
        cells = self._validated(X, reset=False)
        low, high, filler = cells.copy(), cells.copy(), self._filler_of(cells)
        for span, fills in self._fills(filler, cells):
            (lows, highs), values = filler.interval(fills, level), self._in_categories(fills)
            low[span][fills.rows, fills.cols] = np.minimum(lows, values)
            high[span][fills.rows, fills.cols] = np.maximum(highs, values)
        return self._shown(X, low), self._shown(X, high)

    def _as_table(self, X: Any) -> Any:
        return as_table(X)[0] if self.ordered or self.period else X

    def _filler_of(self, X: np.ndarray) -> Filler:
        if not (order := self._order):
            return self._filler
        cells = _as_modelled(X, self._filler)[0]
        with limited_to(self.threads), showing(False):
            return self._filler.changed(lambda inner: order.filler(inner, cells))

    def _filled(self, filler: Filler, cells: np.ndarray) -> np.ndarray:
        for span, fills in self._fills(filler, cells):
            cells[span][fills.rows, fills.cols] = self._in_categories(fills)
        return cells

    def _shown(self, X: Any, cells: np.ndarray, as_frame: bool = False) -> Any:
        if self._coder:
            own = getattr(self, "_sklearn_output_config", {}).get("transform")
            as_frame |= (own or get_config()["transform_output"]) != "default"
            shown = self._coder.decoded(X, cells, as_frame)
        else:
            shown = type(X)(cells, index=X.index, columns=X.columns) if as_frame else cells
        for at, dtype in enumerate(X.dtypes if hasattr(shown, "iloc") else ()):
            if dtype.kind in "iu" and not X.iloc[:, at].hasnans:  # A float would round large ids.
                shown.isetitem(at, X.iloc[:, at].array.copy())
        return shown

    def _fills(self, filler: Filler, X: np.ndarray) -> Iterator[tuple[slice, Fills]]:
        def fill(span: slice) -> tuple[slice, Fills]:
            return span, filler.fill(X[span], np.arange(span.start, span.stop))

        with limited_to(self.threads):
            yield from in_order(fill, spans(*X.shape))

    def _in_categories(self, fills: Fills) -> np.ndarray:
        """Release 2 took a Categorical for numbers, and gave the nearest of them."""
        values = fills.values.copy()
        for col, allowed in self._categories.items():
            here = fills.cols == col
            values[here] = allowed[((allowed[1:] + allowed[:-1]) / 2).searchsorted(values[here])]
        return values

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Earlier releases had fewer parameters."""
        super().__setstate__(
            dict.fromkeys(["period", "below", "above"]) | {"ordered": False} | state
        )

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
        if self._coder:
            validate_data(self, X, reset=reset, skip_check_array=True)
        elif hasattr(X, "iloc") and hasattr(X, "columns") and (X.dtypes == objects).any():
            X = X.where(X.notna(), np.nan)
        elif isinstance(X, list | np.ma.MaskedArray) or getattr(X, "dtype", None) == objects:
            X = with_nan(X)
        settings |= {"dtype": [np.float64, np.float32], "ensure_all_finite": "allow-nan"}
        if not self._coder:
            X = validate_data(self, X, reset=reset, **settings)
        if reset:
            self._labels = labels
        else:
            _check_labels(getattr(self, "_labels", None), labels)
        return self._coder.encoded(X) if self._coder else X


def _seed(state: int | np.random.RandomState | None) -> int | None:
    return state.randint(2**31 - 1) if isinstance(state, np.random.RandomState) else state


def _as_modelled(cells: np.ndarray, filler: Filler) -> tuple[np.ndarray, Filler]:
    if isinstance(filler, Recoded):
        return filler.recoding.forth(cells), filler.inner
    return cells, filler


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
