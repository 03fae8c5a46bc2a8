"""Folders that other programs made: partitions, tables with a log, and litter."""

import shutil
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest

import oocimpute as oi
from oocimpute._read import read_features
from tests.inputs import entries, facts, put

pytestmark = pytest.mark.filterwarnings("error::oocimpute.OocImputeWarning")
TABLE = pd.DataFrame({"site": list("NNSS"), "id": list("pqpq"), "a": [1, 2, 3, 4], "b": 5.5})
TRIPLES = pd.DataFrame({"user": [1, 2], "item": [3, 4], "rating": [5, 4]})


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("kind", ["parquet", "indexed", "csv"])
def test_a_partition_is_a_column_of_a_wide_table(kind):
    if kind == "csv":
        for site, part in TABLE.groupby("site"):
            put(f"run=1/t/site={site}/0.csv", part.iloc[:, 1:].to_csv(index=False).strip())
    else:
        table = TABLE.set_index("id") if kind == "indexed" else TABLE
        table.to_parquet("run=1/t", partition_cols=["site"])
    expected = entries(oi.ingest(TABLE, format="wide"))
    assert expected["('S', 'p')", "a"] == 3
    for source in "run=1/t", "run=1/t/site=*/*", sorted(Path("run=1/t").iterdir()):
        assert entries(oi.ingest(source, format="wide")) == expected
    assert oi.ingest("run=1/t/site=S", format="wide").row_ids.tolist() == ["p", "q"]


def test_a_partition_can_be_named_like_any_column():
    table = TABLE.assign(id=list("pqrs"), site=[1, 1, 2, 2])
    table.to_parquet("t", partition_cols=["site"])
    for named in {"row": "id"}, {"row": "id,site"}, {"skip_cols": "site"}, {"keep_cols": "site,a"}:
        whole = oi.ingest(table[["id", "a", "b", "site"]], format="wide", **named)
        assert entries(oi.ingest("t", format="wide", **named)) == entries(whole)


def test_rows_that_only_their_partition_labels_are_never_merged():
    TABLE.drop(columns="id").to_parquet("t", partition_cols=["site"])
    with pytest.raises(oi.DataError, match="no row labels, other than the name of its folder"):
        oi.ingest("t", format="wide")
    TABLE[1:3].drop(columns="id").to_parquet("one", partition_cols=["site"], index=False)
    assert oi.ingest("one", format="wide").row_ids.tolist() == ["N", "S"]


def test_a_partition_is_a_feature():
    TABLE.assign(id=list("pqrs")).to_parquet("t", partition_cols=["site"])
    batches = list(read_features("t"))
    assert [one for batch in batches for one in batch.ids.to_pylist()] == list("pqrs")
    columns = pa.Table.from_batches(batch.columns for batch in batches).to_pydict()
    assert columns == {"a": [1, 2, 3, 4], "b": [5.5] * 4, "site": list("NNSS")}


@pytest.mark.parametrize(
    ("kind", "log", "data"),
    [
        ("Delta Lake", "_delta_log/00000.json", "day=1"),
        ("Hudi", ".hoodie/hoodie.properties", "day=1"),
        ("Iceberg", "metadata/v2.metadata.json", "data/day=1"),
    ],
)
def test_a_table_with_a_log_is_refused(kind, log, data):
    put(f"lake/t/{log}", "{}")
    Path("lake/t", data).mkdir(parents=True)
    TRIPLES.to_parquet(f"lake/t/{data}/0.parquet")
    shutil.make_archive("t", "zip", "lake")
    for source in "lake/t", "lake", "lake/t/**/*.parquet", f"lake/t/{data}", "t.zip":
        with pytest.raises(oi.DataError, match=f"table of {kind}.*export"):
            oi.ingest(source)
    assert facts(f"lake/t/{data}/0.parquet") == (2, 2, 9)


def test_litter_is_passed_over():
    for name in "~$jan.xlsx", "desktop.ini", ".DS_Store", "Thumbs.db", "sub/Desktop.ini":
        put(f"t/{name}", "\0\1[.ShellClassInfo]")
    TRIPLES.to_excel("t/jan.xlsx", index=False)
    shutil.make_archive("t", "zip", "t")
    for source in "t", "t/*.xlsx", "t/*.*", "t.zip", ["t/jan.xlsx", "t/~$jan.xlsx"]:
        assert facts(source) == (2, 2, 9)


def test_litter_does_not_make_a_folder_another_programs():
    put("store/.DS_Store", "")
    put("run/desktop.ini", "")
    store = oi.ingest(TRIPLES, "store")
    oi.soft_impute(store, "run", lams=[1])
    for folder in [path for path in Path().rglob("*") if path.is_dir()]:
        put(folder / ".DS_Store", "")
    assert len(oi.soft_impute(store, "run", lams=[1])) == 1
    oi.open_run("run").__wrapped__.verify()
    store.__wrapped__.verify()
    assert oi.ingest(TRIPLES[:1], "store", overwrite=True).nnz == 1
    assert Path("store/.DS_Store").exists()
