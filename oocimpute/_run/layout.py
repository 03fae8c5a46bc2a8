"""What a run's folder holds. docs/formats.md describes it for other readers.

The root holds the little that changes. It points to a *fit* folder, which holds the ids and one
checkpoint a model. Overwriting fills a second fit folder, so the old run is whole until the root
turns to the new one.
"""

import hashlib
import json
import re
from dataclasses import dataclass, field, fields
from typing import Any

from oocimpute._base.errors import ConflictError, DamageError, NotFoundError
from oocimpute._disk import Group, Location, is_bookkeeping, open_group
from oocimpute._model import StoredSolution

BEST = "best"
STORE = "store"
SCRATCH = "scratch"
PARTIAL = "partial-"
ORIGIN = "origin"  # the note that identifies the source files

_FIT = re.compile(r"fit-([1-9][0-9]*)")


@dataclass(frozen=True)
class State:
    """The attributes of the root."""

    fit: str | None = None  # None until the data has been read
    identity: str = ""  # of the data and settings; every checkpoint repeats it
    complete: bool = False
    models: list[str] = field(default_factory=list)  # must be there; there may be more
    notes: dict[str, Any] = field(default_factory=dict)
    store: dict[str, Any] | None = None

    @classmethod
    def read(cls, root: Group) -> "State":
        with root.parsing():
            state = cls(**{part.name: root.attrs[part.name] for part in fields(cls)})
            if state.fit is not None and not _FIT.fullmatch(state.fit):
                raise root.damage("attributes", "do not point to a fit folder")
        return state


def lam_key(lam: float) -> str:
    """The name of the checkpoint at this λ, which keeps every digit."""
    return f"lam-{float(lam)!r}".removesuffix(".0").replace("+", "")


def identity_of(fingerprint: str, settings: dict[str, Any]) -> str:
    text = json.dumps([fingerprint, settings], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def part_kind(name: str) -> str | None:
    return "fit" if _FIT.fullmatch(name) else SCRATCH if name == SCRATCH else None


def fit_folders(run: Location) -> dict[int, Location]:
    matches = ((_FIT.fullmatch(child.name), child) for child in run.children())
    return {int(match[1]): child for match, child in matches if match}


def checkpoint_names(fit: Location) -> list[str]:
    """Of the children that may be checkpoints, finished or partial."""
    return [c.name for c in fit.children() if not is_bookkeeping(c) and c.name != STORE]


def model_keys(fit: Location, state: State) -> list[str]:
    names = {*state.models, *checkpoint_names(fit)}
    return sorted(name for name in names if not name.startswith(PARTIAL))


def open_checkpoint(fit: Location, name: str, state: State) -> StoredSolution | None:
    """None if it was never committed. Only the attributes are checked here."""
    try:
        group = open_group(fit / name, "checkpoint")
    except NotFoundError:
        if name in state.models:
            raise DamageError(f"{fit / name} is missing, though it had been finished") from None
        return None
    except ConflictError as error:  # The root's kind and version were sound, so this is damage.
        raise DamageError(f"a checkpoint is damaged: {error}") from None
    if (group.attrs.get("key"), group.attrs.get("identity")) != (name, state.identity):
        raise DamageError(f"{fit / name} is damaged: it holds another checkpoint")
    return StoredSolution(group)


def open_fit(run: Location, state: State) -> Group:
    location = run / str(state.fit)
    try:
        group = open_group(location, "fit")
    except (NotFoundError, ConflictError) as error:
        raise DamageError(f"{run} is damaged: {error}") from None
    with group.parsing():
        if identity_of(group.attrs["fingerprint"], group.attrs["settings"]) != state.identity:
            raise DamageError(f"{location} is damaged: it belongs to another run")
    return group
