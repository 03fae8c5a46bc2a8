"""The ranking model of release 2, which is fitted only to finish a run of that release."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import oocimpute as oi
from oocimpute._job import Options, open_job
from oocimpute._model import stored
from oocimpute._ranking.api import RANKING
from oocimpute._ranking.svd import judge
from oocimpute._ranking.svd.search import resume
from oocimpute._run import RunWriter
from oocimpute._solve import lanczos
from oocimpute._store import layout
from tests.handmade import everything
from tests.ranking.planted import ndcg_and_recall, optimum, planted, weights

X = planted()
BOTH_WAYS = pytest.mark.parametrize("x", [X, X.T], ids=["rows long", "columns long"])


def fit_svd(data, path=None, alpha=None, tol=None, **keywords):
    options = Options(path, tol=tol or 1e-4, **keywords)
    with open_job(data, options, RANKING, validates=True) as job:
        return resume(job, {"tol": tol, "validation": keywords.get("validation")}, alpha)


def low_rank(model):
    return model.u * model.d @ model.v.T


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(layout, "MAX_BLOCK_ROWS", 40)


@BOTH_WAYS
@pytest.mark.parametrize(
    ("values", "interest"),
    [
        (lambda x: x, lambda x: x / np.nanmean(x)),
        (lambda x: x - 4, lambda x: (x + 3) / np.nanmean(x + 3)),
        (lambda x: 0 * x, lambda x: x + 1),
        (
            lambda x: np.where(np.eye(*x.shape), 1000 * x, x),
            lambda x: np.log1p(x) / np.log1p(np.nanmean(x)),
        ),
    ],
    ids=["ratings", "negative", "constant", "counts"],
)
def test_it_is_the_thresholded_svd(x, values, interest, small_blocks):
    x = values(x)
    model = fit_svd(x, alpha=0.5, max_rank=7, validation=0, tol=1e-9).best
    z, objective = optimum(interest(x), 0.5, model.lam)
    assert model.rank == 7 and model.converged
    assert model.objective == pytest.approx(objective)
    shares = (~np.isnan(x)).sum(axis=0) / (~np.isnan(x)).any(axis=1).sum()
    assert_allclose(everything(model), z + 1e-3 * shares, atol=1e-7)


@pytest.mark.parametrize("tol", [1e-1, 1e-3, 1e-8])
def test_restarts_and_panels_reach_a_true_gap(tol, monkeypatch):
    monkeypatch.setattr(lanczos, "_MOST_ROOM", 32)
    monkeypatch.setattr(lanczos, "_PANEL_CELLS", 1)
    x = planted(400, 300)
    model = fit_svd(x, alpha=0.25, max_rank=40, validation=0, tol=tol).best
    interest, scale = x / np.nanmean(x), weights(x, 0.25)
    z = low_rank(model) / scale
    reached = np.sum((np.nan_to_num(interest) / scale - z) ** 2) / 2
    reached += model.lam * np.linalg.norm(z, "nuc")
    assert model.objective == pytest.approx(reached)
    assert 1 - optimum(interest, 0.25, model.lam)[1] / reached <= model.gap + 1e-13 <= tol + 1e-13


@settings(max_examples=25)
@given(st.integers(1, 9), st.integers(1, 9), st.integers(1, 10), st.integers(0, 1000))
def test_any_small_matrix_gets_its_optimum(height, width, rank, seed):
    rng = np.random.default_rng(seed)
    x = np.where(rng.random((height, width)) < rng.random(), 1.0, np.nan)
    x[0, 0] = 1
    model = fit_svd(x, alpha=0.5, max_rank=rank).best
    assert model.rank <= rank
    assert_allclose(low_rank(model), optimum(x, 0.5, model.lam)[0], atol=1e-3)


@BOTH_WAYS
def test_validation_ndcg_is_that_of_the_models_lists(x, small_blocks):
    is_held = np.random.default_rng(1).random(x.shape) < 0.2
    train, held = np.where(is_held, np.nan, x), np.where(is_held, x, np.nan)
    run = fit_svd(train, validation=held)
    is_relevant = (held >= np.nanmean(train)) & ~np.isnan(train).all(axis=1, keepdims=True)
    relevant = {i: set(np.flatnonzero(row)) for i, row in enumerate(is_relevant) if row.any()}
    for model, record in zip(run, run.summary(), strict=True):
        lists = [ids for ids, _ in model.recommend()]
        assert record["validation_ndcg"] == pytest.approx(ndcg_and_recall(lists, relevant, 10)[0])
    best = max(run.summary(), key=lambda record: record["validation_ndcg"])
    assert best["best"] and best["rank"] == run.best.rank >= 5


@BOTH_WAYS
def test_a_small_sample_still_finds_the_groups(x, monkeypatch):
    monkeypatch.setattr(judge, "_MOST_ROWS", 25)
    monkeypatch.setattr(judge, "_MOST_COLS", 50)
    run = fit_svd(x)
    assert min(record["validation_ndcg"] for record in run.summary()) > 0.1
    own = [ids[0] % 5 == row % 5 for row, (ids, _) in enumerate(run.best.recommend(n=1))]
    assert np.mean(own) > 0.8


@BOTH_WAYS
def test_fold_in_saving_and_pickles_agree_with_the_fit(x, tmp_path, monkeypatch, small_blocks):
    monkeypatch.setattr(stored, "_WORTHWHILE_SAVING", -np.inf)
    monkeypatch.setattr(stored, "_LOADED_BYTES", 0)
    model = fit_svd(x, tmp_path / "run", max_rank=12, validation=0, tol=1e-9).best
    model.save(tmp_path / "model")
    z = optimum(x / np.nanmean(x), 0.5, model.lam)[0] + model.col_offsets
    for copy in model, oi.load_model(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert_allclose(everything(copy), z, atol=1e-7)
        assert_allclose(copy.fold_in(copy.col_ids, x[3]), z[3], atol=1e-7)
    with pytest.raises(oi.SettingError, match="ranking model"):
        model.unshrink()


def test_repeats_of_bare_pairs_are_counted(tmp_path):
    counts = np.where(X > 3, 2, X * 0 + 1)
    lines = [f"{i},{j},17000{i:05}\n" * int(counts[i, j]) for i, j in np.argwhere(counts > 0)]
    (tmp_path / "log.csv").write_text("user,item,timestamp\n" + "".join(lines))
    model = fit_svd(tmp_path / "log.csv", validation=0, tol=1e-6).best
    z, _ = optimum(np.log1p(counts) / np.log1p(np.nanmean(counts)), 0.5, model.lam)
    assert_allclose(low_rank(model), z[np.ix_(model.row_ids, model.col_ids)], atol=1e-4)


def test_a_stopped_run_of_release_2_ends_as_it_would_have(tmp_path):
    shutil.unpack_archive(Path(__file__).parents[1] / "release" / "format-2.zip", tmp_path)
    run = tmp_path / "ranking.zarr"
    expected = everything(oi.open_run(run).best)
    with RunWriter(run) as writer:
        writer.discard("best")
        writer.discard("alpha-0.25")
    found = oi.fit_ranking(tmp_path / "ratings.csv", run).best
    assert_allclose(everything(found), expected, atol=1e-4)
    assert found.recommend_for(found.col_ids[:2], n=1)[0] not in found.col_ids[:2]
