"""The root `zarr.json` of a store, run or model, and whether a folder is ours to write in."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import google_crc32c

from oocimpute._base.errors import (
    ConflictError,
    DamageError,
    NotFoundError,
    SettingError,
    StorageError,
)
from oocimpute._disk.location import Location, storage_errors
from oocimpute._disk.names import LOCK, METADATA, generation_kind

FORMAT_VERSION = 3

_CHECKSUM = re.compile(rb'"checksum":"([0-9a-f]{8})"')
_BLANK = b"00000000"
_KIND = re.compile(rb'"oocimpute":{"checksum":"\w+","kind":"(\w+)"')
_HEADER_BYTES = 256

ChildKinds = Callable[[str], str | None]


def is_bookkeeping(child: Location) -> bool:
    """Whether a child is one that `commit` and `lock` keep for themselves."""
    return child.name in (METADATA, LOCK) or generation_kind(child.name) is not None


def group_document(attributes: dict[str, Any]) -> bytes:
    return to_json({"zarr_format": 3, "node_type": "group", "attributes": attributes})


def to_json(document: dict[str, Any]) -> bytes:
    # `tolist` turns NumPy's scalars and arrays into plain numbers.
    return json.dumps(document, separators=(",", ":"), default=lambda x: x.tolist()).encode()


def encode_root(kind: str, generation: str, attrs: dict[str, Any], manifest: dict) -> bytes:
    header = {
        "checksum": _BLANK.decode(),
        "kind": kind,
        "format_version": FORMAT_VERSION,
        "generation": generation,
    }
    raw = group_document({"oocimpute": header | manifest} | attrs)
    return raw.replace(_BLANK, b"%08x" % google_crc32c.value(raw), 1)


def read_root(location: Location, kind: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """The header and the attributes of a committed group of this kind."""
    if not location.is_plain:
        raise _not_plain(location, kind)
    raw = _read(location)
    attrs = _our_attributes(raw)
    if raw is None or attrs is None:
        raise _not_committed(location, kind, has_metadata=raw is not None)
    header = attrs.pop("oocimpute")
    version = header.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise ConflictError(
            f"{location} has format version {version}, which is newer than this oocimpute reads "
            f"(version {FORMAT_VERSION})",
            "upgrade oocimpute",
        )
    match = _CHECKSUM.search(raw)
    blanked = match and raw[: match.start(1)] + _BLANK + raw[match.end(1) :]
    if not match or int(match[1], 16) != google_crc32c.value(blanked):
        raise damage(location, METADATA, "fails its checksum")
    if generation_kind(str(header.get("generation"))) != str(header.get("kind")):
        raise damage(location, METADATA, "does not point to its arrays")
    if header["kind"] != kind:
        raise ConflictError(f"{location} is a {header['kind']}, not a {kind}")
    return header, attrs


def damage(location: Location, part: str, fault: str) -> DamageError:
    return DamageError(
        f"{location} is damaged: {part} {fault}", "restore it from a copy, or make it again"
    )


def kind_of(location: Location) -> str | None:
    """The kind of thing of ours that was committed here, even if it is now damaged."""
    if not location.is_plain:
        return None
    if location.is_web:
        return _kind_on_the_web(location / METADATA)
    raw = _read(location)
    if raw is None:
        return None
    header = (_our_attributes(raw) or {}).get("oocimpute", {})
    kind = header.get("kind")
    if isinstance(kind, str) and kind == generation_kind(str(header.get("generation"))):
        return kind
    return _kind_of_arrays(location) or (kind if kind in ("store", "run", "model") else None)


def claim(
    location: Location, kind: str, overwrite: bool, child_kinds: ChildKinds = lambda name: None
) -> None:
    """Raise unless the place is free, or holds an unfinished `kind`, or one to `overwrite`.

    Changes nothing. `child_kinds` gives the kind of a child that belongs here, by its name.
    """
    if location.is_web or not location.is_plain:
        raise _not_plain(location, kind)
    found = kind_of(location)
    if found is None:
        if not location.is_file() and all(
            _is_leftover(c, child_kinds) for c in location.children()
        ):
            return
        found = kind_of(location)  # What we saw may be the root that another writer just committed.
    if found is None:
        raise ConflictError(
            f"{location} exists and is not an oocimpute {kind}, so it is left alone, "
            "even with overwrite",
            "choose another path",
        )
    if found != kind:
        raise ConflictError(f"{location} holds a {found}, not a {kind}", "choose another path")
    if not overwrite:
        raise ConflictError(
            f"{location} already holds a {kind}",
            "choose another path, or replace it with $overwrite",
            overwrite=True,
        )


def _is_leftover(child: Location, child_kinds: ChildKinds) -> bool:
    """Whether an interrupted write of ours could have left this child."""
    if (kind := child_kinds(child.name)) is None:
        return child.name != METADATA and is_bookkeeping(child)
    return _holds_only_generations(child) or kind_of(child) == kind


def _holds_only_generations(place: Location) -> bool:
    """A request that reaches the server after we have cleaned up leaves such a folder."""
    if is_bookkeeping(place):
        return place.name != METADATA
    return not place.is_file() and all(map(_holds_only_generations, place.children()))


def _not_plain(location: Location, kind: str) -> SettingError:
    return SettingError(
        f"{location} cannot hold a {kind}",
        "give a folder, or a plain URL such as s3://bucket/name, with no :: and no query",
    )


def _kind_on_the_web(root: Location) -> str | None:
    """Reads only the start, as a web server may answer for a missing file with any large page."""
    head = b""
    with suppress(NotFoundError, StorageError), storage_errors("read", root), root.open() as file:
        while len(head) < _HEADER_BYTES and (more := file.read(_HEADER_BYTES)):
            head += more
    return match[1].decode() if (match := _KIND.search(head)) else None


def _read(location: Location) -> bytes | None:
    try:
        return (location / METADATA).read_bytes()
    except NotFoundError:
        return None
    except StorageError:
        if location.is_file():  # Without the right to list, S3 forbids all that is not there.
            return None
        raise


def _our_attributes(raw: bytes | None) -> dict[str, Any] | None:
    try:
        attrs = json.loads(raw or b"")["attributes"]
        return attrs if isinstance(attrs["oocimpute"], dict) else None
    except (ValueError, LookupError, TypeError, RecursionError):
        return None


def _kind_of_arrays(location: Location) -> str | None:
    return next(filter(None, (generation_kind(c.name) for c in location.children())), None)


def _not_committed(location: Location, kind: str, has_metadata: bool) -> Exception:
    if _kind_of_arrays(location):
        if has_metadata:
            return damage(location, METADATA, "cannot be read")
        return NotFoundError(
            f"{location} is not a finished {kind}: it has no {METADATA}",
            "if writing it was interrupted, run the same command again",
        )
    if location.exists():
        return NotFoundError(f"{location} is not an oocimpute {kind}")
    return NotFoundError(f"there is no {kind} at {location}")
