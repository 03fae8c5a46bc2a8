"""A fit fetches each remote file once, while the local disk has room."""

import gc
import shutil
import tempfile
from collections import Counter
from types import SimpleNamespace

import numpy as np
import pytest
from fsspec.implementations.memory import MemoryFileSystem

import oocimpute as oi
from oocimpute._disk import Location, commit, copies_of, open_group, reserve
from oocimpute._store import layout
from tests import dense

ARRAYS = {name: np.arange(10_000) + ord(name) for name in "abcd"}  # 80 kB each


@pytest.fixture
def fetches(monkeypatch, tmp_path):
    def counted(filesystem, path, **more):
        counts[path] += path.endswith("/c/0")
        return read(filesystem, path, **more)

    counts, read = Counter(), MemoryFileSystem.cat_file
    monkeypatch.setattr(MemoryFileSystem, "cat_file", counted)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return counts


@pytest.fixture
def group(tmp_path):
    location = Location.of(f"memory://{tmp_path.name}")
    with reserve(location, "model", False) as held, commit(held, "model") as draft:
        for name, array in ARRAYS.items():
            draft.write(name, array)
    return open_group(location, "model")


def read_all(group):
    for name, array in ARRAYS.items():
        np.testing.assert_array_equal(group.chunk(name), array)


def copies_in(folder):
    return [path for path in folder.rglob("data.zarr/*") if path.is_file()]


@pytest.mark.parametrize("compress", [False, True])
def test_a_fit_on_threads_fetches_once_and_leaves_nothing(compress, fetches, monkeypatch, tmp_path):
    monkeypatch.setattr(layout, "MAX_BLOCK_ROWS", 20)
    monkeypatch.setattr("oocimpute._engine.entries.KEPT_BYTES", 0)
    x, url = dense.low_rank_with_holes((80, 30), 2, seed=0), f"memory://{tmp_path.name}"
    store = oi.ingest(x, url, compress=compress)
    fetches.clear()
    remote = oi.soft_impute(store, tmp_path / "run", lams=[10], threads=2).best
    assert {count for path, count in (+fetches).items() if "/by_long/" in path} == {1}
    assert not list(tmp_path.glob("oocimpute-tmp-*"))
    assert remote.objective == oi.soft_impute(x, lams=[10], threads=2).best.objective


def test_copies_leave_as_much_free_as_they_take(group, fetches, monkeypatch, tmp_path):
    def usage(path):
        return SimpleNamespace(free=400_000 - sum(f.stat().st_size for f in copies_in(tmp_path)))

    monkeypatch.setattr(shutil, "disk_usage", usage)
    kept = copies_of(group.location)
    for _ in range(3):
        read_all(group)
    assert sorted((+fetches).values()) == [1, 1, 3, 3] and len(copies_in(tmp_path)) == 2
    del kept
    gc.collect()
    assert not list(tmp_path.iterdir())


def test_a_copy_that_is_lost_or_changed_is_fetched_again(group, fetches, tmp_path):
    kept = copies_of(group.location)
    read_all(group)
    lost, changed, *_ = copies_in(tmp_path)
    lost.unlink()
    changed.write_bytes(b"other")
    for _ in range(2):
        read_all(group)
    assert kept and sorted((+fetches).values()) == [1, 1, 2, 2]


def test_reading_does_without_a_temporary_folder(group, fetches, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "absent"))
    kept = copies_of(group.location)
    for _ in range(2):
        read_all(group)
    assert kept and set((+fetches).values()) == {2}


def test_verifying_looks_past_the_copies(group):
    kept = copies_of(group.location)
    read_all(group)
    (group.location / f"{group.generation}/a/c/0").write_bytes(bytes(80_004))
    with pytest.raises(oi.OocImputeError, match="checksum"):
        group.verify()
    assert kept
