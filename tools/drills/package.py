"""Check that the committed code installs and works outside its checkout.

A wheel, an sdist and a git URL are each installed into a clean environment, with the core
dependencies alone, and run the four jobs. The wheel runs them again from a read-only install with
no writable cache; root, whom permissions do not bind, does so as the user `nobody`, and so must
name an interpreter that this user may run. POSIX only.

    python -m tools.drills.package [--python INTERPRETER]
"""

import argparse
import json
import os
import random
import statistics
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path
from typing import Any

CHECKOUT = Path(__file__).resolve().parents[2]
NOBODY = 65534
NEEDING_AN_EXTRA = {
    "plot": ["oocimpute", "plot", "run.zarr", "-o", "path.png"],
    "sklearn": ["python", "-c", "import oocimpute.sklearn"],
}

COMPLETE_AN_ARRAY = """
import numpy as np, oocimpute as oi
random = np.random.default_rng(0)
truth = random.normal(size=(2000, 2)) @ random.normal(size=(2, 300))
np.save("holes.npy", np.where(random.random(truth.shape) < 0.5, np.nan, truth))
filled = oi.complete("holes.npy", "filled.zarr", memory="500MB")
assert np.std(filled[:] - truth) < 0.1
"""


def run(*command: str | Path, status: int = 0, **settings: Any) -> subprocess.CompletedProcess[str]:
    done = subprocess.run(command, capture_output=True, text=True, check=False, **settings)
    if done.returncode != status:
        words = " ".join(map(str, command))
        sys.exit(f"{words} ended with status {done.returncode}:\n{done.stdout}{done.stderr}")
    return done


def require(holds: bool, fault: str) -> None:
    if not holds:
        sys.exit(fault)


def build(work: Path) -> dict[str, str]:
    """What pip can be given, by kind. A clone is built, so that no uncommitted file slips in."""
    clone, dist = work / "clone", work / "dist"
    run("git", "clone", CHECKOUT, clone)
    run(sys.executable, "-m", "build", "--outdir", dist, clone, cwd=work)
    [wheel], [sdist] = dist.glob("*.whl"), dist.glob("*.tar.gz")
    with zipfile.ZipFile(wheel) as archive:
        shipped = {name for name in archive.namelist() if ".dist-info/" not in name}
    tracked = set(run("git", "ls-files", "oocimpute", cwd=clone).stdout.split())
    require(shipped == tracked, f"the wheel and the source differ in {sorted(shipped ^ tracked)}")
    return {"wheel": str(wheel), "sdist": str(sdist), "git": f"git+{clone.as_uri()}"}


def write_ratings(folder: Path) -> float:
    """Write train.csv and test.csv, and return the error of predicting the mean."""
    draw = random.Random(0)
    users, items = ([draw.gauss(0, 1) for _ in range(count)] for count in (120, 80))
    cells = [(i, j, 3 + a * b) for i, a in enumerate(users) for j, b in enumerate(items)]
    chosen = draw.sample(cells, 4500)
    for name, part in (("test.csv", chosen[:500]), ("train.csv", chosen[500:])):
        lines = [f"{i},{j},{x + draw.gauss(0, 0.1):.3f}\n" for i, j, x in part]
        (folder / name).write_text("user,item,rating\n" + "".join(lines))
    return statistics.pstdev(x for _, _, x in chosen[:500])


def jobs(environment: Path, folder: Path, **user: Any) -> str:
    folder.mkdir()
    folder.chmod(0o777)
    baseline = write_ratings(folder)
    variables = {"PATH": str(environment / "bin"), "HOME": str(environment), "TMPDIR": str(folder)}
    settings = {"cwd": folder, "env": variables, **user}

    def oocimpute(line: str) -> str:
        return run("oocimpute", *line.split(), **settings).stdout

    oocimpute("ingest train.csv -o store.zarr --compress")
    oocimpute("fit store.zarr -o run.zarr")
    oocimpute("verify run.zarr")
    require(len(oocimpute("predict run.zarr test.csv").splitlines()) == 501, "predictions are lost")
    require(len(oocimpute("recommend run.zarr 0 -n 3").splitlines()) == 4, "no recommendations")
    rmse = json.loads(oocimpute("evaluate run.zarr test.csv --json"))["rmse"]
    require(rmse < baseline / 3, f"RMSE {rmse} is poor beside the mean's {baseline}")
    oocimpute("fit train.csv -o lists.zarr --method ranking")
    require(len(oocimpute("recommend lists.zarr 0 -n 3").splitlines()) == 4, "no ranked list")
    lines = [f"{x},{'' if x == 7 else 3 * x + 1}\n" for x in range(30)]
    (folder / "table.csv").write_text("dose,effect\n" + "".join(lines))
    require("\n7,22\n" in oocimpute("impute table.csv -o - --keep-cols dose,effect"), "a poor fill")
    run("python", "-c", COMPLETE_AN_ARRAY, **settings)
    for extra, command in NEEDING_AN_EXTRA.items():
        message = run(*command, status=1, **settings).stderr
        require("pip install" in message and f"[{extra}]" in message, f"no remedy in: {message}")
    return f"RMSE {rmse:.3f}, against {baseline:.3f} for the mean"


def read_only_job(environment: Path, folder: Path) -> str:
    user = {"user": NOBODY, "group": NOBODY, "extra_groups": []} if os.geteuid() == 0 else {}
    run("chmod", "-R", "a+rX,a-w", environment)
    try:
        outcome = jobs(environment, folder, **user)
    finally:
        run("chmod", "-R", "u+w", environment)
    require(not any(environment.rglob("*.nbc")), "the install was writable after all")
    return outcome


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--python", default=sys.executable, help="one that every user may run")
    python = parser.parse_args().python
    with tempfile.TemporaryDirectory() as name:
        work = Path(name)
        work.chmod(0o755)
        for kind, requirement in build(work).items():
            environment = work / kind
            run(python, "-m", "venv", environment)
            run(environment / "bin" / "pip", "install", "--no-compile", requirement, cwd=work)
            if kind == "wheel":  # First, while no compiled kernel is cached.
                print("wheel, read-only:", read_only_job(environment, work / "read-only-job"))
            print(f"{kind}:", jobs(environment, work / f"{kind}-job"), flush=True)


if __name__ == "__main__":
    main()
