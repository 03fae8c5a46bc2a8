"""A run's folder, read: the models that were finished at that moment."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from oocimpute._base.errors import ConflictError, DamageError, NotFoundError
from oocimpute._disk import Group, Location, open_group
from oocimpute._model import Fitted, StoredSolution, StoreLink, Summary, figures, one_line
from oocimpute._run import layout
from oocimpute._store import Axes, open_matrix


def read_run(location: Location, link: StoreLink | None = None) -> "StoredRun":
    root = open_group(location, "run")
    while True:
        try:
            with _remedy():
                return StoredRun(root, link)
        except DamageError:
            # A writer may have dropped a checkpoint since the root was read.
            stale, root = root, open_group(location, "run")
            if root.generation == stale.generation:
                raise


class StoredRun:
    """What stands behind a `Run`. `path` holds its models by decreasing λ."""

    def __init__(self, root: Group, link: StoreLink | None = None) -> None:
        self.root = root
        self.location = root.location
        self.state = state = layout.State.read(root)
        self.fit: Group | None = None
        found: dict[str, StoredSolution] = {}
        if state.fit is not None:
            self.fit = layout.open_fit(self.location, state)
            self.axes = Axes.read(self.fit)
            with root.parsing():
                self.link = link or StoreLink.from_json(state.store or {}, self.location)
            for key in layout.model_keys(self.fit.location, state):
                if checkpoint := layout.open_checkpoint(self.fit.location, key, state):
                    found[key] = checkpoint
        groups = [self.fit, *(checkpoint.group for checkpoint in found.values())]
        self.generations = {group.generation for group in groups if group}
        self.refit = found.pop(layout.BEST, None)
        self.path = sorted(found.values(), key=lambda stored: (-stored.lam, len(stored.d)))

    @property
    def has_own_store(self) -> bool:
        return self.location / f"{self.state.fit}/{layout.STORE}" in self.link.places

    def fitted(self, stored: StoredSolution) -> Fitted:
        return Fitted(stored, self.axes, self.link)

    def summary(self) -> Summary:
        chosen = self.chosen
        return Summary(figures(stored) | {"best": stored is chosen} for stored in self.path)

    @property
    def chosen(self) -> StoredSolution | None:
        """The model of the path that validation chose, and that a refit repeats."""
        if not self.path:
            return None
        kind = self.path[0].kind
        wanted = self.refit and figures(self.refit)[kind.setting]
        alike = [stored for stored in self.path if figures(stored)[kind.setting] == wanted]
        return kind.metric.best(alike) or kind.metric.best(self.path)

    @property
    def best(self) -> StoredSolution:
        if not self.refit and not self.path:
            raise self.nothing_finished()
        return self.refit or self.chosen or self.path[-1]

    def nothing_finished(self) -> NotFoundError:
        return NotFoundError(
            f"{self.location} has no finished model yet", "wait for its fit, or run that again"
        )

    def title(self) -> str:
        shape = " of {:,} x {:,}".format(*self.axes.shape) if self.fit else ""
        count = f"{len(self.path)} model{'' if len(self.path) == 1 else 's'}"
        status = "complete" if self.state.complete else "unfinished"
        place = "temporary" if self.location.keepalive else f"at {self.location}"
        return f"Run{shape}, {count}, {status}, {place}"

    def footnotes(self) -> list[str]:
        notes = [f"{name}: {used}" for name, used in self.state.notes.get("features", {}).items()]
        if self.refit:
            notes.append(f"Best, refitted on all entries: {one_line(self.refit)}")
        return notes

    def info(self) -> dict[str, Any]:
        rows, cols = self.axes.shape if self.fit else (None, None)
        return {
            "kind": "run",
            "complete": self.state.complete,
            "rows": rows,
            "cols": cols,
            "settings": self.fit.attrs["settings"] if self.fit else None,
            "features": self.state.notes.get("features"),
            "models": self.summary(),
            "best": figures(self.best) if self.refit or self.path else None,
        }

    def verify(self) -> None:
        """Read every file, and the store if it is inside. A writer may be at work meanwhile."""
        with _remedy():
            with suppress(ConflictError):
                self.root.verify()
            if self.fit is None:
                return
            self.fit.verify()
            fit = self.fit.location
            names = layout.checkpoint_names(fit)
            # A finished run ignores partial checkpoints: a slow upload may outlive a deletion.
            for name in layout.model_keys(fit, self.state) if self.state.complete else names:
                with suppress(NotFoundError, ConflictError):
                    if checkpoint := layout.open_checkpoint(fit, name, self.state):
                        checkpoint.group.verify()
            if self.has_own_store and (fit / layout.STORE).exists():
                store = open_matrix(fit / layout.STORE)
                if store.fingerprint != self.link.fingerprint:
                    raise DamageError(
                        f"{store.location} is not the store that this run was fitted on"
                    )
                store.verify()


@contextmanager
def _remedy() -> Iterator[None]:
    try:
        yield
    except DamageError as error:
        error.add_note("Run the same fit again: it keeps what is whole and redoes the rest.")
        raise
