import io
import sys

from oocimpute._base import progress as _progress
from oocimpute._base.progress import say, showing, task


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_silent_in_a_log_unless_asked(capsys):
    with showing(None):
        say("unasked")
    with showing(True), showing(None):
        say("inherited")
        with showing(False):
            say("turned off")
    assert capsys.readouterr() == ("", "inherited\n")


def test_log_lines_are_rate_limited(capsys, monkeypatch):
    with showing(True), task("Reading", total=4) as reading:
        reading.advance(1)
        reading.note("rank 3")
        monkeypatch.setattr(_progress, "LOG_INTERVAL", 0)
        reading.advance(1)
    assert capsys.readouterr().err == "Reading: 50%, rank 3, 0:00:00\n"


def test_nested_bars_on_a_terminal_give_the_stream_back(monkeypatch):
    terminal = Terminal()
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal)
    with task("Path", total=2), task("a[bold].csv"):
        say("a line that stays")
    assert sys.stderr is terminal
    assert "a[bold].csv" in terminal.getvalue()
    assert "a line that stays" in terminal.getvalue()


def test_lines_fit_80_columns(capsys, monkeypatch):
    monkeypatch.setattr(_progress, "LOG_INTERVAL", 0)
    line = "Read " + "12,345 entries, " * 9 + "and " * 30 + "more"
    with showing(True), task(f"Reading {'folder/' * 20}ratings.csv", total=4) as reading:
        reading.advance(1)
        say(line)
    first, *others = capsys.readouterr().err.splitlines()
    assert first.startswith("Reading ...") and first.endswith("/ratings.csv: 25%, 0:00:00")
    assert max(map(len, [first, *others])) == 80
    assert " ".join(map(str.strip, others)) == line and others[0].endswith("entries,")
