"""Which field of an entry is which."""

import json
from pathlib import Path

import pandas as pd
import pytest

import oocimpute as oi
from oocimpute._base.errors import DataError
from tests.cli.conftest import cli  # noqa: F401
from tests.inputs import entries, facts, put

pytestmark = pytest.mark.usefixtures("cli")

WINES = "rater,wine,points / 1,1,5 / 1,2,3 / 2,1,4 / 2,3,1 / 3,2,2 / 3,3,1"
RATINGS = pd.DataFrame(
    {
        "userId": [1, 1, 2],
        "movieId": [10, 11, 10],
        "rating": [4.0, 2.5, 5.0],
        "timestamp": [1500000000, 1500000060, 1500000120],
    }
)
ENTRIES = {(1, 10): 4, (1, 11): 2.5, (2, 10): 5}


def test_a_run_matches_fields_by_name(cli):  # noqa: F811
    cli(f"fit {put('a.csv', WINES)} -o run --row rater --col wine --method soft --lam 0.1")
    frame = pd.read_csv("a.csv").assign(id=range(6))
    expected = cli("predict run a.csv --row rater --col wine").stdout
    for names in (["wine", "rater"], ["id", "rater", "wine"], ["wine", "points", "rater"]):
        frame[names].to_csv("b.csv", index=False)
        assert cli("predict run b.csv").stdout == expected
    assert json.loads(cli("evaluate run b.csv --json").stdout)["rmse"] < 0.1


def test_a_timestamp_is_no_item():
    with pytest.raises(DataError, match="no field for the item"):
        facts(put("a.csv", RATINGS.drop(columns="movieId").to_csv(index=False)))
    dated = "date,station,value / 2020-01-01,A,1 / 2020-01-02,B,2 / 2020-01-03,A,3"
    assert facts(put("a.csv", dated)) == (3, 2, 6)


@pytest.mark.parametrize("kind", ["parquet", "csv", "bare csv", "json"])
@pytest.mark.parametrize("field", ["userId", "movieId"])
def test_ids_in_the_names_of_folders(kind, field):
    for key, part in RATINGS.groupby(field):
        path, part = put(f"d/{field}={key}/part-0", ""), part.drop(columns=field)
        if kind == "parquet":
            part.to_parquet(path, index=False)
        elif kind == "json":
            part.to_json(path, orient="records", lines=True)
        else:
            part.to_csv(path, index=False, header=kind == "csv")
    assert entries(oi.ingest("d")) == entries(oi.ingest("d/*/part-*")) == ENTRIES


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(10, 40, 10),
        pd.Index([101, 102, 103]),
        pd.RangeIndex(101, 104),
        pd.MultiIndex.from_tuples([("FR", 2020), ("FR", 2021), ("DE", 2020)]),
        pd.period_range("2023-01", periods=3, freq="M"),
    ],
)
def test_parquet_gives_what_its_frame_gives(index):
    frame = pd.DataFrame({400.0: [1, 2, None], 400.5: [4, 5, 7]}, index=index)
    frame.to_parquet("a.parquet")
    stores = [oi.ingest(source, format="wide") for source in (frame, "a.parquet")]
    assert entries(stores[0]) == entries(stores[1])
    assert sorted(map(str, stores[1].row_ids)) == sorted(map(str, index))


def test_words_where_the_values_would_be(cli):  # noqa: F811
    put(
        "a.csv",
        '11,"Sky Quest",purchase,1.0,0 / 11,"Sky Quest",play,27.5,0 / 12,"Dig, Dig",play,3,0',
    )
    error = cli("ingest a.csv -o s", 1).stderr
    assert "--value 3" in error and "--on-bad" not in error
    cli("ingest a.csv -o s --value 3")
    assert entries(oi.open_store("s")) == {(11, "Sky Quest"): 27.5, (12, "Dig, Dig"): 3}


def test_an_id_may_begin_like_a_comment():
    with pytest.warns(oi.OocImputeWarning, match="'# cat'"):
        store = oi.ingest(put("a.csv", "user,item,rating / # cat,m1,5 / # a remark / dog,m1,3"))
    assert entries(store) == {("# cat", "m1"): 5, ("dog", "m1"): 3}


@pytest.mark.parametrize("on_bad", ["skip", "error"])
def test_stray_quotes_swallow_no_lines(read, chunk, on_bad):
    titles = ["the owls", '"heroes', "the owls", 'singles 12"', "the owls"]
    text = "".join(f"u{at}\tm1\t{title}\t{at}\n" for at, title in enumerate(titles))
    found = read(text.encode(), value=3, on_bad=on_bad, chunk=chunk).entries
    assert found == [(f"u{at}", "m1", at) for at in range(5)]


@pytest.mark.parametrize("newline", [b"\n", b"\r\n"])
def test_line_breaks_in_ids_stay_distinct(cli, read, chunk, newline):  # noqa: F811
    ids = ["a\nb", "a\r\nb", "a\rb"]
    oi.ingest((ids, ["x"] * 3, [1, 2, 3]), "store")
    cli("export store -o out.csv")
    text = Path("out.csv").read_bytes()
    for ending in (b"value", b",1", b",2", b",3"):
        text = text.replace(ending + b"\n", ending + newline)
    assert [row for row, _, _ in read(text, chunk=chunk).entries] == ids
