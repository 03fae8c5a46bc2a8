import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse as sp
import zarr

from oocimpute._base.errors import DataError, SettingError

MATRIX = np.array([[3, np.nan, 1], [np.nan] * 3, [0, 2, np.nan]])
CELLS = [("0", "0", 3.0), ("0", "2", 1.0), ("2", "0", 0.0), ("2", "1", 2.0)]
COLUMNS = {"rating": [3.0, 1.0, 0.0, 2.0], "item": [0, 2, 0, 1], "user": ["0", "0", "2", "2"]}
BATCH = ([0, 0, 2, 2], [0, 2, 0, 1], [3.0, 1.0, 0.0, 2.0])
SPARSE = sp.coo_array((BATCH[2], BATCH[:2]))

SAME_CELLS = {
    "array": lambda: MATRIX,
    "by column": lambda: np.asfortranarray(MATRIX),
    "masked": lambda: np.ma.array(np.nan_to_num(MATRIX, nan=np.inf), mask=np.isnan(MATRIX)),
    "lists": lambda: [[3, None, 1], [None] * 3, [0, 2, float("nan")]],
    "dask": lambda: da.from_array(MATRIX, chunks=2),
    "zarr": lambda: zarr.create_array({}, data=MATRIX, chunks=(2, 2)),
    "coo": lambda: SPARSE,
    "csr": SPARSE.tocsr,
    "csc": SPARSE.tocsc,
    "lil": SPARSE.tolil,
    "dok": SPARSE.todok,
    "pandas": lambda: pd.DataFrame(COLUMNS),
    "categories": lambda: pd.DataFrame(COLUMNS).astype({"user": "category", "item": float}),
    "indexed": lambda: pd.DataFrame(COLUMNS).set_index(["item", "user"])["rating"],
    "unnamed": lambda: pd.DataFrame(zip(*BATCH, strict=True)),
    "polars": lambda: pl.DataFrame(COLUMNS).with_columns(pl.col("user").cast(pl.Categorical)),
    "arrow": lambda: pa.concat_tables([pa.table(COLUMNS)[:1], pa.table(COLUMNS)[1:]]),
    "dict": lambda: COLUMNS,
    "one batch": lambda: BATCH,
    "batches": lambda: iter([([], [], []), tuple(map(np.array, BATCH))]),
    "frames": lambda: (pd.DataFrame(COLUMNS)[at : at + 2] for at in (0, 2)),
}


@pytest.mark.parametrize("make", SAME_CELLS.values(), ids=SAME_CELLS)
@pytest.mark.parametrize("size", [None, 2])
def test_objects_give_the_same_cells(read, make, size):
    entries, source = read(make(), chunk=size)
    assert (sorted(entries), source.dtype) == (CELLS, np.float64)


@pytest.mark.parametrize("mode", ["r", "r+", "c"])
def test_mapped_arrays_keep_their_edits(read, tmp_path, mode):
    np.save(tmp_path / "x.npy", MATRIX)
    mapped = np.load(tmp_path / "x.npy", mmap_mode=mode)
    if mode != "r":
        mapped[2, 1] = 7
    entries, source = read(mapped, chunk=2)
    assert entries[-1][2] == mapped[2, 1] == (2 if mode == "r" else 7)
    assert (source.row_ids, source.report.missing) == (range(3), 5)


def test_sparse_repeats_and_diagonal_zeros_survive(read):
    repeats = sp.csr_array(([1, 2], [0, 0], [0, 2]), shape=(1, 1))
    assert read(repeats).entries == [("0", "0", 1), ("0", "0", 2)]
    diagonal = sp.dia_array(([[9, 0, 4]], [1]), shape=(3, 3))
    assert read(diagonal).entries == [("0", "1", 0), ("1", "2", 4)]


def test_precision_follows_the_data(read):
    assert read(np.eye(2, dtype=np.int8)).source.dtype == np.float32
    assert read(np.eye(2), dtype="float32").source.dtype == np.float32
    assert read([([0], [0], [1]), ([0], [1], [0.5])]).source.dtype == np.float32


def test_markers_do_not_change_the_callers_array(read):
    array = np.array([[99.0, 1.0]])
    assert read(array, missing=99).entries == [("0", "1", 1.0)]
    assert array[0, 0] == 99


def test_large_and_mixed_ids_stay_distinct(read):
    rows = np.array([2**63, 2**63 + 1, 1], np.uint64)
    entries = read((rows, [2**70, "07", 7], [1, 2, 3])).entries
    assert entries == [(str(2**63), str(2**70), 1), (str(2**63 + 1), "07", 2), ("1", "7", 3)]


def test_a_wide_frame_keeps_its_labels(read):
    frame = pd.DataFrame({"note": list("abc"), "x": MATRIX[:, 0], "y": np.nan}, index=[7, 8, 9])
    entries, source = read(frame, format="wide", skip_cols=0, chunk=1)
    assert entries == [("7", "x", 3), ("9", "x", 0)]
    assert (source.row_ids.tolist(), source.col_ids.to_pylist()) == ([7, 8, 9], ["x", "y"])


def test_tuples_of_three_need_a_format(read):
    tuples = [(0, 1, 5.0), (1, 1, 2.0)]
    with pytest.raises(DataError, match="format='triples'"):
        read(tuples)
    assert read(tuples, format="triples").entries == [("0", "1", 5), ("1", "1", 2)]
    assert len(read(tuples, format="wide").entries) == 6


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (np.array([[1, np.inf]]), "row 0, column 1: the value is infinite"),
        (np.ones(3), "two dimensions"),
        (np.ones((2, 2), complex), "not real numbers"),
        ([[1, 2], [3]], "different lengths"),
        ([([0, 1], [0], [1, 2])], "different lengths"),
        ([([0, None], [0, 1], [1, 2])], "batch 0, entry 1, rows: the id is empty"),
        ([(np.array([np.nan]), [0], [1])], "the id is empty"),
        ([([1e17], [0], [1])], "too large to be exact"),
        (pd.DataFrame(COLUMNS | {"rating": list("1x11")}), "row 1, field 'rating': 'x'"),
        (pd.DataFrame(MATRIX), "format='wide'"),
        (pd.DataFrame(np.eye(5), columns=list("abcde")), "format='wide'"),
    ],
)
def test_bad_objects(read, data, cause):
    with pytest.raises(DataError, match=cause):
        read(data)


def test_something_else_is_refused(read):
    with pytest.raises(SettingError, match="cannot read a"):
        read(3)
