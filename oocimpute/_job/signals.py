"""Ctrl-C and SIGTERM, put off until the solver's progress is saved."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from oocimpute._engine.cluster import ClusterLost, Stopped
from oocimpute._run import RunWriter


@contextmanager
def telling_what_is_saved(writer: RunWriter) -> Iterator[None]:
    """Add that to an interruption, which may have come before the first save or cut one short."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit, ClusterLost) as interruption:
        if writer.saved_at is None:
            saved = f"No new progress was saved in {writer.location}"
        else:
            lost = int(time.monotonic() - writer.saved_at)
            saved = f"Progress is saved in {writer.location}"
            saved += f", but for the last {lost} s" if lost else ""
        interruption.add_note(f"{saved}; run the same command again to resume.")
        raise


@contextmanager
def deferred_signals() -> Iterator[threading.Event]:
    """Set the event on a signal; on the way out, do what that signal would have done.

    A second signal acts at once. Outside the main thread, none is caught.
    """
    stop = threading.Event()
    caught: list[int] = []
    previous: dict[int, Any] = {}

    def act(number: int, frame: FrameType | None) -> None:
        if callable(handler := previous[number]):
            handler(number, frame)
        raise KeyboardInterrupt if number == signal.SIGINT else SystemExit(128 + number)

    def defer(number: int, frame: FrameType | None) -> None:
        if caught:
            act(number, frame)
        caught.append(number)
        stop.set()

    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                previous[int(number)] = signal.signal(number, defer)
    try:
        yield stop
    except Stopped:
        pass
    finally:
        stop.set()  # Lanes that a failure left running end at their next block.
        for restored, handler in previous.items():
            signal.signal(restored, handler)
    if caught:
        act(caught[0], None)
