"""Turn any source into batches of (row id, column id, value)."""

from oocimpute._read.dispatch import open_pairs, open_source
from oocimpute._read.options import ReadOptions
from oocimpute._read.source import Batch, Source
from oocimpute._read.table import Table, open_table
from oocimpute._read.wide import Rows, parse_rows

__all__ = [
    "Batch",
    "ReadOptions",
    "Rows",
    "Source",
    "Table",
    "open_pairs",
    "open_source",
    "open_table",
    "parse_rows",
]
