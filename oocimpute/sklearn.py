"""Soft-Impute as a scikit-learn transformer."""

from typing import Any, Self

import numpy as np

import oocimpute
from oocimpute._base.errors import DataError, import_extra
from oocimpute._base.missing import with_nan
from oocimpute._ids.spelling import spell

import_extra("sklearn", "sklearn")

from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

from oocimpute._model import spans  # noqa: E402

__all__ = ["SoftImputer"]


class SoftImputer(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Fill the NaNs of a table from a low-rank model of it.

    `fit` runs `oocimpute.fit`. `transform` folds each row into the model, whether or not the fit
    saw it, and keeps observed cells exactly. No row or column is dropped.

    Parameters
    ----------
    lam : float, optional
        The penalty. By default it is chosen by validation.
    max_rank : int, optional
        The highest rank allowed.
    tol : float, optional
        The relative duality gap to reach.
    scale : bool, default True
        Standardise the columns, as they may have different units.
    threads : int, optional
        By default, all cores.
    random_state : int or RandomState, default 0
        The seed of the validation split and of the solver.

    Attributes
    ----------
    lam_ : float
        The penalty that was used.
    rank_ : int
        The rank that was found.
    n_features_in_ : int
        The number of columns.
    feature_names_in_ : ndarray of str
        The names of the columns, if they had any.
    """

    def __init__(
        self,
        lam: float | None = None,
        *,
        max_rank: int | None = None,
        tol: float | None = None,
        scale: bool = True,
        threads: int | None = None,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.lam = lam
        self.max_rank = max_rank
        self.tol = tol
        self.scale = scale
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
        X = self._validated(X, reset=True)
        model = oocimpute.fit(
            X,
            format="wide",
            lams=None if self.lam is None else [self.lam],
            max_rank=self.max_rank,
            tol=self.tol,
            scale=self.scale,
            clip=False,
            threads=self.threads,
            seed=self._seed(),
            progress=False,
        ).best
        self.lam_, self.rank_ = model.lam, model.rank
        self._folder = model.__wrapped__.fold_in.in_memory()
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
        columns = np.arange(X.shape[1])
        for span in spans(*X.shape):
            holed = span.start + np.flatnonzero(np.isnan(X[span]).any(axis=1))
            rows = X[holed]
            X[holed] = np.where(np.isnan(rows), self._folder.predict(columns, rows), rows)
        return X

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    def _validated(self, X: Any, reset: bool, **settings: Any) -> np.ndarray:
        labels = [spell(label) for label in X.columns] if hasattr(X, "columns") else None
        if hasattr(X, "iloc") and hasattr(X, "columns") and (X.dtypes == np.dtype(object)).any():
            X = X.where(X.notna(), np.nan)
        elif isinstance(X, list | np.ma.MaskedArray) or getattr(X, "dtype", None) == np.dtype(
            object
        ):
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
