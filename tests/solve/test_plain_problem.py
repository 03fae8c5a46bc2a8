"""Soft-Impute against dense references, and on small inputs whose answers are known."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import oocimpute as oi
from oocimpute._solve import certificate
from oocimpute._store import layout
from tests import dense
from tests.dense import T, completed

HOLES = ([0, 1, 2], [2, 1, 0])


def solve(data, lam, **keywords):
    return oi.soft_impute(data, lams=[lam], **keywords)[0]


def assert_is_result_of_t(model, slack, holes=HOLES):
    assert model.converged and not model.capped
    assert model.d == pytest.approx([7.602298, 3.316705], abs=slack)
    assert model.objective == pytest.approx(12.146262, abs=1e-5)
    assert model.predict(*holes) == pytest.approx([1.222207, 2.030104, 2.114918], abs=slack)


def triples_of_t(dtype=float):
    rows, cols = np.nonzero(~np.isnan(T))
    return rows.astype(dtype), cols.astype(dtype), T[rows, cols].astype(dtype)


@pytest.mark.parametrize("block_rows", [1, 3, 4096])
@pytest.mark.parametrize("compress", [False, True])
def test_layout_changes_nothing(block_rows, compress, monkeypatch, slack):
    monkeypatch.setattr(layout, "MAX_BLOCK_ROWS", block_rows)
    assert_is_result_of_t(solve(T, 1, compress=compress), slack)
    assert_is_result_of_t(solve(T.T, 1, compress=compress), slack, HOLES[::-1])


def test_a_generous_cap_and_narrow_integers_change_nothing(slack):
    assert_is_result_of_t(solve(T, 1, max_rank=50), slack)
    assert_is_result_of_t(solve([triples_of_t(np.int8)], 1), slack)


def test_empty_lines_are_filled_with_zeros(slack):
    model = solve(np.pad(T, (0, 1), constant_values=np.nan), 1)
    assert_is_result_of_t(model, slack)
    z = completed(model)
    assert z.shape == (5, 4) and not z[4].any() and not z[:, 3].any()


def test_rank_zero_saves_loads_and_warm_starts(tmp_path, slack):
    oi.soft_impute(T, tmp_path / "run", lams=[8])[0].save(tmp_path / "model")
    model = oi.load_model(tmp_path / "model")
    assert (model.rank, model.u.shape, model.objective, model.gap) == (0, (4, 0), 41.5, 0)
    assert not model.predict(*HOLES).any()
    assert_is_result_of_t(solve(T, 1, warm_start=model), slack)


@pytest.mark.usefixtures("slack")
def test_rank_one_keeps_two_dimensions():
    model = solve(T, 6)
    assert model.u.shape == (4, 1)
    assert [*model.d, model.objective] == pytest.approx([1.586960, 40.445152], abs=1e-5)


def test_an_observed_zero_counts(tmp_path, slack):
    text = tmp_path / "zero.csv"
    text.write_text("0,0,3\n0,1,3\n1,0,3\n1,1,0\n")
    sparse = scipy.sparse.coo_array(([3.0, 3, 3, 0], ([0, 0, 1, 1], [0, 1, 0, 1])))
    for data in (np.array([[3, 3], [3, 0]]), sparse, text):
        assert solve(data, 0.5).predict(1, 1) == pytest.approx(0.223607, abs=slack / 2)


@pytest.mark.usefixtures("slack")
def test_nothing_missing_is_one_thresholded_svd():
    model = solve(np.array([[3.0, 1], [1, 3]]), 1)
    assert completed(model) == pytest.approx(np.array([[2, 1], [1, 2]]))
    assert model.objective == pytest.approx(5)


@pytest.mark.parametrize("fit", [oi.soft_impute, oi.hard_impute, oi.fit])
@pytest.mark.usefixtures("slack")
def test_all_zeros(fit):
    [model] = fit(np.array([[0, 0], [0, np.nan]]))
    assert (model.lam, model.rank, model.objective, model.predict(1, 1)) == (0, 0, 0, 0)


@pytest.mark.usefixtures("slack")
def test_a_small_step_is_not_taken_for_convergence():
    x = np.array([[1, 2], [2, np.nan]])
    model = solve(x, 0.01)
    assert model.converged and model.predict(1, 1) == pytest.approx(1, abs=1e-3)
    assert model.objective == pytest.approx(0.0399, rel=1e-4)
    with pytest.warns(oi.OocImputeWarning, match="raise max_passes"):
        assert not solve(x, 0.01, accelerate=False, max_passes=50).converged


def test_users_ids(slack):
    rows, cols, values = triples_of_t(int)
    model = solve([(10 * rows + 10, cols + 7, values)], 1)
    assert [model.predict(10, 9), model.predict("10", "9")] == pytest.approx(
        [1.222207] * 2, abs=slack
    )
    assert np.isnan(model.predict(0, 2, unknown="nan"))


@pytest.mark.parametrize(
    ("policy", "objective"), [("last", 11.122522), ("first", 12.146262), ("mean", 11.202700)]
)
@pytest.mark.usefixtures("slack")
def test_a_repeated_pair_is_never_summed(policy, objective):
    with pytest.warns(oi.OocImputeWarning, match="1 duplicate"):
        model = solve([triples_of_t(int), ([0], [0], [1])], 1, duplicates=policy)
    assert model.objective == pytest.approx(objective, abs=1e-5)


@pytest.mark.usefixtures("slack")
def test_unconnected_groups():
    assert solve(np.array([[3, np.nan], [np.nan, 4]]), 1).objective == pytest.approx(6)


@pytest.mark.usefixtures("slack")
def test_the_default_path_starts_at_lam_max():
    run = oi.soft_impute(T)
    assert run[0].lam == pytest.approx(7.339130, abs=1e-6)
    assert [run[0].rank, run[1].rank, len(run)] == [0, 1, 20]


@settings(max_examples=40)
@given(
    shape=st.tuples(st.integers(1, 60), st.integers(1, 60)),
    observed=st.sampled_from([0.2, 0.5, 1.0]),
    share=st.sampled_from([0.05, 0.2, 0.6]),
    dtype=st.sampled_from(["float32", "float64"]),
    tol=st.sampled_from([1e-1, 1e-2, 1e-4]),
    block_rows=st.sampled_from([7, 4096]),
    few=st.sampled_from([0, certificate.FEW_ENTRIES]),
    seed=st.integers(0, 1000),
)
def test_the_gap_bounds_the_true_excess(shape, observed, share, dtype, tol, block_rows, few, seed):
    x = dense.low_rank_with_holes(shape, 3, seed, observed).astype(dtype)
    assume(not np.isnan(x).all())
    exact = x.astype(float)
    lam = share * np.linalg.norm(np.nan_to_num(exact), 2)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "MAX_BLOCK_ROWS", block_rows)
        patch.setattr(certificate, "FEW_ENTRIES", few)
        model = solve(x, lam, tol=tol)
    u, d, v = dense.soft_impute(exact, lam, tol=1e-8)
    z, rounding = completed(model), dense.rounding(dtype)
    reached, optimum = dense.objective(exact, z, lam), dense.objective(exact, u * d @ v.T, lam)
    assert model.converged and model.gap <= tol and model.u.dtype == dtype
    assert model.objective == pytest.approx(reached, rel=rounding)
    assert (reached - optimum) / reached <= model.gap + rounding
    assert dense.gap(exact, z, lam) <= 1.001 * model.gap + rounding
    skew = (model.u.T @ model.u - np.eye(model.rank)) * np.sqrt(np.outer(model.d, model.d))
    assert (abs(skew) <= rounding * model.d.sum()).all()


@pytest.mark.parametrize("shape", [(400, 260), (260, 400)])
def test_the_certificate_agrees_with_a_dense_svd_when_lanczos_cannot_see_everything(shape):
    x = dense.low_rank_with_holes(shape, 5, seed=1, observed=0.15, noise=1)
    run = oi.soft_impute(x, lams=[25, 14, 11])
    for model in run:
        assert dense.gap(x, completed(model), model.lam) <= 1.01 * model.gap <= 1.01e-4
    u, d, v = dense.soft_impute(x, 11, tol=1e-6)
    assert abs(run[-1].rank - len(d)) <= 1 and len(d) > 20
    assert completed(run[-1]) == pytest.approx(u * d @ v.T, abs=0.02)


@pytest.mark.usefixtures("slack")
def test_more_repeated_singular_values_than_a_block_is_wide():
    x = np.kron(np.eye(70), np.ones((3, 2)))
    model = solve(np.where(x > 0, x, np.nan), 1)
    assert model.converged
    assert model.objective == pytest.approx(70 * (np.sqrt(6) - 0.5), rel=1e-4)


def test_a_component_that_shares_no_line_with_the_rest_is_found():
    x = np.pad(dense.low_rank_with_holes((300, 280), 3, seed=2, observed=0.2), (0, 1))
    x[-1], x[:, -1], x[-1, -1] = np.nan, np.nan, 6.3
    assert oi.soft_impute(x, lams=[30, 12, 6])[-1].predict(300, 280) == pytest.approx(0.3, abs=0.05)


@pytest.mark.parametrize("size", [1e-25, 1e25])
@pytest.mark.usefixtures("slack")
def test_values_whose_squares_leave_float32(size):
    model = solve((T * size).astype(np.float32), size)
    assert model.d / size == pytest.approx([7.602298, 3.316705], abs=1e-4)
    assert model.objective / size**2 == pytest.approx(12.146262, rel=1e-5)


def test_a_tiny_lambda_recovers_an_exact_matrix_in_float32():
    whole = dense.low_rank_with_holes((80, 60), 3, seed=0, observed=1, noise=0) + 4
    x = np.where(np.random.default_rng(1).random(whole.shape) < 0.6, whole, np.nan)
    model = solve(x.astype(np.float32), 0.02, tol=3e-3)
    assert np.count_nonzero(model.d > 0.01) == 4
    assert completed(model) == pytest.approx(whole, abs=0.02)


@pytest.mark.usefixtures("slack")
def test_a_tolerance_beyond_the_precision_is_reported():
    x = dense.low_rank_with_holes((30, 20), 3, seed=0).astype(np.float32)
    with pytest.warns(oi.OocImputeWarning, match="dtype='float64'"):
        model = solve(x, 1, tol=1e-13)
    assert not model.converged and model.gap < 1e-4


def test_a_binding_cap_warns_once_and_leaves_the_gap_open():
    x = dense.low_rank_with_holes((50, 40), 6, seed=3)
    with pytest.warns(oi.OocImputeWarning, match="max_rank=2") as warnings:
        run = oi.soft_impute(x, lams=[3, 2], max_rank=2, tol=1e-6)
    model, z = run[-1], completed(run[-1])
    assert len(warnings) == 1 and model.capped and model.converged and model.rank == 2
    assert model.gap == pytest.approx(dense.gap(x, z, 2), rel=1e-6)
    fixed = dense.fixed_point(x, z, lambda s: (s - 2) * (np.arange(len(s)) < 2))
    assert z == pytest.approx(fixed, abs=1e-3)


def test_the_papers_own_iteration_reaches_the_same_optimum():
    x = dense.low_rank_with_holes((300, 250), 4, seed=4, observed=0.4)
    plain, fast = (solve(x, 10, accelerate=accelerate) for accelerate in (False, True))
    assert plain.converged and plain.rank == fast.rank
    assert plain.objective == pytest.approx(fast.objective, rel=1e-6)


def test_movielens(data_dir):
    run = oi.soft_impute(data_dir / "ml-latest-small/ratings.csv", lams=[100, 40, 20])
    assert [m.objective for m in run] == pytest.approx([378004.96, 221008.87, 139513.35], rel=1e-6)
    assert [m.rank for m in run] == [2, 7, pytest.approx(40, abs=1)]
    assert run[-1].d[:3] == pytest.approx([3794.5, 373.2, 104.9], rel=1e-3)
