"""A fit beside the user's Dask callbacks, other fits and other libraries."""

import io
import json
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from dask.callbacks import Callback
from dask.diagnostics import ProgressBar
from fsspec.implementations.memory import MemoryFileSystem

import oocimpute as oi
from oocimpute._store import layout
from tests import dense

X = dense.low_rank_with_holes((80, 30), 2, seed=0)


@pytest.fixture(autouse=True)
def four_blocks(monkeypatch):
    monkeypatch.setattr(layout, "MAX_BLOCK_ROWS", 20)


def on_reading(monkeypatch, act):
    """Call `act(path)` before each read from memory://."""

    def watched(filesystem, path, **more):
        act(path)
        return read(filesystem, path, **more)

    read = MemoryFileSystem.cat_file
    monkeypatch.setattr(MemoryFileSystem, "cat_file", watched)


def test_passes_stay_out_of_the_users_dask_callbacks():
    """`dask.cache.Cache` is such a callback: it would answer a pass with the last one's sums."""
    graphs, bar = [], io.StringIO()
    with Callback(start=graphs.append), ProgressBar(out=bar):
        registered = set(Callback.active)
        assert oi.soft_impute(X, lams=[10], threads=2).best.converged
        assert Callback.active == registered
    assert not graphs and not bar.getvalue()


def test_threads_fetch_from_a_slow_store_together(monkeypatch, tmp_path):
    store, readers = oi.ingest(X, f"memory://{tmp_path.name}"), set()
    all_reading = threading.Barrier(4, timeout=10)

    def wait_for_the_others(path):
        if "/by_long/values/" in path and threading.get_ident() not in readers:
            readers.add(threading.get_ident())
            if len(readers) <= 4:
                all_reading.wait()

    on_reading(monkeypatch, wait_for_the_others)
    assert oi.soft_impute(store, lams=[10], threads=4).best.converged and len(readers) >= 4


@pytest.mark.parametrize("array", ["bounds", "by_long/values"])
def test_a_stalled_read_holds_up_no_other_fit(array, monkeypatch, tmp_path):
    slow, stalled, freed = f"memory://{tmp_path.name}", threading.Event(), threading.Event()
    oi.soft_impute(oi.ingest(X, slow), lams=[10], threads=1)  # It loads the kernels.

    def stall(path):
        if f"/{array}/" in path:
            stalled.set()
            freed.wait()

    on_reading(monkeypatch, stall)
    with ThreadPoolExecutor(2) as pool:
        try:
            held_up = pool.submit(oi.soft_impute, slow, lams=[10], threads=1)
            assert stalled.wait(20)
            other = pool.submit(oi.soft_impute, X, lams=[10], threads=1).result(20)
        finally:
            freed.set()
    assert other.best.objective == held_up.result().best.objective


LATE_BLAS = """
import json
import numpy as np
from threadpoolctl import threadpool_info
import oocimpute as oi
from oocimpute._engine import passes

def threads():
    return [each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"]

def watched(*arguments):
    seen.append(threads())
    sums = visit_share(*arguments)
    import scipy.linalg
    return sums

seen, visit_share, passes._visit_share = [], passes._visit_share, watched
before = threads()
oi.soft_impute(np.eye(3), lams=[0.5], threads=1)
print(json.dumps([before, seen[-1], threads()]))
"""


def test_a_blas_that_loads_in_mid_fit_gets_one_thread_and_then_its_own(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    before, during, after = json.loads(subprocess.check_output([sys.executable, "-c", LATE_BLAS]))
    if before != [2] or len(after) == 1:
        pytest.skip("needs two cores, and a SciPy with a BLAS of its own")
    assert (during, after) == ([1, 1], [2, 2])
