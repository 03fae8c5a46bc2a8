"""What no output may replace: its own source, or a part of a store, run or model."""

import os
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import PurePosixPath

from oocimpute._base.errors import ConflictError, OocImputeError, SettingError
from oocimpute._disk import Location, is_bookkeeping, kind_of
from oocimpute._read.paths import STDIN, list_files

Destination = str | os.PathLike[str] | None

_SHOWN_KINDS = {"fit": "run", "checkpoint": "run"}


def is_stream(out: Destination) -> bool:
    """Standard output, a pipe or a device, which is written to and never replaced."""
    if out is None or os.fspath(out) == "-":
        return True
    location = Location.as_given(out)
    path = location.path
    is_special = path.exists() and not (path.is_file() or path.is_dir())
    return location.is_local and (is_special or path.parent.as_posix() in ("/dev", "/dev/fd"))


def overlaps(out: Destination, source: str | os.PathLike[str]) -> bool:
    """Whether the output is a file of the source, lies inside one that is Zarr, or holds one."""
    if out is None or is_stream(out):
        return False
    target = Location.of(out)
    if source == STDIN:
        with suppress(OSError, ValueError, AttributeError):  # It need not be a file.
            return os.path.samestat(os.fstat(sys.stdin.fileno()), target.path.stat())
        return False
    try:
        files = list_files(os.fsdecode(source))[0]
    except OocImputeError:  # Its reader will say what is wrong.
        return False
    places = (Location.of(file.name) for file in files)
    return any(_is_within(target, place) or _is_within(place, target) for place in places)


def refuse_own_source(
    out: Destination, sources: Iterable[str | os.PathLike[str]], loss: str = ""
) -> None:
    """`loss` names what the source has that the output would not."""
    for source in sources:
        if overlaps(out, source):
            lost = f", and {loss} would be lost" if loss else ""
            raise SettingError(
                f"writing {out} would replace its own source, {source}{lost}",
                "give the output another name",
            )


def refuse_our_files(out: str | os.PathLike[str]) -> None:
    """A file of the user's own may lie in the top folder of a store, run or model, but no more."""
    target = Location.of(out)
    if not target.is_local and (target.is_web or not target.is_plain):
        return
    child = target
    for place in (target, *_parents(target)):
        is_ours = place == target or is_bookkeeping(child)
        with suppress(OSError):  # A folder above may be closed to us.
            if (kind := kind_of(place)) and (is_ours or kind in _SHOWN_KINDS):
                relation = "holds" if place == target else "is a part of"
                raise ConflictError(
                    f"{out} {relation} a {_SHOWN_KINDS.get(kind, kind)}", "choose another path"
                )
        child = place


def _parents(location: Location) -> list[Location]:
    if location.is_local:
        return [Location(str(parent), True) for parent in location.path.parents]
    scheme, _, path = location.url.partition("://")
    return [Location(f"{scheme}://{up}", False) for up in PurePosixPath(path).parents[:-1]]


def _is_within(inner: Location, outer: Location) -> bool:
    for place in (inner, *_parents(inner)):
        with suppress(OSError):  # Two spellings may name one file, where case is ignored.
            if place == outer or (place.is_local and place.path.samefile(outer.path)):
                return True
    return False
