"""A run as its user sees it: the finished models of a path."""

import os
from collections.abc import Iterator
from html import escape
from typing import TYPE_CHECKING, Any, overload
from weakref import WeakValueDictionary

from oocimpute._base.errors import warn
from oocimpute._base.progress import folded
from oocimpute._base.threads import cached_property
from oocimpute._disk import Location, portable, replaced
from oocimpute._model import Model, StoredSolution, StoreLink, html_table, one_line
from oocimpute._run.plot import draw_path
from oocimpute._run.stored import StoredRun, read_run

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def open_run(path: "str | os.PathLike[str] | Location") -> "Run":
    """Open a run, even one that is still going or was interrupted.

    Parameters
    ----------
    path : str or path-like
        The run's folder, or its fsspec URL.

    Returns
    -------
    Run
        The models that were finished at this moment.
    """
    return Run(read_run(Location.of(path)))


class Run:
    """The models of a path, by decreasing λ. Made by the fit functions and by `open_run`."""

    def __init__(self, stored: StoredRun) -> None:
        self.__wrapped__ = stored
        # Weak, so that a loop over the run holds one model's factors at a time.
        self._in_use: WeakValueDictionary[StoredSolution, Model] = WeakValueDictionary()

    def __len__(self) -> int:
        return len(self.__wrapped__.path)

    def __iter__(self) -> Iterator[Model]:
        return map(self._model, self.__wrapped__.path)

    @overload
    def __getitem__(self, index: int) -> Model: ...

    @overload
    def __getitem__(self, index: slice) -> list[Model]: ...

    def __getitem__(self, index: int | slice) -> Model | list[Model]:
        if isinstance(index, slice):
            return [self[place] for place in range(len(self))[index]]
        if not -len(self) <= index < len(self):
            raise IndexError(f"the run has {len(self)} models, so none has the index {index}")
        return self._model(self.__wrapped__.path[index])

    @cached_property
    def best(self) -> Model:
        """The best model by validation, which `fit` refits on all entries; else the last."""
        run, best = self.__wrapped__, self.__wrapped__.best
        if not run.state.complete:
            warn(f"{run.location} is unfinished; using its best model so far: {one_line(best)}")
        return self._model(best)

    def summary(self) -> list[dict[str, Any]]:
        """Give the figures of each model.

        Returns
        -------
        list of dict
            It prints as a table, and `pandas.DataFrame` takes it. The keys are lam, rank,
            objective, gap, stationarity, converged, capped, train_rmse, validation_rmse, passes,
            seconds and best (whether validation chose this model). Those of `fit_ranking` have
            alpha and validation_ndcg too.
        """
        return self.__wrapped__.summary()

    def plot(self, path: str | os.PathLike[str] | None = None) -> "Figure":
        """Draw the errors, the rank and the singular values along the path.

        Parameters
        ----------
        path : str or path-like, optional
            A file to write; its extension, such as .png, .svg or .pdf, gives the format.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if not (models := self.__wrapped__.path):
            raise self.__wrapped__.nothing_finished()
        return draw_path(self.summary(), [one.d for one in models], models[0].kind.metric, path)

    if not TYPE_CHECKING:  # A type checker would take it that a run has every attribute.

        def __getattr__(self, name: str) -> Any:
            if name == "__wrapped__":  # A run that came out of a pickle is opened at its first use.
                return vars(self).setdefault(name, _reopened(*self._pickled))
            is_of_models = not name.startswith("_") and hasattr(Model, name)
            hint = f"; a run holds several models, so use run.best.{name}" if is_of_models else ""
            raise AttributeError(f"'Run' object has no attribute {name!r}{hint}")

    def __repr__(self) -> str:
        table = [repr(self.summary())] if self.__wrapped__.path else []
        notes = map(folded, self.__wrapped__.footnotes())
        return "\n".join([self.__wrapped__.title(), *table, *notes])

    def _repr_html_(self) -> str:
        lines = [self.__wrapped__.title(), *self.__wrapped__.footnotes()]
        title, *notes = (f"<p>{escape(line)}</p>" for line in lines)
        return "".join([title, html_table(self.summary()), *notes])

    def __reduce__(self) -> tuple[Any, ...]:
        if "__wrapped__" not in vars(self):
            return _unpickled, vars(self)["_pickled"]
        run = self.__wrapped__
        link = run.link if run.fit and not run.has_own_store else None
        return _unpickled, (portable(run.location), run.generations, link)

    def __copy__(self) -> "Run":
        return Run(self.__wrapped__)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Run":
        return self.__copy__()  # The files never change, so copies share them.

    def _model(self, stored: StoredSolution) -> Model:
        model = Model(stored, self.__wrapped__.axes, self.__wrapped__.link)
        return self._in_use.setdefault(stored, model)


def _unpickled(location: Location, generations: set[str], link: StoreLink | None) -> Run:
    run = Run.__new__(Run)
    vars(run).update(_pickled=(location, generations, link), _in_use=WeakValueDictionary())
    return run


def _reopened(location: Location, generations: set[str], link: StoreLink | None) -> StoredRun:
    run = read_run(location, link)
    if not generations <= run.generations:  # A resume may have added models.
        raise replaced(location)
    return run
