"""More inputs of each kind that is easy to misread, with what their author meant."""

import datetime
import json
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import zarr

import oocimpute as oi
from oocimpute._base.errors import DataError
from oocimpute._read import ReadOptions
from oocimpute.sklearn import SoftImputer
from tests.cli.conftest import cli  # noqa: F401
from tests.inputs import T, entries, facts, put
from tests.read.test_wide import Positions, impute_table

pytestmark = pytest.mark.usefixtures("cli")

# Which field is which


def test_fields_in_another_container_are_matched_by_name(cli):  # noqa: F811
    put("a.csv", "Judge;Dish;Marks / 1;1;5 / 1;2;3 / 2;1;4 / 2;3;1 / 3;2;2 / 3;3;1")
    cli("fit a.csv -o run --row Judge --col Dish --method soft --lam 0.1")
    frame = pd.read_csv("a.csv", sep=";").iloc[:, ::-1].rename(columns=str.lower)
    frame.to_parquet("b.parquet")
    frame.to_json("b.jsonl", orient="records", lines=True)
    for name in ("b.parquet", "b.jsonl"):
        assert json.loads(cli(f"evaluate run {name} --json").stdout)["rmse"] < 0.1


def test_fields_keep_roles_that_go_against_custom(cli):  # noqa: F811
    put("a.csv", "user,item,rating / 1,1,5 / 1,2,3 / 2,1,4 / 2,3,1 / 3,2,2 / 3,3,1")
    cli("fit a.csv -o run --row item --col user --method soft --lam 0.1")
    assert json.loads(cli("evaluate run a.csv --json").stdout)["rmse"] < 0.1


def test_fields_of_pairs_that_say_less(cli):  # noqa: F811
    put("a.csv", "wine,rater,points / red,ann,5 / rose,ann,3 / red,bob,4")
    cli("fit a.csv -o run --row rater --col wine --method soft --lam 0.1")
    for text in ("red,ann", "ann,red", "wine,taster / red,ann"):
        lines = cli(f"predict run {put('b.csv', text)} --unknown error").stdout.splitlines()
        assert len(lines) == 2 and lines[1].startswith("ann,red,4.9")
    assert "--row 1 and --col 0" in cli(f"predict run {put('b.csv', 'x,y')}", 1).stderr


def test_fields_of_a_table_added_to_its_store():
    store = oi.ingest(put("a.csv", "site,depth,t / a,1,2 / b,2,"), format="wide")
    put("b.csv", "site,t,depth / b,1,7 / b,2,8")
    with pytest.raises(DataError, match="format='wide'"):
        oi.ingest([store, "b.csv"])


@pytest.mark.parametrize(
    ("text", "keywords"),
    [
        ("student_id,grade,course_id / 1,4,10 / 1,2,11 / 2,5,10", {}),
        ("grade,student_id,course_id / 4,1,10 / 2,1,11 / 5,2,10", {}),
        ("user_id,grade,course_id / 1,4,10 / 1,2,11 / 2,5,10", {}),
        ("index,judge,skater,points / 0,1,10,4 / 1,1,11,2 / 2,2,10,5", {"format": "triples"}),
        ('"pupil" "task" "mark" / "1" 1 10 4 / "2" 1 11 2 / "3" 2 10 5', {"format": "triples"}),
        ("order_id,customer_id,product_id,quantity / 71,1,10,4 / 72,1,11,2 / 73,2,10,5", {}),
    ],
)
def test_fields_of_ids_are_no_values(text, keywords):
    expected = {(1, 10): 4, (1, 11): 2, (2, 10): 5}
    assert entries(oi.ingest(put("a.csv", text), **keywords)) == expected


def test_fields_that_leave_an_id_for_the_value():
    with pytest.raises(DataError, match=r"'answer_id'.*holds ids"):
        facts(put("a.csv", "user_id,question,answer_id / 1,10,4 / 1,11,2 / 2,10,5"))
    with pytest.raises(DataError, match=r"'category_id'.*holds ids.*value=.*fit_ranking"):
        oi.fit(put("a.csv", "user_id,item_id,category_id / 1,10,4 / 1,11,2 / 2,10,5"))


def test_fields_without_a_user():
    text = "reviewed_at,movieId,rating / 2021-03-04 10:00:07,7,4 / 2021-03-04 10:05:31,8,2"
    with pytest.raises(DataError, match="no field for the user"):
        facts(put("a.csv", text))


def test_fields_of_remarks_are_no_items():
    with pytest.raises(DataError, match="no field for the item"):
        facts(put("a.csv", "reviewerID,overall,reviewText / a,4,good / b,2,bad / a,5,fine"))


def test_fields_in_folders_of_two_levels():
    frame = pd.DataFrame({"year": [1, 1, 2], "user": ["a b", "c/d", "a b"], "item": [7, 8, 9]})
    frame.assign(rating=[4, 2, 5]).to_parquet("d", partition_cols=["year", "user"])
    assert entries(oi.ingest("d")) == {("a b", 7): 4, ("c/d", 8): 2, ("a b", 9): 5}


def test_fields_with_a_date_before_the_values():
    put("a.tsv", "u1\tm1\t2020-01-05\t4 / u1\tm2\t2020-01-06\t2 / u2\tm1\t2020-02-01\t5")
    with pytest.raises(DataError, match="value=3"):
        facts("a.tsv")


# Entries in the wrong role


def without_first(matrix):
    matrix = matrix.copy()
    matrix[0, 0] = np.nan
    return matrix


@pytest.mark.parametrize("matrix", [T, T.T], ids=["tall", "wide"])
def test_role_of_a_sparse_validation_matrix(matrix):
    held = scipy.sparse.coo_array(([5.0], ([0], [0])), shape=matrix.shape)
    with pytest.warns(oi.OocImputeWarning, match="1 of the validation"):
        model = oi.soft_impute(matrix, lams=[1], validation=held, tol=1e-8)[0]
    expected = oi.soft_impute(without_first(matrix), lams=[1], tol=1e-8)[0]
    assert model.objective == pytest.approx(expected.objective, rel=1e-6)


def test_role_of_validation_with_another_value_and_spelling():
    put("a.csv", "user,item,rating / 1,x,5 / 1,y,3 / 2,x,4 / 2,y,1")
    held = pd.DataFrame({"item": ["x "], "user": [1.0], "rating": [2.0]})
    with pytest.warns(oi.OocImputeWarning, match="1 of the validation"):
        model = oi.soft_impute("a.csv", lams=[1], validation=held, tol=1e-6)[0]
    expected = oi.soft_impute(np.array([[np.nan, 3], [4, 1]]), lams=[1], tol=1e-8)[0]
    assert model.objective == pytest.approx(expected.objective, rel=1e-5)


def test_role_of_validation_that_is_all_the_data():
    with pytest.raises(DataError, match="none is left"):
        oi.soft_impute(T, lams=[1], validation=T)


def test_role_of_columns_that_are_dates():
    frame = pd.DataFrame(T, columns=pd.date_range("2023-01-01", periods=3))
    with pytest.raises(DataError, match="same order"):
        SoftImputer(1.0).fit(frame).transform(frame.iloc[:, ::-1])


def test_role_of_a_series_folded_in():
    model = oi.soft_impute(pd.DataFrame(T, columns=[2, 1, 0]), lams=[1], format="wide")[0]
    row = pd.Series({0: 1.0, 2: 4.0})
    assert model.fold_in(row.index, row) == pytest.approx(model.fold_in([2, 0], [4, 1]))


# Where a table starts and ends, and labels or data: the text, its facts, its holes, any keywords.

TABLES = {
    "ends: a statistics office": (
        '"Data Source","Development figures", /  / "Last Updated Date","2024-03-28", /  / '
        '"Country Name","1990","2000","2010", / "Aruba","1.5","","3", / "Chad","2","4","", / '
        '"Peru","","1","2",',
        (3, 3, 13.5),
        3,
    ),
    "ends: a logger with four lines of header": (
        "TOA5,Mast,CR1000,1234 / TIMESTAMP,AirT,RH,Wind / TS,Deg C,%,m/s / ,Avg,Smp,Avg / "
        "2024-01-01 00:00,5,80,2 / 2024-01-01 01:00,NAN,82,3 / 2024-01-01 02:00,4,81,",
        (3, 3, 257),
        2,
    ),
    "ends: a legend of two columns": (
        "Tabelle 4: Ernte;;; / ;;; / Land;2019;2020;2021 / Bayern;1,5;2;3 / Hessen;2;;1 / "
        "Sachsen;;4;2,5 / __________ / Zeichen;Bedeutung;; / p;vorläufig;; / (C) Landesamt 2024",
        (3, 3, 16),
        2,
    ),
    "ends: doses going down": (
        "compound,100,10,1,0.1,0.01 / cpd-1,0.11,0.25,,0.83,0.97 / cpd-2,0.05,,0.42,0.61,0.92 / "
        "cpd-3,,0.31,0.52,0.75,0.99",
        (3, 5, 6.73),
        3,
    ),
    "ends: a count of rows": (
        "name\tq1\tq2\tq3 / Ana\t1\t2\t / Ben\t\t3\t4 / Cy\t5\t1\t2 /  / (3 rows affected)",
        (3, 3, 18),
        2,
    ),
    "labels: a limit of detection": (
        "lead,zinc,iron / <0.5,7,20 / 1.5,8,22 / <0.5,12,23 / <0.5,11,17",
        (4, 3, 121.5),
        3,
        {"missing": "<0.5"},
    ),
    "labels: numbers with gaps": (
        "SEQN,bmi,sbp / 93703,17.5,110 / 93705,,120 / 93706,21.5, / 93711,30,100",
        (4, 2, 399),
        2,
    ),
    "labels: ages are data": (
        "age,bmi,sbp / 21,17,110 / 34,,120 / 47,21, / 58,30,100",
        (4, 3, 558),
        2,
    ),
    "labels: words and numbers": (
        "chr,a,b / 1,1,2 / 2,,3 / 3,4,4 / X,5, / Y,1,1",
        (5, 2, 21),
        2,
        {"row": "chr"},
    ),
    "labels: two levels": ("site,visit,7,8 / x,1,5, / x,2,,4 / y,1,2,1", (3, 2, 12), 2),
    "labels: two of words": ("geo,sex,a,b / BE,f,5, / BE,m,,4 / DE,f,2,1", (3, 2, 12), 2),
    "labels: last": ("temp,flow,site / 1.5,,Nord / \u22122.5,4,Ost / 3,7,West", (3, 2, 13), 1),
    "labels: times": ("timestamp,a,b / 1500000000,1,4 / 1500000060,,6", (2, 2, 11), 1),
    "ends: no units": ("site,a,b / ,-,- / Nord,1, / Ost,2,3", (2, 2, 6), 1),
    "ends: a link": ("geo,a,b / BE,1, / DE,2,3 / https://example.org/x,,", (2, 2, 6), 1),
    "ends: years again": ("geo,2019,2020 / BE,1, / geo,2019,2020 / FR,5,6", (2, 2, 12), 1),
    "ends: a named index": ("movieId,7,8 / userId,, / 11,5, / 12,4,1", (2, 2, 10), 1),
    "ends: no years": ("1955,1818,1943,NA / 2692,1381,1032,1", (2, 4, 10822), 1),
    "ends: tagged lines": (
        '!Series_title\t"Liver" / !Sample_title\t"ctl"\t"trt" / !Sample_channel_count\t"1"\t"1" / '
        '!series_matrix_table_begin / "ID_REF"\t"GSM1"\t"GSM2" / "1007_s_at"\t1\t2 / '
        '"1053_at"\t4\tnull / "117_at"\t7\t8 / !series_matrix_table_end',
        (3, 2, 22),
        1,
    ),
    "ends: both axes named": (
        "Dataset:,Jobs,, / ,,, / TIME,2020,2021,2022 / GEO (Labels),,, / Belgium,1,2,: / "
        "Czechia,:,3,4 / Denmark,5,1,2 / ,,, / Special value,,, / :,not available,,",
        (3, 3, 18),
        2,
        {"missing": ":"},
    ),
    "ends: rows named": ("Year,2019,2020 / Country,, / Chad,1, / Peru,2,3", (2, 2, 6), 1),
    "ends: an empty first row": ("Year,2019,2020 / Mali,, / Chad,1, / Peru,2,3", (3, 2, 6), 3),
    "ends: a rule": ("site,a,b / ----,--,-- / Nord,1, / Ost,2,3", (2, 2, 6), 1),
    "ends: a number for a unit": ("site,a,b / unit,1000,% / Nord,1, / Ost,2,3", (2, 2, 6), 1),
    "labels: after an index": (",sample_id,a,b / 0,501,1, / 1,507,2,3", (2, 2, 6), 1),
    "labels: words after an index": (",name,a,b / 0,Ana,1, / 1,Ben,2,3", (2, 2, 6), 1),
    "labels: a second id": ("site,sample_id,a,b / N,501,1, / S,507,2,3", (2, 2, 6), 1),
    "labels: an id last": ("a,b,id / 1,,501 / 2,3,507", (2, 2, 6), 1),
    "labels: lipids are data": ("lipid,acid,b / 52,1, / 17,2,3", (2, 3, 75), 1),
    **{
        f"labels: {name}": (f"{name},a,b / 7157,1, / 672,2,3", (2, 2, 6), 1)
        for name in ("GEOID", "geneid", "Order Number", "Part No.", "Artikelnummer", "EAN")
    },
    "labels: names with brackets": (
        "Protein IDs\tScore\tLFQ [a]\tLFQ [b]\tNote / P1;P2\t31\t0\t7\tok / Q9\t12\t5\t6\t+",
        (2, 2, 18),
        1,
        {"keep_cols": ["LFQ *"], "missing": ["LFQ [a]=0"]},
    ),
}


@pytest.mark.parametrize("case", TABLES.values(), ids=TABLES)
def test_tables(case):
    text, expected, holes, keywords = (*case, {})[:4]
    assert facts(put("t.csv", text), format="wide", **keywords) == expected
    assert impute_table("t.csv", "out.csv", ReadOptions(**keywords), Positions) == holes


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        (TABLES["labels: words and numbers"][0], "row='chr'"),
        ("Depth,10,20,40 / P1,12,25, / P2,15,,44 / P3,9,18,35", "header=True"),
        ("snow,wind / M,7 / T,8 / M,12 / 4.5,11", "missing='M'"),
        ("geo,2019,2020 / BE,1, /  / geo,2021,2022 / BE,5,6", "line 4: another table"),
        ("geo,a,b / BE,1,2 / DE,(2.5),3", "save it as in -1234.5"),
    ],
)
def test_tables_that_are_refused(text, remedy):
    with pytest.raises(DataError, match=remedy):
        facts(put("t.csv", text), format="wide")


@pytest.mark.parametrize(
    ("text", "doubt"),
    [
        ("day,t1,t2 / mon,1,2 / tue,4, / wed,7,8 / provisional,,", "if it is a note"),
        ("geo,a,b,All sales / BE,1,2,3 / DE,2,,2 / FR,,4,4", "seems to sum up"),
    ],
)
def test_tables_that_are_doubted(text, doubt):
    with pytest.warns(oi.OocImputeWarning, match=doubt):
        facts(put("t.csv", text), format="wide")


def test_ragged_rows_below_a_header_of_numbers():
    with pytest.raises(DataError, match="line 3"):
        facts(put("t.csv", ",0,1,2 / 0,5,3, / 1,4, / ,2,1"), format="wide", row=0)


@pytest.mark.parametrize("index", ["user", ["group", "user"]])
@pytest.mark.parametrize("values", ["rating", ["rating"]])
def test_every_pivot_of_pandas(index, values):
    long = pd.DataFrame({"user": [1, 1, 2, 3], "item": [7, 8, 7, 9], "rating": [5, 3, 4, 2]})
    pivot = long.assign(group="x").pivot_table(values, index, "item")
    pivot.to_csv("t.csv")
    pivot.to_excel("t.xlsx")
    assert facts("t.csv", format="wide") == facts("t.xlsx", format="wide") == (3, 3, 14)


# What is missing


def test_missing_in_masked_triples():
    values = np.ma.masked_less([4, -1, 3], 0)
    assert entries(oi.ingest((["a", "b", "c"], [1, 1, 2], values))) == {("a", 1): 4, ("c", 2): 3}


def test_missing_in_a_list_of_masked_rows():
    assert facts([np.ma.masked_equal(row, 99) for row in ([1, 99], [3, 4])]) == (2, 2, 8)


def test_missing_in_a_nullable_series():
    model = oi.soft_impute(T, lams=[1], tol=1e-8)[0]
    expected = model.fold_in([0], [4])
    for values in (pd.Series([4, None, None], dtype="Int64"), pl.Series([4, None, None])):
        assert model.fold_in([0, 1, 2], values) == pytest.approx(expected)


def test_missing_in_a_packed_zarr_of_format_2():
    attributes = {"_ARRAY_DIMENSIONS": ["y", "x"], "scale_factor": 0.5, "add_offset": 10}
    cells = np.int16([[2, -32767], [4, 6]])
    zarr.create_array("z", data=cells, fill_value=-32767, attributes=attributes, zarr_format=2)
    assert facts("z") == (2, 2, 36)


def test_missing_marker_with_a_decimal_comma():
    put("t.csv", "Ort;a;b / Nord;1,5;-999,0 / Süd;-999;2,5 / Ost;3;1")
    assert facts("t.csv", format="wide", missing=-999) == (3, 2, 8)


# One spelling of an id

LABELS = {
    "dates of Python": [datetime.date(2024, 2, day) for day in (1, 2, 3)],
    "times in a zone": pd.date_range("2024-03-31", periods=3, freq="90min", tz="Europe/Berlin"),
    "bins": pd.cut([5, 15, 25], [0, 10, 20, 30]),
    "decimals": [Decimal("1.10"), Decimal("2.00"), Decimal("3.25")],
    "UUIDs": [uuid.UUID(int=at) for at in (1, 2, 3)],
}


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_spelling_by_frame_and_by_file(labels):
    frame = pd.DataFrame({"user": labels, "item": labels, "rating": [1.0, 2.0, 3.0]})
    frame.to_csv("a.csv", index=False)
    sources = [frame, "a.csv"]
    if labels is not LABELS["bins"]:  # Parquet cannot hold them.
        frame.to_parquet("a.parquet")
        sources.append("a.parquet")
    again = pd.read_csv("a.csv", dtype=str)["user"]
    for source in sources:
        model = oi.soft_impute(source, lams=[0.5], tol=1e-6)[0]
        for asked in (labels, frame["user"], list(labels), again):
            assert model.predict(asked, asked, unknown="error") == pytest.approx(
                [0.5, 1.5, 2.5], abs=0.01
            )


def test_every_column_of_text_is_named_at_once(tmp_path):
    text = "id,Date,a,Notes,c / x,2025-03-01,1.5,ok,3 / y,2025-03-02,,,4 / z,2025-03-02,2,rain,5"
    with pytest.raises(oi.DataError, match=r"line 2.*skip_cols=\['Date', 'Notes'\]"):
        oi.ingest(put(tmp_path / "t.csv", text), format="wide")
