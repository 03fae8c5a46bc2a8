import json
from pathlib import Path

import pytest
from pyarrow import parquet
from pytest import approx

import oocimpute as oi
from tests.handmade import write_run


@pytest.fixture
def run(cli):
    cli("ingest ratings.csv -o store")
    return write_run(oi.open_store("store"), "run", [6, 1])


def table(result):
    return [line.split(",") for line in result.stdout.splitlines()]


def test_ingest_says_what_it_understood_and_export_gives_it_back(cli):
    result = cli("ingest ratings.csv -o store")
    assert "4 rows x 3 columns" in result.stdout and "rating" in result.stderr
    facts = json.loads(cli("info store --json").stdout)
    assert [facts[key] for key in ("rows", "cols", "entries", "min", "max")] == [4, 3, 9, 1, 5]
    assert ["ann", "007", "5"] in table(cli("export store"))
    cli("export store -o again.csv")
    assert cli("ingest again.csv -o again --compress --no-progress").stderr == ""
    assert (
        oi.open_store("again").__wrapped__.fingerprint
        == oi.open_store("store").__wrapped__.fingerprint
    )


def test_reader_flags_reach_the_reader(cli):
    cli("ingest ratings.csv -o store --row item --col 0 --value 2 --missing 1,2 --missing 3")
    store = oi.open_store("store")
    assert (store.nnz, store.row_ids.tolist()) == (3, ["007", "c"])


def test_predict_keeps_the_order_and_counts_unknown_ids(cli, run):
    Path("pairs.csv").write_text("user,item\nbob,b\nann,7\nann,c\n")
    result = cli("predict run pairs.csv")
    header, *lines = table(result)
    assert header == ["row", "col", "prediction"]
    assert [line[:2] for line in lines] == [["bob", "b"], ["ann", "7"], ["ann", "c"]]
    assert [float(line[2]) for line in lines] == approx([2.030104, 0, 1.222207], abs=1e-5)
    assert "Warning: 1 of 3 pairs" in result.stderr
    assert table(cli("predict run pairs.csv --unknown nan"))[2][2] == "nan"
    assert "column '7'" in cli("predict run pairs.csv --unknown error -o out.csv", 1).stderr
    assert not Path("out.csv").exists()


def test_evaluate_a_run_or_a_saved_model(cli, run):
    run.best.save("model")
    Path("test.csv").write_text("ann,c,2.222207\nbob,b,1.030104\n")
    for path in ("run", "model"):
        scores = json.loads(cli(f"evaluate {path} test.csv --json").stdout)
        assert scores == approx({"rmse": 1, "mae": 1, "entries": 2}, abs=1e-5)
    assert "entries  2" in cli("evaluate run test.csv").stdout


def test_recommend_for_some_rows_or_all(cli, run):
    some = table(cli("recommend run bob ann -n 5"))
    assert [line[:2] for line in some] == [["row", "col"], ["bob", "b"], ["ann", "c"]]
    assert float(some[2][2]) == approx(1.222207, abs=1e-5)
    assert [line[0] for line in table(cli("recommend run"))] == ["row", "'=eve", "ann", "bob"]
    assert table(cli("recommend run zoë")) == [["row", "col", "score"]]


def test_info_and_verify(cli, run):
    facts = json.loads(cli("info run --json").stdout)
    assert facts["complete"] is True
    assert [(model["lam"], model["rank"]) for model in facts["models"]] == [(6, 1), (1, 2)]
    assert "12.146262" in cli("info run").stdout
    run.best.save("model")
    for path in ("store", "run", "model"):
        assert "OK" in cli(f"verify {path}").stdout
        next(Path(path).rglob("c/0/0" if path != "store" else "values/c/0")).write_bytes(b"oops!")
        assert "damaged" in cli(f"verify {path}", 1).stderr


def test_plot(cli, run):
    cli("plot run -o path.png")
    assert Path("path.png").read_bytes().startswith(b"\x89PNG")
    cli("plot run -o path.docx", 2)


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("ingest absent.csv -o new", 1, "absent.csv"),
        ("ingest bad.csv -o new", 1, "line 3"),
        ("ingest empty.csv -o new", 1, "empty.csv"),
        ("ingest ratings.csv -o store", 1, "--overwrite"),
        ("ingest ratings.csv", 2, "--output"),
        ("ingest ratings.csv -o new --memory lots", 2, "500MB"),
        ("fit store -o new --lam much", 2, "--lam"),
        ("predict store ratings.csv", 1, "oocimpute fit store"),
        ("predict run ratings.csv -o absent/out.csv", 1, "cannot write"),
        ("export run", 1, "not a store"),
        ("info absent", 1, "nothing at absent"),
        ("info ratings.csv", 1, "not a store, run or model"),
        ("recommend run -n 0", 2, "-n"),
    ],
)
def test_a_failure_is_one_clear_message(cli, run, line, status, words):
    Path("bad.csv").write_text("1,1,5\n1,2,3\n2,1,four\n2,2,1\n")
    Path("empty.csv").touch()
    result = cli(line, status)
    assert words in result.stderr and "unexpected" not in result.stderr
    assert result.stdout == "" and not Path("new").exists()


def test_weights_and_times_are_exported_to_parquet(cli):
    Path("log.csv").write_text("user,item,rating,w,t\nann,007,5,2,10\nbob,b,3,0.5,20\n")
    cli("ingest log.csv -o store --weight w --time t")
    cli("export store -o log.parquet")
    assert parquet.read_table("log.parquet").to_pydict() == {
        "row": ["ann", "bob"],
        "col": ["007", "b"],
        "value": [5, 3],
        "weight": [2, 0.5],
        "time": [10, 20],
    }
