"""Dense blocks hold the same entries as sparse ones, and every pass finds the same in them."""

from contextlib import contextmanager
from unittest import mock

import dask.array
import numpy as np
import pandas as pd
import pytest
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import oocimpute as oi
from oocimpute._job.scaling import column_units
from oocimpute._store import layout
from tests import dense
from tests.dask_cluster import local_cluster
from tests.handmade import as_dense, everything


@contextmanager
def laid_out(share=0.25, rows=16):
    """Small blocks, which are dense from this share."""
    limits = {"MIN_DENSE_WIDTH": 1, "MIN_DENSE_CELLS": 0, "MAX_BLOCK_ROWS": rows}
    with mock.patch.multiple(layout, DENSE_SHARE=share, **limits):
        yield


def both_layouts(x, rows=16):
    with laid_out(rows=rows):
        mixed = oi.ingest(x, format="wide")
    with laid_out(share=2, rows=rows):
        return mixed, oi.ingest(x, format="wide")


def kinds_of(store):
    blocks = store.__wrapped__.blocks
    return {blocks.is_dense(number) for number in range(len(blocks))}


def half_sparse(is_wide):
    """With light lines in both kinds of block."""
    x = dense.low_rank_with_holes((96, 30), 3, seed=0, observed=0.7) + 2
    x[48:][np.random.default_rng(0).random((48, 30)) < 0.8] = np.nan
    x[3, 2:], x[:, 0] = np.nan, 2
    return x.T.copy() if is_wide else x


@settings(max_examples=40)
@given(
    shape=st.tuples(st.integers(1, 40), st.integers(1, 40)),
    chunks=st.tuples(st.integers(5, 40), st.integers(5, 40)),
    dtype=st.sampled_from(["f4", "f8"]),
    seed=st.integers(0, 99),
)
def test_tiles_and_entries_give_one_store(shape, chunks, dtype, seed):
    rng = np.random.default_rng(seed)
    shares = np.outer(*(rng.choice([0, 0.2, 1, 1, 1], side) for side in shape))
    x = np.where(rng.random(shape) < shares, rng.integers(-2, 3, shape), np.nan).astype(dtype)
    x[0, 0] = 0
    mixed, sparse = both_layouts(dask.array.from_array(x, chunks), rows=8)
    with laid_out(rows=8), mock.patch("oocimpute._read.memory.arrays._WORTH_TILES", 2):
        sorted_on_disk = oi.ingest(x, format="wide")
    for store in (mixed, sorted_on_disk):
        np.testing.assert_array_equal(as_dense(store), x)
        assert store.__wrapped__.fingerprint == sparse.__wrapped__.fingerprint
        assert store.__wrapped__.stats == pytest.approx(sparse.__wrapped__.stats)
        means, deviations = column_units(store.__wrapped__)
        seen = x[:, ~np.isnan(x).all(axis=0)].astype(float)
        assert means == pytest.approx(np.nanmean(seen, axis=0))
        assert deviations == pytest.approx(np.nanstd(seen, axis=0))
        rows = np.arange(len(x))
        np.testing.assert_array_equal(store.__wrapped__.observed(rows)[1], np.nonzero(x == x)[1])
    assert kinds_of(mixed) == kinds_of(sorted_on_disk)


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("accelerate", [False, True])
def test_the_optimum_is_that_of_a_dense_svd(is_wide, accelerate):
    x = half_sparse(is_wide)
    store, _ = both_layouts(x)
    assert kinds_of(store) == {False, True}
    model = oi.soft_impute(store, lams=[6], tol=1e-7, accelerate=accelerate).best
    u, d, v = dense.soft_impute(x, 6)
    assert dense.completed(model) == pytest.approx(u * d @ v.T, abs=2e-3)
    assert dense.gap(x, dense.completed(model), 6) <= 1.01 * model.gap + 1e-9


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize(
    "keywords",
    [
        {"scale": True},
        {"pattern": True},
        {"validation": [([0, 1, 20], [0, 0, 0], [2.0, 2.0, 2.0])]},
        {"row_features": pd.DataFrame({"kind": list("abc" * 10)})},
    ],
    ids=["scale", "pattern", "own validation", "features"],
)
@pytest.mark.filterwarnings("ignore::oocimpute.OocImputeWarning")
def test_both_layouts_give_one_fit(is_wide, keywords):
    runs = [
        oi.fit(one, lams=[4], tol=1e-8, **keywords) for one in both_layouts(half_sparse(is_wide))
    ]
    ours, theirs = (run.summary()[0] for run in runs)
    assert ours["validation_rmse"] == pytest.approx(theirs["validation_rmse"], rel=1e-4)
    assert ours["objective"] == pytest.approx(theirs["objective"], rel=1e-7)
    assert everything(runs[0].best) == pytest.approx(everything(runs[1].best), abs=2e-3)


def test_a_cluster_gives_what_threads_give():
    store, _ = both_layouts(half_sparse(False), rows=48)
    with local_cluster(2, processes=False) as client:
        there = oi.soft_impute(store, lams=[8], scheduler=client).best
    assert there.objective == pytest.approx(oi.soft_impute(store, lams=[8]).best.objective, 1e-6)


def test_a_dense_array_is_stored_once_and_plain_zarr_reads_it(tmp_path):
    x = dense.low_rank_with_holes((1000, 60), 2, seed=0, observed=0.8).astype("f4")
    oi.ingest(x, tmp_path / "store")
    files = [file for file in (tmp_path / "store").rglob("*") if file.is_file()]
    assert sum(file.stat().st_size for file in files) < 1.05 * x.nbytes
    root = zarr.open_group(tmp_path / "store", mode="r")
    np.testing.assert_array_equal(root[root.attrs["oocimpute"]["generation"]]["blocks/0/cells"], x)

    largest = max(files, key=lambda file: file.stat().st_size)
    largest.write_bytes(b"\x01\x02" + largest.read_bytes()[2:])
    with pytest.raises(oi.DamageError, match="block 0"):
        oi.soft_impute(tmp_path / "store", lams=[50])


def test_entries_that_follow_an_array_replace_its_cells(tmp_path):
    np.save(tmp_path / "x.npy", np.ones((3, 5)))
    (tmp_path / "more.csv").write_text("row,col,value\n2,1,7\n")
    with pytest.warns(oi.OocImputeWarning, match="duplicate"):
        store = oi.ingest([tmp_path / "x.npy", tmp_path / "more.csv"])
    assert as_dense(store).tolist() == [[1] * 5, [1] * 5, [1, 7, 1, 1, 1]]


def test_an_infinite_cell_is_named_or_skipped():
    x = np.ones((6, 5))
    x[4, 2] = np.inf
    with pytest.raises(oi.DataError, match="row 4, column 2"):
        oi.ingest(x)
    with pytest.warns(oi.OocImputeWarning, match="skipped 1"):
        assert oi.ingest(x, on_bad="skip").nnz == 29
