"""No output costs its user anything that was there before."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import oocimpute as oi
from oocimpute._write.csv import open_output
from tests.cli.conftest import cli  # noqa: F401

ROWS = [["id", "a", "b", "c"], ["p", 1, 2, 7], ["q", None, 4, 5], ["r", 3, 6, 1], ["s", 4, 8, 2]]


def save_book(change=lambda book: None):
    book = openpyxl.Workbook()
    for row in ROWS:
        book.active.append(row)
    change(book)
    book.save("book.xlsx")
    return Path("book.xlsx").read_bytes()


@pytest.mark.parametrize(
    ("change", "flags", "loss"),
    [
        (lambda book: book.create_sheet("Notes").append(["mine"]), "", "its other sheets"),
        (lambda book: book.active.cell(2, 2, "=1+0"), "", "its formulas"),
        (
            lambda book: setattr(book.active["B2"], "comment", openpyxl.comments.Comment("?", "")),
            "",
            "comments",
        ),
        (lambda book: None, "--skip-cols c", "passed over"),
    ],
)
def test_a_workbook_that_holds_more_is_not_replaced(cli, change, flags, loss):  # noqa: F811
    before = save_book(change)
    Path("link.xlsx").symlink_to("book.xlsx")
    for out in ("book.xlsx", "link.xlsx"):
        assert loss in " ".join(cli(f"impute book.xlsx -o {out} {flags}", 2).stderr.split())
    assert Path("book.xlsx").read_bytes() == before


def test_a_workbook_of_one_plain_table_is_completed_in_place(cli):  # noqa: F811
    save_book()
    cli("impute book.xlsx -o book.xlsx --lam 1")
    assert 1 < openpyxl.load_workbook("book.xlsx").active["B3"].value < 4


@pytest.mark.parametrize(
    ("command", "status"),
    [
        ("predict run ratings.csv -o ratings.csv", 2),
        ("predict run rat*.csv -o ./ratings.csv", 2),
        ("recommend run --exclude ratings.csv -o ratings.csv", 2),
        ("recommend run -o run/zarr.json", 1),
        ("recommend run -o run/fit-1/best/top.csv", 1),
        ("export run/fit-1/store -o run/fit-1/store/zarr.json", 1),
        ("impute ratings.csv -o out.csv --intervals run/fit-1/zarr.json", 1),
    ],
)
def test_no_command_writes_over_its_source_or_a_run(cli, command, status):  # noqa: F811
    oi.soft_impute("ratings.csv", "run", lams=[1])
    before = {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}
    assert "another" in cli(command, status).stderr
    assert {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()} == before
    cli("recommend run -o run/top.csv")


def test_a_dead_writers_draft_is_removed_and_a_live_ones_is_not(tmp_path):
    (dead := tmp_path / ".out[1].csv.0123abcd.partial").write_text("half")
    with open_output(tmp_path / "out[1].csv") as first:
        first.write(b"first")
        with open_output(tmp_path / "out[1].csv") as second:
            second.write(b"second")
    assert not dead.exists()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["first"]


@pytest.mark.skipif(sys.platform == "win32", reason="no limit on a file's size")
def test_a_size_limit_is_laid_to_the_file_that_met_it(tmp_path):
    cells = np.random.default_rng(0).random((200, 2)).round(2)
    lines = [f"r{at},{'x' * 3000},{a},{b if at else ''}\n" for at, (a, b) in enumerate(cells)]
    (tmp_path / "in.csv").write_text("id,note,a,b\n" + "".join(lines))
    limited = (
        "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, 300_000));"
        "from oocimpute._cli import main; main()"
    )
    words = "impute in.csv -o out.csv --intervals sure.csv --skip-cols note --lam 1"
    environment = os.environ | {"PYTHONPATH": str(Path(oi.__file__).parent.parent)}
    command = [sys.executable, "-c", limited, *words.split()]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert "cannot write out.csv" in done.stderr and "ulimit" in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["in.csv"]
