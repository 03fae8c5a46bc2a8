"""Passes: which entries they see, what they keep, and how they stop."""

import threading
import weakref
from dataclasses import dataclass

import numpy as np
import pytest

import oocimpute as oi
from oocimpute._disk import Location
from oocimpute._engine import entries as entries_module
from oocimpute._engine.cluster import Stopped
from oocimpute._engine.entries import Entries
from oocimpute._engine.passes import Passes, Visit
from oocimpute._engine.schedulers import open_scheduler
from oocimpute._engine.shelves import InMemory, OnDisk
from oocimpute._solution import Holdout, Problem
from oocimpute._store import Blocks, layout
from tests import dense


def stored(x):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "MAX_BLOCK_ROWS", 8)
        return oi.ingest(x, format="wide")


def test_both_orders_hold_out_the_same_entries():
    x, holdout = dense.low_rank_with_holes((90, 70), 2, seed=0), Holdout(0.25, seed=3)
    store = stored(x)
    entries = Entries(store.__wrapped__.blocks, Problem(holdout=holdout), False)
    by_long, by_short, held = np.full((3, *x.shape), np.nan)
    for block in map(entries.block, range(len(entries.blocks))):
        by_long[block.span][np.repeat(range(len(block.counts)), block.counts), block.indices] = (
            block.values
        )
        lines, indptr, indices, values = block.by_short()[:4]
        by_short[block.span][indices, np.repeat(lines, np.diff(indptr))] = values
        rows, cols, values, _ = entries.held_out(block.number, holdout)
        held[rows, cols] = values
    np.testing.assert_array_equal(by_long, by_short)
    np.testing.assert_array_equal(by_long, np.where(np.isnan(held), x, np.nan))
    assert np.isfinite(held).sum() / store.nnz == pytest.approx(0.25, abs=0.03)


def test_the_blocks_of_a_large_store_are_released_after_use(monkeypatch):
    store, alive, most = stored(dense.low_rank_with_holes((160, 30), 2, seed=0)), set(), []
    monkeypatch.setattr(entries_module, "KEPT_BYTES", 1000)
    read = Blocks.by_long

    def watched(blocks, number):
        sparse, token = read(blocks, number), object()
        alive.add(token)
        weakref.finalize(sparse.indptr, alive.remove, token)
        most.append(len(alive))
        return sparse

    monkeypatch.setattr(Blocks, "by_long", watched)
    oi.soft_impute(store, lams=5, threads=1)
    assert len(store.__wrapped__.blocks) >= 20 and max(most) <= 4


@dataclass(frozen=True)
class Double(Visit):
    source: object
    target: object
    stop: object = None

    @property
    def can_be_abandoned(self):
        return self.target.survives_abandoned_pass

    def zeros(self):
        return None

    def add(self, block, sums):
        if self.stop:
            self.stop.set()
        self.target.write(block.number, 2 * self.source.read(block.number, (3,)))


def ones(shelf, store):
    for number in range(len(store.__wrapped__.blocks)):
        shelf.write(number, np.ones(3))
    return shelf


def test_a_task_that_runs_twice_updates_the_disk_once(tmp_path):
    store = stored(np.ones((30, 4)))
    shelf = ones(OnDisk(Location.of(tmp_path), store.dtype), store)
    with open_scheduler(None, 2) as scheduler:
        passes = Passes(Entries(store.__wrapped__.blocks, Problem(), False), scheduler)
        for _ in range(2):
            passes.run(Double(shelf, shelf.successor()))
    shelf.retire()
    assert all(np.all(shelf.successor().read(number, (3,)) == 2) for number in range(4))
    assert len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_stop_in_mid_pass_never_leaves_a_shelf_half_updated(on_disk, tmp_path):
    store, stop = stored(np.ones((30, 4))), threading.Event()
    shelf = ones(OnDisk(Location.of(tmp_path), store.dtype) if on_disk else InMemory(), store)
    with open_scheduler(None, 1) as scheduler, pytest.raises(Stopped):
        passes = Passes(Entries(store.__wrapped__.blocks, Problem(), False), scheduler, stop)
        for _ in range(2):
            passes.run(Double(shelf, shelf.successor(), stop))
    assert all(np.all(shelf.read(number, (3,)) == 2 - on_disk) for number in range(4))
