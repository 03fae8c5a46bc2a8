import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import oocimpute as oi


def released(number, tmp_path):
    """The folder of what a release wrote, and what its program printed."""
    folder = tmp_path / "released"
    shutil.unpack_archive(Path(__file__).with_name(f"program-{number}.zip"), folder)
    return folder, json.loads((folder / "printed.json").read_text())


@pytest.mark.parametrize("release", [1, 2, 3])
def test_a_released_program_gets_the_same_answers_and_defaults_no_worse(release, tmp_path):
    program = [sys.executable, Path(__file__).with_name(f"program_{release}.py")]
    done = subprocess.run(program, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found, expected = json.loads(done.stdout), released(release, tmp_path)[1]
    for name, numbers in expected["same"].items():
        assert found["same"][name] == pytest.approx(numbers, rel=1e-4, abs=5e-3), name
    for name, error in expected["errors"].items():
        assert found["errors"][name] < 1.02 * error, name


@pytest.mark.filterwarnings("error::oocimpute.OocImputeWarning")
@pytest.mark.parametrize(
    ("release", "fit", "name", "kept", "result"),
    [
        (1, oi.fit, "begun.zarr", 3, "default"),
        (2, oi.fit, "begun.zarr", 1, "default"),  # Its path with the pattern replaces the rest.
        (2, oi.fit_ranking, "begun-lists.zarr", 2, "ranking"),
    ],
)
def test_a_default_fit_that_a_release_began_ends_as_it_would_have(
    release, fit, name, kept, result, tmp_path
):
    folder, printed = released(release, tmp_path)
    begun = {line["seconds"] for line in oi.open_run(folder / name).summary()}
    run = fit(folder / "train.csv", folder / name)
    assert begun and len(begun & {line["seconds"] for line in run.summary()}) == kept
    assert run.best.lam == pytest.approx(printed[result]["lam"], rel=1e-6)
    assert run.best.objective == pytest.approx(printed[result]["objective"], rel=2e-3)
