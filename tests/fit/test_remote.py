"""Worker processes and an S3 server, all on the loopback address."""

import os
import signal
import subprocess
import sys

import numpy as np
import pytest
from distributed import Client, LocalCluster

import oocimpute as oi
from oocimpute._engine import passes, schedulers, visits
from oocimpute._store import layout
from tests import dense
from tests.fit.test_resume import KILLED_FIT, LAMS, X
from tests.s3_server import s3_url  # noqa: F401


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            host="127.0.0.1",
            processes=True,
            n_workers=2,
            threads_per_worker=1,
            memory_limit=None,
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def store(monkeypatch):
    monkeypatch.setattr(layout, "MAX_BLOCK_ROWS", 20)
    return oi.ingest(X)


def test_workers_reach_the_threaded_objective(client, store, tmp_path):
    threaded = oi.fit(store, lams=[8], threads=2).best
    remote = oi.fit(store, tmp_path / "run", lams=[8], scheduler=client.scheduler.address).best
    assert remote.converged and remote.objective == pytest.approx(threaded.objective, rel=1e-9)


def test_every_pass_is_spread_over_the_workers(client):
    cluster, large_job = schedulers.Cluster(client), np.zeros(2_000_000)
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
    monkeypatch.setattr(schedulers.Cluster, "slots", lambda self: 2)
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


def test_ingest_fit_kill_resume_and_predict_on_s3(s3_url, tmp_path):  # noqa: F811
    np.save(tmp_path / "x.npy", X)
    store, run = f"{s3_url}/store", f"{s3_url}/run"
    oi.ingest(X, store, compress=True)
    script = KILLED_FIT.replace("np.load(sys.argv[1])", "sys.argv[1]")
    assert subprocess.run([sys.executable, "-c", script, store, run]).returncode == -signal.SIGKILL
    assert len(oi.open_run(run)) == 2
    oi.soft_impute(store, run, lams=LAMS, tol=1e-6)
    local = oi.soft_impute(X, lams=LAMS, tol=1e-6).best
    assert oi.open_run(run).best.predict(0, range(90)) == pytest.approx(
        local.predict(0, range(90)), abs=1e-3
    )
