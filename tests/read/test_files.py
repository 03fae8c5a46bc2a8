import bz2
import gzip
import io
import lzma
import sys
import zipfile

import fsspec
import numpy as np
import pyarrow as pa
import pytest

import oocimpute as oi
from oocimpute._base.errors import DataError, NotFoundError, OocImputeWarning
from oocimpute._write.csv import write_csv
from tests.s3_server import s3_url  # noqa: F401

TEXT = b"user,item,rating\n1,10,4.5\n2,11,3\n"
ENTRIES = [("1", "10", 4.5), ("2", "11", 3.0)]
MOVIELENS = {
    "ml/README.txt": b"Words",
    "ml/movies.csv": b"movieId,title,genres\n10,Heat,Action\n",
    "ml/links.csv": b"movieId,imdbId,tmdbId\n10,1,2\n",
    "ml/ratings.csv": TEXT,
    "__MACOSX/ml/._ratings.csv": b"\0\5",
}


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return file.getvalue()


def write_all(folder, members):
    for name, data in members.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)


PACKERS = {
    "gzip": gzip.compress,
    "bzip2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
    "zip": lambda data: zipped({"any name": data}),
}


@pytest.mark.parametrize("pack", PACKERS.values(), ids=PACKERS)
def test_packed_files_and_standard_input(read, monkeypatch, pack):
    assert read(pack(TEXT)).entries == ENTRIES
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(pack(TEXT))))
    assert read("-").entries == ENTRIES
    with pytest.raises(DataError, match="truncated"):
        read(pack(TEXT)[:-5], on_bad="skip")


@pytest.mark.parametrize("name", ["gzip", "bzip2", "xz", "zstd"])
def test_every_member_of_a_joined_stream_is_read(read, name):
    assert read(PACKERS[name](TEXT[:20]) + PACKERS[name](TEXT[20:])).entries == ENTRIES


def test_the_ratings_of_an_archive_or_folder_are_found(read, tmp_path):
    write_all(tmp_path, MOVIELENS)
    for data in (zipped(MOVIELENS), tmp_path):
        entries, source = read(data)
        assert entries == ENTRIES
        assert "not read: ml/links.csv, ml/movies.csv" in source.report.describe()


def test_parts_are_read_in_natural_order_under_the_first_header(read, tmp_path):
    parts = {"part-2": b"item,user,rating\n10,1,4.5\n", "part-10": b"11,2,3\n", "_SUCCESS": b""}
    write_all(tmp_path, parts)
    for data in (tmp_path, tmp_path / "part-*", [tmp_path / "part-2", str(tmp_path / "part-10")]):
        assert read(data).entries == ENTRIES
    (tmp_path / "part-3").touch()
    with pytest.warns(OocImputeWarning, match="part-3 is empty"):
        assert read(tmp_path).entries == ENTRIES


def test_a_netflix_folder(read, tmp_path):
    files = {"t/mv_0000010.txt": b"10:\n1,4.5,2005-01-01\n", "t/mv_0000012.txt": b"12:\n"}
    files |= {"t/mv_0000011.txt": b"11:\n2,3,2005-01-01\n", "probe.txt": b"10:\n1\n"}
    write_all(tmp_path, files)
    assert read(tmp_path).entries == ENTRIES


def test_a_name_that_looks_like_a_glob(read, tmp_path):
    write_all(tmp_path, {"a [1].csv": TEXT})
    assert read(tmp_path / "a [1].csv").entries == ENTRIES


def test_matrices_by_position_are_not_laid_over_each_other(read, tmp_path):
    np.save(tmp_path / "a.npy", np.eye(2))
    np.save(tmp_path / "b.npy", np.eye(2))
    with pytest.raises(DataError, match="would overwrite"):
        read(tmp_path)


def test_urls(read, s3_url):  # noqa: F811
    url = f"{s3_url}/in"
    members = {"a/1.csv.gz": gzip.compress(TEXT), "b.zip": zipped(MOVIELENS)}
    for name, data in members.items():
        with fsspec.open(f"{url}/{name}", "wb") as file:
            file.write(data)
    for name in ("a/1.csv.gz", "a", "a/*.gz", "b.zip"):
        assert read(f"{url}/{name}").entries == ENTRIES
    with pytest.raises(NotFoundError):
        read(f"{url}/c.csv")
    write_csv(f"{url}/c.csv", ["row", "col", "value"], [[np.arange(1), np.arange(1), np.ones(1)]])
    assert read(f"{url}/c.csv").entries == [("0", "0", 1.0)]


@pytest.mark.parametrize("name", ["absent.csv", "*.csv"])
def test_a_missing_file(read, tmp_path, name):
    with pytest.raises(NotFoundError, match="no such file"):
        read(tmp_path / name)


@pytest.mark.parametrize(
    ("data", "cause"),
    [(b"<!DOCTYPE html>\n<a 1 2>", "HTML"), (b"\x80\x04\x95", "pickle"), (bytes(100), "not text")],
)
def test_other_kinds_of_file_are_named(read, data, cause):
    with pytest.raises(DataError, match=cause):
        read(data)


def test_a_bad_line_leaves_no_store_and_spares_an_old_one(tmp_path):
    write_all(tmp_path, {"good.csv": TEXT, "bad.csv": b"0,0,5\n0,1,3\n1,0,4\n1,2,four\n"})
    with pytest.raises(DataError, match=r"bad\.csv, line 4, field 2: 'four'"):
        oi.ingest(tmp_path / "bad.csv", tmp_path / "store")
    assert not (tmp_path / "store").exists()
    oi.ingest(tmp_path / "good.csv", tmp_path / "store")
    with pytest.raises(DataError):
        oi.ingest(tmp_path / "bad.csv", tmp_path / "store", overwrite=True)
    assert oi.open_store(tmp_path / "store").nnz == 2


def test_a_store_inside_the_source_folder_is_not_data(read, tmp_path):
    write_all(tmp_path, {"a.csv": TEXT})
    oi.ingest(tmp_path, tmp_path / "store")
    assert read(tmp_path).entries == ENTRIES
