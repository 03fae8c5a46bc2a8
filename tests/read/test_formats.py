import io
import json

import numpy as np
import openpyxl
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
import zarr

from oocimpute._base.errors import DataError, OocImputeWarning

MATRIX = np.array([[5, 3, np.nan], [0, np.nan, 1]])
CELLS = [("0", "0", 5.0), ("0", "1", 3.0), ("1", "0", 0.0), ("1", "2", 1.0)]
FRAME = pd.DataFrame({"rating": [4.5, 0, None], "item": ["007", "7", "x"], "user": [1, 2, 3]})
FRAME_ENTRIES = [("1", "007", 4.5), ("2", "7", 0.0)]
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def saved(save):
    file = io.BytesIO()
    save(file)
    return file.getvalue()


def test_netflix_blocks(read, chunk):
    data = b"1:\n30,3,2005-09-06\n31,5,2005-05-13\n2:\n3:\n\n30,4,2005-10-19\n4:\n"
    assert read(data, chunk=chunk).entries == [("30", "1", 3), ("31", "1", 5), ("30", "3", 4)]


@pytest.mark.parametrize(
    "data", [b"1:\n30\n31\n2:\n3:\n30\n", b"1:\n30,2005-12-19\n31,2005-12-19\n3:\n30,2005-01-01\n"]
)
def test_netflix_probe_and_qualifying_are_pairs(read, chunk, data):
    assert read(data, pairs=True, chunk=chunk).entries == [("30", "1"), ("31", "1"), ("30", "3")]
    with pytest.raises(DataError, match="predict"):
        read(data)


@pytest.mark.parametrize("heading", ["2x:", "2"])
def test_ratings_under_a_damaged_heading_go_to_no_movie(read, chunk, heading):
    data = f"1:\n30,3,2005-09-06\n{heading}\n31,5,2005-05-13\n3:\n32,1,2005-05-13\n".encode()
    with pytest.raises(DataError, match="line 3"):
        read(data, chunk=chunk)
    with pytest.warns(OocImputeWarning, match="skipped 2"):
        assert read(data, chunk=chunk, on_bad="skip").entries == [("30", "1", 3), ("32", "3", 1)]


@pytest.mark.parametrize("layout", [np.asarray, sp.coo_array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
def test_matrix_market_agrees_with_scipy(read, chunk, layout, symmetry):
    half = np.random.default_rng(0).integers(0, 4, (6, 6)) / 2
    matrix = {"general": half[:5], "symmetric": half + half.T}.get(symmetry, half - half.T)
    data = saved(lambda file: scipy.io.mmwrite(file, layout(matrix), symmetry=symmetry))
    entries, source = read(data, chunk=chunk)
    cells = np.ndindex(matrix.shape) if layout is np.asarray else np.argwhere(matrix)
    assert sorted(entries) == [(str(i + 1), str(j + 1), matrix[i, j]) for i, j in cells]
    assert (source.row_ids, source.col_ids) == (range(1, len(matrix) + 1), range(1, 7))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (BANNER + "2 2 2\n1 1 1\n", "declares 2 entries but has 1"),
        (
            BANNER + "2 2 1\n% note\n3 1 1\n",
            "line 4, the row: '3' is not a whole number from 1 to 2",
        ),
        (BANNER + "2 2 1\n1 0 1\n", "line 3, the column"),
        (BANNER + "2 2 1\n1 1\n", "line 3.*has 2 field"),
        (BANNER + "2 2\n", "line 2: expected the numbers"),
        (BANNER + "99999999999999999999 2 1\n1 1 1\n", "the limit is"),
        (BANNER, "ends before its size line"),
        (BANNER.replace("real", "complex") + "1 1 1\n1 1 1 1\n", "complex"),
        (BANNER.replace("general", "symmetric") + "1 2 1\n1 1 1\n", "not square"),
        ("%%MatrixMarket matrix array real symmetric\n2000000000 2000000000\n1\n", "truncated"),
    ],
)
def test_bad_matrix_market(read, text, cause):
    with pytest.raises(DataError, match=cause):
        read(text.encode())


def test_amazon_reviews(read, chunk):
    reviews = [
        {"overall": 5.0, "reviewerName": "Ann", "reviewerID": "A1", "asin": "0001", "vote": "2"},
        {"reviewerID": "A2", "asin": "B2", "helpful": [0, 1], "style": {"a": "b"}, "overall": 1},
        {"reviewerID": "A3", "asin": "B2", "vote": 3},
    ]
    entries, source = read("\n".join(map(json.dumps, reviews)).encode(), chunk=chunk)
    assert entries == [("A1", "0001", 5.0), ("A2", "B2", 1.0)]
    assert source.report.missing == 1


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"user": 1, "item": 2, "rat', "not valid JSON"),
        ('{"user": 1, "rating": 2}', "field 'item': the id is empty"),
        ('{"user": 1, "item": 2, "rating": "four"}', "'four' is not a number"),
        ('{"user": 1, "item": 2, "rating": Infinity}', "infinite"),
        ('{"user": [1], "item": 2, "rating": 1}', "is a list"),
        ("null", "not a JSON object"),
        ('{"a": ' + "[" * 5000 + "]" * 5000 + "}", "nested deeper"),
    ],
    ids=range(7),
)
def test_bad_json_lines(read, line, cause):
    with pytest.raises(DataError, match=f"line 2.*{cause}"):
        read(('{"user": 1, "item": 2, "rating": 3}\n' + line).encode())


def test_a_json_array_is_named_as_such(read):
    with pytest.raises(DataError, match="JSON array"):
        read(FRAME.to_json(orient="records", indent=1).encode())


def test_parquet(read):
    entries, source = read(saved(FRAME.to_parquet), chunk=2)
    assert (entries, source.dtype) == (FRAME_ENTRIES, np.float32)
    wide = pd.DataFrame({"a": [1, None], "b": [2, 3]}, index=["x", "y"])
    entries = read(saved(wide.to_parquet), format="wide").entries
    assert entries == [("x", "a", 1), ("x", "b", 2), ("y", "b", 3)]


@pytest.mark.parametrize("array", [MATRIX, np.asfortranarray(MATRIX), MATRIX.astype(">f4")])
def test_npy(read, array):
    entries, source = read(saved(lambda file: np.save(file, array)), chunk=2)
    assert (sorted(entries), source.col_ids, source.dtype) == (CELLS, range(3), np.float32)
    assert sorted(read(saved(lambda file: np.savez(file, x=array))).entries) == CELLS


def test_pickles_are_not_loaded(read):
    with pytest.raises(DataError, match="pickled"):
        read(saved(lambda file: np.save(file, MATRIX.astype(object))))


@pytest.mark.parametrize("layout", ["coo", "csr", "csc", "bsr"])
def test_sparse_npz_keeps_zeros(read, layout):
    matrix = sp.coo_array(([5, 3, 0, 1], ([0, 0, 1, 1], [0, 1, 0, 2])), shape=(3, 5))
    matrix = matrix.tobsr((1, 1)) if layout == "bsr" else matrix.asformat(layout)
    entries, source = read(saved(lambda file: sp.save_npz(file, matrix)), chunk=3)
    assert (sorted(entries), source.row_ids, source.col_ids) == (CELLS, range(3), range(5))


def test_zarr_path(read, tmp_path):
    zarr.create_array(tmp_path / "x", data=MATRIX, chunks=(1, 2))
    assert sorted(read(tmp_path / "x", chunk=1).entries) == CELLS


def test_excel_finds_the_data_sheet(read):
    book = openpyxl.Workbook()
    book.active.append(["About", "these", "ratings"])
    sheet = book.create_sheet("data")
    for row in [[], ["A title"], ["item", "user", "rating"], ["007", 1, 4.5], [7, 2.0, 0]]:
        sheet.append([None, *row])
    entries, source = read(saved(book.save))
    assert entries == FRAME_ENTRIES
    assert "sheet 'data'" in source.report.describe()
    sheet.append([None, 7, 3, "four"])
    with pytest.raises(DataError, match="line 6"):
        read(saved(book.save))


@pytest.mark.parametrize(
    "save",
    [
        FRAME.to_parquet,
        FRAME.to_excel,
        lambda file: np.save(file, MATRIX),
        lambda file: sp.save_npz(file, sp.csr_array(MATRIX)),
    ],
)
def test_truncated_binary_files(read, save):
    with pytest.raises(DataError, match="truncated"):
        read(saved(save)[:-9])


def test_public_files_need_no_flags(read, data_dir):
    for name, expected in json.loads((data_dir / "expected.json").read_text()).items():
        entries, source = read(data_dir / name)
        rows, cols, values = zip(*entries, strict=True)
        found = {
            "rows": len(source.row_ids or set(rows)),
            "cols": len(source.col_ids or set(cols)),
            "entries": len(entries),
            "sum": pytest.approx(sum(values), rel=1e-6, abs=1e-4),
        }
        assert expected == found, name
