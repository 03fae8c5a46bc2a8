"""A writer deletes only what is its own, whatever becomes of its lock and of its requests."""

import itertools
import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import fsspec
import numpy as np
import pytest
from werkzeug import Response

import oocimpute as oi
from oocimpute._disk import Location, lease, reserve
from tests.dense import T
from tests.handmade import as_dense, write_run
from tests.object_store import refusal
from tests.s3_server import s3, s3_server  # noqa: F401

# ruff: noqa: F811 (the fixtures are imported)

LOCK = ".oocimpute-lock"
BATCH = ([0, 0, 1], [0, 1, 0], [1.0, 2.0, 3.0])


def lease_of(host="elsewhere", pid=1, seconds=60):
    holder = {"token": "theirs", "host": host, "pid": pid, "expires": time.time() + seconds}
    return json.dumps(holder).encode()


def stalled(meanwhile):
    """A source during whose reading something else happens."""
    meanwhile()
    yield tuple(map(np.array, BATCH))


def is_whole(url, expected):
    store = oi.open_store(url)
    store.__wrapped__.verify()
    return np.array_equal(as_dense(store), expected, equal_nan=True)


def hold_back(s3, method, ending, interrupt=False):
    """Fail such requests, with no retry. Gives the functions that let them land after all."""
    late = []

    def meddle(request, carry_out):
        if request.method != method or not re.search(f"{ending}$", request.path):
            return carry_out()
        late.append(carry_out)
        if interrupt:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return refusal(400, "Dropped")

    s3.meddle = meddle
    return late


def test_a_fit_that_lost_its_lease_spares_the_run_that_took_over(s3):
    oi.soft_impute(T, url := f"{s3.url}/night", lams=[1])
    finished = s3.objects()
    s3.clear()

    def take_over():
        s3.clear()
        s3.put(finished)

    with pytest.raises(oi.OocImputeError, match="taken over"):
        oi.soft_impute(stalled(take_over), url, lams=[1])
    assert s3.objects() == finished and len(oi.open_run(url)) == 1


@pytest.mark.skipif(sys.platform == "win32", reason="an open lock cannot be deleted")
def test_a_fit_whose_folder_was_deleted_spares_the_run_made_there_since(tmp_path):
    def start_again():
        shutil.rmtree(tmp_path / "run")
        oi.soft_impute(T, tmp_path / "run", lams=[1])

    with pytest.raises(oi.OocImputeError):
        oi.soft_impute(stalled(start_again), tmp_path / "run", lams=[1])
    oi.open_run(tmp_path / "run").__wrapped__.verify()


def test_brackets_in_a_name_match_no_neighbour(tmp_path):
    base, memory = f"memory://{tmp_path.name}", fsspec.filesystem("memory")
    write_run(oi.ingest(T), f"{base}/k7", [1])
    before = memory.cat(memory.find(base))
    with pytest.raises(FileNotFoundError):
        oi.fit(tmp_path / "absent.csv", f"{base}/k[0-9]")
    assert memory.cat(memory.find(base)) == before


def test_a_star_in_a_name_matches_no_neighbour(s3):
    s3.put(notes := {"team/alice/scratch/notes.txt": b"mine"})
    write_run(oi.ingest(T), f"{s3.url}/team/*", [1])
    assert s3.objects("team/alice") == notes and not s3.objects(f"team/*/{LOCK}")
    assert len(oi.open_run(f"{s3.url}/team/*")) == 1


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_root_may_land_after_ctrl_c(s3):
    url = oi.ingest(T, f"{s3.url}/s").path
    late = hold_back(s3, "PUT", "/s/zarr.json", interrupt=True)
    with pytest.raises(KeyboardInterrupt):
        oi.ingest(T + 1, url, overwrite=True)
    assert is_whole(url, T)
    late[0]()
    assert is_whole(url, T + 1)


def test_a_late_root_is_safe_before_the_next_commit_and_void_after_it(s3):
    url = oi.ingest(T, f"{s3.url}/s").path
    late = hold_back(s3, "PUT", "/s/zarr.json")
    for data in (T + 1, T + 2):
        with pytest.raises(OSError, match="cannot write"):
            oi.ingest(data, url, overwrite=True)
    s3.meddle = None
    late[0]()
    assert is_whole(url, T + 1)
    oi.ingest(T + 3, url, overwrite=True)
    late[-1]()
    assert is_whole(url, T + 3) and len(Location.of(url).children()) == 2


def test_a_late_root_of_a_run_never_points_to_a_swept_fit(s3):
    url, old = f"{s3.url}/r", oi.ingest(T)
    write_run(old, url, [1])
    late = hold_back(s3, "PUT", "/r/zarr.json")
    with pytest.raises(OSError, match="cannot write"):
        write_run(oi.ingest(T + 1), url, [2], overwrite=True)
    s3.meddle = None
    write_run(old, url, [1])
    late[0]()
    assert [model.lam for model in oi.open_run(url)] == [1] and not s3.objects("r/fit-2")


def test_late_deletions_and_chunks_of_a_failed_start_do_no_harm(s3, tmp_path):
    url = f"{s3.url}/r"
    late = hold_back(s3, "PUT", "/store/store-g[^/]*/zarr.json")
    with pytest.raises(OSError, match="cannot write"):
        oi.soft_impute(T, url, lams=[1])
    late[0]()
    late = hold_back(s3, "DELETE", "/r/zarr.json")
    with pytest.raises(FileNotFoundError):
        oi.fit(tmp_path / "absent.csv", url)
    s3.meddle = None
    write_run(oi.ingest(T), url, [1])
    late[0]()
    assert len(oi.open_run(url)) == 1


def test_a_root_whose_reply_was_lost_is_a_commit(s3):
    def lose_replies(request, carry_out):
        reply = carry_out()
        is_root = (request.method, request.path) == ("PUT", f"/{s3.bucket}/s/zarr.json")
        return refusal(400, "BadRequest") if is_root else reply

    s3.meddle = lose_replies
    assert is_whole(oi.ingest(T, f"{s3.url}/s").path, T)


def test_of_two_saves_at_once_the_second_is_refused(s3):
    first, second = write_run(oi.ingest(T), None, [6, 1])
    first.save(f"{s3.url}/m")
    saved = s3.objects()
    s3.clear()

    def finish_first_just_before_the_lock(request, carry_out):
        if request.method == "PUT" and request.path.endswith(LOCK):
            s3.put(saved)
        return carry_out()

    s3.meddle = finish_first_just_before_the_lock
    with pytest.raises(oi.OocImputeError, match="already holds a model"):
        second.save(f"{s3.url}/m")
    assert s3.objects() == saved


@pytest.mark.parametrize("requests_before", range(6))
def test_a_root_that_lands_while_the_folder_is_looked_at_is_not_a_strangers(s3, requests_before):
    oi.ingest(T, f"{s3.url}/s")
    committed, requests = s3.objects(), itertools.count()
    s3.clear()

    def land(request, carry_out):
        if next(requests) == requests_before:
            s3.put(committed)
        return carry_out()

    s3.meddle = land
    with reserve(Location.of(f"{s3.url}/s"), "store", overwrite=True):
        assert committed.items() <= s3.objects().items()


@pytest.mark.parametrize("step", ["takeover", "renewal", "release"])
def test_a_lease_that_another_took_a_moment_ago_stays_theirs(s3, monkeypatch, step):
    key, theirs, changes, beaten = f"s/{LOCK}", lease_of(), [], threading.Event()
    if step == "takeover":
        s3.put({key: lease_of(seconds=-1)})
    if step == "renewal":
        monkeypatch.setattr(lease, "LEASE_SECONDS", 0.3)

    def come_first(request, carry_out):
        if request.method in ("PUT", "DELETE", "POST") and LOCK.encode() in (
            request.path.encode() + request.get_data()
        ):
            changes.append(request.method)
            if len(changes) == (1 if step == "takeover" else 2):
                s3.put({key: theirs})
                beaten.set()
        return carry_out()

    s3.meddle = come_first
    source = stalled(lambda: step == "renewal" and beaten.wait(60))
    if step == "release":
        oi.ingest(source, f"{s3.url}/s")
    else:
        with pytest.raises(oi.OocImputeError, match=r"locked|taken over"):
            oi.ingest(source, f"{s3.url}/s")
    assert s3.objects(key) == {key: theirs}


def test_a_root_that_another_commits_just_after_our_check_of_the_lock_stays_theirs(s3):
    oi.ingest(T, f"{s3.url}/s")
    root, theirs, armed = "s/zarr.json", b"the root of the writer who took over", []

    def take_over_after_the_check(request, carry_out):
        response = carry_out()
        if armed and request.method == "GET" and request.path.endswith(LOCK):
            s3.put({root: theirs, f"s/{LOCK}": lease_of()})
        return response

    s3.meddle = take_over_after_the_check
    with pytest.raises(oi.OocImputeError, match="taken over"):
        oi.ingest(stalled(lambda: armed.append(True)), f"{s3.url}/s", overwrite=True)
    assert s3.objects(root) == {root: theirs}


@pytest.mark.skipif(not Path("/proc/self/ns/pid").exists(), reason="containers need Linux")
def test_a_container_with_our_host_name_keeps_its_lease(s3):
    with subprocess.Popen([sys.executable, "-Sc", ""]) as ended:
        pass
    s3.put({f"s/{LOCK}": lease_of(socket.gethostname(), ended.pid)})
    with pytest.raises(oi.OocImputeError, match="locked"):
        oi.ingest(T, f"{s3.url}/s")


def test_a_key_that_a_bulk_delete_refuses_is_an_error(s3):
    write_run(store := oi.ingest(T), f"{s3.url}/r", [1])
    s3.put({"r/scratch/left": b"by a killed fit"})
    reply = "<DeleteResult><Error><Key>left</Key><Code>AccessDenied</Code></Error></DeleteResult>"
    s3.meddle = lambda request, carry_out: (
        Response(reply) if b"scratch/left" in request.get_data() else carry_out()
    )
    with pytest.raises(oi.OocImputeError, match=r"cannot delete .*AccessDenied"):
        write_run(store, f"{s3.url}/r", [1])


def test_nothing_at_a_url_is_deleted_without_its_lock(s3):
    s3.put(theirs := {"a/b": b"theirs"})
    with pytest.raises(oi.OocImputeError, match="lock"):
        Location.of(f"{s3.url}/a").remove()
    assert s3.objects() == theirs


def test_on_macos_the_drive_is_flushed_before_and_after_the_rename(tmp_path, monkeypatch):
    fcntl, events, replace = pytest.importorskip("fcntl"), [], os.replace
    model = write_run(oi.ingest(T), None, [1]).best
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr(fcntl, "F_FULLFSYNC", "flush", raising=False)
    monkeypatch.setattr(fcntl, "fcntl", lambda descriptor, command: events.append(command))
    monkeypatch.setattr(os, "replace", lambda *paths: (events.append("rename"), replace(*paths)))
    model.save(tmp_path / "model")
    assert events == ["flush", "rename", "flush"]


def test_on_windows_a_root_that_a_reader_has_open_is_waited_for(tmp_path, monkeypatch):
    refusals, replace = [PermissionError(13, "in use")] * 2, os.replace

    def replace_when_free(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr("oocimpute._disk.durable.sys", type("sys", (), {"platform": "win32"}))
    monkeypatch.setattr(os, "replace", replace_when_free)
    assert is_whole(oi.ingest(T, tmp_path / "s").path, T) and not refusals


def test_a_generation_that_is_still_mapped_is_left_for_the_next_commit(tmp_path, monkeypatch):
    path, rmtree = oi.ingest(T, tmp_path / "s").path, shutil.rmtree
    (mapped := path / f"store-g{'0' * 16}").mkdir()

    def as_on_windows(folder, **keywords):
        if folder == mapped:
            raise PermissionError(13, "in use")
        rmtree(folder, **keywords)

    with monkeypatch.context() as patch:
        patch.setattr(shutil, "rmtree", as_on_windows)
        oi.ingest(T + 1, path, overwrite=True)
    assert is_whole(path, T + 1) and len(list(path.iterdir())) == 3
    oi.ingest(T, path, overwrite=True)
    assert not mapped.exists()
