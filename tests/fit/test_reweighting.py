"""The default fit on a low-rank matrix under noise, and the convex problem that it solves."""

import signal

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import oocimpute as oi
from oocimpute._solve.reweighting import Tapered
from oocimpute._store import layout, sample
from tests import dense
from tests.dask_cluster import local_cluster
from tests.fit.test_resume import PassCounter, checkpoint_files
from tests.handmade import everything


def planted(shape, sizes, share, noise, seed=0):
    """The observed matrix and its signal."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(shape[0], len(sizes))) * sizes @ rng.normal(size=(len(sizes), shape[1]))
    x = np.where(rng.random(shape) < share, z + noise * rng.normal(size=shape), np.nan)
    return x.astype("f4"), z


def error(model, x, z):
    return np.sqrt(np.mean((everything(model) - z)[np.isnan(x)] ** 2))


def is_reweighted(model):
    return model.__wrapped__.solution.problem.reweighting is not None


@pytest.mark.parametrize(
    ("shape", "rank", "share", "noise"),
    [((900, 120), 6, 0.8, 0.5), ((60, 1500), 2, 0.4, 0.3), ((700, 700), 4, 0.1, 0.3)],
    ids=["tall", "wide", "sparse"],
)
def test_the_default_fit_finds_the_rank(shape, rank, share, noise):
    x, z = planted(shape, np.linspace(1, 0.3, rank), share, noise)
    run, told = oi.fit(x), oi.hard_impute(x, ranks=[rank]).best
    assert run.best.rank == rank and run.best.gap <= 1e-3
    assert error(run.best, x, z) <= 1.1 * error(told, x, z)
    assert is_reweighted(run.best) and run.best.lam in [model.lam for model in run]
    assert run[0].rank == 0 and max(model.rank for model in run) <= rank + 3
    assert run.best.d == pytest.approx(sorted(run.best.d, reverse=True))


@pytest.mark.parametrize(
    ("sizes", "noise"),
    [(1 / np.arange(1, 40), 0.3), ([1, 0.6, 0.2], np.linspace(0.1, 2, 60)), ([0.0], 1)],
    ids=["no gap", "unequal noise", "only noise"],
)
def test_it_is_no_worse_than_without_reweighting(sizes, noise):
    x, z = planted((600, 60), sizes, 0.6, noise)
    plain = oi.fit(x, reweight=False).best
    assert not is_reweighted(plain)
    assert error(oi.fit(x).best, x, z) <= 1.01 * error(plain, x, z)


@pytest.mark.parametrize("is_wide", [False, True])
def test_it_reaches_the_optimum_of_a_convex_solver(is_wide):
    x = dense.low_rank_with_holes((16, 9), 2, seed=0, observed=0.8)
    terms = {"mean": False, "row_offsets": False, "col_offsets": False, "alpha": 0, "clip": False}
    model = oi.fit(
        x.T if is_wide else x, lams=[2], validation=0, reweight=True, tol=1e-7, **terms
    ).best
    directions = model.__wrapped__.solution.problem.reweighting
    sizes, vectors = np.linalg.eigh(np.eye(9) + directions @ directions.T)
    assert sizes[-2] > 10
    z, seen = cp.Variable(x.shape), ~np.isnan(x)
    loss = cp.sum_squares(cp.multiply(seen, np.nan_to_num(x) - z)) / 2
    least = cp.Problem(cp.Minimize(loss + 2 * cp.normNuc(z @ (vectors / sizes**0.5)))).solve(
        cp.CLARABEL
    )
    assert model.objective == pytest.approx(least, rel=1e-6)
    assert dense.completed(model) == pytest.approx(z.value.T if is_wide else z.value, abs=2e-3)


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("has_features", [False, True])
def test_a_row_folds_in_to_its_fitted_values(is_wide, has_features, tmp_path):
    x, _ = planted((40, 90) if is_wide else (90, 40), [1, 0.5], 0.6, 0.2)
    kinds = pd.DataFrame({"kind": list("abc" * 31)[: x.shape[1] + 1]}) if has_features else None
    keywords = {"lams": [3], "validation": 0, "tol": 1e-6, "dtype": "float64"}
    oi.fit(x, tmp_path / "run", reweight=True, col_features=kinds, **keywords)
    model, seen = oi.open_run(tmp_path / "run").best, np.flatnonzero(~np.isnan(x[5]))
    assert is_reweighted(model) and model.converged
    assert model.fold_in(seen, x[5, seen]) == pytest.approx(everything(model)[5], abs=5e-3)


def test_with_lams_or_no_validation_it_is_off_unless_asked_for():
    x, _ = planted((90, 40), [1, 0.5], 0.6, 0.2)
    assert not is_reweighted(oi.fit(x, lams=[3]).best)
    assert not is_reweighted(oi.fit(x, validation=0).best)
    assert is_reweighted(oi.fit(x, validation=0, reweight=True).best)


def test_a_warm_start_keeps_the_reweighting():
    x, z = planted((330, 60), [1, 0.5], 0.6, 0.3)
    earlier = oi.fit(x[:300]).best
    [model] = oi.fit(x, warm_start=earlier)
    assert is_reweighted(model) and (model.lam, model.rank) == (earlier.lam, 2)
    assert error(model, x, z) <= 1.02 * error(oi.fit(x).best, x, z)


@pytest.fixture
def tall(monkeypatch):
    monkeypatch.setattr(layout, "MAX_BLOCK_ROWS", 150)
    monkeypatch.setattr(sample, "_LEAST_ENTRIES", 0)
    return planted((3000, 40), [1, 0.6, 0.3], 0.7, 0.3)


@pytest.mark.parametrize("is_wide", [False, True])
def test_a_tall_store_chooses_on_a_sample(tall, is_wide, capsys, monkeypatch):
    x, z = (part.T for part in tall) if is_wide else tall
    run = oi.fit(x, scale=is_wide, progress=True)
    assert "on 600 of the 3,000 lines" in capsys.readouterr().err
    assert run.best.rank == 3 and len(run) <= 2
    monkeypatch.setattr(sample, "_MOST_SHARE", 0)
    assert error(run.best, x, z) <= 1.02 * error(oi.fit(x, scale=is_wide).best, x, z)


def test_what_the_sample_misses_is_found_on_the_whole(tall):
    x, rng = tall[0], np.random.default_rng(1)
    extra = np.outer(rng.normal(size=3000) * (np.arange(3000) < 150), rng.normal(size=40))
    assert oi.fit(x + extra.astype("f4")).best.rank == 4


def test_a_sample_runs_on_a_cluster(tall):
    with local_cluster(1, processes=False) as client:
        assert oi.fit(tall[0], scheduler=client).best.rank == 3


@pytest.mark.parametrize("share", [0.3, 0.7, 0.9])
def test_the_search_resumes_and_then_stays_as_it_is(tall, share, tmp_path, monkeypatch):
    counter, x = PassCounter(monkeypatch), tall[0][:600]
    whole = oi.fit(x)
    counter.at, counter.count = int(share * counter.count), 0
    counter.act = lambda: signal.raise_signal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        oi.fit(x, tmp_path / "run")
    counter.at, resumed = None, oi.fit(x, tmp_path / "run")
    assert everything(resumed.best) == pytest.approx(everything(whole.best), abs=0.02)
    before, counter.count = checkpoint_files(tmp_path / "run"), 0
    oi.fit(x, tmp_path / "run")
    assert checkpoint_files(tmp_path / "run") == before and counter.count <= 2


@settings(max_examples=30)
@given(st.floats(0.01, 100), st.floats(0.01, 10), st.floats(0.01, 0.5))
def test_the_tapered_penalty_has_the_slope_that_it_states(d, knee, least):
    penalty, d, step = Tapered(2.0, knee, least), np.array([d]), 1e-6 * d
    rise = (penalty.value(d + step) - penalty.value(d - step)) / (2 * step)
    assert rise == pytest.approx(penalty.slope(d)[0], rel=1e-4)
    if d > 4:
        assert penalty.shrink(d + penalty.slope(d)) == pytest.approx(d)
