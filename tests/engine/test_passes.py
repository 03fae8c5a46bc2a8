"""Each kind of pass against dense NumPy."""

import threading

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import oocimpute as oi
from oocimpute._disk import Location
from oocimpute._engine import visits
from oocimpute._engine.entries import Entries
from oocimpute._engine.passes import Passes, Stopped
from oocimpute._engine.schedulers import open_scheduler
from oocimpute._engine.simd import aligned
from oocimpute._engine.tall import TallInMemory, TallOnDisk
from oocimpute._solution import Holdout, Problem
from oocimpute._store import layout
from tests import dense


def stored(x):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "MAX_BLOCK_ROWS", 8)
        store = oi.ingest(x, format="wide")
    axes = store.__wrapped__.axes
    inner = (x.T if axes.transposed else x)[np.ix_(axes.long_index, axes.short_index)]
    return store, inner.astype(float)


def tall_of(passes):
    return np.vstack([passes.tall_block(n) for n in range(len(passes.entries.blocks))])


@settings(max_examples=25)
@given(
    shape=st.tuples(st.integers(1, 40), st.integers(1, 40)),
    width=st.integers(1, 40),
    dtype=st.sampled_from([np.dtype("float32"), np.dtype("float64")]),
    seed=st.integers(0, 99),
)
def test_products_with_the_residual(shape, width, dtype, seed):
    x = dense.low_rank_with_holes(shape, 2, seed).astype(dtype)
    assume(not np.isnan(x).all())
    store, x = stored(x)
    rng, seen = np.random.default_rng(seed), ~np.isnan(x)
    long, short, vectors = (
        aligned(rng.normal(size=size), dtype)
        for size in [(len(x), width), (x.shape[1], width), (x.shape[1], 1 + seed % 40)]
    )
    r, shared = dense.residual(x, 0.5 + long @ short.T), {"short": short, "mean": dtype.type(0.5)}

    def near(expected):
        return pytest.approx(expected, abs=300 * float(np.finfo(dtype).eps * np.max(abs(expected))))

    with open_scheduler(None, 2) as scheduler:
        passes = Passes(
            Entries(store.__wrapped__.blocks, Problem(), False), TallInMemory(), scheduler
        )
        passes.replace_tall(lambda start, stop: long[start:stop])
        sums = passes.run(visits.pull, **shared)
        assert sums["sse"] == near(np.sum(r**2))
        assert sums["pull"] == near(r.T @ long)
        assert sums["squares"] == near(seen.T @ long**2)
        image = passes.run(visits.residual_gram, vectors=vectors, **shared)["image"]
        assert image == near(r.T @ r @ vectors)
        sums, change = (
            passes.run(visits.bend, direction=short, is_last=False),
            seen * (long @ short.T),
        )
        assert sums["bend"] == near(-change.T @ long)
        assert sums["curves"] == near(np.sum(change**2, axis=0))


def test_enough_steps_solve_each_rows_ridge_regression():
    store, x = stored(dense.low_rank_with_holes((30, 20), 3, seed=0))
    dtype = store.dtype
    short = aligned(np.random.default_rng(0).normal(size=(20, 4)), dtype)
    ridges = aligned(np.outer([2, 0.5, 1, 0], np.ones(4)), dtype)
    with open_scheduler(None, 2) as scheduler:
        passes = Passes(
            Entries(store.__wrapped__.blocks, Problem(), False), TallInMemory(), scheduler
        )
        passes.replace_tall(lambda start, stop: aligned(np.ones((stop - start, 4)), dtype))
        passes.run(
            visits.descend, True, short=short, mean=0.0, ridges=ridges, steps=4, relaxation=1.0
        )
    for row, found in zip(x, tall_of(passes), strict=True):
        b = short[~np.isnan(row), :4]
        assert found[:4] == pytest.approx(
            np.linalg.solve(b.T @ b + 2.5 * np.eye(4), b.T @ row[~np.isnan(row)])
        )


def test_both_orders_hold_out_the_same_entries():
    store, x = stored(dense.low_rank_with_holes((90, 70), 2, seed=0))
    holdout = Holdout(0.25, seed=3)
    entries = Entries(store.__wrapped__.blocks, Problem(holdout=holdout), False)
    by_long, by_short, held = np.full((3, *x.shape), np.nan)
    for block in map(entries.block, range(len(store.__wrapped__.blocks))):
        for out, sparse in [
            (by_long[block.start :], block.by_long),
            (by_short[block.start :].T, block.by_short),
        ]:
            out[np.repeat(sparse.lines, np.diff(sparse.indptr)), sparse.indices] = sparse.values
        rows, cols, values = block.held_out(holdout)
        held[rows, cols] = values
    np.testing.assert_array_equal(by_long, by_short)
    np.testing.assert_array_equal(by_long, np.where(np.isnan(held), x, np.nan))
    assert np.isfinite(held).sum() / store.nnz == pytest.approx(0.25, abs=0.03)


def doubling(block, long, sums):
    long *= 2
    return long


def test_a_task_that_runs_twice_updates_the_disk_once(tmp_path):
    store, _ = stored(np.ones((30, 4)))
    with open_scheduler(None, 2) as scheduler:
        once = scheduler.compute
        scheduler.compute = lambda *graph: once(*graph) and once(*graph)
        tall = TallOnDisk(Location.of(tmp_path), store.dtype)
        passes = Passes(Entries(store.__wrapped__.blocks, Problem(), False), tall, scheduler)
        passes.replace_tall(lambda start, stop: np.ones((stop - start, 16)))
        passes.rotate(3 * np.eye(16))
        passes.run(doubling, writes=True)
    assert np.all(tall_of(passes) == 6) and len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_stop_in_mid_pass_never_leaves_the_factor_half_updated(on_disk, tmp_path):
    (store, _), stop = stored(np.ones((30, 4))), threading.Event()
    tall = TallOnDisk(Location.of(tmp_path), store.dtype) if on_disk else TallInMemory()
    with open_scheduler(None, 1) as scheduler:
        passes = Passes(Entries(store.__wrapped__.blocks, Problem(), False), tall, scheduler, stop)
        passes.replace_tall(lambda start, stop: np.ones((stop - start, 16)))
        with pytest.raises(Stopped):
            for _ in range(2):
                passes.run(lambda *args: stop.set() or doubling(*args), writes=True)
    assert np.all(tall_of(passes) == (1 if on_disk else 2))
