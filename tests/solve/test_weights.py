"""Entries with weights: the objective, its certificate, validation and folding in."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import oocimpute as oi
from oocimpute._engine import blocks
from oocimpute._store import layout
from tests import dense
from tests.convex import row_and_col_ridges
from tests.handmade import everything


def problem(is_wide=False, seed=0):
    """With lines of one entry, of a few and of many."""
    x = dense.low_rank_with_holes((14, 9), 2, seed, observed=0.8) + 1
    x[0, 1:] = x[1, 3:] = np.nan
    x[0, 0] = x[1, 0] = 2
    w = np.random.default_rng(seed).lognormal(1, 1, x.shape)
    return (x.T.copy(), w.T.copy()) if is_wide else (x, w)


def loss(x, w, cells):
    return cp.sum_squares(cp.multiply(np.sqrt(w * ~np.isnan(x)), np.nan_to_num(x) - cells)) / 2


def least(objective):
    return cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("route", ["usual", "by short lines", "the paper's steps"])
def test_soft_impute_matches_a_convex_solver(is_wide, route, monkeypatch):
    monkeypatch.setattr(layout, "MAX_BLOCK_ROWS", 5)
    if route == "by short lines":
        monkeypatch.setattr(blocks, "_CACHE_BYTES", 0)
        monkeypatch.setattr(blocks, "_WORTH_A_LOOP", 0)
    (x, w), accelerate = problem(is_wide), route != "the paper's steps"
    z = cp.Variable(x.shape)
    optimum = least(loss(x, w, z) + 6 * cp.normNuc(z))
    model = oi.soft_impute(x, weight=w, lams=[6], tol=1e-7, accelerate=accelerate).best
    assert model.converged and model.objective == pytest.approx(optimum, rel=1e-6)
    assert dense.completed(model) == pytest.approx(z.value, abs=3e-3)


@settings(max_examples=8)
@given(seed=st.integers(0, 50), passes=st.integers(1, 25))
def test_the_gap_bounds_the_excess_wherever_the_solver_stops(seed, passes):
    x, w = problem(seed=seed)
    z = cp.Variable(x.shape)
    optimum = least(loss(x, w, z) + 4 * cp.normNuc(z))
    with pytest.warns(oi.OocImputeWarning, match="not reached"):
        model = oi.soft_impute(x, weight=w, lams=[4], tol=1e-15, max_passes=passes).best
    cells = dense.completed(model)
    value = np.nansum(w * (x - cells) ** 2) / 2 + 4 * np.linalg.norm(cells, "nuc")
    assert model.objective == pytest.approx(value)
    assert (value - optimum) / value <= model.gap + 1e-7


@pytest.mark.parametrize("is_wide", [False, True])
def test_the_full_problem_counts_a_line_by_its_weights(is_wide):
    x, w = problem(is_wide)
    model = oi.fit(x, weight=w, lams=[5], validation=0, clip=False, tol=1e-8).best
    z, a, b = cp.Variable(x.shape), cp.Variable((len(x), 1)), cp.Variable((1, x.shape[1]))
    sums = [(w * ~np.isnan(x)).sum(axis) for axis in (1, 0)]
    d_r, d_c = (np.diag((side / side.mean()) ** 0.25) for side in sums)
    cells = z + cp.Variable() + a @ np.ones(b.shape) + np.ones(a.shape) @ b
    of_rows, of_cols = row_and_col_ridges(model)
    ridges = (of_rows * cp.sum_squares(a) + of_cols * cp.sum_squares(b)) / 2
    optimum = least(loss(x, w, cells) + 5 * cp.normNuc(d_r @ z @ d_c) + ridges)
    assert model.objective == pytest.approx(optimum, rel=1e-6)
    assert everything(model) == pytest.approx(cells.value, abs=3e-3)
    for row in (0, 1, 5):
        folded = model.fold_in(model.col_ids, x[row], weight=w[row])
        assert folded == pytest.approx(cells.value[row], abs=3e-3)


def test_hard_impute_is_stationary_under_the_weights():
    x, w = (part[2:] for part in problem())
    model = oi.hard_impute(x, weight=w, ranks=[2], tol=1e-7).best
    pulls = np.nan_to_num(w * (x - dense.completed(model)))
    assert model.objective == pytest.approx(np.sum(pulls**2 / w) / 2)
    assert abs(pulls @ model.v).max() < 1e-4 and abs(model.u.T @ pulls).max() < 1e-4


def test_unshrinking_is_weighted_least_squares():
    x, w = problem()
    model = oi.soft_impute(x, weight=w, lams=[12]).best.unshrink()
    pulls = np.nan_to_num(w * (x - dense.completed(model)))
    assert np.einsum("ik,ij,jk->k", model.u, pulls, model.v) == pytest.approx(0, abs=1e-6)


def test_whole_weights_equal_repeated_entries_and_ones_equal_none():
    x, _ = problem()
    w = np.random.default_rng(0).integers(1, 4, x.shape)
    rows, cols = (np.repeat(at, w[x == x]) for at in np.nonzero(x == x))
    repeated = cp.sum_squares(x[rows, cols] - (z := cp.Variable(x.shape))[rows, cols]) / 2
    found = oi.soft_impute(x, weight=w, lams=[3], tol=1e-7).best.objective
    assert found == pytest.approx(least(repeated + 3 * cp.normNuc(z)), rel=1e-6)

    x = dense.low_rank_with_holes((60, 40), 2, seed=0)
    plain, ones = oi.fit(x).best, oi.fit(x, weight=np.ones(x.shape)).best
    assert everything(ones) == pytest.approx(everything(plain), abs=1e-6)


def unequal_noise(shape=(300, 120), rank=4):
    rng = np.random.default_rng(0)
    z = rng.normal(size=(shape[0], rank)) @ rng.normal(size=(rank, shape[1]))
    noise = np.where(rng.random(shape) < 0.3, 3.0, 0.3)
    x = np.where(rng.random(shape) < 0.4, z + noise * rng.normal(size=shape), np.nan)
    return x, noise**-2, z


def weighted_als(x, w, rank):
    w, x = w * ~np.isnan(x), np.nan_to_num(x)
    v = np.linalg.svd(w * x)[2][:rank].T
    for _ in range(30):
        for values, weights in (x, w), (x.T, w.T):
            grams = np.einsum("ij,jk,jl->ikl", weights, v, v) + 1e-6 * np.eye(rank)
            u, v = v, np.linalg.solve(grams, (weights * values @ v)[..., None])[..., 0]
    return u @ v.T


def test_the_default_fit_gains_from_weights_whatever_their_scale():
    x, w, z = unequal_noise()
    error = lambda cells: np.sqrt(np.mean((cells - z)[np.isnan(x)] ** 2))  # noqa: E731
    weighted = everything(oi.fit(x, weight=w).best)
    assert error(weighted) < error(everything(oi.fit(np.where(w > 1, x, np.nan)).best))
    assert error(weighted) < 1.1 * error(weighted_als(x, w, 4))
    for scale in (1e-9, 1e9):
        scaled = everything(oi.fit(x, weight=scale * w, dtype="float32").best)
        assert scaled == pytest.approx(weighted, abs=0.01)


def test_unequal_weights_do_not_pass_the_low_rank_signal_off_as_offsets():
    rng = np.random.default_rng(0)
    x, w = rng.normal(size=(400, 200)), rng.choice([1e-3, 1], (400, 200))
    model = oi.fit(x, weight=w, lams=[1e3], validation=0).best
    assert np.std(model.row_offsets) < 0.04  # Trusting the weights gives 0.06.


def test_validation_error_is_weighted():
    x, w, _ = unequal_noise((60, 40), 2)
    held = np.random.default_rng(1).random(x.shape) < 0.2
    given = oi.ingest(np.where(held, x, np.nan), weight=w)
    run = oi.fit(oi.ingest(np.where(held, np.nan, x), weight=w), validation=given, lams=[30])
    seen = held & (x == x)
    expected = np.average((everything(run.best) - x)[seen] ** 2, weights=w[seen]) ** 0.5
    assert run.summary()[0]["validation_rmse"] == pytest.approx(expected)


def test_a_bad_weight_in_fold_in_is_refused():
    model = oi.soft_impute(dense.T, lams=[1]).best
    with pytest.raises(oi.DataError, match="weight 1 is negative"):
        model.fold_in([0, 1], [4, 2], weight=[1, -1])
    assert model.fold_in([0, 1], [4, 2], weight=[1, 0]) == pytest.approx(model.fold_in([0], [4]))
