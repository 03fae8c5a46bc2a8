"""Unshrinking, the concave penalties and the constrained form, against dense references."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import oocimpute as oi
from oocimpute._solve import MinimaxConcave, Nuclear, Rank, certificate
from oocimpute._store import layout
from tests import dense
from tests.dense import completed

X = dense.low_rank_with_holes((40, 30), 3, seed=0, observed=0.6)


def sse(x, z):
    return np.sum(dense.residual(x, z) ** 2)


def dense_unshrunk(x, u, v):
    seen = ~np.isnan(x)
    design = np.einsum("ik,jk->ijk", u, v)[seen]
    return u * np.linalg.lstsq(design, x[seen])[0] @ v.T


def dense_start(x, threshold):
    u, _, v = dense.soft_impute(x, threshold)
    return dense_unshrunk(x, u, v)


@pytest.mark.parametrize("x", [X, X.T], ids=["tall", "wide"])
def test_unshrinking_is_least_squares(x, monkeypatch):
    monkeypatch.setattr(layout, "MAX_BLOCK_ROWS", 9)
    soft = oi.soft_impute(x, lams=[1.5])[0]
    model = soft.unshrink()
    assert completed(model) == pytest.approx(dense_unshrunk(x, soft.u, soft.v), abs=1e-8)
    assert model.objective == pytest.approx(sse(x, completed(model)) / 2)
    assert model.gap is None and np.all(np.diff(model.d) <= 0)


def test_unshrinking_absorbs_a_negative_sign():
    soft = oi.soft_impute(X, lams=[4])[0]
    expected = completed(soft.unshrink())
    flipped = replace(soft.__wrapped__.solution, short=soft.v * np.resize([1, -1], soft.rank))
    model = oi.Model(flipped, soft.__wrapped__.axes, soft.__wrapped__.link).unshrink()
    assert np.all(model.d > 0) and completed(model) == pytest.approx(expected)


def test_unshrinking_keeps_the_offsets_and_rank_zero():
    model = oi.fit(X + 5, lams=[4], clip=False).best
    z = model.to_dask().compute() - completed(model)
    expected = z + dense_unshrunk(X + 5 - z, model.u, model.v)
    assert model.unshrink().to_dask().compute() == pytest.approx(expected)
    assert oi.soft_impute(X, lams=[1000])[0].unshrink().rank == 0


def test_validation_finds_the_true_rank_on_an_unshrunk_path():
    x = dense.low_rank_with_holes((100, 100), 4, seed=1, noise=1.5)
    assert oi.soft_impute(x, unshrink=True, validation=0.15).best.rank == 4
    assert oi.soft_impute(x, validation=0.15).best.rank > 8


@pytest.mark.parametrize("accelerate", [False, True])
def test_hard_impute_by_lambda(accelerate):
    for model in oi.hard_impute(X, lams=[200, 18, 8], tol=1e-7, accelerate=accelerate):
        threshold = np.sqrt(2 * model.lam)
        z = dense.fixed_point(X, dense_start(X, threshold), lambda s, t=threshold: s * (s > t))
        assert completed(model) == pytest.approx(z, abs=1e-4)
        assert model.objective == pytest.approx(sse(X, z) / 2 + model.lam * model.rank)
        assert model.converged and model.gap is None


def test_hard_impute_by_rank():
    run = oi.hard_impute(X, ranks=[3, 1, 2], tol=1e-7)
    assert [model.rank for model in run] == [1, 2, 3]
    for model in run:
        z = dense.fixed_point(X, dense_start(X, 4), lambda s, q=model.rank: s * (np.arange(30) < q))
        assert completed(model) == pytest.approx(z, abs=1e-4)
        assert model.converged and not model.capped


def test_hard_impute_recovers_an_exact_matrix_in_float32():
    whole = dense.low_rank_with_holes((60, 50), 3, seed=0, observed=1, noise=0)
    x = np.where(np.random.default_rng(1).random(whole.shape) < 0.4, whole, np.nan)
    [model] = oi.hard_impute(x.astype(np.float32), ranks=[3])
    assert model.converged and completed(model) == pytest.approx(whole, abs=1e-3)


@pytest.mark.filterwarnings("ignore::oocimpute.OocImputeWarning")
def test_hard_impute_stays_sane_on_lines_with_fewer_entries_than_the_rank(data_dir):
    run = oi.hard_impute(data_dir / "ml-latest-small/ratings.csv", ranks=[1, 3], max_passes=200)
    assert run[1].objective < run[0].objective
    assert run[1].d[0] < 5 * np.sqrt(610 * 9724)  # that of a matrix of five stars throughout


@pytest.mark.parametrize("gamma", [1, 2, 20])
def test_mc_plus(gamma):
    [model] = oi.soft_impute(X, lams=[5], gamma=gamma, tol=1e-7)
    rule = lambda s: np.interp(s, [5, 5 * gamma + 1e-12, 1e4], [0, 5 * gamma, 1e4])  # noqa: E731
    assert completed(model) == pytest.approx(
        dense.fixed_point(X, dense_start(X, 5), rule), abs=1e-4
    )


def test_the_ends_of_mc_plus_are_soft_and_hard():
    ends = [oi.soft_impute(X, lams=[4], gamma=g, tol=1e-7)[0] for g in (1e9, np.inf, 1)]
    soft, hard = oi.soft_impute(X, lams=[4], tol=1e-7)[0], oi.hard_impute(X, lams=[8], tol=1e-7)[0]
    for model, end in zip(ends, [soft, soft, hard], strict=True):
        assert completed(model) == pytest.approx(completed(end), abs=1e-4)
        assert model.objective == pytest.approx(end.objective)


@pytest.mark.parametrize(
    "penalty", [Nuclear(2), Rank(2), MinimaxConcave(2, 1), MinimaxConcave(2, 3)]
)
def test_each_rule_minimises_its_own_penalty(penalty):
    grid = np.linspace(0, 10, 2001)
    costs = np.array([penalty.value(np.array([d] if d else [])) for d in grid])
    values = np.array([0.5, 1.9, 2.1, 4, 9])
    best = [grid[np.argmin((grid - s) ** 2 / 2 + costs)] for s in values]
    assert penalty.shrink(values) == pytest.approx(best, abs=0.01)


@pytest.mark.parametrize("accelerate", [False, True])
@pytest.mark.parametrize(
    "fit",
    [
        lambda x, **more: oi.soft_impute(x, lams=[7], **more),
        lambda x, **more: oi.soft_impute(x, lams=[7], gamma=4, **more),
        lambda x, **more: oi.hard_impute(x, lams=[40], **more),
        lambda x, **more: oi.hard_impute(x, ranks=[4], **more),
    ],
    ids=["soft", "mc+", "hard", "rank"],
)
def test_the_objective_never_rises(fit, accelerate, monkeypatch):
    rounds, add = {}, certificate.History.is_satisfied

    def record(history, found, step):
        rounds.setdefault(history, []).append(found.objective)
        return add(history, found, step)

    monkeypatch.setattr(certificate.History, "is_satisfied", record)
    fit(dense.low_rank_with_holes((260, 240), 4, seed=5, observed=0.3), accelerate=accelerate)
    objectives = list(rounds.values())[-1]
    assert len(objectives) > 1 and np.all(np.diff(objectives) <= 1e-12 * objectives[0])


@pytest.mark.parametrize("share", [0.9, 0.1, 0.001])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.usefixtures("slack")
def test_the_constrained_form_matches_a_convex_solver(share, dtype):
    x = X[:14, :10]
    delta, z = share * np.nansum(x**2), cp.Variable(x.shape)
    fits = cp.sum_squares(cp.multiply(~np.isnan(x), np.nan_to_num(x) - z)) <= delta
    least = cp.Problem(cp.Minimize(cp.normNuc(z)), [fits]).solve(cp.CLARABEL)
    [model] = oi.soft_impute(x, delta=delta, dtype=dtype)
    assert 0.999 * delta <= sse(x, completed(model)) <= delta
    # The slope of the least norm in δ is -1 / 2λ.
    assert least - 1e-4 <= model.d.sum() <= least * 1.0001 + 1e-3 * delta / (2 * model.lam)


@pytest.mark.usefixtures("slack")
def test_a_delta_that_zero_meets_gives_rank_zero():
    assert oi.soft_impute(dense.T, delta=83).best.rank == 0


def test_a_delta_out_of_the_caps_reach_is_an_error():
    with pytest.raises(oi.OocImputeError, match="raise delta= or max_rank="):
        oi.soft_impute(X, delta=1, max_rank=1)
