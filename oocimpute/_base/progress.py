"""Progress on standard error: bars on a terminal, occasional plain lines in a log."""

import re
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from datetime import timedelta
from functools import cache
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rich.progress import Progress

LOG_INTERVAL = 10.0  # seconds between two lines about one task
WIDTH = 80  # columns

_INDENT = "  "
_TITLE_WIDTH = 30  # so that the bar fits beside it
_CONTROL = re.compile(r"(?![\t\n]|\r\n)[\x00-\x1f\x7f-\x9f\udc80-\udc9f]")
_enabled: ContextVar[bool | None] = ContextVar("oocimpute_progress", default=None)
_lock = threading.RLock()


@contextmanager
def showing(enabled: bool | None) -> Iterator[None]:
    """Turn the display on or off inside; None keeps the outer choice, or follows the terminal."""
    token = _enabled.set(_enabled.get() if enabled is None else enabled)
    try:
        yield
    finally:
        _enabled.reset(token)


def say(line: str) -> None:
    """Print a line that, unlike a bar, is not erased; nothing if the display is off."""
    if _is_on():
        write_line(folded(line))


def folded(text: str) -> str:
    """With its long lines broken to fit `WIDTH`."""
    return "\n".join(piece for line in text.split("\n") for piece in _pieces(line))


def _pieces(line: str) -> Iterator[str]:
    """Break after a clause where there is one. A word that is too long, such as a path, stays."""
    while len(line) > WIDTH:
        clause = max(line.rfind(mark, WIDTH // 3, WIDTH + 1) for mark in ("; ", ", ", ": ")) + 1
        space = line.rfind(" ", len(_INDENT) + 1, WIDTH + 1)
        if (cut := clause or (space if space > 0 else line.find(" ", WIDTH))) < 0:
            break
        yield line[:cut]
        line = _INDENT + line[cut + 1 :]
    yield line


def _shortened(title: str, room: int) -> str:
    """Keep the first word and the end, which is usually a file's name."""
    verb = title.partition(" ")[0][: room // 2]
    return title if len(title) <= room else f"{verb} ...{title[len(verb) + 4 - room :]}"


def write_line(line: str) -> None:
    """Write to standard error, above any bars. A log that has gone away must not stop a fit."""
    if sys.stderr is not None:
        with _lock, suppress(OSError, ValueError, AttributeError):
            print(printable(line) if is_terminal(sys.stderr) else line, file=sys.stderr, flush=True)


def is_terminal(stream: Any) -> bool:
    try:
        return bool(stream.isatty())
    except (AttributeError, OSError, ValueError):  # It may be anything with `write`, or closed.
        return False


def printable(text: str) -> str:
    """Spell out the control codes that a terminal would obey, except tabs and line ends."""
    return _CONTROL.sub(lambda code: ascii(code[0])[1:-1], text)


class Task:
    """Work under way. This base shows nothing; any thread may call the methods."""

    def advance(self, amount: float = 1) -> None:
        """Count more work as done."""

    def note(self, text: str) -> None:
        """Replace the remark shown beside the task."""

    def close(self) -> None:
        """Take the task off the display."""


@contextmanager
def task(title: str, total: float | None = None) -> Iterator[Task]:
    """Show a task for as long as the block runs."""
    kind = _Bar if is_terminal(sys.stderr) else _Logged
    shown = kind(title, total) if _is_on() else Task()
    try:
        yield shown
    finally:
        shown.close()


class _Logged(Task):
    def __init__(self, title: str, total: float | None) -> None:
        self._title, self._total = title, total
        self._done, self._remark = 0.0, ""
        self._started = self._logged = time.monotonic()

    def advance(self, amount: float = 1) -> None:
        with _lock:
            self._done += amount
            self._log_if_due()

    def note(self, text: str) -> None:
        with _lock:
            self._remark = text
            self._log_if_due()

    def _log_if_due(self) -> None:
        now = time.monotonic()
        if now - self._logged < LOG_INTERVAL:
            return
        self._logged = now
        share = f"{min(self._done / self._total, 1):.0%}" if self._total else ""
        elapsed = str(timedelta(seconds=round(now - self._started)))
        state = ", ".join(filter(None, [share, self._remark, elapsed]))
        write_line(f"{_shortened(self._title, max(WIDTH - len(state) - 2, 16))}: {state}")


class _Bar(Task):
    def __init__(self, title: str, total: float | None) -> None:
        with _lock:
            self._bars = _bars()
            self._id = self._bars.add_task(
                printable(_shortened(title, _TITLE_WIDTH)), total=total, remark=""
            )
            self._bars.start()

    def advance(self, amount: float = 1) -> None:
        self._bars.advance(self._id, amount)

    def note(self, text: str) -> None:
        self._bars.update(self._id, remark=printable(text))

    def close(self) -> None:
        with _lock:
            self._bars.remove_task(self._id)
            if not self._bars.tasks:
                self._bars.stop()
                _bars.cache_clear()


@cache
def _bars() -> "Progress":
    """The one live display, which nested tasks share."""
    from rich import progress
    from rich.console import Console

    return progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(bar_width=10),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.fields[remark]}", markup=False),
        console=Console(file=sys.stderr),
        transient=True,
        redirect_stdout=False,  # Results must stay on standard output.
        refresh_per_second=5,
    )


def _is_on() -> bool:
    enabled = _enabled.get()
    return is_terminal(sys.stderr) if enabled is None else enabled
