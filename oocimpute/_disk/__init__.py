"""Zarr groups that are committed whole and checked when read, on a disk or at a URL."""

from oocimpute._disk.copies import copies_of
from oocimpute._disk.draft import Draft, commit, generations
from oocimpute._disk.group import Group, StoredRows, open_group, replaced
from oocimpute._disk.location import Location, storage_errors
from oocimpute._disk.locks import reserve
from oocimpute._disk.root import is_bookkeeping, kind_of
from oocimpute._disk.temporary import portable, temporary_location

__all__ = [
    "Draft",
    "Group",
    "Location",
    "StoredRows",
    "commit",
    "copies_of",
    "generations",
    "is_bookkeeping",
    "kind_of",
    "open_group",
    "portable",
    "replaced",
    "reserve",
    "storage_errors",
    "temporary_location",
]
