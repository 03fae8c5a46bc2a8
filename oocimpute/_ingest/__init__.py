"""From any source to a store: number the ids, sort on disk, write the blocks."""

from oocimpute._ingest.api import ingest

__all__ = ["ingest"]
