"""Zarr groups that are committed whole and checked when read, on a disk or at a URL."""

from oocimpute._disk.draft import Draft, commit, remove_other_generations
from oocimpute._disk.group import Group, StoredRows, open_group
from oocimpute._disk.location import Location, storage_errors
from oocimpute._disk.locks import lock, temporary_location
from oocimpute._disk.root import claim, is_bookkeeping, kind_of

__all__ = [
    "Draft",
    "Group",
    "Location",
    "StoredRows",
    "claim",
    "commit",
    "is_bookkeeping",
    "kind_of",
    "lock",
    "open_group",
    "remove_other_generations",
    "storage_errors",
    "temporary_location",
]
