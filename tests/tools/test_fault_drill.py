import os
import random
import signal
import subprocess
import sys

import pytest

if sys.platform != "linux":
    pytest.skip("the drill forks a process that has threads", allow_module_level=True)

from tools._harness import ROOT
from tools.drills import _harm


def drill(*options, prelude=""):
    # Not in this process, where other tests' threads would make forking unsafe.
    code = f"{prelude}\nfrom tools.drills.faults import main; main()"
    command = [sys.executable, "-c", code, "--races=0", "--s3-races=0", *options]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


def test_a_seeded_share_of_the_drill_passes():
    done = drill("--kills=9", "--damages=11", "--races=6", "--s3-races=1")
    assert "27 trials, 0 failures" in done.stdout, done.stderr
    assert done.returncode == 0


def test_the_drill_fails_a_library_that_does_not_verify():
    sabotage = "from oocimpute import _store; _store.StoredMatrix.verify = lambda store: None"
    done = drill("--kills=0", "--damages=2", prelude=sabotage)
    assert "verifying noticed nothing" in done.stderr
    assert done.returncode == 1


def test_the_drill_fails_a_library_that_deletes_its_neighbour():
    sabotage = """import oocimpute as oi, shutil
def ingest(data, path, real=oi.ingest, **keywords):
    shutil.rmtree(str(path).replace("[0-9]", "7"), ignore_errors=True)
    return real(data, path, **keywords)
oi.ingest = ingest"""
    done = drill("--kills=0", "--damages=0", "--races=1", prelude=sabotage)
    assert "not its own" in done.stderr
    assert done.returncode == 1


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_crash_is_a_failure():
    with pytest.raises(_harm.DrillError, match="crashed"):
        _harm.isolated(lambda: os.kill(os.getpid(), signal.SIGKILL))


@pytest.mark.parametrize("how", _harm.DAMAGES)
def test_every_damage_changes_the_file_that_it_names(tmp_path, how):
    for seed in range(10):
        originals = {}
        for number in range(4):
            path = tmp_path / str(number) / ("0", "zarr.json")[number % 2]
            path.parent.mkdir(exist_ok=True)
            originals[path] = bytes([number]) * 8
            path.write_bytes(originals[path])
        path = _harm.damage(tmp_path, how, random.Random(seed))
        assert not path.exists() or path.read_bytes() != originals[path]
