"""Turn any source into batches of (row id, column id, value)."""

from oocimpute._read.batches.options import ReadOptions
from oocimpute._read.batches.source import Batch, Part, Source, Tile
from oocimpute._read.detect.names import meaning_of_name
from oocimpute._read.dispatch import doubt_units, open_source, options_for, title_of
from oocimpute._read.features import Features, read_features
from oocimpute._read.formats.wide import Rows, parse_rows
from oocimpute._read.origin import origin_of
from oocimpute._read.table import Table, open_table
from oocimpute._read.text.quotes import CutInQuotes

__all__ = [
    "Batch",
    "CutInQuotes",
    "Features",
    "Part",
    "ReadOptions",
    "Rows",
    "Source",
    "Table",
    "Tile",
    "doubt_units",
    "meaning_of_name",
    "open_source",
    "open_table",
    "options_for",
    "origin_of",
    "parse_rows",
    "read_features",
    "title_of",
]
