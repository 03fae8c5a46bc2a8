"""Kills, signals and second calls."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import oocimpute as oi
from oocimpute._engine.passes import Passes
from oocimpute._job import checkpoints
from tests import dense
from tests.dense import completed

X = dense.low_rank_with_holes((120, 90), 5, seed=0, observed=0.3, noise=1)
LAMS = [20, 10, 6, 4]
FITS = {
    "soft": lambda path: oi.soft_impute(X, path, lams=LAMS, tol=1e-6),
    "unshrunk": lambda path: oi.soft_impute(X, path, lams=LAMS, tol=1e-7, unshrink=True),
    "auto": lambda path: oi.fit(X, path, tol=1e-6),
    "hard": lambda path: oi.hard_impute(X, path, lams=[200, 100]),
    "ranks": lambda path: oi.hard_impute(X, path, ranks=[2, 5]),
    "delta": lambda path: oi.soft_impute(X, path, delta=2000),
}

KILLED_FIT = """
import os, signal, sys
import numpy as np
import oocimpute as oi
from oocimpute._job import checkpoints

def die_once_the_second_is_announced(line):
    if line.startswith("lambda 10,"):
        os.kill(os.getpid(), signal.SIGKILL)
checkpoints.say = die_once_the_second_is_announced
oi.soft_impute(np.load(sys.argv[1]), sys.argv[2], lams=[20, 10, 6, 4], tol=1e-6)
"""


def checkpoint_files(run):
    files = [file for file in run.glob("fit-*/lam-*/**/*") if file.is_file()]
    return {file: (file.stat().st_mtime_ns, file.read_bytes()) for file in files}


class PassCounter:
    """Counts passes, and calls `act` before the one numbered `at`."""

    def __init__(self, monkeypatch):
        self.count, self.at, self.act, run = 0, None, None, Passes.run

        def counted(*args, **keywords):
            self.count += 1
            if self.count == self.at:
                self.act()
            return run(*args, **keywords)

        monkeypatch.setattr(Passes, "run", counted)


def test_sigkill_leaves_finished_lams_untouched(tmp_path):
    np.save(tmp_path / "x.npy", X)
    run = tmp_path / "run"
    killed = subprocess.run([sys.executable, "-c", KILLED_FIT, tmp_path / "x.npy", run])
    assert killed.returncode == -signal.SIGKILL
    assert [model.lam for model in oi.open_run(run)] == [20, 10]
    before = checkpoint_files(run)
    for resumed, whole in zip(FITS["soft"](run), FITS["soft"](None), strict=True):
        assert completed(resumed) == pytest.approx(completed(whole), abs=1e-3)
    assert before and before.items() <= checkpoint_files(run).items()


@pytest.mark.parametrize("share", [0.02, 0.5, 0.95])
@pytest.mark.parametrize("name", FITS)
def test_ctrl_c_at_any_point_then_the_same_call(name, share, tmp_path, monkeypatch):
    counter = PassCounter(monkeypatch)
    whole = FITS[name](None)
    total, counter.count = counter.count, 0
    counter.at, counter.act = 1 + int(share * total), lambda: signal.raise_signal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt) as interruption:
        FITS[name](tmp_path / "run")
    assert "again to resume" in interruption.value.__notes__[0]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler

    counter.at, counter.count = None, 0
    resumed = FITS[name](tmp_path / "run")
    assert counter.count < (1.5 - share) * total
    assert [model.rank for model in resumed] == [model.rank for model in whole]
    assert resumed.best.objective == pytest.approx(whole.best.objective, rel=1e-3)


def test_sigterm_exits_with_its_status(tmp_path, monkeypatch):
    counter = PassCounter(monkeypatch)
    counter.at, counter.act = 30, lambda: os.kill(os.getpid(), signal.SIGTERM)
    with pytest.raises(SystemExit, match="143"):
        FITS["soft"](tmp_path / "run")


def test_a_long_lambda_is_saved_on_the_way(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoints, "SAVE_INTERVAL", 0)
    counter = PassCounter(monkeypatch)
    total = oi.soft_impute(X, lams=[2], tol=1e-8).summary()[0]["passes"]
    counter.count, counter.at, counter.act = 0, total - 5, lambda: 1 / 0
    with pytest.raises(ZeroDivisionError):
        oi.soft_impute(X, tmp_path / "run", lams=[2], tol=1e-8)
    [resumed] = oi.soft_impute(X, tmp_path / "run", lams=[2], tol=1e-8).summary()
    assert resumed["converged"] and resumed["passes"] < total / 3


def test_lams_can_be_added_and_the_best_follows(tmp_path):
    run = tmp_path / "run"
    assert oi.fit(X, run, lams=[20]).best.lam == 20
    before = checkpoint_files(run)
    more = oi.fit(X, run, lams=[30, 6])
    assert [model.lam for model in more] == [30, 20, 6] and more.best.lam == 6
    assert before.items() <= checkpoint_files(run).items()


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"data": X + 1}, "the data differs"),
        ({"tol": 1e-2}, "tol was 0.0001, now 0.01"),
        ({"max_rank": 30}, "max_rank"),
        ({"validation": 0.2}, "validation"),
    ],
)
def test_other_data_or_settings_are_refused(change, named, tmp_path):
    call = {"data": X, "path": tmp_path / "run", "lams": [20]}
    oi.soft_impute(**call)
    with pytest.raises(oi.OocImputeError, match=named):
        oi.soft_impute(**call | change)
    assert len(oi.soft_impute(**call | change, overwrite=True)) == 1
