import errno
import itertools
import json
import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr

from oocimpute._base.errors import ConflictError, DamageError, NotFoundError, StorageError
from oocimpute._disk import Location, commit, draft, kind_of, open_group
from oocimpute._disk.root import claim, encode_root, read_root


@pytest.fixture
def location(tmp_path):
    return Location.of(tmp_path / "thing")


def write(location, number):
    with commit(location, "model") as new:
        new.write("nested/a", np.full(3, number))
        new.write("b", np.arange(4.0), compress=True)
        new.attrs["number"] = number


def read(location):
    group = open_group(location, "model")
    group.verify()
    assert group.read("nested/a").tolist() == [group.attrs["number"]] * 3
    return group.attrs["number"]


def files(folder):
    return sorted(path for path in folder.rglob("*") if path.is_file())


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize(
    "array",
    [
        np.arange(5, dtype=">i4"),
        np.ones((3, 2), "f4").T,
        np.array([True]),
        np.ones(0),
        np.ones((4, 0)),
    ],
)
def test_arrays_come_back_and_zarr_reads_them(location, array, compress):
    with commit(location, "model") as new:
        new.write("x/y", array, compress)
    group = open_group(location, "model")
    np.testing.assert_array_equal(group.read("x/y"), array)
    plain = zarr.open_group(location.path, mode="r")
    np.testing.assert_array_equal(plain[group.generation]["x"]["y"][...], array)


def test_rows_are_read_across_chunks(location, monkeypatch):
    monkeypatch.setattr(draft, "_ROW_CHUNK_BYTES", 100)
    matrix = np.random.default_rng(0).random((23, 3))
    with commit(location, "model") as new:
        new.write_rows("u", matrix)
    group = open_group(location, "model")
    rows = pickle.loads(pickle.dumps(group.rows("u")))
    assert group.record("u").n_chunks > 3
    for part in [np.s_[:], np.s_[3:17], np.s_[20:99], np.s_[5:5], np.s_[::-2]]:
        np.testing.assert_array_equal(rows[part], matrix[part])
    np.testing.assert_array_equal(rows.take([22, 0, 7, 22]), matrix[[22, 0, 7, 22]])
    np.testing.assert_array_equal(zarr.open(location.path / group.generation / "u")[:], matrix)
    with pytest.raises(IndexError):
        rows.take([23])  # This one lies in the padding of the last chunk.


@pytest.mark.parametrize("replacing", [False, True])
def test_a_failure_at_any_step_leaves_the_old_or_the_new(location, monkeypatch, replacing):
    outcomes = set()
    for step in itertools.count():
        location.remove()
        if replacing:
            write(location, 1)
        calls = itertools.count()

        def failing(real, calls=calls, step=step):
            def call(*args, **keywords):
                if next(calls) == step:
                    raise OSError(errno.ENOSPC, "No space left on device")
                return real(*args, **keywords)

            return call

        with monkeypatch.context() as patch:
            patch.setattr(os, "fsync", failing(lambda descriptor: None))
            for name in ("open", "mkdir", "replace"):
                patch.setattr(Path, name, failing(getattr(Path, name)))
            try:
                write(location, 2)
                failed = False
            except StorageError as error:
                assert "free some space" in str(error)
                failed = True
        found = read(location) if location.exists() else None
        outcomes.add((failed, found))
        if failed and found == 1:
            assert len(location.children()) == 2
        if next(calls) <= step:
            break
    # Only the flushes after the rename fail with the new content in place.
    assert outcomes == {(True, 1 if replacing else None), (True, 2), (False, 2)}


def test_everything_is_flushed_before_the_rename(location, monkeypatch):
    events, replace = [], Path.replace
    monkeypatch.setattr(draft, "sync", lambda path, barrier=False: events.append(path))
    monkeypatch.setattr(Path, "replace", lambda *paths: (events.append("rename"), replace(*paths)))
    write(location, 1)
    before = set(events[: events.index("rename")])
    generation = location.path / open_group(location, "model").generation
    assert {generation, generation / "root.partial", *generation.rglob("*")} <= before
    assert location.path in events[events.index("rename") :]


def test_a_commit_replaces_only_its_own_files(location):
    write(location, 1)
    old = open_group(location, "model")
    pickled = pickle.dumps(old)
    (location / "notes.txt").write_bytes(b"mine")
    (location / "model-g0123456789abcdef/left").write_bytes(b"by a killed writer")
    write(location, 2)
    new = open_group(location, "model")
    assert {c.name for c in location.children()} == {"notes.txt", "zarr.json", new.generation}
    for stale_use in (lambda: old.read("b"), old.verify, lambda: pickle.loads(pickled).attrs):
        with pytest.raises(ConflictError, match="replaced"):
            stale_use()


def test_a_flipped_bit_anywhere_is_found(location):
    write(location, 1)
    for path in files(location.path):
        content = path.read_bytes()
        for at in range(0, len(content), 1 if path.parent == location.path else 9):
            path.write_bytes(content[:at] + bytes([content[at] ^ 1 << at % 8]) + content[at + 1 :])
            with pytest.raises((DamageError, ConflictError), match=r"damaged|format version"):
                read(location)
            assert kind_of(location) == "model"
        path.write_bytes(content)
    assert read(location) == 1


def test_a_damaged_root_can_be_committed_over(location):
    write(location, 1)
    (location / "zarr.json").write_bytes(b"")
    claim(location, "model", overwrite=True)
    write(location, 2)
    assert read(location) == 2
    assert len(location.children()) == 2


def test_a_newer_format_is_refused_by_name(location):
    write(location, 1)
    document = json.loads((location / "zarr.json").read_bytes())
    document["attributes"]["oocimpute"]["format_version"] = 7
    (location / "zarr.json").write_bytes(json.dumps(document).encode())
    with pytest.raises(ConflictError, match=r"format version 7.*upgrade"):
        open_group(location, "model")


@pytest.mark.parametrize(
    "change",
    [
        {"generation": "../elsewhere"},
        {"arrays": {"../elsewhere": ["int64", [3], 3, False, [0]]}},
        {"arrays": {"/elsewhere": ["int64", [3], 3, False, [0]]}},
        {"arrays": {"a": ["object", [3], 3, False, [0]]}},
        {"arrays": {"a": ["int64", [3], 0, False, []]}},
        {"arrays": 5},
        {"documents": {"../elsewhere/zarr.json": 0}},
    ],
)
def test_metadata_cannot_lead_outside_or_name_objects(location, change):
    write(location, 1)
    header, attrs = read_root(location, "model")
    manifest = {name: header[name] for name in ("arrays", "documents")} | change
    (location / "zarr.json").write_bytes(
        encode_root("model", header["generation"], attrs, manifest)
    )
    with pytest.raises(DamageError):
        open_group(location, "model")


def test_a_copy_opens_anywhere(location, tmp_path):
    write(location, 1)
    shutil.move(location.path, tmp_path / "moved [1]")
    assert read(Location.of(f"file://{tmp_path}/moved [1]")) == 1


def test_what_is_not_there_is_named(location):
    with pytest.raises(NotFoundError, match="there is no store"):
        open_group(location, "store")
    write(location, 1)
    with pytest.raises(ConflictError, match="is a model, not a store"):
        open_group(location, "store")
    (location / "zarr.json").remove()
    with pytest.raises(NotFoundError, match="not a finished model"):
        open_group(location, "model")


def test_claim_accepts_only_free_places_and_our_own(location, tmp_path):
    claim(location, "model", overwrite=False)
    write(location, 1)
    claim(location, "model", overwrite=True)
    with pytest.raises(ConflictError, match="overwrite=True"):
        claim(location, "model", overwrite=False)
    with pytest.raises(ConflictError, match="holds a model"):
        claim(location, "store", overwrite=True)
    claim(Location.of(tmp_path), "run", overwrite=False, child_kinds={"thing": "model"}.get)

    zarr.create_group(tmp_path / "theirs.zarr")
    (tmp_path / "file").write_text("text")
    for foreign in (tmp_path, tmp_path / "theirs.zarr", tmp_path / "file"):
        with pytest.raises(ConflictError, match="left alone"):
            claim(Location.of(foreign), "store", overwrite=True)
