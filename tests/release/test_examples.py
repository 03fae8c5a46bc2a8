"""Each page's `python` and `sh` blocks run in order, in a folder of generated files.

What cannot run here, such as a call to a cluster, belongs in a `text` or `console` block.
"""

import os
import re
import shlex
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from oocimpute._cli import main

ROOT = Path(__file__).parents[2]
BLOCK = re.compile(r"^ *```(python|sh)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
NOT_RUN = re.compile(r"\s*(#|$|(make|pip|git|cd)\b)")
NEEDS_A_SHELL = re.compile(r"[|&;<>$*`]")
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]
ASSUMED = {
    "formats.md": """
        oocimpute ingest ratings.csv -o ratings.zarr
        oocimpute fit ratings.zarr -o run.zarr --method soft --lam 10
    """
}


def write_csv(name, header, lines):
    Path(name).write_text("".join(",".join(map(str, line)) + "\n" for line in [[header], *lines]))


@pytest.fixture
def example_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    random = np.random.default_rng(0)
    tastes = random.normal(size=(80, 3)) @ random.normal(size=(3, 60))
    table = np.clip(np.round(2 * (3.3 + tastes / 2 + random.normal(0, 0.3, (80, 60)))) / 2, 0.5, 5)
    lot = random.random(table.shape)

    train, test = (
        [(i + 1, j + 1, table[i, j]) for i, j in np.argwhere(chosen)]
        for chosen in (lot < 0.5, lot > 0.95)
    )
    write_csv("ratings.csv", "userId,movieId,rating", train)
    write_csv("test.csv", "userId,movieId,rating", test)
    write_csv("today.csv", "movieId,userId,rating", [(j, i, x) for i, j, x in test])
    films = [(j, f"Film {j}", ["Drama", "Comedy|Drama", "War"][j % 3]) for j in range(1, 66)]
    write_csv("movies.csv", "movieId,title,genres", films)
    write_csv("pairs.csv", "userId,movieId", [line[:2] for line in test])
    days = np.datetime64("2025-01-01") + random.integers(0, 90, 2 * len(train))
    orders = [(i, j, day) for (i, j, _), day in zip(2 * train, days, strict=True)]
    write_csv("orders.csv", "customer,item,time", orders)
    write_csv("new-orders.csv", "customer,item,time", [(i, j, "2025-04-01") for i, j, _ in test])

    cells = np.where(lot < 0.8, table, -200)[:, :6].tolist()
    write_csv(
        "air.csv",
        "Date,Time,a,b,c,d,e,f",
        [("2020-01-01", f"10:{i % 60:02}", *row) for i, row in enumerate(cells)],
    )
    write_csv(
        "table.csv",
        "name,a,b,c,d,e,f,comment",
        [(f"s{i}", *("" if x < 0 else x for x in row), "fine") for i, row in enumerate(cells)],
    )


def run_commands(block):
    for line in block.replace("\\\n", " ").splitlines():
        if NOT_RUN.match(line):
            continue
        program, *arguments = shlex.split(line, comments=True)
        if program == "oocimpute" and not NEEDS_A_SHELL.search(" ".join(arguments)):
            # In this process, which has paid for its imports already.
            result = CliRunner().invoke(main, arguments, catch_exceptions=False)
            assert result.exit_code == 0, f"{line}\n{result.output}"
        else:
            subprocess.run(line, shell=True, check=True, timeout=120)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run(page, example_files):
    run_commands(ASSUMED.get(page.name, ""))
    names = {}
    for language, block in BLOCK.findall(page.read_text("utf-8")):
        remote = [line for line in block.splitlines() if "://" in line and not NOT_RUN.match(line)]
        assert not remote, "an example that is run must not reach another machine"
        if language == "python":
            exec(compile(textwrap.dedent(block), page.name, "exec"), names)
        else:
            run_commands(block)
