"""What a log's values are taken to mean."""

import numpy as np
import pandas as pd
import pytest

import oocimpute as oi
from tests.cli.conftest import cli  # noqa: F401
from tests.inputs import put

QUICK = {"validation": 0, "max_rank": 2}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def log(values, name="x"):
    at = np.arange(len(values))
    return pd.DataFrame({"user": at // 3, "item": (at + at // 3) % 5, name: values})


def fitted(frame, **keywords):
    return oi.fit_ranking(frame, value=frame.columns[2], **QUICK, **keywords).best


def meaning(model):
    return model.__wrapped__.axes.reading["values"]


@pytest.mark.parametrize(
    ("name", "values", "expected"),
    [
        ("quantity", [1, 1, 1, 24, 1, 1, 2, -1], "counts"),
        ("playCount", [3, 4, 5, 3, 4, 5], "counts"),
        ("stars", [1, 1, 1, 1, 1, 5], "ratings"),
        ("x", [3, 4, 5, 3, 1, 5], "ratings"),
        ("x", [1, 1, 1, 1, 3, 5], "counts"),
        ("x", [0, 0, 0, 0, 2, 3], "counts"),
        ("x", [1, 1, 1, 0, 1, 1], "counts"),
        ("x", [1, -1, 1, -1, 1, 1], "counts"),
        ("x", [1, 0.5, 0, 0.75, 1, 0.5], "ratings"),
    ],
)
def test_by_the_name_and_else_by_the_look(name, values, expected):
    assert meaning(fitted(log(values, name))) == expected


@pytest.mark.parametrize(
    ("values", "interest"),
    [
        ("ratings", lambda x: x + 2),
        ("counts", lambda x: np.log1p(x.clip(0))),
        ("weights", lambda x: x.clip(0)),
        ("ignore", np.ones_like),
    ],
)
def test_the_user_says(values, interest):
    x = np.array([1.0, 3, 5, -2, 1, 0, 3, 40])
    model = oi.fit_ranking(oi.ingest(log(x, "rating")), values=values, **QUICK).best
    solution = model.__wrapped__.solution
    found = solution.signals.interest.of(x)
    np.testing.assert_allclose(found / found[0], interest(x) / interest(x)[0])


def test_a_warm_start_keeps_the_meaning():
    before, after = log([1, 1, 1, 1, 3, 5]), log([1, 1, 1, 3, 3, 5])
    fitted(before).save("model.zarr")
    assert meaning(fitted(after)) == "ratings"
    assert meaning(fitted(after, warm_start="model.zarr")) == "counts"
    assert meaning(fitted(after, warm_start="model.zarr", values="weights")) == "weights"


def test_ignored_values_need_not_be_there():
    model = fitted(log([5, None, None, 4, None, 1], "rating"), values="ignore")
    assert model.evaluate(log([0, None, -1, 4, None, 1], "rating"))["entries"] == 6


def test_the_run_says_what_it_took(cli):  # noqa: F811
    put("log.csv", "user,item,qty,price / 1,a,1,9.5 / 1,b,2,3 / 2,a,1,9.5 / 2,c,-1,4")
    told = " ".join(cli("fit log.csv -o run --method ranking").stderr.split())
    for words in "as counts", "their field is 'qty'", "--values", "numbers in 'price'":
        assert words in told
    assert "values" in cli("fit log.csv -o run --method ranking --values ratings", status=1).stderr


def test_refusals():
    with pytest.raises(oi.SettingError, match="ratings, counts, weights, ignore"):
        fitted(log([1, 2]), values="count")
    with pytest.raises(oi.DataError, match="none is above 0"):
        fitted(log([0, 0, -1], "clicks"))
