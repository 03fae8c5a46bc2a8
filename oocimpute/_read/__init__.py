"""Turn any source into batches of (row id, column id, value)."""

from oocimpute._read.dispatch import open_pairs, open_source
from oocimpute._read.options import FORMATS, ReadOptions
from oocimpute._read.source import Batch, Report, Source

__all__ = ["FORMATS", "Batch", "ReadOptions", "Report", "Source", "open_pairs", "open_source"]
