"""A run as its user sees it: the finished models of a path."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any, overload
from weakref import WeakValueDictionary

from oocimpute._disk import Group, Location, open_group
from oocimpute._errors import ConflictError, DamageError, NotFoundError
from oocimpute._model import Model, StoredSolution, StoreLink, Summary, figures
from oocimpute._plot import draw_path
from oocimpute._run import layout
from oocimpute._store import Axes, open_store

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
    location = Location.of(path)
    root = open_group(location, "run")
    while True:
        try:
            with _remedy():
                return Run(root)
        except DamageError:
            # A writer may have dropped a checkpoint since the root was read.
            stale, root = root, open_group(location, "run")
            if root.generation == stale.generation:
                raise


class Run:
    """The models of a path, by decreasing λ. Made by the fit functions and by `open_run`."""

    def __init__(self, root: Group, link: StoreLink | None = None) -> None:
        self._root = root
        self._location = root.location
        self._state = state = layout.State.read(root)
        self._fit: Group | None = None
        found: dict[str, StoredSolution] = {}
        if state.fit is not None:
            self._fit = layout.open_fit(self._location, state)
            self._axes = Axes.read(self._fit)
            with root.parsing():
                self._link = link or StoreLink.from_json(state.store or {}, self._location)
            for key in layout.model_keys(self._fit.location, state):
                if checkpoint := layout.open_checkpoint(self._fit.location, key, state):
                    found[key] = checkpoint
        # Weak, so that a loop over the run holds one model's factors at a time.
        self._in_use: WeakValueDictionary[StoredSolution, Model] = WeakValueDictionary()
        self._refit = found.pop(layout.BEST, None)
        self._path = sorted(found.values(), key=lambda stored: (-stored.lam, len(stored.d)))

    def __len__(self) -> int:
        return len(self._path)

    def __iter__(self) -> Iterator[Model]:
        return map(self._model, self._path)

    @overload
    def __getitem__(self, index: int) -> Model: ...

    @overload
    def __getitem__(self, index: slice) -> list[Model]: ...

    def __getitem__(self, index: int | slice) -> Model | list[Model]:
        if isinstance(index, slice):
            return [self[place] for place in range(len(self))[index]]
        if not -len(self) <= index < len(self):
            raise IndexError(f"the run has {len(self)} models, so none has the index {index}")
        return self._model(self._path[index])

    @cached_property
    def best(self) -> Model:
        """The best model by validation, which `fit` refits on all entries; else the last."""
        return self._model(self._best)

    def summary(self) -> list[dict[str, Any]]:
        """Give the figures of each model.

        Returns
        -------
        list of dict
            It prints as a table, and `pandas.DataFrame` takes it. The keys are lam, rank,
            objective, gap, stationarity, converged, capped, train_rmse, validation_rmse, passes,
            seconds and best (whether validation chose this model).
        """
        chosen = self._chosen
        return Summary(figures(stored) | {"best": stored is chosen} for stored in self._path)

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
        if not self._path:
            raise self._nothing_finished()
        return draw_path(self.summary(), [stored.d for stored in self._path], path)

    def __repr__(self) -> str:
        table = [repr(self.summary())] if self._path else []
        return "\n".join([self._title(), *table, *self._footnotes()])

    def _repr_html_(self) -> str:
        title, *notes = (f"<p>{escape(line)}</p>" for line in [self._title(), *self._footnotes()])
        return "".join([title, Summary(self.summary())._repr_html_(), *notes])

    def __reduce__(self) -> tuple[Any, ...]:
        return open_run, (self._location,)

    @property
    def _chosen(self) -> StoredSolution | None:
        scored = [stored for stored in self._path if stored.report.validation_rmse is not None]
        if self._refit:
            scored = [stored for stored in scored if stored.lam == self._refit.lam] or scored
        return min(scored, key=lambda stored: stored.report.validation_rmse or 0.0, default=None)

    @property
    def _best(self) -> StoredSolution:
        if not self._refit and not self._path:
            raise self._nothing_finished()
        return self._refit or self._chosen or self._path[-1]

    def _model(self, stored: StoredSolution) -> Model:
        return self._in_use.setdefault(stored, Model(stored, self._axes, self._link))

    def _nothing_finished(self) -> NotFoundError:
        return NotFoundError(
            f"{self._location} has no finished model yet; wait for its fit, or run that again"
        )

    def _title(self) -> str:
        shape = " of {:,} x {:,}".format(*self._axes.shape) if self._fit else ""
        count = f"{len(self)} model{'' if len(self) == 1 else 's'}"
        status = "complete" if self._state.complete else "unfinished"
        place = "temporary" if self._location.keepalive else f"at {self._location}"
        return f"Run{shape}, {count}, {status}, {place}"

    def _footnotes(self) -> list[str]:
        return (
            [f"Best, refitted on all entries: {self.best._figures_line()}"] if self._refit else []
        )

    def _info(self) -> dict[str, Any]:
        rows, cols = self._axes.shape if self._fit else (None, None)
        return {
            "kind": "run",
            "complete": self._state.complete,
            "rows": rows,
            "cols": cols,
            "settings": self._fit.attrs["settings"] if self._fit else None,
            "models": self.summary(),
            "best": figures(self._best) if self._refit or self._path else None,
        }

    def _verify(self) -> None:
        """Read every file, and the store if it is inside. A writer may be at work meanwhile."""
        with _remedy():
            with suppress(ConflictError):
                self._root.verify()
            if self._fit is None:
                return
            self._fit.verify()
            fit = self._fit.location
            for name in layout.checkpoint_names(fit):
                with suppress(NotFoundError, ConflictError):
                    if checkpoint := layout.open_checkpoint(fit, name, self._state):
                        checkpoint.group.verify()
            if fit / layout.STORE in self._link.places and (fit / layout.STORE).exists():
                store = open_store(fit / layout.STORE)
                if store._fingerprint != self._link.fingerprint:
                    raise DamageError(f"{store.path} is not the store that this run was fitted on")
                store._verify()


@contextmanager
def _remedy() -> Iterator[None]:
    try:
        yield
    except DamageError as error:
        error.add_note("Run the same fit again: it keeps what is whole and redoes the rest.")
        raise
