"""Worker processes and an S3 server, all on the loopback address."""

import os
import signal
import subprocess
import sys
import time
from collections import Counter

import numpy as np
import pytest

import oocimpute as oi
from oocimpute._engine import passes, visits
from oocimpute._engine.cluster import Cluster
from oocimpute._store import layout
from tests import dense
from tests.dask_cluster import local_cluster
from tests.fit.test_resume import KILLED_FIT, LAMS, X
from tests.object_store import refusal
from tests.s3_server import s3, s3_server  # noqa: F401


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as client:
        yield client


@pytest.fixture
def store(monkeypatch):
    monkeypatch.setattr(layout, "MAX_BLOCK_ROWS", 20)
    return oi.ingest(X)


def test_workers_reach_the_threaded_objective(client, store, tmp_path):
    threaded = oi.fit(store, lams=[8], threads=2).best
    remote = oi.fit(store, tmp_path / "run", lams=[8], scheduler=client.scheduler.address).best
    assert remote.converged and remote.objective == pytest.approx(threaded.objective, rel=1e-9)


def test_workers_find_the_threaded_ranking_model(client, store, tmp_path):
    threaded = oi.fit_ranking(store, max_rank=8, threads=2).best
    remote = oi.fit_ranking(store, tmp_path / "run", max_rank=8, scheduler=client).best
    np.testing.assert_allclose(remote.recommend(3)[1], threaded.recommend(3)[1])


def test_every_pass_is_spread_over_the_workers(client):
    cluster, large_job = Cluster(client), np.zeros(2_000_000)
    for _ in range(3):
        assert (
            len(cluster.map_reduce(lambda job, share: {os.getpid()}, large_job, [0, 1], set.union))
            == 2
        )


def test_a_worker_killed_in_mid_pass_costs_only_time(client, store, tmp_path, monkeypatch):
    threaded, marker = oi.soft_impute(store, lams=[8], threads=2).best, tmp_path / "killed"

    class DiesOnce(visits.SolveRows):
        def add(self, block, sums):
            visits.SolveRows.add(self, block, sums)
            if block.span.stop == 120 and self.short.any() and not marker.exists():
                marker.touch()  # Its task has written other blocks by now.
                os.kill(os.getpid(), signal.SIGKILL)

    # With the same shares throughout, only an update applied twice could change the last digits.
    monkeypatch.setattr(Cluster, "slots", lambda self, check: 2)
    run = passes.Passes.run
    monkeypatch.setattr(
        passes.Passes,
        "run",
        lambda self, visit: run(
            self, DiesOnce(**vars(visit)) if type(visit) is visits.SolveRows else visit
        ),
    )
    remote = oi.soft_impute(store, lams=[8], scheduler=client).best
    assert marker.exists() and remote.converged
    assert dense.completed(remote) == pytest.approx(dense.completed(threaded), abs=1e-12)


def test_damage_that_a_worker_finds_comes_back_as_our_error(client, store):
    chunk = next(file for file in store.path.glob("**/by_long/values/**/*") if file.name == "0")
    chunk.write_bytes(chunk.read_bytes()[:-5])
    with pytest.raises(oi.OocImputeError, match="block"):
        oi.soft_impute(oi.open_store(store.path), lams=[8], scheduler=client)


def test_workers_that_may_not_read_the_store_say_so_and_live(s3):  # noqa: F811
    def forbid_workers(request, carry_out):
        is_worker = "Credential=worker/" in request.headers["Authorization"]
        return refusal(403, "AccessDenied") if is_worker else carry_out()

    store = oi.ingest(X, f"{s3.url}/store")
    s3.meddle = forbid_workers
    with local_cluster(1) as client:
        client.run(lambda: os.environ.update(AWS_ACCESS_KEY_ID="worker"))
        before = client.run(os.getpid)
        with pytest.raises(oi.OocImputeError, match=f"on a Dask worker, cannot read {store.path}"):
            oi.soft_impute(store, lams=[20], scheduler=client)
        with pytest.raises(oi.OocImputeError, match=f"cannot read {store.path}"):
            client.submit(lambda sent: sent.nnz, store).result(60)  # a task of the user's own
        assert client.run(os.getpid) == before


def test_ingest_fit_kill_resume_and_predict_on_s3(s3, tmp_path):  # noqa: F811
    np.save(tmp_path / "x.npy", X)
    store, run = f"{s3.url}/store", f"{s3.url}/run"
    oi.ingest(X, store, compress=True)
    script = KILLED_FIT.replace("np.load(sys.argv[1])", "sys.argv[1]")
    assert subprocess.run([sys.executable, "-c", script, store, run]).returncode == -signal.SIGKILL
    assert len(oi.open_run(run)) == 2
    oi.soft_impute(store, run, lams=LAMS, tol=1e-6)
    local = oi.soft_impute(X, lams=LAMS, tol=1e-6).best
    assert oi.open_run(run).best.predict(0, range(90)) == pytest.approx(
        local.predict(0, range(90)), abs=1e-3
    )


def test_workers_fetch_their_blocks_once_and_leave_no_copies(client, s3, monkeypatch, tmp_path):  # noqa: F811
    def lead_to_the_server(settings):
        import tempfile

        os.environ.update(settings)
        tempfile.tempdir = str(tmp_path)

    def counted(request, carry_out):
        if request.method == "GET" and "/by_long/values/" in request.path:
            fetches[request.path] += 1
            copies.update(tmp_path.glob("oocimpute-tmp-*/*/*/*"))
        return carry_out()

    client.wait_for_workers(2)
    settings = {k: v for k, v in os.environ.items() if k.upper().startswith(("AWS_", "NO_PROXY"))}
    client.run(lead_to_the_server, settings)
    monkeypatch.setattr(layout, "MAX_BLOCK_ROWS", 60)
    store, fetches, copies = oi.ingest(X, f"{s3.url}/store"), Counter(), set()
    s3.meddle = counted
    [row] = oi.soft_impute(store, f"{s3.url}/run", lams=[20], scheduler=client).summary()
    # The caller reads each block too, to write the model.
    assert row["converged"] and row["passes"] > 5 and [*fetches.values()] == [2, 2]
    assert not s3.objects("run/scratch")
    deadline = time.monotonic() + 20
    while any(tmp_path.iterdir()) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert copies and not any(tmp_path.iterdir())
