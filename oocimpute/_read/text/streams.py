"""Bytes from a file, with compression undone and every failure turned into our own error."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

import pyarrow as pa

from oocimpute._base.errors import DataError, OocImputeError, StorageError

_CODECS: dict[str, tuple[bytes, Any]] = {
    "gzip": (rb"\x1f\x8b", lambda raw: gzip.GzipFile(fileobj=raw, mode="rb")),
    "bzip2": (rb"BZh[1-9](1AY&SY|\x17rE8P\x90)", bz2.BZ2File),
    "xz": (rb"\xfd7zXZ\x00", lzma.LZMAFile),
    "zstd": (
        rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
        lambda raw: pa.CompressedInputStream(pa.PythonFile(raw, mode="r"), "zstd"),
    ),
}
_MAX_LAYERS = 3
_DAMAGE = (EOFError, OSError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException)


class Stream:
    """A forward-only reader that can look ahead. `packing` names what it is being unpacked from."""

    closed = False

    def __init__(self, raw: IO[bytes], name: str, packing: str | None = None) -> None:
        self.name = name
        self._raw = raw
        self._packing = packing
        self._ahead = b""
        self._left = sys.maxsize

    def peek(self, size: int) -> bytes:
        while len(self._ahead) < size and (more := self._pull(size - len(self._ahead))):
            self._ahead += more
        return self._ahead[:size]

    def read(self, size: int) -> bytes:
        data = self.peek(size)
        self._ahead = self._ahead[size:]
        return data

    def copy_to(self, out: IO[bytes]) -> None:
        while data := self.read(1 << 20):
            out.write(data)

    def close(self) -> None:
        """Leave the file to whoever opened it."""

    def size(self) -> int | None:
        """In bytes, if `limit_to` can be used."""
        if self._packing is not None:
            return None
        is_local = isinstance(self._raw, io.BufferedReader)
        return (
            os.fstat(self._raw.fileno()).st_size if is_local else getattr(self._raw, "size", None)
        )

    def limit_to(self, start: int, stop: int) -> None:
        """From now on, give only the lines that begin within these bytes.

        What was read already, the top with any header, is never cut: it all goes with byte 0.
        """
        top = self._raw.tell()
        first, end = (self._line_from(at and max(at, top)) for at in (start, stop))
        self._raw.seek(first)
        self._ahead, self._left = b"", end - first

    def _line_from(self, offset: int) -> int:
        """Where the first line at or after this offset begins, or else the end."""
        if offset == 0:
            return 0
        self._raw.seek(offset := offset - 1)
        while (block := self._pull(1 << 16)) and b"\n" not in block:
            offset += len(block)
        return offset + block.find(b"\n") + 1

    def _pull(self, size: int) -> bytes:
        try:
            data = self._raw.read(min(size, self._left))
            self._left -= len(data)
            return data
        except OocImputeError:
            raise
        except Exception as error:
            if self._packing is None:  # Each remote file system has errors of its own.
                reason = str(error) or type(error).__name__
                raise StorageError(f"cannot read {self.name}: {reason}", "try again") from error
            if not isinstance(error, _DAMAGE):
                raise
            raise DataError(
                f"{self.name}: the {self._packing} data is truncated or damaged ({error})",
                "download or copy it again",
            ) from error

    def _rewinds(self) -> bool:
        try:
            self._raw.seek(0)
        except (OSError, ValueError):  # A download may claim to be seekable, and then fail.
            return False
        return True

    @contextmanager
    def random_access(self, mappable: bool = False) -> Iterator[IO[bytes]]:
        """The whole content with random access; pipes and packed data go through a scratch file."""
        local = isinstance(self._raw, io.BufferedReader)
        if self._packing is None and (local or not mappable) and self._rewinds():
            yield self._raw
            return
        with tempfile.TemporaryFile() as spool:
            self.copy_to(spool)
            spool.seek(0)
            yield spool


@contextmanager
def decompressed(stream: Stream) -> Iterator[Stream]:
    """Undo compression, which is known by its first bytes and never by the file's name."""
    with ExitStack() as stack:
        for _ in range(_MAX_LAYERS):
            head = stream.peek(10)
            codec = next((key for key, (magic, _) in _CODECS.items() if re.match(magic, head)), "")
            if not codec:
                break
            stream = Stream(stack.enter_context(_CODECS[codec][1](stream)), stream.name, codec)
        yield stream
