"""Stores, runs and models as values in the user's program."""

import copy
import gc
import multiprocessing
import pickle
import subprocess
import sys

import joblib
import numpy as np
import pytest

import oocimpute as oi
from tests.dense import T
from tests.handmade import as_dense, no_storage, write_run

MAKERS = {
    "store": lambda: oi.ingest(T),
    "store in memory": lambda: oi.ingest(T, "memory://copies/store", overwrite=True),
    "run with its store": lambda: oi.soft_impute(T, lams=[1], tol=1e-8),
    "run of a store": lambda: write_run(oi.ingest(T), None, [1]),
    "model": lambda: oi.soft_impute(T, lams=[1], tol=1e-8).best,
}


def check(found):
    gc.collect()
    if isinstance(found, oi.Store):
        np.testing.assert_array_equal(as_dense(found), T)
        return
    # Only the store can tell that row 0 lacks just this column.
    ids, scores = (found.best if isinstance(found, oi.Run) else found).recommend(0)
    assert ids.tolist() == [2] and scores == pytest.approx([1.222207], abs=1e-3)


def pickled(thing):
    return pickle.loads(pickle.dumps(thing))


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, pickled])
def test_a_copy_of_a_copy_outlives_the_original(make, duplicate):
    check(duplicate(duplicate(make())))


def test_a_model_of_an_unpickled_run_carries_the_store_on():
    check(pickle.loads(pickle.dumps(pickled(MAKERS["run with its store"]()).best)))


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_workers_return_what_they_made():
    # In a process of its own, where no other test's threads make forking unsafe.
    code = f"from {__name__} import in_workers; in_workers()"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def make(name):
    return MAKERS[name]()


def in_workers():
    make("model")  # The workers inherit its kernels.
    with multiprocessing.get_context("fork").Pool(2) as pool:
        results = pool.map_async(make, MAKERS).get(timeout=60)
    results += joblib.Parallel(2, backend="multiprocessing")(map(joblib.delayed(make), MAKERS))
    for found in results:
        check(found)


def test_a_pickle_of_what_has_been_replaced_is_an_error(tmp_path):
    store = oi.ingest(T, tmp_path / "store")
    pickles = [pickle.dumps(store), pickle.dumps(write_run(store, tmp_path / "run", [1]))]
    assert max(map(len, pickles)) < 1000
    write_run(store, tmp_path / "run", [6])
    for content in pickles:
        check(pickle.loads(content))
    other = oi.ingest(T + 1, tmp_path / "store", overwrite=True)
    write_run(other, tmp_path / "run", [1], overwrite=True)
    for content in pickles:
        with pytest.raises(oi.OocImputeError, match="replaced"):
            repr(pickle.loads(content))


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
@pytest.mark.parametrize("is_temporary", [True, False])
def test_a_pickle_is_loaded_and_passed_on_without_touching_storage(make, is_temporary, tmp_path):
    """A Dask scheduler does both, and an error there or on a worker is fatal to the process."""
    thing = make()
    if not is_temporary:
        store = oi.ingest(T, tmp_path / "store")
        run = oi.soft_impute(store, tmp_path / "run", lams=[1], tol=1e-8)
        thing = {oi.Store: store, oi.Run: run, oi.Model: run.best}[type(thing)]
    content = pickle.dumps(thing)
    with no_storage():
        found = pickled(pickle.loads(content))
    check(found)


def test_too_large_a_pickle_is_refused_when_it_is_made(monkeypatch):
    monkeypatch.setattr("oocimpute._disk.temporary.MOST_PICKLED_BYTES", 100)
    run = MAKERS["run with its store"]()
    for thing in (oi.ingest(T), run):
        with pytest.raises(oi.OocImputeError, match="too much for a pickle; make it with a path"):
            pickle.dumps(thing)
        check(copy.deepcopy(thing))
    with pytest.warns(oi.OocImputeWarning, match="training entries are left out"):
        assert pickled(run.best).predict(0, 2) == run.best.predict(0, 2)
