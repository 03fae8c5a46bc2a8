"""Zarr groups that are committed whole and checked when read, on a disk or at a URL.

A group's arrays are in a sub-folder with a random name, a *generation*, which never changes. The
*root* is the group's own `zarr.json`: it names the current generation, and has the *manifest* of
its arrays and their checksums. To *commit* is to write a new generation and then replace the root.
"""

from oocimpute._disk.copies import copies_of
from oocimpute._disk.draft import Draft, commit, generations
from oocimpute._disk.group import Group, open_group, replaced
from oocimpute._disk.location import Location, storage_errors
from oocimpute._disk.locks import reserve
from oocimpute._disk.root import is_bookkeeping, kind_of
from oocimpute._disk.temporary import portable, temporary_location

__all__ = [
    "Draft",
    "Group",
    "Location",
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
