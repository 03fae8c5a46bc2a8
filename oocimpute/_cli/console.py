"""How errors, warnings and signals reach a person at a shell."""

import codecs
import errno
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any, NoReturn

import click

from oocimpute._base.errors import OocImputeWarning, Remediable, SettingError
from oocimpute._base.progress import folded, is_terminal, write_line

_INTERRUPTED, _TERMINATED = 128 + signal.SIGINT, 128 + signal.SIGTERM
_SPELLINGS = {"λ": "lambda", "γ": "gamma", "δ": "delta", "α": "alpha", "μ": "mu", "…": "..."}


def tolerate_any_encoding() -> None:
    """Spell out what the console cannot show, rather than fail on it."""
    codecs.register_error("oocimpute", _spell_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="oocimpute")


@contextmanager
def plain_reporting() -> Iterator[None]:
    """Turn each warning or failure into one message with no traceback."""
    try:
        with warnings.catch_warnings(), _unwinding_on_sigterm():
            warnings.simplefilter("always", OocImputeWarning)
            warnings.filterwarnings("ignore", module="openpyxl")  # They are about styles.
            warnings.showwarning = _show_warning
            yield
            sys.stdout.flush()  # A full disk must show here, not as Python shuts down.
    except KeyboardInterrupt as stop:
        _leave("Interrupted.", stop, _INTERRUPTED)
    except SystemExit as stop:
        if stop.code != _TERMINATED:
            raise
        _leave("Terminated.", stop, _TERMINATED)
    except (click.ClickException, click.Abort, click.exceptions.Exit):
        raise
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        if _is_closed_pipe(error, unflushed=_settle_stdout()):
            sys.exit(0)  # The reader, `head` say, has all that it wants.
        _leave(f"Error: {_explain(error)}", error, 2 if isinstance(error, SettingError) else 1)


def _explain(error: Exception) -> str:
    if isinstance(error, Remediable | OSError):
        return _for_shell(error)
    if isinstance(error, MemoryError):
        return "out of memory; set a budget with --memory, or lower --max-rank"
    return (
        f"unexpected {type(error).__name__}: {error}\n"
        "This is a bug. For the traceback, run again with PYTHONDEVMODE=1."
    )


def _leave(message: str, cause: BaseException, status: int) -> NoReturn:
    _tell("\n".join([message, *getattr(cause, "__notes__", [])]))
    sys.exit(status)


def _is_closed_pipe(error: Exception, unflushed: OSError | None) -> bool:
    """Windows reports it as EINVAL, which counts only if standard output gives that too."""
    codes = {getattr(one, "errno", None) for one in (error, unflushed)}
    if sys.platform == "win32" and codes == {errno.EINVAL}:
        return True
    return isinstance(error, BrokenPipeError) or isinstance(error.__cause__, BrokenPipeError)


def _settle_stdout() -> OSError | None:
    """Drop output that cannot be written, or Python would complain of it at exit. Says why."""
    try:
        sys.stdout.flush()
    except OSError as error:
        with suppress(OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return error
    return None


@contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    """Let SIGTERM clean up scratch files and locks, as Ctrl-C does."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def unwind(number: int, frame: FrameType | None) -> None:
        raise SystemExit(_TERMINATED)

    previous = signal.signal(signal.SIGTERM, unwind)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, previous)


def _show_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    _tell(f"Warning: {_for_shell(message)}")


def _tell(message: str) -> None:
    """A terminal would break a long line inside a word; a log keeps it whole, for grep."""
    write_line(folded(message) if is_terminal(sys.stderr) else message)


def _for_shell(message: Exception | str) -> str:
    return message.spelt(for_shell=True) if isinstance(message, Remediable) else str(message)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letters = error.object[error.start : error.end]
    return "".join(_SPELLINGS.get(letter, ascii(letter)[1:-1]) for letter in letters), error.end
