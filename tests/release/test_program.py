import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import oocimpute as oi


@pytest.fixture
def released(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("program-1.zip"), tmp_path / "released")
    return tmp_path / "released"


def test_a_program_of_release_1_gets_the_same_answers_and_defaults_no_worse(released, tmp_path):
    program = [sys.executable, Path(__file__).with_name("program_1.py")]
    done = subprocess.run(program, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found, expected = json.loads(done.stdout), json.loads((released / "printed.json").read_text())
    for name, numbers in expected["same"].items():
        assert found["same"][name] == pytest.approx(numbers, rel=1e-4, abs=5e-3), name
    for name, error in expected["errors"].items():
        assert found["errors"][name] < 1.02 * error, name


@pytest.mark.filterwarnings("error::oocimpute.OocImputeWarning")
def test_a_default_fit_that_release_1_began_ends_as_it_would_have(released):
    begun = [line["seconds"] for line in oi.open_run(released / "begun.zarr").summary()]
    run = oi.fit(released / "train.csv", released / "begun.zarr")
    assert len(begun) == 3 and [line["seconds"] for line in run.summary()[:3]] == begun
    expected = json.loads((released / "printed.json").read_text())["default"]
    assert run.best.lam == expected["lam"]
    assert run.best.objective == pytest.approx(expected["objective"], rel=2e-3)
