import os
import shutil
import subprocess
import sys
from types import SimpleNamespace

import fsspec
import numpy as np
import pytest

import oocimpute as oi
from oocimpute._base.errors import ConflictError, DamageError, NotFoundError, StorageError
from oocimpute._disk import Location
from tests.s3_server import s3_url  # noqa: F401

OLD, NEW = np.ones((2, 2)), np.arange(6.0).reshape(3, 2)

# Each child of this script ingests until its n-th operation on a file, and dies there.
KILLER = """
import itertools, os, shutil, signal, sys
import fsspec
import numpy as np, oocimpute as oi
from oocimpute._ingest import plan
plan._BUFFERED_ENTRIES = 2
folder, new = sys.argv[1], np.arange(6.0).reshape(3, 2)
oi.ingest(np.ones((2, 2)), f"{folder}/original")
for step in itertools.count(0, 9):
    for name in ("fresh", "replaced"):
        path = f"{folder}/{name}-{step}"
        if name == "replaced":
            shutil.copytree(f"{folder}/original", path)
        if (child := os.fork()) == 0:
            events = itertools.count()
            def kill(event, _):
                if event.startswith(("open", "os.")) and next(events) == step:
                    os.kill(os.getpid(), signal.SIGKILL)
            sys.addaudithook(kill)
            oi.ingest(new, path, overwrite=True)
            os._exit(0)
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        assert status in (0, -signal.SIGKILL)
    if status == 0:
        break
"""


def dense(path):
    store = oi.open_store(path)
    store.__wrapped__.verify()
    return store.to_scipy().toarray().tolist()


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_kill_at_any_moment_leaves_the_old_or_the_new(tmp_path):
    subprocess.run([sys.executable, "-c", KILLER, tmp_path], check=True)
    outcomes = {"fresh": [], "replaced": []}
    for path in tmp_path.glob("*-*"):
        try:
            found = dense(path)
        except NotFoundError:
            found = None
        outcomes[path.name.partition("-")[0]].append(found)
        oi.ingest(NEW, path, overwrite=found is not None)
        assert len(list(path.iterdir())) == 2  # the root and one generation
    assert set(map(str, outcomes["fresh"])) == {"None", str(NEW.tolist())}
    assert set(map(str, outcomes["replaced"])) == {str(OLD.tolist()), str(NEW.tolist())}


@pytest.mark.parametrize("failure", [KeyboardInterrupt, ZeroDivisionError, PermissionError])
def test_a_store_survives_a_source_that_fails(tmp_path, failure):
    def batches():
        yield np.arange(3), np.arange(3), np.ones(3)
        raise failure

    oi.ingest(OLD, tmp_path)
    before = sorted(tmp_path.rglob("*"))
    with pytest.raises(failure):
        oi.ingest(batches(), tmp_path, overwrite=True)
    assert sorted(tmp_path.rglob("*")) == before
    assert dense(tmp_path) == OLD.tolist()


@pytest.mark.parametrize("buffered", [10, 10**7])
def test_a_file_size_limit_is_a_clear_error(tmp_path, monkeypatch, buffered):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr("oocimpute._ingest.plan._BUFFERED_ENTRIES", buffered)
    oi.ingest(OLD, tmp_path)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, limits[1]))
    try:
        with pytest.raises(StorageError, match="file-size limit"):
            oi.ingest(np.ones((1100, 1000)), tmp_path, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert dense(tmp_path) == OLD.tolist()
    assert len(list(tmp_path.iterdir())) == 2


def test_a_folder_that_cannot_be_made_is_a_clear_error(tmp_path):
    (tmp_path / "file").write_text("text")
    with pytest.raises(StorageError, match="is a file"):
        oi.ingest(OLD, tmp_path / "file" / "store")


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX permissions")
def test_a_read_only_store_is_read_but_not_replaced():
    store = oi.ingest(OLD)
    user = os.geteuid()
    for folder in store.path.parents[:2]:
        folder.chmod(0o755)
    store.path.chmod(0o555)
    try:
        os.seteuid(user or 65534)  # Permissions do not bind the superuser.
        with pytest.raises(StorageError, match="check the permissions"):
            oi.ingest(NEW, store.path, overwrite=True)
        oi.open_store(store.path).__wrapped__.verify()
    finally:
        os.seteuid(user)
        store.path.chmod(0o755)


def test_too_little_space_is_announced_before_reading(tmp_path, monkeypatch):
    source = tmp_path / "ratings.csv"
    source.write_text("".join(f"{i},{i % 7},1\n" for i in range(5000)) + "1,2,broken\n")
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=20_000))
    with pytest.warns(oi.OocImputeWarning, match="only 20kB free"), pytest.raises(ValueError):
        oi.ingest(source, tmp_path / "store")


def test_overwrite_replaces_a_store_and_nothing_else(tmp_path):
    oi.ingest(OLD, tmp_path / "store")
    (tmp_path / "store" / "notes.txt").write_text("mine")
    with pytest.raises(ConflictError, match="overwrite"):
        oi.ingest(NEW, tmp_path / "store")
    with pytest.raises(ConflictError, match="left alone"):
        oi.ingest(NEW, tmp_path, overwrite=True)
    oi.ingest(NEW, tmp_path / "store", overwrite=True)
    assert dense(tmp_path / "store") == NEW.tolist()
    assert (tmp_path / "store" / "notes.txt").read_text() == "mine"


def test_a_second_ingest_is_refused_while_readers_see_the_old_store(tmp_path):
    def batches():
        with pytest.raises(ConflictError, match="locked"):
            oi.ingest(NEW, tmp_path, overwrite=True)
        assert dense(tmp_path) == OLD.tolist()
        yield np.array([0]), np.array([0]), np.array([9.0])

    oi.ingest(OLD, tmp_path)
    assert oi.ingest(batches(), tmp_path, overwrite=True).nnz == 1


def test_a_store_on_s3(s3_url):  # noqa: F811
    url = f"{s3_url}/ratings.zarr"
    assert oi.ingest(OLD, url).path == url
    with pytest.raises(ConflictError, match="overwrite"):
        oi.ingest(NEW, url)
    with pytest.raises(ConflictError, match="left alone"):
        oi.ingest(NEW, s3_url, overwrite=True)
    store = oi.ingest(NEW, url, overwrite=True, compress=True)
    assert dense(url) == NEW.tolist()
    assert len(Location.of(url).children()) == 2
    key = f"{url}/{store.__wrapped__.group.generation}/blocks/0/by_long/values/c/0"
    fsspec.filesystem("s3").rm_file(key)
    with pytest.raises(DamageError, match=r"block 0 .* is missing"):
        store.to_scipy()
    with pytest.raises(StorageError, match="credentials"):
        oi.ingest(NEW, f"{s3_url}-absent/store")
