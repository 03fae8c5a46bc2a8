"""Fills that a person would accept, from the command line."""

import csv
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from oocimpute._write import sheets
from tests.cli.conftest import cli  # noqa: F401

LAKES = (
    "lake,area,volume,inflow / A,0.4,1.1,0.09 / B,1.5,6.2,0.31 / C,3.2,17.5,0.7 / D,9.5,71.0,2.1 / "
    "E,28.0,290.5,5.8 / F,85.0,1240.0,18.2 / G,260.0,5300.0,54.5 / H,810.0,23000.0,170.3 / "
    "I,0.8,,0.17 / J,2.1,10.1, / K,0.5,,0.11"
)
FLATS = (
    "flat,m2,rooms,lift / a,28.5,1,0 / b,33.0,1,0 / c,52.5,2,0 / d,57.0,2,0 / e,78.5,3,1 / "
    "f,83.0,3,1 / g,104.5,4,1 / h,109.0,4,1 / i,131.5,5,1 / j,80.5,,1 / k,30.0,1, / l,128.0,5,"
)
SITES = (
    "site,temp,depth,flow / n,-1,12,30 / o,4,-1,41 / p,-1,15,37 / q,6,20,50 / r,2,18,44 / s,3,14,35"
)
AWKWARD = (
    "id,note,a,n,big / 007,=1+1,0.30000000000000004,1,9007199254740993 / "
    "008,,,2,9007199254740995 / 009,x,2.5,, / 010,y,3.25,4,9007199254741001"
)


def read(name):
    with Path(name).open(newline="") as file:
        return list(csv.reader(file))


@pytest.fixture
def impute(cli):  # noqa: F811
    """Gives the text of each cell that changed, and the messages."""

    def run(table, flags="", out="out.csv", status=0):
        Path("in.csv").write_text(table.replace(" / ", "\n") + "\n")
        messages = cli(f"impute in.csv -o {out} {flags}", status).stderr
        if status or out != "out.csv":
            return None, messages
        lines = zip(read("in.csv"), read(out), strict=True)
        pairs = (pair for line in lines for pair in zip(*line, strict=True))
        return [new for old, new in pairs if new != old], messages

    return run


def test_skewed_columns_are_filled_on_logs_and_to_their_decimals(impute):
    fills, messages = impute(LAKES)
    assert list(map(float, fills)) == pytest.approx([2.7, 0.45, 1.5], rel=0.1)
    assert [len(fill.partition(".")[2]) for fill in fills] == [1, 2, 1]
    assert "Warning" not in messages


@pytest.mark.parametrize("flags", ["", "--dtype float32"])
def test_whole_numbers_stay_whole(impute, flags):
    assert impute(FLATS, flags)[0] == ["3", "0", "1"]


def test_a_column_of_two_values_gets_one_of_them(impute):
    rows = [f"r{x},{x},{'' if x in (6, 13) else 2.5 if x < 10 else 70}" for x in range(20)]
    assert impute(" / ".join(["id,x,dose", *rows]))[0] == ["2.5", "70"]


@pytest.mark.parametrize(("start", "step"), [(73_000_000, 0.5), (1_700_000_000_000, 20)])
def test_a_large_reading_keeps_its_last_digits(impute, start, step):
    rows = [f"d{hours},{hours},{'' if hours == 5 else start + hours * step}" for hours in range(10)]
    assert impute(" / ".join(["day,hours,meter", *rows]))[0] == [str(start + 5 * step)]


def test_a_marker_for_one_column(impute):
    [depth], _ = impute(SITES, "--missing depth=-1")
    assert 12 <= int(depth) <= 20
    assert read("out.csv")[2] == ["o", "4", depth, "41"]
    fills, messages = impute(SITES, "--missing dpeth=-1")
    assert not fills and "Warning" in messages and "dpeth" in messages


def test_rows_with_no_values_get_typical_ones_and_a_warning(impute):
    fills, messages = impute(
        "pupil,maths,art,music / Ann,61,70,66 / Bo,75,,80 / Cy,,, / "
        "Di,52,58,55 / Ed,88,90,93 / Flo,,,"
    )
    assert fills[1:4] == fills[4:]
    assert list(map(int, fills[4:])) == pytest.approx([69, 74, 73], abs=3)
    assert "the row on line 4 (and 1 more) has no values" in messages


def test_a_given_penalty_is_not_rounded_but_another_solver_flag_is(impute):
    assert all("." in fill for fill in impute(FLATS, "--lam 1")[0])
    assert impute(FLATS, "--max-rank 1")[0] == ["3", "0", "1"]


def test_the_report_of_many_columns_is_a_summary_and_no_line_repeats(cli):  # noqa: F811
    random = np.random.default_rng(0)
    x = random.normal(size=(300, 1)) + 0.1 * random.normal(size=(300, 16))
    x[:, 7] = random.normal(size=300)
    np.save("x.npy", np.where(random.random(x.shape) < 0.1, np.nan, x))
    messages = cli("impute x.npy -o filled.npy").stderr
    assert "median of 16 columns; 1 filled no better" in " ".join(messages.split())
    lines = messages.splitlines()
    listed = [line.split()[0] for line in lines if re.match(r"  \d+ +\d", line)]
    assert len(listed) == 5 and listed[0] == "7"
    assert len(set(lines)) == len(lines)


def test_the_report_and_the_intervals(impute):
    random = np.random.default_rng(0)
    x, noise = random.normal(size=(2, 400))
    whole = pd.DataFrame({"x": x, "twice": 2 * x + 0.1 * random.normal(size=400), "noise": noise})
    whole = whole.round(3).set_axis([f"r{n}" for n in range(400)]).rename_axis("id")
    holes = random.random(whole.shape) < 0.2
    fills, messages = impute(whole.mask(holes).to_csv().strip(), "--intervals sure.csv")
    lines = {line.split()[0]: line for line in messages.splitlines()}
    assert "no better" in lines["noise"] and "no better" not in lines["twice"]
    assert float(lines["twice"].split()[2]) == pytest.approx(whole["twice"].std(), rel=0.1)
    sure = pd.read_csv("sure.csv")
    assert list(sure) == ["row", "col", "fill", "low", "high"]
    assert list(sure["fill"]) == list(map(float, fills))
    truth = whole.stack().loc[list(zip(sure["row"], sure["col"], strict=True))].to_numpy()
    assert sure["fill"].between(sure["low"], sure["high"]).all()
    assert 0.86 <= ((sure["low"] <= truth) & (truth <= sure["high"])).mean() <= 0.94


@pytest.mark.parametrize("name", ["in.csv", "out.csv"])
def test_intervals_never_replace_the_table(impute, name):
    assert "another name" in impute(FLATS, f"--intervals {name}", status=2)[1]


@pytest.mark.parametrize("out", ["out.parquet", "out.xlsx"])
def test_typed_outputs_keep_every_observed_cell(impute, out):
    impute(AWKWARD, "--skip-cols note --row id --intervals sure.parquet", out)
    if out.endswith("xlsx"):
        sheet = openpyxl.load_workbook(out).active
        names, *rows = sheet.values
        assert sheet["B2"].data_type == "s"
    else:
        frame = pd.read_parquet(out)
        names, rows = tuple(frame), list(frame.itertuples(index=False, name=None))
        assert list(frame.dtypes[2:4]) == [float, int]
    assert names == ("id", "note", "a", "n", "big")
    assert rows[0] == ("007", "=1+1", 0.30000000000000004, 1, "9007199254740993")
    sure = pd.read_parquet("sure.parquet").set_index(["row", "col"])["fill"]
    assert [rows[1][2], rows[2][3]] == [sure["008", "a"], sure["009", "n"]]


def test_parquet_gets_distinct_names_and_a_warning_for_lost_notes(impute):
    _, messages = impute("id,a,a / x,1,2 / # a note / y,2, / z,3,6", out="out.parquet")
    assert list(pd.read_parquet("out.parquet")) == ["id", "a", "a_2"]
    assert "1 line(s) of titles, units" in messages


def test_excel_keeps_titles_units_and_notes(impute):
    table = "Survey / site,a,b / ,kg,cm / x,1,2 / # a note / y,2, / z,3,6 / w,4,8 /  / Source: lab"
    _, messages = impute(table, out="out.xlsx")
    rows = list(openpyxl.load_workbook("out.xlsx").active.values)
    firsts = ["Survey", "site", None, "x", "# a note", "y", "z", "w", None, "Source: lab"]
    assert [row[0] for row in rows] == firsts and "left out" not in messages
    assert (rows[2], rows[6]) == ((None, "kg", "cm"), ("z", 3, 6)) and 2 <= rows[5][2] <= 8
    assert "4 line(s)" in impute(table, out="out.parquet")[1]


def test_excel_puts_a_short_header_over_its_columns(impute):
    impute("# from R / a,b / x,1,2 / y,2, / z,3,6", out="out.xlsx")
    assert list(openpyxl.load_workbook("out.xlsx").active.values)[1][1:] == ("a", "b")


def test_too_much_for_excel_writes_nothing(impute, monkeypatch):
    monkeypatch.setattr(sheets, "_EXCEL_ROWS", 5)
    assert "out.parquet" in impute(SITES, "--intervals sure.csv", "out.xlsx", status=1)[1]
    assert {path.name for path in Path().iterdir()} == {"in.csv", "ratings.csv"}
