"""Write columns of ids and numbers as CSV that our readers take back unchanged."""

import errno
import glob
import io
import os
import re
import secrets
import stat
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace
from typing import IO, Any, cast

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from oocimpute._base.arrow import matches, text_array, text_parts, to_arrow
from oocimpute._base.errors import OocImputeError, SettingError, StorageError
from oocimpute._base.progress import is_terminal, printable
from oocimpute._base.threads import in_order
from oocimpute._disk import Location, storage_errors
from oocimpute._disk.durable import rename, sync
from oocimpute._disk.locks import lock_file
from oocimpute._read.batches.formula import escape_formulas
from oocimpute._read.batches.typed import as_column, as_strings
from oocimpute._write.guard import Destination, is_stream, refuse_our_files

# Beyond what CSV demands: whatever a reader might take for a delimiter, padding or a comment.
_NEEDS_QUOTES = r'[",\n\r\t;|]|::|^[ #%\x{a0}\x{feff}]|[ \x{a0}]$'
_NOT_PLAIN_TEXT = re.compile(
    r"(?i)\.(xl[st][xmb]?|f?ods|numbers|parquet|pq|feather|arrow|orc|avro|np[yz]|zarr|h5|hdf5?|nc|mat"
    r"|pkl|pickle|rds|rdata|sav|dta|sqlite|zip|gz|bz2|xz|zst|lz4|7z|rar|tar|tgz)$"
)


def write_csv(out: Destination, header: Sequence[str], batches: Iterable[Sequence[Any]]) -> int:
    """Write batches of equally long columns, and return the number of lines after the header.

    Floats get the fewest digits that read back exactly; any other column is taken for ids.
    `out` is a path, which appears only once it is complete, or None or "-" for standard output.
    """
    count = 0
    with open_output(out) as file:
        heading = ",".join(header).encode() + b"\n"
        for lines in in_order(format_lines, batches):
            # The header waits for the first batch, so that bad input leaves no output at all.
            file.write(heading)
            heading = b""
            file.write(joined(lines))
            count += len(lines)
        file.write(heading)
    return count


def joined(text: pa.Array) -> memoryview:
    """The bytes of all the strings, end to end."""
    offsets, data = text_parts(text)
    return data[offsets[0] : offsets[-1]].data


def format_lines(columns: Sequence[Any]) -> pa.Array:
    comma, newline, nothing = text_array([",", "\n", ""])
    cells = [_format_column(column) for column in columns]
    cells[-1] = pc.binary_join_element_wise(cells[-1], newline, nothing)
    return pc.binary_join_element_wise(*cells, comma)


def _format_column(column: Any) -> pa.Array:
    if isinstance(column, np.ndarray) and column.dtype.kind in "OU":
        column = text_array(map(str, column))
    array = as_column(column)
    text = as_strings(array)
    if pa.types.is_integer(array.type) or pa.types.is_floating(array.type):
        return text
    text = escape_formulas(text)
    awkward = matches(text, _NEEDS_QUOTES)
    if not awkward.any():
        return text
    quote, nothing = text_array(['"', ""])
    doubled = pc.replace_substring(text, '"', '""')
    quoted = pc.binary_join_element_wise(quote, doubled, quote, nothing)
    return pc.if_else(to_arrow(awkward), quoted, text)


@contextmanager
def open_output(out: Destination, is_text: bool = True) -> Iterator[IO[bytes]]:
    """Standard output, or a file that replaces `out` only if the block ends well."""
    if out is None or os.fspath(out) == "-":
        sys.stdout.flush()
        yield cast("IO[bytes]", SimpleNamespace(write=_write_to_stdout))
        return
    if is_text and _NOT_PLAIN_TEXT.search(str(out)):
        raise SettingError(
            f"{out} would hold plain delimited text", "give it a name such as out.csv"
        )
    location = Location.as_given(out)
    refuse_our_files(out)
    with (
        naming_in_errors(out),
        _open_local(location.path, out) if location.is_local else _open_url(location) as file,
    ):
        yield file


@contextmanager
def naming_in_errors(out: Destination) -> Iterator[None]:
    try:
        yield
    except (OocImputeError, BrokenPipeError):
        raise
    except OSError as error:
        remedy = "check that its folder exists, is writable and has room"
        if error.errno == errno.EFBIG:
            remedy = "raise the file-size limit (ulimit -f), or choose another disk"
        raise StorageError(f"cannot write {out}: {error.strerror or error}", remedy) from error


class _Output(io.FileIO):
    """It names itself in its errors, which would else be laid to the output opened last."""

    def __init__(self, path: Path, mode: str, out: Destination) -> None:
        super().__init__(path, mode)
        self._out = out

    def write(self, data: Any) -> int:
        with naming_in_errors(self._out):
            return super().write(data)


def _write_to_stdout(lines: bytes) -> None:
    try:
        _guarded(sys.stdout.buffer).write(lines)
        sys.stdout.buffer.flush()
    except OSError as error:
        if sys.platform == "win32" and error.errno == errno.EINVAL:  # A closed pipe, there.
            raise BrokenPipeError from error
        raise


def _guarded(file: IO[bytes]) -> Any:
    """The file itself, unless it is a terminal, which would obey control codes in the data."""

    def write(lines: bytes) -> None:
        text = printable(str(lines, "utf-8", "surrogateescape"))
        file.write(text.encode("utf-8", "surrogateescape"))

    return SimpleNamespace(write=write) if is_terminal(file) else file


@contextmanager
def _open_local(path: Path, out: Destination) -> Iterator[IO[bytes]]:
    if is_stream(path) or path.is_dir():  # The second fails here, and not after all the work.
        with io.BufferedWriter(_Output(path, "ab", out)) as file:
            yield _guarded(file)
        return
    path = path.resolve()
    prefix = f".{path.name[:100]}."
    _remove_abandoned(path.parent.glob(glob.escape(prefix) + "[0-9a-f]" * 8 + ".partial"))
    draft = path.with_name(f"{prefix}{secrets.token_hex(4)}.partial")
    try:
        with io.BufferedWriter(_Output(draft, "wb", out)) as file:
            with suppress(OSError):  # Where there are no locks, no draft is taken for abandoned.
                lock_file(file)
            yield file
            file.flush()
            if sys.platform == "win32":  # It renames no open file.
                file.close()
            sync(draft, barrier=True)
            if path.exists():
                draft.chmod(stat.S_IMODE(path.stat().st_mode))
            rename(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _remove_abandoned(drafts: Iterable[Path]) -> None:
    """A writer holds its draft's lock for as long as it lives."""
    for draft in drafts:
        with suppress(OSError):
            with draft.open("r+b") as file:
                lock_file(file)
            draft.unlink()


@contextmanager
def _open_url(location: Location) -> Iterator[IO[bytes]]:
    with storage_errors("write", location):
        filesystem, path = location.filesystem()
    with tempfile.TemporaryDirectory() as folder:
        draft = Path(folder, "output")
        with io.BufferedWriter(_Output(draft, "wb", location.url)) as file:
            yield file
        with storage_errors("write", location):
            filesystem.put_file(str(draft), path)
