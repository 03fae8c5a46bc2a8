"""The one writer of a run: it locks the folder, resumes or refuses, and commits checkpoints."""

import json
import os
import time
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from contextvars import copy_context
from dataclasses import asdict, replace
from typing import Any, Self

from oocimpute._base.errors import DamageError, OocImputeError, warn
from oocimpute._base.threads import AtOnce, thread_pool
from oocimpute._disk import Location, commit, generations, open_group, reserve, temporary_location
from oocimpute._disk.names import METADATA
from oocimpute._model import Fitted, Learned, StoredSolution, StoreLink, write_solution
from oocimpute._run import layout
from oocimpute._run.resume import check_same, is_whole_store, recover
from oocimpute._run.stored import StoredRun
from oocimpute._store import Axes, StoredMatrix, open_matrix


class RunWriter:
    """Enter it, `begin` with the data and settings, `save` each model, and `finish`.

    Until `begin` has accepted them, an earlier run is not changed, even with `overwrite`.
    Without a path the run is temporary, and lives as long as its Run or any of its Models.
    """

    def __init__(
        self, path: str | os.PathLike[str] | Location | None, overwrite: bool = False
    ) -> None:
        self.location = temporary_location() if path is None else Location.of(path)
        self._durable = path is not None
        self._overwrite = overwrite
        self._origin: str | None = None
        self._saved_at: float | None = None
        self._committing: tuple[str, Future[None]] | None = None  # a model, in the background

    def __enter__(self) -> Self:
        with ExitStack() as stack:
            held = reserve(self.location, "run", overwrite=True, child_kinds=layout.part_kind)
            self.location = stack.enter_context(held)
            self.scratch = self.location / layout.SCRATCH
            self._state, self._is_sound = recover(self.location, self._overwrite)
            self._is_new = self._state.fit is None
            self._begun = False
            stack.callback(self._tidy)
            if self._is_new:  # Marks the folder as ours while the data is read into it.
                self._commit_root(layout.State())
            self._sweep()
            self._resumes = not self._is_new and not self._overwrite
            number = max(layout.fit_folders(self.location), default=0) + 1
            self._fit = self.location / (str(self._state.fit) if self._resumes else f"fit-{number}")
            self._committer = stack.enter_context(thread_pool(1) if self._durable else AtOnce())
            stack.callback(self.wait)
            self._exit = stack.pop_all()
        return self

    def __exit__(self, *failure: Any) -> None:
        self._exit.close()

    @property
    def saved_at(self) -> float | None:
        """When it last committed a model or an iterate."""
        self.wait()
        return self._saved_at

    @property
    def notes(self) -> dict[str, Any]:
        return self._state.notes if self._begun or self._resumes else {}

    def resumed_settings(self) -> dict[str, Any]:
        """Those that the run was begun with; none if it is new, or if they are damaged."""
        with suppress(DamageError):
            if self._resumes:
                return layout.open_fit(self.location, self._state).attrs["settings"]
        return {}

    def kept_store(self, origin: str | None) -> StoredMatrix | None:
        """The run's own store, if it was read from these very files. `begin` records them."""
        self._origin, home = origin, self._fit / layout.STORE
        link = self._state.store
        if origin and link and self.notes.get(layout.ORIGIN) == origin:
            return open_matrix(home) if is_whole_store(home, link["fingerprint"]) else None
        return None

    def data_location(self, name: str) -> Location:
        """An unused place to ingest into. Only "store" is kept, and only if the run lacks one."""
        home = self._fit / layout.STORE
        if name != layout.STORE:
            return self.scratch / name
        if self._resumes and self._state.store:
            if is_whole_store(home, self._state.store["fingerprint"]):
                return self.scratch / name
            home.remove()
        return home

    def begin(self, store: StoredMatrix, settings: dict[str, Any]) -> None:
        """Start the run, or resume it if the data and settings are those it was started with."""
        settings = _as_json(settings)
        identity = layout.identity_of(store.fingerprint, settings)
        group = check_same(self.location, self._state, store, settings) if self._resumes else None
        if group is None:
            with commit(self._fit, "fit", self._durable) as draft:
                store.axes.write(draft)
                draft.attrs.update(fingerprint=store.fingerprint, entries=store.nnz)
                draft.attrs["settings"] = settings
            group = open_group(self._fit, "fit")
        self._axes, self.begun_in_format = Axes.read(group), group.format_version

        home = self._fit / layout.STORE
        is_copy = store.location == self.scratch / layout.STORE
        keeps_own = is_copy or store.location == home or is_whole_store(home, store.fingerprint)
        self._link = StoreLink(store.fingerprint, (home if keeps_own else store.location,))
        state = self._state if self._resumes else layout.State(self._fit.name, identity)
        notes = state.notes | ({layout.ORIGIN: self._origin} if self._origin else {})
        self._update(replace(state, notes=notes, store=self._link.to_json(self.location)))
        self._begun = True

    def note(self, key: str, value: Any) -> None:
        """Keep a small fact for a later resume."""
        self._update(replace(self._state, notes=self._state.notes | {key: _as_json(value)}))

    def model_keys(self) -> list[str]:
        self.wait()
        return layout.model_keys(self._fit, self._state)

    def finished(self, key: str) -> Fitted | None:
        """The model saved under this key, if it is there and whole."""
        stored = self._opened(key, verify=True)
        return Fitted(stored, self._axes, self._link) if stored else None

    def save(self, key: str, solution: Learned, then: Callable[[], None] = lambda: None) -> None:
        """Write a model. As the caller goes on, it is flushed and committed, and `then` is called.

        Whatever changes the run next waits for that, so the disk sees changes in their order.
        """
        written = self._written(key, solution)

        def complete() -> None:
            written.close()
            self._saved_at = time.monotonic()
            self._remove(layout.PARTIAL + key)
            then()

        self._committing = key, self._committer.submit(copy_context().run, complete)

    def wait(self) -> None:
        """Until the last model is committed. If that failed, the error is raised here."""
        committing, self._committing = self._committing, None
        if committing:
            committing[1].result()

    def save_progress(self, key: str, solution: Learned) -> None:
        self._written(layout.PARTIAL + key, solution).close()
        self._saved_at = time.monotonic()

    def progress(self, key: str) -> Any:
        """The last unfinished iterate, or None. Its files last until this key is next saved."""
        stored = self._opened(layout.PARTIAL + key, verify=True)
        return stored.load() if stored else None

    def discard(self, key: str) -> None:
        self.wait()
        if key in self._state.models:
            others = [other for other in self._state.models if other != key]
            self._update(replace(self._state, models=others, complete=False))
        self._remove(key)

    def finish(self) -> StoredRun:
        keys = [key for key in self.model_keys() if self._opened(key)]
        for name in layout.checkpoint_names(self._fit):
            if name.startswith(layout.PARTIAL):
                self.discard(name)
        self._update(replace(self._state, models=keys, complete=True))
        return StoredRun(open_group(self.location, "run"), self._link)

    def _written(self, name: str, solution: Learned) -> ExitStack:
        """Closing the result commits it."""
        self._update(replace(self._state, complete=False))
        with ExitStack() as stack:
            draft = stack.enter_context(commit(self._fit / name, "checkpoint", self._durable))
            draft.attrs.update(key=name, identity=self._state.identity)
            write_solution(draft, solution)
            return stack.pop_all()

    def _remove(self, name: str) -> None:
        # With its metadata gone first, a half-deleted checkpoint is plainly not one.
        (self._fit / name / METADATA).remove()
        (self._fit / name).remove()

    def _opened(self, name: str, verify: bool = False) -> StoredSolution | None:
        if self._committing and name.removeprefix(layout.PARTIAL) == self._committing[0]:
            self.wait()
        try:
            stored = layout.open_checkpoint(self._fit, name, self._state)
            if stored and verify:
                stored.group.verify()
            return stored
        except DamageError as error:
            warn(f"{error.problem.partition('; restore')[0]}; it is dropped, to be solved again")
            self.discard(name)
            return None

    def _update(self, state: layout.State) -> None:
        self.wait()
        if state != self._state or not self._is_sound:
            self._commit_root(state)

    def _commit_root(self, state: layout.State) -> None:
        try:
            with commit(self.location, "run", self._durable) as draft:
                draft.attrs.update(asdict(state))
        except BaseException:
            self._is_sound = False  # It may or may not have taken effect.
            raise
        self._state, self._is_sound = state, True

    def _tidy(self) -> None:
        with suppress(OocImputeError):  # What cannot be deleted now is left for the next writer.
            self._sweep()
            if self._is_new and not self._begun:
                for fit in layout.fit_folders(self.location).values():
                    fit.remove()
                (self.location / METADATA).remove()
                for name in generations(self.location):
                    (self.location / name).remove()

    def _sweep(self) -> None:
        """Delete scratch files, and the fit folders and stores that the root does not point to."""
        self.scratch.remove()
        if not self._is_sound:
            return
        linked = self._state.store and self._state.store["relative"]
        for fit in layout.fit_folders(self.location).values():
            is_current = fit.name == self._state.fit
            if linked != f"{fit.name}/{layout.STORE}":
                (fit / layout.STORE if is_current else fit).remove()
            elif not is_current:  # The run was overwritten by a fit to its own store.
                for child in fit.children():
                    if child.name != layout.STORE:
                        child.remove()


def _as_json(value: Any) -> Any:
    """The value as it will read back: tuples as lists, NumPy's numbers as Python's."""
    return json.loads(json.dumps(value, default=lambda array: array.tolist()))
