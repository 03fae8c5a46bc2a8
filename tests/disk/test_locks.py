import gc
import json
import os
import subprocess
import sys
import time
from contextlib import contextmanager

import numpy as np
import pytest

from oocimpute._base.errors import ConflictError
from oocimpute._disk import Location, commit, kind_of, lease, temporary_location
from oocimpute._disk.locks import lock
from oocimpute._disk.names import LOCK
from tests.s3_server import s3_url  # noqa: F401


@pytest.fixture(params=["local", "s3"])
def location(request, tmp_path):
    base = tmp_path if request.param == "local" else request.getfixturevalue("s3_url")
    return Location.of(base) / f"{tmp_path.name}.zarr"


@contextmanager
def killed_after(code, *arguments, **environment):
    """Runs `code`, which calls `wait()`, in a process that is killed when the block ends."""
    start = "import sys\nfrom oocimpute._disk import *\nfrom oocimpute._disk.locks import lock\n"
    start += "wait = lambda: input('ready\\n')\n"
    with subprocess.Popen(
        [sys.executable, "-c", start + code, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | environment,
    ) as process:
        try:
            assert process.stdout.readline().strip() == b"ready"
            yield
        finally:
            process.kill()


def test_a_second_holder_is_refused_until_the_first_dies(location):
    with (
        killed_after("with lock(Location.of(sys.argv[1])): wait()", str(location)),
        pytest.raises(ConflictError, match="locked"),
        lock(location),
    ):
        pass
    with lock(location), pytest.raises(ConflictError, match="locked"), lock(location):
        pass
    assert location.children() == []


def test_a_lock_leaves_no_folders_behind(tmp_path):
    with lock(Location.of(tmp_path / "a" / "b")):
        assert (tmp_path / "a" / "b").is_dir()
    assert list(tmp_path.iterdir()) == []


def lease_of_another_host(seconds):
    holder = {"token": "theirs", "host": "elsewhere", "pid": 1, "expires": time.time() + seconds}
    return json.dumps(holder).encode()


def test_a_lease_lapses_unless_it_is_renewed(tmp_path, monkeypatch):
    location = Location.of(f"memory://{tmp_path.name}")
    (location / LOCK).write_bytes(lease_of_another_host(60))
    with pytest.raises(ConflictError, match="elsewhere"), lock(location):
        pass
    (location / LOCK).write_bytes(lease_of_another_host(-1))
    monkeypatch.setattr(lease, "LEASE_SECONDS", 0.06)
    with lock(location):
        first, deadline = (location / LOCK).read_bytes(), time.monotonic() + 30
        while (location / LOCK).read_bytes() == first:
            assert time.monotonic() < deadline
            time.sleep(0.01)


def test_a_writer_that_lost_its_lease_commits_nothing(tmp_path):
    location = Location.of(f"memory://{tmp_path.name}")
    with lock(location) as held:
        (location / LOCK).write_bytes(lease_of_another_host(60))
        with (
            pytest.raises(ConflictError, match="taken over"),
            commit(held / "a", "model") as new,
        ):
            new.write("x", np.ones(2))
    assert kind_of(location / "a") is None
    assert b"theirs" in (location / LOCK).read_bytes()


def test_a_temporary_folder_lives_as_long_as_any_location_in_it():
    inner = temporary_location() / "inner"
    gc.collect()
    inner.write_bytes(b"x")
    folder = inner.path.parents[1]
    del inner
    assert not folder.exists()


def test_only_the_temporary_folders_of_dead_processes_are_swept(tmp_path):
    code = "kept = temporary_location(); wait()"
    with killed_after(code, TMPDIR=str(tmp_path)), killed_after(code, TMPDIR=str(tmp_path)):
        abandoned = set(tmp_path.iterdir())
        assert len(abandoned) == 2
    with killed_after(code, TMPDIR=str(tmp_path)):
        assert not abandoned & set(tmp_path.iterdir())
