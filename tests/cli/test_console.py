import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import oocimpute as oi
from oocimpute._cli import console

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
