"""Input that could be misread, or could spoil a fit, without a word."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import parquet

import oocimpute as oi
from oocimpute._ids import as_id_array
from oocimpute._ids.spelling import spell
from oocimpute._read import ReadOptions, open_table, read_features
from oocimpute._read.batches import limits
from tests.inputs import entries, facts, put

pytestmark = pytest.mark.filterwarnings("error::oocimpute.OocImputeWarning")


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_decimal_ids_meet_those_of_a_csv():
    users = pa.array(map(Decimal, ["0", "12", "120.5"]), pa.decimal128(38, 10))
    parquet.write_table(pa.table({"user": users, "item": [1] * 3, "rating": [1] * 3}), "a.parquet")
    store = oi.ingest(["a.parquet", put("b.csv", "user,item,rating / 12,2,4")])
    assert store.row_ids.tolist() == ["0", "12", "120.5"]


@given(st.lists(st.integers(-(10**6), 10**6), min_size=1), st.integers(-10, 8))
def test_decimals_are_spelt_as_floats_are(digits, power):
    numbers = [Decimal(one).scaleb(power) for one in digits]
    expected = [spell(float(number)) for number in numbers]
    assert list(map(spell, numbers)) == expected
    assert as_id_array(pa.array([*numbers, None], pa.decimal128(38, 10))).to_pylist() == [
        *expected,
        None,
    ]


@pytest.mark.parametrize("header", ["drug,0.5,5,50", "strain,0.1,0.3,3", "drug,100,10,1"])
def test_a_word_in_the_corner_heads_doses(header):
    store = oi.ingest(put("t.csv", f"{header} / x,1,,3 / y,4,5, / z,,8,9"), format="wide")
    assert store.row_ids.tolist() == ["x", "y", "z"]


@pytest.mark.parametrize("header", ["drug,1,2,3", "toxin,0.5,5,50", "treatment,5,2,7"])
def test_one_sign_of_a_header_is_a_refusal(header):
    with pytest.raises(oi.DataError, match="may be a header of numbers"):
        oi.ingest(put("t.csv", f"{header} / x,1,,3 / y,4,5, / z,,8,9"), format="wide")


@pytest.mark.parametrize("first", ["w,1,2,3", "ann,1,2,4", "w,10,20,30"])
def test_a_plain_first_row_is_no_header(first):
    assert facts(put("t.csv", f"{first} / x,1,,30 / y,4,5, / z,,8,9"), format="wide")[0] == 4


@pytest.mark.parametrize("name", ['"ID_REF"', "id_probe"])
def test_numbers_under_the_name_of_an_id_are_labels(name):
    lines = f'!Series_title\t"x" / !series_matrix_table_begin / {name}\t"GSM1"\t"GSM2"'
    lines += " / 7892501\t4.5\t3.5 / 12\t2\t1 / 8100\t6\t7 / !series_matrix_table_end"
    assert facts(put("t.txt", lines), format="wide") == (3, 2, 24)


@pytest.mark.parametrize("name", ["compute", "tocoo", "dtype", "to_arrow", "columns"])
def test_a_label_is_not_taken_for_a_method(name):
    frame = pd.DataFrame({name: [1.0, 2.0], "b": [3.0, 4.0]}, index=[name, "q"])
    assert facts(frame, format="wide") == (2, 2, 10)
    assert facts(frame["b"], format="wide") == (2, 1, 7)
    assert next(read_features(frame)).columns.column_names == [name, "b"]


def test_a_mean_with_a_store_says_that_it_differs():
    with pytest.warns(oi.OocImputeWarning, match="the mean is kept"):
        store = oi.ingest(put("a.csv", "u,i,r / 1,1,1 / 1,1,3"), duplicates="mean")
    with pytest.warns(oi.OocImputeWarning, match="a store's value counts once"):
        added = oi.ingest([store, put("b.csv", "u,i,r / 1,1,5")], duplicates="mean")
    assert entries(added) == {(1, 1): 3.5}
    assert facts([store, put("c.csv", "u,i,r / 2,1,5")], duplicates="mean") == (2, 1, 7)


@pytest.mark.parametrize("value", [1e30, -9999])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("kind", [np.array, np.asfortranarray, pd.DataFrame])
def test_a_value_that_dwarfs_the_rest_is_named_with_a_remedy_that_works(
    monkeypatch, value, dtype, kind
):
    monkeypatch.setattr(limits, "BATCH_ENTRIES", 40)
    ratings = np.random.default_rng(0).integers(0, 6, (30, 4)).astype(float)
    ratings[17, 2], ratings[17, 0] = value, np.nan
    ratings = kind(ratings)
    with pytest.warns(oi.OocImputeWarning, match="row 17, column 2: the value") as caught:
        oi.ingest(ratings, format="wide", dtype=dtype)
    marker = caught[0].message.values["missing"]
    assert oi.ingest(ratings, format="wide", dtype=dtype, missing=marker).nnz == 118


def test_in_a_table_that_is_filled_the_outlier_has_its_column_named():
    put("t.csv", "id,a,b / p,1,2 / q,3,1e30 / r,5,4")
    with (
        open_table("t.csv", ReadOptions()) as table,
        pytest.warns(oi.OocImputeWarning, match="row 2 of the table, field 'b'"),
    ):
        oi.ingest(table.source)


def test_long_tails_and_lines_on_a_scale_of_their_own_are_no_outliers():
    chance = np.random.default_rng(0)
    assert oi.ingest(chance.zipf(2.0, (200, 50)).astype(float)).nnz == 10_000
    table = chance.uniform(1, 2, (40, 30))
    table[:, 3] *= 1e9
    assert oi.ingest(table).nnz == oi.ingest(table.T).nnz == 1200


def test_outliers_are_found_and_counted_in_a_large_batch():
    ratings = np.random.default_rng(0).integers(1, 6, (300, 200)).astype("f4")
    ratings[[7, 100, 201], [3, 51, 8]] = 1e30, 2e30, -1e9
    with pytest.warns(oi.OocImputeWarning, match=r"row 100, column 51: .* 2e\+30 \(and 2 more"):
        oi.ingest(ratings)
