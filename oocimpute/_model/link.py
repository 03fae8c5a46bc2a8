"""The way back from a run or model to the store that it was fitted on."""

import os
import posixpath
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from oocimpute._base.errors import ConflictError, NotFoundError, warn
from oocimpute._base.threads import cached_property
from oocimpute._disk import Location, kind_of, open_group, portable
from oocimpute._store import StoredMatrix


@dataclass(frozen=True)
class StoreLink:
    """Places where a store may be. The fingerprint decides whether one found there is it."""

    fingerprint: str
    places: tuple[Location, ...]
    was_temporary: bool = False

    @classmethod
    def from_json(cls, record: dict[str, Any], home: Location) -> "StoreLink":
        places = []
        if record["relative"] is not None:
            scheme, mark, path = str(home / record["relative"]).rpartition("://")
            place = Location.of(scheme + mark + posixpath.normpath(path))
            is_inside = record["absolute"] is None
            places.append(replace(place, keepalive=home.keepalive) if is_inside else place)
        if record["absolute"] is not None:
            places.append(Location.of(record["absolute"]))
        return cls(record["fingerprint"], tuple(dict.fromkeys(places)), "temporary" in record)

    def to_json(self, home: Location) -> dict[str, Any]:
        """Record both paths, so that `home` may move with its store or without it."""
        place = next((place for place in self.places if place.exists()), self.places[0])
        relative = _relative(place, home)
        is_inside = relative is not None and not relative.startswith("..")
        absolute = None if is_inside else str(place)
        record = {"fingerprint": self.fingerprint, "relative": relative, "absolute": absolute}
        return record | ({"temporary": True} if self.is_temporary and not is_inside else {})

    @property
    def is_temporary(self) -> bool:
        return self.was_temporary or all(place.keepalive for place in self.places)

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            return StoreLink, (
                self.fingerprint,
                tuple(map(portable, self.places)),
                self.was_temporary,
            )
        except ConflictError as error:  # A model is of use without it.
            warn(f"{error.problem}, so the training entries are left out", error.remedy)
            return StoreLink, (self.fingerprint, self.places, True)

    def __deepcopy__(self, memo: dict[int, Any]) -> "StoreLink":
        return self

    @cached_property
    def store(self) -> StoredMatrix:
        """Raises NotFoundError if the store is gone."""
        fault = "is gone"
        for place in self.places:
            with suppress(NotFoundError, ConflictError):
                # A model that was saved with its history is its own store.
                group = open_group(place, "model" if kind_of(place) == "model" else "store")
                if "bounds" not in group:
                    continue
                store = StoredMatrix(group)
                if store.fingerprint == self.fingerprint:
                    return store
                fault = "now holds other data"
        if self.is_temporary:
            raise NotFoundError(
                "the store of the training data was temporary, and is gone", "fit with a $path"
            )
        problem = f"the store of the training data, {self.places[-1]}, {fault}"
        raise NotFoundError(problem, "put it back")


def _relative(place: Location, home: Location) -> str | None:
    if place.is_local and home.is_local:
        with suppress(ValueError):  # Windows has no path from one drive to another.
            return Path(os.path.relpath(place.path, home.path)).as_posix()
    inside = place.url.removeprefix(f"{home}/")
    return None if inside == place.url else inside
