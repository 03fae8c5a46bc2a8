import errno
import io
import os
import signal
import subprocess
import sys
from pathlib import Path

import click
import numpy as np
import pytest

import oocimpute as oi
from oocimpute._cli import console, main
from oocimpute._cli.console import plain_reporting
from oocimpute._write.csv import write_csv

COMMAND = [sys.executable, "-m", "oocimpute"]


def test_help_imports_nothing_heavy():
    arguments = [sys.executable, "-X", "importtime", *COMMAND[1:], "fit", "--help"]
    result = subprocess.run(arguments, capture_output=True, text=True, check=True)
    assert "--max-rank" in result.stdout
    assert "click" in result.stderr
    assert "numpy" not in result.stderr and "rich" not in result.stderr


def test_a_closed_pipe_is_quiet(tmp_path):
    oi.ingest(np.ones((300, 300)), tmp_path / "store")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([*COMMAND, "export", tmp_path / "store"], **pipes) as process:
        assert process.stdout.readline() == b"row,col,value\n"
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == (b"", 0)


def test_an_ascii_console_gets_letters_spelt_out():
    environment = os.environ | {"PYTHONIOENCODING": "ascii", "PYTHONUTF8": "1"}
    result = subprocess.run([*COMMAND, "info", "λé"], capture_output=True, env=environment)
    assert (result.returncode, result.stderr.strip()) == (
        1,
        rb"Error: there is nothing at lambda\xe9",
    )


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_unwinds_and_shows_how_to_resume(cli, monkeypatch, number, status):
    def stopped(*arguments, **keywords):
        try:
            signal.raise_signal(number)
        except BaseException as stop:
            stop.add_note("Run it again.")
            raise

    monkeypatch.setattr("oocimpute._ingest.ingest", stopped)
    assert cli("ingest ratings.csv -o store", status).stderr.endswith("Run it again.\n")


def test_a_bug_is_named_without_a_traceback(cli, monkeypatch):
    monkeypatch.setattr("oocimpute._ingest.ingest", lambda *arguments, **keywords: 1 / 0)
    assert "unexpected ZeroDivisionError" in cli("ingest ratings.csv -o store", 1).stderr


def test_a_long_message_is_folded_on_a_terminal_only(cli, monkeypatch):
    command = "fit ratings.csv -o run --method soft --lam 1 --no-progress"
    cli(command)
    whole = cli(f"{command} --tol 0.1", status=1).stderr
    monkeypatch.setattr(console, "is_terminal", lambda stream: True)
    lines = cli(f"{command} --tol 0.1", status=1).stderr.splitlines()
    assert whole.count("\n") == 1 and " ".join(lines).split() == whole.split()
    assert all(len(line) <= 80 for line in lines if os.sep not in line)


@pytest.mark.parametrize("name", ["x.xls", "x.XLSM", "x.ods", "x.feather"])
def test_text_is_not_written_under_the_name_of_another_format(cli, name):
    cli("ingest ratings.csv -o store")
    Path("t.csv").write_text("id,a,b\np,1,2\nq,3,\n")
    for command in "export store", "impute t.csv", "impute t.csv -o out.csv --intervals":
        line = f"{command} {name}" if "-o" in command else f"{command} -o {name}"
        assert "would hold plain delimited text" in cli(line, status=2).stderr
    assert not Path(name).exists()


def test_click_is_told_not_to_expand_patterns_on_windows(monkeypatch):
    monkeypatch.setattr("click.Command.main", lambda *_, **keywords: keywords)
    assert main.main(["--help"])["windows_expand_args"] is False


@pytest.mark.parametrize(("platform", "status"), [("win32", 0), ("linux", 1)])
@pytest.mark.parametrize("write", [lambda: click.echo("x"), lambda: write_csv(None, ["x"], [])])
def test_a_closed_pipe_is_an_invalid_argument_on_windows(monkeypatch, platform, status, write):
    class Closed(io.RawIOBase):
        def writable(self):
            return True

        def write(self, data):
            raise OSError(errno.EINVAL, "Invalid argument")

    with monkeypatch.context() as patch, pytest.raises(SystemExit) as stop:
        patch.setattr("sys.stdout", io.TextIOWrapper(io.BufferedWriter(Closed()), "utf-8"))
        patch.setattr("sys.platform", platform)
        with plain_reporting():
            write()
    assert stop.value.code == status
