"""From any source to a store: number the ids, sort on disk, write the blocks."""

from oocimpute._ingest.api import ingest, store_of

__all__ = ["ingest", "store_of"]
