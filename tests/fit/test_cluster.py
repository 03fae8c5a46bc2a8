"""What a cluster sends to the caller, and what happens when parts of it go away."""

import json
import os
import pickle
import signal
import sys
import threading
import time
from contextlib import closing
from subprocess import DEVNULL, Popen
from types import SimpleNamespace

import cloudpickle
import numpy as np
import pytest
from distributed import Client

import oocimpute as oi
from oocimpute._disk import group
from oocimpute._engine import cluster, schedulers
from oocimpute._engine.entries import Entries
from oocimpute._engine.passes import Passes
from oocimpute._engine.schedulers import Threads, open_scheduler
from oocimpute._engine.visits import Count
from oocimpute._run import RunWriter
from oocimpute._solution import Problem
from oocimpute._store import layout
from tests.dask_cluster import local_cluster, receiving
from tests.fit.test_resume import PassCounter, X
from tests.handmade import no_storage


def test_the_bytes_that_reach_the_caller_do_not_grow_with_the_workers(monkeypatch):
    monkeypatch.setattr(layout, "MAX_BLOCK_ROWS", 2000)
    rows, cols = np.arange(18_000), np.arange(18_000) % 17_000
    store, received = oi.ingest((rows, cols, np.ones(18_000))), {}
    entries = Entries(store.__wrapped__.blocks, Problem(), False)
    for workers in (2, 8):
        with (
            local_cluster(workers, processes=False) as client,
            open_scheduler(client, 1) as scheduler,
        ):
            passes = Passes(entries, scheduler)
            passes.run(Count(17_000))
            with receiving(client) as sizes:
                counts = passes.run(Count(17_000))
        np.testing.assert_array_equal(counts.short, np.bincount(cols))
        received[workers] = sum(sizes)
    one_sum = counts.short.nbytes + counts.long_by_count.nbytes
    assert one_sum < min(received.values()) <= max(received.values()) < 1.05 * one_sum


def test_the_tree_has_one_shape_however_many_workers_there_are():
    def bracket(first, second):
        return f"({first}{second})"

    for workers in (1, 3):
        with local_cluster(workers, processes=False) as client, open_scheduler(client, 1) as tree:
            found = tree.map_reduce(lambda job, share: share, None, list("abcdefghi"), bracket)
        assert found == "(((((ab)c)d)(((ef)g)h))i)"


def test_an_adaptive_cluster_with_no_workers_starts_one(monkeypatch):
    monkeypatch.setattr(cluster, "_PATIENCE", 20)
    with local_cluster(2, processes=False, adaptive=True) as client:
        assert not client.nthreads()
        remote = oi.soft_impute(X, lams=[20], scheduler=client).best
    assert remote.objective == pytest.approx(oi.soft_impute(X, lams=[20]).best.objective, rel=2e-4)


@pytest.mark.filterwarnings("ignore:max_rank")
@pytest.mark.parametrize("fit", [oi.fit, oi.hard_impute, oi.fit_ranking])
def test_no_task_touches_storage_as_it_is_unpickled(fit, monkeypatch):
    class OneProcess(Threads):
        is_local = False

        def keep(self, make):
            self.map_reduce(lambda job, share: None, make, [None], None)

        def map_reduce(self, work, job, shares, merge, check=None):
            content = cloudpickle.dumps((work, job, shares))
            group._reopen.cache_clear()
            with no_storage():
                work, job, shares = pickle.loads(cloudpickle.dumps(pickle.loads(content)))
            sent.append(job)
            return super().map_reduce(work, job, shares, merge)

    sent = []
    monkeypatch.setattr(schedulers, "open_cluster", lambda _: closing(OneProcess(1)))
    fit(X, max_rank=4, scheduler="a cluster")
    assert len(sent) > 5


@pytest.fixture
def bare(tmp_path):
    """A scheduler and its only worker, as processes that nothing starts again."""
    file, started = tmp_path / "scheduler.json", []

    def start(program, *flags):
        local = ["--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"]
        command = [sys.executable, "-m", f"distributed.cli.dask_{program}", *local, *flags]
        started.append(Popen([*command, f"--scheduler-file={file}"], stderr=DEVNULL))
        return started[-1]

    def start_worker():
        return start("worker", "--no-nanny", "--nthreads=1", f"--local-directory={tmp_path}")

    try:
        scheduler, worker = start("scheduler", "--port=0"), start_worker()
        with Client(scheduler_file=str(file), set_as_default=False) as client:
            client.wait_for_workers(1, timeout=120)
            address = json.loads(file.read_text())["address"]
            yield SimpleNamespace(
                scheduler=scheduler, worker=worker, address=address, start_worker=start_worker
            )
    finally:
        for process in started:
            process.kill()
            process.wait()


def soon(action, *arguments):
    threading.Timer(0.3, action, arguments).start()


def test_the_worker_freezes_and_is_killed_and_then_the_scheduler(bare, tmp_path, monkeypatch):
    def fit(scheduler=bare.address):
        counter.count = 0
        return oi.soft_impute(X, tmp_path / "run", lams=[20], scheduler=scheduler)

    def freeze_worker_then(action, *arguments):
        bare.worker.send_signal(signal.SIGSTOP)  # So the next pass is sure to be under way.
        soon(action, *arguments)

    counter = PassCounter(monkeypatch)
    counter.at, counter.act = 6, lambda: freeze_worker_then(os.kill, os.getpid(), signal.SIGTERM)
    with pytest.raises(SystemExit, match="143") as end:
        fit()
    assert end.value.__notes__[0].startswith("Progress is saved")
    assert list(tmp_path.glob("run/fit-1/partial*/zarr.json"))

    bare.worker.send_signal(signal.SIGCONT)
    monkeypatch.setattr(cluster, "_PATIENCE", 2)
    counter.at, counter.act = 3, lambda: freeze_worker_then(bare.worker.kill)
    with pytest.raises(oi.OocImputeError, match="no workers for 2 seconds") as end:
        fit()
    assert end.value.__notes__[0].startswith("Progress is saved")

    monkeypatch.setattr(cluster, "_PATIENCE", 600)
    counter.at, counter.act = 1, lambda: soon(os.kill, os.getpid(), signal.SIGTERM)
    with pytest.raises(SystemExit, match="143") as end:
        fit()
    assert end.value.__notes__[0].startswith("No new progress was saved")

    counter.act = lambda: soon(bare.scheduler.kill)
    with pytest.raises(oi.OocImputeError, match=r"scheduler has gone.*same command again"):
        fit()

    whole = oi.soft_impute(X, lams=[20]).best
    assert fit(None).best.objective == pytest.approx(whole.objective, rel=2e-4)
    assert not (tmp_path / "run" / "scratch").exists()


def test_work_in_order_goes_on_when_every_worker_is_replaced(bare):
    def items():
        for item in range(8):
            if item == 3:
                bare.worker.send_signal(signal.SIGSTOP)  # So that tasks are sure to be waiting.
                soon(lambda: (bare.worker.kill(), bare.start_worker()))
            yield item

    with open_scheduler(bare.address, 1) as scheduler:
        assert list(scheduler.in_order(pow, 2, items())) == [2**item for item in range(8)]


def test_a_client_that_is_closed_in_mid_fit_or_before(tmp_path, monkeypatch):
    counter = PassCounter(monkeypatch)
    with local_cluster(1, processes=False) as client:
        counter.at, counter.act = 6, client.close
        for path in (tmp_path / "during", tmp_path / "before"):
            with pytest.raises(oi.OocImputeError, match=r"client is closed.*same command again"):
                oi.soft_impute(X, path, lams=[20], scheduler=client)
    assert [path.name for path in tmp_path.iterdir()] == ["during"]


@pytest.mark.parametrize(
    ("at", "told"), [(3, "No new progress was saved"), (40, "but for the last 10")]
)
def test_a_second_signal_claims_no_save(at, told, tmp_path, monkeypatch):
    def signal_twice():
        now = time.monotonic()
        monkeypatch.setattr(time, "monotonic", lambda: now + 100)
        for _ in range(2):
            signal.raise_signal(signal.SIGTERM)

    counter = PassCounter(monkeypatch)
    counter.at, counter.act = at, signal_twice
    monkeypatch.delattr(RunWriter, "save_progress")
    with pytest.raises(SystemExit) as end:
        oi.soft_impute(X, tmp_path / "run", lams=[100, 4], tol=1e-8)
    assert told in end.value.__notes__[0]
