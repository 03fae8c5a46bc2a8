"""Small files that unpack to a great deal, and workbooks in the user's process."""

import io
import threading
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import openpyxl
import pyarrow as pa
import pytest
import zarr
from pyarrow import parquet

import oocimpute as oi
from oocimpute._read import ReadOptions
from tests.read.test_wide import Positions, impute_table

ROWS = [["name", "a", "b"], ["p", 1, 2], ["q", None, 4], ["r", 5, 6]]


def workbook(path, **cells):
    book = openpyxl.Workbook()
    for row in ROWS:
        book.active.append(row)
    for place, text in cells.items():
        book.active[place] = text
        book.active[place].data_type = "s"
    book.save(path)
    return path


def huge_cell(path):
    with (
        zipfile.ZipFile(workbook(io.BytesIO(), A2="HUGE")) as old,
        zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new,
    ):
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"HUGE", b"x" * 5_000_000))


def huge_id(path):
    numbers = np.arange(400_000)
    users = pa.DictionaryArray.from_arrays(numbers * 0, ["x" * 20_000])
    table = pa.table({"user": users, "item": numbers * 0, "rating": numbers * 0.0})
    parquet.write_table(table, path, store_schema=False)


def far_corners(path):
    workbook(path, XFD1="x", A1048576="y")


def huge_chunk(path):
    zarr.create_array(path, shape=(20_000, 20_000), chunks=(20_000, 20_000), dtype="f4")


@pytest.mark.parametrize(
    ("write", "limit"),
    [
        (huge_cell, "limit of 1 MiB"),
        (huge_id, "limit is 4,096"),
        (far_corners, "16,384 columns make more text than the limit"),
        (huge_chunk, "one chunk .* memory limit"),
    ],
)
def test_a_refusal_names_the_limit(tmp_path, write, limit):
    write(tmp_path / "data")
    with pytest.raises(oi.OocImputeError, match=limit):
        oi.ingest(tmp_path / "data", memory="1GB")


def test_two_workbooks_at_once_leave_warnings_as_they_were(tmp_path, monkeypatch):
    path, load = workbook(tmp_path / "a.xlsx"), openpyxl.reader.excel.ExcelReader.read
    oi.ingest(path, format="wide")  # Imports may add filters of their own.
    before, meeting, seen = list(warnings.filters), threading.Barrier(2, timeout=60), []

    def load_together(*arguments):
        meeting.wait()
        seen.append(list(warnings.filters))
        return load(*arguments)

    monkeypatch.setattr("openpyxl.reader.excel.ExcelReader.read", load_together)
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(lambda _: oi.ingest(path, format="wide").nnz, range(2))) == [5, 5]
    assert seen == [before, before] and warnings.filters == before


def test_a_label_like_a_formula_stays_text(tmp_path):
    path, out = workbook(tmp_path / "a.xlsx", A2="=1+1", B1="@a"), tmp_path / "out.csv"
    impute_table(str(path), str(out), ReadOptions(), Positions)
    assert out.read_text("utf-8-sig").splitlines()[:2] == ["name,'@a,b", "'=1+1,1,2"]
    for source in (path, out):
        store = oi.ingest(source, format="wide")
        assert (store.row_ids[0], store.col_ids[0]) == ("=1+1", "@a")
