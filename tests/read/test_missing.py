"""One rule for what is missing, wherever the values come from."""

import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import zarr

import oocimpute as oi
from oocimpute._base.errors import DataError
from oocimpute.sklearn import SoftImputer
from tests.inputs import T, facts

FOLDED = pytest.approx([3.332704, 2.013502, 0.836744], abs=1e-3)


@pytest.fixture(scope="module")
def model():
    return oi.soft_impute(T, lams=[1], tol=1e-8)[0]


def test_a_mask_hides_values_from_fold_in(model):
    assert model.fold_in([0, 1, 2], np.ma.masked_equal([4, -999, -999], -999)) == FOLDED


def test_a_mask_hides_values_from_the_imputer():
    masked = np.ma.masked_equal(np.nan_to_num(T, nan=-999), -999)
    filled = SoftImputer(1.0).fit_transform(masked)
    np.testing.assert_allclose(filled, SoftImputer(1.0).fit_transform(T))
    assert masked.data.min() == -999


@pytest.mark.parametrize(
    ("cells", "dtype", "attributes"),
    [
        ([[10, 255], [30, 40]], "u1", {"missing_value": 255, "scale_factor": 0.1}),
        ([[1, -9999], [3, 4]], "f4", {"_FillValue": -9999}),
        ([[1, -9999], [3, 4]], "f4", {"_FillValue": "AAAAAICHw8A="}),
        ([[1, 77], [3, 4]], "i2", {"valid_range": [0, 10]}),
    ],
)
def test_zarr_attributes_are_obeyed(tmp_path, cells, dtype, attributes):
    array = zarr.create_array(tmp_path, data=np.array(cells, dtype), attributes=attributes)
    assert facts(array) == facts(tmp_path) == (2, 2, 8)


@pytest.mark.parametrize(("fill", "entries"), [(-9999, 2), (np.nan, 2), (0, 4), (1, 4)])
def test_cells_that_were_never_written(fill, entries):
    array = zarr.create_array({}, shape=(2, 2), chunks=(1, 2), dtype="f4", fill_value=fill)
    array[0] = [3, 4]
    assert oi.ingest(array).nnz == entries


@pytest.mark.parametrize(
    "data",
    [
        [[1.5, pd.NA], [2, 3]],
        [[1.5, "n.d."], ["2", 3]],
        pd.DataFrame([[1.5, None], [2, 3]]).convert_dtypes().values,
    ],
)
def test_objects_for_holes(data):
    store = oi.ingest(data, missing="n.d.")
    assert (store.nnz, store.to_scipy().sum()) == (3, 6.5)


@pytest.mark.parametrize(
    ("cell", "flag", "total"),
    [
        (b'<c r="B2"><f>A2*2</f><v/></c>', b"", None),
        (b'<c r="B2"><f>A2*2</f></c>', b"", None),
        (b'<c r="B2"><f>A2*2</f><v>0</v></c>', b'fullCalcOnLoad="1"', None),
        (b'<c r="B2"><f>A2*0</f><v>0</v></c>', b"", 9),
        (b'<c r="B2"><f>A2*2</f><v>2</v></c>', b"", 11),
        (b'<c r="B2" t="str"><f>""</f><v></v></c>', b"", 9),
    ],
)
def test_a_formula_needs_its_saved_result(tmp_path, cell, flag, total):
    book, saved = openpyxl.Workbook(), io.BytesIO()
    for row in (["a", "b"], [1, 777], [3, 5]):
        book.active.append(row)
    book.save(saved)
    with zipfile.ZipFile(saved) as old, zipfile.ZipFile(tmp_path / "a.xlsx", "w") as new:
        for name in old.namelist():
            xml = old.read(name).replace(b'<c r="B2" t="n"><v>777</v></c>', cell)
            new.writestr(name, xml.replace(b'fullCalcOnLoad="1"', flag))
    if total is None:
        with pytest.raises(DataError, match=r"B2 has no saved result.*save it first"):
            facts(tmp_path / "a.xlsx", format="wide")
    else:
        assert facts(tmp_path / "a.xlsx", format="wide") == (2, 2, total)


def test_a_marker_for_one_column_in_any_container(tmp_path):
    frame = pd.DataFrame({"temp": [-1, 4], "depth": [12, -1], "flow": ["?", "41"]})
    frame.to_parquet(tmp_path / "a")
    for source in (frame, tmp_path / "a"):
        assert facts(source, format="wide", missing=["depth=-1", "f*=?"]) == (2, 3, 56)
    assert facts(np.array([[-1, 12], [4, -1]]), missing={1: -1}) == (2, 2, 15)
    (tmp_path / "a").write_text("user,item,rating\n-1,1,-1\n-1,2,3\n")
    assert facts(tmp_path / "a", missing="rating=-1") == (1, 1, 3)


def test_the_ends_of_a_valid_range_are_values(tmp_path):
    cells = np.float32([[0, 100], [-1, 101]])
    zarr.create_array(tmp_path / "z", data=cells, attributes={"valid_range": [0, 100]})
    store = oi.ingest(tmp_path / "z")
    assert store.nnz == 2 and store.to_scipy().sum() == 100
