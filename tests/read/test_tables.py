"""Where a table starts and ends, and which columns are its labels."""

import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import oocimpute as oi
from oocimpute._base.errors import DataError
from oocimpute._read import ReadOptions
from oocimpute._read.batches import limits
from tests.cli.conftest import cli  # noqa: F401
from tests.inputs import facts, put
from tests.read.test_wide import Positions, impute_table

pytestmark = [
    pytest.mark.usefixtures("cli"),
    pytest.mark.filterwarnings("error::oocimpute.OocImputeWarning"),
]

DAYS = "day,t1,t2 / mon,1,2 / tue,4, / wed,7,8"
STORES = "store,12,4,30,8 / north,2,3,,5 / south,1,,2,2"
# The text, its rows, columns and sum, its holes, and any keywords.
TABLES = {
    "wavelengths": (
        "well,450,520.5,610,700 / A1,0.2,0.4,,0.1 / A2,0.3,,0.6,0.2 / B1,,0.5,0.7,0.3",
        (3, 4, 3.3),
        3,
    ),
    "years going back": ("country,2023,2022,2021,2020 / AA,2,3,,5 / BB,1,,2,2", (2, 4, 15), 2),
    "stated header": (STORES, (2, 4, 15), 2, {"header": True}),
    "stated row": (STORES, (3, 4, 69), 2, {"header": False}),
    "units": (
        "time,temp,wind,rain / ,degC,m/s,mm / 08:00,5,,2 / 09:00,4,4,1 / 10:00,,2,3",
        (3, 3, 21),
        2,
    ),
    "questions": (
        "id,Q1,Q2 / Response ID,How was it?,Would you return? / R_1a,5, / R_2b,3,1 / R_3c,4,2",
        (3, 2, 15),
        1,
    ),
    "pivot": (
        ",rating,rating,rating / movieId,7,8,9 / userId,,, / 11,5,3, / 12,4,,1 / 13,,2,1",
        (3, 3, 16),
        3,
    ),
    "settings above": (f"Logger,North mast / Site,Hill top / {DAYS} / thu,1,1", (4, 2, 24), 1),
    "gct": (
        "#1.2 / 3\t3 / Name\tDescription\ts1\ts2\ts3 / g1\tna\t1\t\t3 / g2\tna\t4\t5\t6 / "
        "g3\tna\t\t8\t9",
        (3, 3, 36),
        2,
        {"skip_cols": "Description"},
    ),
    "short note": (f"{DAYS} / Source: own survey", (3, 2, 22), 1),
    "padded note": (
        "country,y2019,y2020 / AA,1.5,.. / BB,2.5,3.5 / CC,..,6 / ,, / Source: statistics office,,",
        (3, 2, 13.5),
        2,
        {"missing": ".."},
    ),
    "percent labels": (
        "marker,s1,s2,s3 / CD3,1,2,3 / % live,4,5,6 / % dead,7,8, / CD8,1,,1",
        (4, 3, 38),
        2,
    ),
    "running number": (
        "Patient,hb,crp / 7001,13,4 / 7002,,6 / 7003,11, / 7004,12,5",
        (4, 2, 51),
        2,
    ),
    "kept columns": (
        "gene,desc,len,TPM_1,TPM_2,TPM_3 / g1,kinase,900,1,2, / g2,ligase,1200,4,,6",
        (2, 3, 13),
        2,
        {"keep_cols": "TPM_*"},
    ),
    "a marker of one column": (
        "site,temp,depth,flow / n,-1,12,30 / o,4,-1,41 / p,-1,15,37",
        (3, 3, 137),
        1,
        {"missing": ["depth=-1"]},
    ),
}


def cells_of(path):
    text = Path(path).read_text("utf-8")
    delimiter = max("\t;,", key=lambda mark: (mark in text, mark != ","))
    return list(csv.reader(io.StringIO(text), delimiter=delimiter))


@pytest.mark.parametrize("case", TABLES.values(), ids=TABLES)
def test_ingest_and_impute_see_the_same_table(monkeypatch, chunk, case):
    text, expected, holes, keywords = (*case, {})[:4]
    monkeypatch.setattr(limits, "CHUNK_BYTES", chunk or limits.CHUNK_BYTES)
    assert facts(put("table.csv", text), format="wide", **keywords) == expected
    assert impute_table("table.csv", "out.csv", ReadOptions(**keywords), Positions) == holes
    lines = zip(cells_of("table.csv"), cells_of("out.csv"), strict=True)
    assert sum(a != b for line in lines for a, b in zip(*line, strict=True)) == holes


@pytest.mark.parametrize("command", ["ingest t.csv --format wide", "impute t.csv --lam 1"])
def test_both_report_the_layout(cli, command):  # noqa: F811
    put(
        "t.csv",
        "Ward 3 / Patient,hb,crp / ,g/dl,mg/l / 7001,13,4 / 7002,,6 / 7003,11, / Source: me",
    )
    report = cli(f"{command} -o out").stderr
    for fact in ("header of 2 lines", "labels in field 'Patient'", "'Ward 3'", "'Source: me'"):
        assert fact in report


@pytest.mark.parametrize("command", ["ingest t.csv --format wide", "impute t.csv"])
@pytest.mark.parametrize(
    ("text", "words"),
    [
        (STORES, ["--header", "--no-header"]),
        ("ozone,wind,temp / ?,7,20 / 41,8,22 / ?,12,23 / ?,11,17", ["line 2", "--missing '?'"]),
    ],
)
def test_a_refusal_names_the_flag(cli, command, text, words):  # noqa: F811
    put("t.csv", text)
    error = cli(f"{command} -o out", 1).stderr
    assert all(word in error for word in words), error


@pytest.mark.parametrize(
    ("text", "keywords", "expected", "doubt"),
    [
        ("a,b,c / 1,2,3 / 4,,6 / 7,8,9 / ,, / ,,", {}, (3, 3, 40), "passed over"),
        ("shop,jan,feb / a,10,12 / b,,22 / c,30,31 / d,40,44 / Total,80,109", {}, None, "'Total'"),
        ("shop,jan,feb,Total / a,10,12,22 / b,,22,22 / c,1,2,3", {}, None, "column 'Total'"),
        ("user,x,y,All / a,1,3,2 / b,,4,4 / All,1,3.5,2.7", {}, None, "'All'"),
        ("Kreis;Tests;Betten / Nord;2.155;12 / Sued;870;1.040 / Ost;;55", {}, None, "2155"),
        (DAYS, {"missing": "t3=-1"}, (3, 2, 22), "no column of values 't3'"),
    ],
)
def test_a_doubt_is_a_warning_in_both(text, keywords, expected, doubt):
    with pytest.warns(oi.OocImputeWarning) as ingesting:
        found = facts(put("t.csv", text), format="wide", **keywords)
    with pytest.warns(oi.OocImputeWarning) as imputing:
        impute_table("t.csv", "out.csv", ReadOptions(**keywords), Positions)
    assert found == (expected or found)
    for caught in (ingesting, imputing):
        assert any(doubt in str(warning.message) for warning in caught)


def test_kept_columns_make_it_a_table():
    store = oi.ingest(put("t.csv", TABLES["kept columns"][0]), header=True, keep_cols=["TPM_*"])
    assert store.row_ids.tolist() == ["g1", "g2"]
    with pytest.raises(DataError, match=r"no column 'FPKM_\*'.*keep_cols="):
        oi.ingest("t.csv", keep_cols="FPKM_*")


def test_a_first_column_of_numbers_in_a_frame_is_data():
    frame = pd.DataFrame({"x": ["1.5", "n.d.", "2.5"], "y": [1, 2, np.nan], "z": [3, 4, 5]})
    assert facts(frame, format="wide", missing=["n.d."]) == (3, 3, 19)
    sparse = frame.replace("n.d.", np.nan).astype(float).astype(pd.SparseDtype(float))
    assert facts(sparse, format="wide") == (3, 3, 19)
    with pytest.raises(DataError, match=r"missing='n\.d\.'"):
        facts(frame, format="wide")
