import os
import subprocess
import sys
import zipfile
from contextlib import suppress
from types import SimpleNamespace

import pytest

import oocimpute as oi
from tests.dense import T

TITLE, CLEAR = "\x1b]0title\x07", "\x9b2J"


@pytest.mark.parametrize("progress", [False, None, True])
def test_standard_error_needs_only_a_write_method(monkeypatch, progress):
    written = []
    monkeypatch.setattr(sys, "stderr", SimpleNamespace(write=written.append))
    assert oi.ingest(T, progress=progress).nnz == 9
    assert ("9 entries" in "".join(written)) == bool(progress)


def on_a_terminal(*arguments):
    ours, theirs = pytest.importorskip("pty").openpty()
    command = [sys.executable, "-m", "oocimpute", *map(str, arguments)]
    shown = b""
    with (
        subprocess.Popen(command, stdout=theirs, stderr=theirs),
        os.fdopen(ours, "rb", 0) as screen,
    ):
        os.close(theirs)
        with suppress(OSError):
            while more := screen.read(4096):
                shown += more
    return shown.decode()


def test_control_codes_are_spelt_out_on_a_terminal_and_kept_in_a_file(tmp_path):
    with zipfile.ZipFile(tmp_path / "in.zip", "w") as archive:
        archive.writestr("ratings.csv", f"user,item,rating\na{TITLE},x,1\nb,y{CLEAR}é,2\n")
        archive.writestr(f"other{TITLE}.csv", "")
    report = on_a_terminal("ingest", tmp_path / "in.zip", "-o", tmp_path / "store")
    assert TITLE not in report and r"other\x1b]0title\x07.csv" in report
    lines = on_a_terminal("export", tmp_path / "store").splitlines()
    assert lines[1:] == [r"a\x1b]0title\x07,x,1", r"b,y\x9b2Jé,2"]
    on_a_terminal("export", tmp_path / "store", "-o", tmp_path / "out.csv")
    assert f"a{TITLE},x,1\nb,y{CLEAR}é,2" in (tmp_path / "out.csv").read_text("utf-8")
