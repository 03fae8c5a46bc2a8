"""Recognise a file's format by its content, and hand it to the reader of that format."""

import re
import zipfile
from collections.abc import Generator, Iterator
from contextlib import contextmanager

from oocimpute._base.errors import DataError
from oocimpute._read.batches.source import Part, Source
from oocimpute._read.formats.binary import (
    is_sparse_npz,
    read_npy,
    read_sparse_npz,
    read_zarr,
    refusing_damage,
)
from oocimpute._read.formats.excel import IsLabel, is_workbook, sheet_as_csv
from oocimpute._read.formats.json_lines import is_json, read_json_lines
from oocimpute._read.formats.matrix_market import is_matrix_market, read_matrix_market
from oocimpute._read.formats.netflix import is_netflix, read_netflix
from oocimpute._read.formats.parquet import read_parquet
from oocimpute._read.formats.triples import read_triples
from oocimpute._read.formats.wide import read_wide
from oocimpute._read.paths import File, choose_members, partition_fields
from oocimpute._read.text.chunks import Text
from oocimpute._read.text.streams import Stream, decompressed

_ZIP = (b"PK\x03\x04", b"PK\x05\x06")
BINARY_FORMATS = {"parquet": (b"PAR1", read_parquet), "npy": (b"\x93NUMPY", read_npy)}
MARKED_FORMATS = {
    "mtx": (is_matrix_market, read_matrix_market),
    "netflix": (is_netflix, read_netflix),
    "jsonl": (is_json, read_json_lines),
}
_UNREADABLE = {
    rb"PK\x03\x04": "an archive inside an archive; unpack the outer one",
    rb"(?s).{257}ustar[\0 ]": "a tar archive; unpack it and name the folder",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive; unpack it first",
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel file; save it as .xlsx or CSV",
    rb"\x89HDF": "HDF5; open it with h5py and pass the array to oocimpute.ingest",
    rb"ARROW1": "an Arrow file; open it with pyarrow and pass the table to oocimpute.ingest",
    rb"\x80[\x02-\x05][^\0]": "a pickle, which is never loaded; save it as Parquet or CSV",
    rb"(?i)\s*<(!doctype|html|\?xml)": "HTML or XML, perhaps a page saved in place of the data",
    rb"version https://git-lfs": "only a Git LFS pointer; fetch the data with `git lfs pull`",
}

Content = Stream | zipfile.ZipFile


def read_file(file: File, source: Source, alone: bool) -> Iterator[Part]:
    if file.is_zarr:
        source.report.files += 1
        yield from read_zarr(file.name, source)
        return
    for content, siblings in unpack(file, source):
        source.report.files += 1
        if isinstance(content, zipfile.ZipFile):
            yield from read_sparse_npz(content, file.title, source)
        else:
            source.folders = partition_fields(content.name)
            yield from _read_stream(content, source, alone and not siblings)


def has_magic(stream: Stream, kind: str) -> bool:
    head = stream.peek(8)
    return head.startswith(BINARY_FORMATS[kind][0]) and not head.decode("latin-1").isprintable()


def unpack(
    file: File, source: Source, is_label: IsLabel | None = None
) -> Generator[tuple[Content, bool]]:
    """What a file holds, each open until the next is asked for, and whether there are several."""
    with file.open() as raw, decompressed(Stream(raw, file.title)) as stream:
        if not stream.peek(4).startswith(_ZIP):
            yield stream, False
            return
        with stream.random_access() as handle:
            with refusing_damage(file.title, "a zip archive"):
                archive = zipfile.ZipFile(handle)
            if is_sparse_npz(archive):
                yield archive, False
            elif is_workbook(archive):
                with sheet_as_csv(handle, file.title, source, is_label) as sheet:
                    yield sheet, False
            else:
                names = [name for name in archive.namelist() if not name.endswith("/")]
                members, others = choose_members(names, file.title)
                source.report.pass_over(others)
                for member in members:
                    name = f"{file.title}/{member}"
                    with _open_member(archive, member, name, source, is_label) as inner:
                        yield inner, len(members) > 1


@contextmanager
def _open_member(
    archive: zipfile.ZipFile, member: str, name: str, source: Source, is_label: IsLabel | None
) -> Iterator[Stream]:
    with refusing_damage(name, "a member of a zip archive"):
        raw = archive.open(member)
    with raw, decompressed(Stream(raw, name, "zip")) as stream:
        if not member.lower().endswith((".xlsx", ".xlsm")):
            yield stream
            return
        with (
            stream.random_access() as handle,
            sheet_as_csv(handle, name, source, is_label) as sheet,
        ):
            yield sheet


def open_text(stream: Stream, source: Source) -> Text:
    head = stream.peek(512)
    for magic, what in _UNREADABLE.items():
        if re.match(magic, head):
            raise DataError(f"{stream.name} is {what}")
    return Text(stream, source)


def _read_stream(stream: Stream, source: Source, alone: bool) -> Iterator[Part]:
    stated = source.options.format
    for kind, (_, read_binary) in BINARY_FORMATS.items():
        if has_magic(stream, kind):
            return read_binary(stream, source)
        if stated == kind:
            raise DataError(f"{stream.name} is not a {kind} file", "leave out $format")
    text = open_text(stream, source)
    if text.is_empty:
        if alone:
            raise DataError(f"{stream.name} is empty")
        # Spark and others leave empty parts.
        source.report.doubt(f"empty {stream.name}", f"{stream.name} is empty", "")
        return iter(())
    for kind, (recognise, read_text) in MARKED_FORMATS.items():
        if stated == kind or (stated not in MARKED_FORMATS and recognise(text.sample)):
            return read_text(text, source)
    return read_wide(text, source) if stated == "wide" else read_triples(text, source)
