"""Whatever labels a user fits with are found again, on every route."""

import numpy as np
import pandas as pd
import pytest

import oocimpute as oi
from oocimpute._ids import Ids, as_id_array
from tests.cli.conftest import cli  # noqa: F401
from tests.inputs import T, entries, put

pytestmark = [
    pytest.mark.usefixtures("cli"),
    pytest.mark.filterwarnings("error::oocimpute.OocImputeWarning"),
]

LABELS = {
    "floats": pd.Index([400.0, 400.5, 401.0]),
    "small floats": pd.Index([1e-7, 1e-5, 2.5e-3]),
    "float32": pd.Index(np.float32([0.1, 0.2, 3])),
    "dates": pd.date_range("2023-01-01", periods=3),
    "booleans": pd.Index([True, False]),
    "periods": pd.period_range("2023-01", periods=3, freq="M"),
    "tuples": pd.MultiIndex.from_tuples([("FR", 2020), ("FR", 2021), ("DE", 2020)]),
    "tuples of times": pd.MultiIndex.from_product([[0.5], pd.date_range("2023", periods=3)]),
    "durations": pd.to_timedelta([-60, 1.5, 86400], unit="s"),
    "spaces": pd.Index(["Moon Base ", " Dune", "Up"]),
}


@pytest.mark.parametrize("labels", LABELS.values(), ids=LABELS)
def test_labels_are_found_however_they_are_asked_for(cli, labels):  # noqa: F811
    size = len(labels)
    frame = pd.DataFrame(T[:size, :size], index=labels, columns=labels)
    model = oi.soft_impute(frame, "run", lams=[1], format="wide")[0]
    expected = oi.soft_impute(frame.to_numpy(), lams=[1])[0].predict(range(size), range(size))
    for asked in (labels, labels.tolist(), labels.to_numpy(), pd.Series(labels.to_flat_index())):
        assert model.predict(asked, asked) == pytest.approx(expected, abs=0.05)
        assert len(model.fold_in(asked, np.ones(size))) == size
    assert model.predict(labels[0], labels[0]) == pytest.approx(expected[0], abs=0.05)
    assert len(model.recommend(labels[1])[0]) == 1

    flat = labels.to_flat_index()
    long = pd.DataFrame({"row": flat.repeat(size), "col": flat[[*range(size)] * size]})
    long["value"] = frame.to_numpy().ravel()
    assert entries(oi.ingest(long)) == entries(oi.ingest(frame, format="wide"))
    assert oi.ingest(tuple(long[name].tolist() for name in long)).shape == (size, size)
    long.to_csv("long.csv", index=False)
    cli("predict run long.csv --unknown error")
    oi.soft_impute("long.csv", lams=[1])[0].predict(long["row"], long["col"], unknown="error")


def test_periods_keep_their_names():
    frame = pd.DataFrame(T, index=pd.period_range("2023-01", periods=4, freq="M"))
    assert oi.ingest(frame, format="wide").row_ids[0] == "2023-01"


def test_a_file_and_its_frame_agree_about_spaces():
    frame = pd.read_csv(put("a.csv", "user,item,rating / a,Moon Base ,4 / b,Moon Base ,2 / b,Up,1"))
    oi.soft_impute("a.csv", lams=[1])[0].predict(frame["user"], frame["item"], unknown="error")


@pytest.mark.parametrize(
    ("stored", "asked"),
    [
        (["400.0", "400.5"], [400.0, 400.5]),
        (["0.00001", "1e-7"], [1e-5, 1e-7]),
        (["0.10000000149011612", "3.0"], np.float32([0.1, 3])),
        (["false", "true"], np.array([False, True])),
        (["2023-01-01 00:00:00", "2023-01-02 00:00:00"], pd.date_range("2023-01-01", periods=2)),
        (["2023-01-01 10:00:00.000000000Z"], pd.to_datetime(["2023-01-01 10:00"], utc=True)),
        (["('DE', '2020')", "('FR', 2020)"], [("DE", "2020"), ("FR", 2020)]),
        (["('a', Timestamp('2023-01-01 00:00:00'))"], [("a", pd.Timestamp("2023-01-01"))]),
        (
            ["2023-01-01 00:00:00+01:00", "2023-07-01 00:00:00+02:00"],
            pd.to_datetime(["2022-12-31 23:00", "2023-06-30 22:00"], utc=True),
        ),
        ([636, 637], pd.period_range("2023-01", periods=2, freq="M")),
        ([60, 3600], np.array([60, 3600], "m8[s]")),
    ],
)
def test_ids_as_release_1_stored_them_are_found(stored, asked):
    known = Ids.sort(as_id_array(stored))[0]
    assert known.lookup(known.asked(asked)[0]).tolist() == list(range(len(stored)))


@pytest.mark.parametrize(
    ("stored", "asked", "numbers"),
    [
        (["a", "a "], ["a ", "a", " a"], [1, 0, 0]),
        ([" a", "a "], ["a"], [-1]),
        (["007", "1.1", "12000", "x"], ["7", 7, "1.10", "12e3", "X", None], [-1] * 6),
        (["7", "7.0"], ["7.0", 7.0], [1, 0]),
    ],
)
def test_other_ids_are_not_taken_for_them(stored, asked, numbers):
    assert Ids.sort(as_id_array(stored))[0].lookup(asked).tolist() == numbers
