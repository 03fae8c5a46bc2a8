"""Recognise a file's format by its content, and hand it to the reader of that format."""

from collections.abc import Iterator

from oocimpute._read.paths import STDIN, File
from oocimpute._read.source import Part, Source
from oocimpute._read.streams import Stream, decompressed
from oocimpute._read.text import Text
from oocimpute._read.triples import read_triples


def read_files(files: list[File], source: Source) -> Iterator[Part]:
    for file in files:
        name = "standard input" if file.name == STDIN else file.name
        with file.open() as raw, decompressed(Stream(raw, name)) as stream:
            yield from read_triples(Text(stream, source, source.options.encoding), source)
