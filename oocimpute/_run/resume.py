"""Deciding what an earlier run in the same folder is still good for."""

from contextlib import suppress
from typing import Any

from oocimpute._base.errors import ConflictError, DamageError, NotFoundError, warn
from oocimpute._disk import Group, Location, generations, open_group
from oocimpute._model import StoreLink
from oocimpute._run import layout
from oocimpute._store import Axes, StoredMatrix, open_matrix


def recover(run: Location, overwrite: bool) -> tuple[layout.State, bool]:
    """The state of the run, which is blank if there is none, and whether its root is sound.

    An unsound root must be committed again before it is trusted to say what may be deleted.
    """
    try:
        root = open_group(run, "run")
        state = layout.State.read(root)
    except (NotFoundError, DamageError) as error:
        fits = layout.fit_folders(run)
        for number in sorted(fits, reverse=True):
            with suppress(NotFoundError, DamageError):
                attrs = open_group(fits[number], "fit").attrs
                identity = layout.identity_of(attrs["fingerprint"], attrs["settings"])
                if not overwrite:
                    warn(f"the root of {run} is damaged; it is made again from the checkpoints")
                link = StoreLink(attrs["fingerprint"], (fits[number] / layout.STORE,))
                return layout.State(fits[number].name, identity, store=link.to_json(run)), False
        if overwrite or not any(map(layout.checkpoint_names, fits.values())):
            return layout.State(), False
        raise DamageError(
            f"{run} is too damaged to resume", "start afresh with $overwrite", overwrite=True
        ) from error
    try:
        root.verify()
    except (DamageError, ConflictError):
        return state, False
    # Any other generation belongs to a writer that was cut off, whose root may still arrive.
    return state, generations(run) == [root.generation]


def check_same(
    run: Location, state: layout.State, store: StoredMatrix, settings: dict[str, Any]
) -> Group | None:
    """Refuse other data or settings. Gives the fit's group, or None if it must be written again."""
    is_same = layout.identity_of(store.fingerprint, settings) == state.identity
    try:
        group = layout.open_fit(run, state)
        if is_same:
            group.verify()
            return group
        differences = _differences(group, store, settings)
    except DamageError:
        if is_same:
            warn(f"the ids in {run} are damaged; they are written again")
            return None
        differences = ["the data or the settings differ"]
    raise ConflictError(
        f"{run} holds another run: {'; '.join(differences)}",
        "to resume it, repeat the first call; or choose another path, with this one as "
        "$warm_start if you like; or replace it with $overwrite",
        overwrite=True,
    )


def is_whole_store(location: Location, fingerprint: str) -> bool:
    try:
        store = open_matrix(location)
        store.verify()
    except (NotFoundError, DamageError, ConflictError):
        return False
    return store.fingerprint == fingerprint


def _differences(group: Group, store: StoredMatrix, settings: dict[str, Any]) -> list[str]:
    differences = []
    if group.attrs["fingerprint"] != store.fingerprint:
        size = "{:,} entries in {:,} x {:,}".format
        old, new = (
            size(group.attrs["entries"], *Axes.read(group).shape),
            size(store.nnz, *store.shape),
        )
        detail = "in its values, ids or dtype" if old == new else f"(it had {old}, now {new})"
        differences.append(f"the data differs {detail}")
    before = group.attrs["settings"]
    changed = [name for name in before | settings if before.get(name) != settings.get(name)]
    # Another method has other settings altogether, and listing those would bury the cause.
    for name in [name for name in changed if name in before and name in settings] or changed:
        differences.append(
            f"{name} was {_shown(before.get(name))}, now {_shown(settings.get(name))}"
        )
    return differences


def _shown(setting: Any) -> str:
    return "not set" if setting is None else repr(setting)
