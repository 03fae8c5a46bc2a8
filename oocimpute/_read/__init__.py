"""Turn any source into batches of (row id, column id, value)."""

from oocimpute._read.batches.options import ReadOptions
from oocimpute._read.batches.source import Batch, Source, Tile
from oocimpute._read.dispatch import open_source
from oocimpute._read.features import Features, read_features
from oocimpute._read.formats.wide import Rows, parse_rows
from oocimpute._read.origin import origin_of
from oocimpute._read.table import Table, open_table

__all__ = [
    "Batch",
    "Features",
    "ReadOptions",
    "Rows",
    "Source",
    "Table",
    "Tile",
    "open_source",
    "open_table",
    "origin_of",
    "parse_rows",
    "read_features",
]
