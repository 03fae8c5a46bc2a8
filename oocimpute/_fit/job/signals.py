"""Ctrl-C and SIGTERM, put off until the solver's progress is saved."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from oocimpute._engine.passes import Stopped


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
