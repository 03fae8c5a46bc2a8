import os
import pickle
import signal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import oocimpute as oi
from oocimpute._model import stored
from oocimpute._ranking.svd import judge
from oocimpute._solve import lanczos
from oocimpute._store import layout
from tests.fit.test_resume import PassCounter
from tests.handmade import everything
from tests.ranking.planted import ndcg_and_recall, optimum, planted, weights

X = planted()
BOTH_WAYS = pytest.mark.parametrize("x", [X, X.T], ids=["rows long", "columns long"])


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
    model = oi.fit_ranking(x, alpha=0.5, max_rank=7, validation=0, tol=1e-9).best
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
    model = oi.fit_ranking(x, alpha=0.25, max_rank=40, validation=0, tol=tol).best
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
    model = oi.fit_ranking(x, alpha=0.5, max_rank=rank).best
    assert model.rank <= rank
    assert_allclose(low_rank(model), optimum(x, 0.5, model.lam)[0], atol=1e-3)


@BOTH_WAYS
def test_validation_ndcg_is_that_of_the_models_lists(x, small_blocks):
    is_held = np.random.default_rng(1).random(x.shape) < 0.2
    train, held = np.where(is_held, np.nan, x), np.where(is_held, x, np.nan)
    run = oi.fit_ranking(train, validation=held)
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
    run = oi.fit_ranking(x)
    assert min(record["validation_ndcg"] for record in run.summary()) > 0.1
    own = [ids[0] % 5 == row % 5 for row, (ids, _) in enumerate(run.best.recommend(n=1))]
    assert np.mean(own) > 0.8


@BOTH_WAYS
def test_fold_in_saving_and_pickles_agree_with_the_fit(x, tmp_path, monkeypatch, small_blocks):
    monkeypatch.setattr(stored, "_WORTHWHILE_SAVING", -np.inf)
    monkeypatch.setattr(stored, "_LOADED_BYTES", 0)
    model = oi.fit_ranking(x, tmp_path / "run", max_rank=12, validation=0, tol=1e-9).best
    model.save(tmp_path / "model")
    z = optimum(x / np.nanmean(x), 0.5, model.lam)[0] + model.col_offsets
    for copy in model, oi.load_model(tmp_path / "model"), pickle.loads(pickle.dumps(model)):
        assert_allclose(everything(copy), z, atol=1e-7)
        assert_allclose(copy.fold_in(copy.col_ids, x[3]), z[3], atol=1e-7)
    with pytest.raises(oi.SettingError, match="ranking model"):
        model.unshrink()


def test_a_new_row_is_shown_the_most_popular():
    with pytest.warns(oi.OocImputeWarning, match="unknown"):
        ids, _ = oi.fit_ranking(X).best.recommend("stranger", n=5)
    assert ids.tolist() == np.argsort(np.isnan(X).sum(axis=0), kind="stable")[:5].tolist()


def test_repeats_of_bare_pairs_are_counted(tmp_path):
    counts = np.where(X > 3, 2, X * 0 + 1)
    lines = [f"{i},{j},17000{i:05}\n" * int(counts[i, j]) for i, j in np.argwhere(counts > 0)]
    (tmp_path / "log.csv").write_text("user,item,timestamp\n" + "".join(lines))
    model = oi.fit_ranking(tmp_path / "log.csv", validation=0, tol=1e-6).best
    z, _ = optimum(np.log1p(counts) / np.log1p(np.nanmean(counts)), 0.5, model.lam)
    assert_allclose(low_rank(model), z[np.ix_(model.row_ids, model.col_ids)], atol=1e-4)


def test_resume_keeps_what_was_finished(tmp_path, monkeypatch):
    counter = PassCounter(monkeypatch)
    whole = oi.fit_ranking(X)
    total = counter.count
    counter.count, counter.at = 0, 2 * total // 3
    counter.act = lambda: os.kill(os.getpid(), signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        oi.fit_ranking(X, tmp_path / "run")
    assert len(oi.open_run(tmp_path / "run")) == 1
    counter.count, counter.at = 0, None
    assert_allclose(everything(oi.fit_ranking(X, tmp_path / "run").best), everything(whole.best))
    assert 0 < counter.count < total
    counter.count = 0
    oi.fit_ranking(X, tmp_path / "run")
    assert counter.count == 0
    with pytest.raises(oi.ConflictError, match="method was 'ranking'"):
        oi.fit(X, tmp_path / "run")


def test_a_warm_start_lends_its_settings():
    earlier = oi.fit_ranking(X, alpha=0.1, max_rank=6).best
    [model] = run = oi.fit_ranking(planted(seed=1), warm_start=earlier)
    assert (model.rank, run.summary()[0]["alpha"]) == (earlier.rank, 0.1)
    with pytest.raises(oi.SettingError, match="not a ranking model"):
        oi.fit_ranking(X, warm_start=oi.soft_impute(X, lams=[30]))


def test_shortfalls_are_told():
    with pytest.warns(oi.OocImputeWarning, match="usual settings"):
        oi.fit_ranking(np.where(np.eye(60), 1, np.nan))
    with pytest.warns(oi.OocImputeWarning, match="not reached"):
        run = oi.fit_ranking(planted(400, 300), validation=0, max_passes=1)
    assert not run.best.converged
    with pytest.raises(oi.ConflictError, match="needs at least"):
        oi.fit_ranking(X, memory="300MB")


@pytest.mark.filterwarnings("ignore::oocimpute.OocImputeWarning")
def test_public_ratings_beat_the_best_tuned_peer(data_dir, tmp_path):
    lines = (data_dir / "movietweetings/ratings-100K.dat").read_text().splitlines(keepends=True)
    held = [line.split("::") for line in lines[9::10]]
    del lines[9::10]
    (tmp_path / "train.dat").write_text("".join(lines))
    mean, relevant = np.mean([float(line.split("::")[2]) for line in lines]), {}
    for user, film, rating, _ in held:
        if float(rating) >= mean:
            relevant.setdefault(user, set()).add(film)
    lists = oi.fit_ranking(tmp_path / "train.dat", threads=1).best.recommend(list(relevant))
    by_user = {user: ids for user, (ids, _) in zip(relevant, lists, strict=True)}
    assert ndcg_and_recall(by_user, relevant, 10)[0] > 0.13
