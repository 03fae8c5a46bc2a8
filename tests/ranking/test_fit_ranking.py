"""Fitting the item-to-item model: validation, times, features, repeats and resuming."""

import os
import signal
from itertools import count

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import oocimpute as oi
from oocimpute._engine import passes
from oocimpute._ranking import history, turning
from oocimpute._store import layout
from tests.fit.test_resume import PassCounter
from tests.handmade import everything
from tests.ranking.planted import ndcg_and_recall, planted

X = planted()
BOTH_WAYS = pytest.mark.parametrize("x", [X, X.T], ids=["rows long", "columns long"])


def log_of(lines):
    return pd.DataFrame(lines, columns=["user", "item", "time"])


@BOTH_WAYS
def test_validation_ndcg_is_that_of_the_models_lists(x, monkeypatch):
    monkeypatch.setattr(layout, "MAX_BLOCK_ROWS", 12)
    is_held = np.random.default_rng(1).random(x.shape) < 0.2
    train, held = np.where(is_held, np.nan, x), np.where(is_held, x, np.nan)
    run = oi.fit_ranking(train, validation=held)
    has_row, has_col = ((~np.isnan(train)).any(axis=k, keepdims=True) for k in (1, 0))
    is_relevant = (held >= np.nanmean(train)) & has_row & has_col
    relevant = {i: set(np.flatnonzero(row)) for i, row in enumerate(is_relevant) if row.any()}
    for model, record in zip(run, run.summary(), strict=True):
        lists = [ids for ids, _ in model.recommend()]
        assert record["validation_ndcg"] == pytest.approx(ndcg_and_recall(lists, relevant, 10)[0])
    assert max(run.summary(), key=lambda record: record["validation_ndcg"])["best"]


@BOTH_WAYS
def test_the_groups_are_found(x):
    model = oi.fit_ranking(x).best
    assert np.mean([ids[0] % 5 == row % 5 for row, (ids, _) in enumerate(model.recommend())]) > 0.8
    assert np.mean([model.similar(col)[0][0] % 5 == col % 5 for col in range(50)]) > 0.8


@BOTH_WAYS
def test_blocks_threads_and_the_disk_change_nothing(x, monkeypatch):
    settings = {"validation": 0, "max_rank": 5, "tol": 1e-7}
    expected = everything(oi.fit_ranking(x, threads=1, **settings).best)
    monkeypatch.setattr(layout, "MAX_BLOCK_ROWS", 11)
    monkeypatch.setattr(turning, "kept_bytes", lambda blocks: 0)
    monkeypatch.setattr(history, "_LOADED_BYTES", 0)
    monkeypatch.setattr(passes, "blocks_read_from_disk", count().__next__)  # as with a cold cache
    model = oi.fit_ranking(x, threads=3, **settings).best
    assert_allclose(everything(model), expected, atol=1e-3)
    rows = [40, 3, 59, 3]
    for row, (ids, _) in zip(rows, model.recommend(rows), strict=True):
        assert ids.tolist() == model.recommend(row)[0].tolist()


@pytest.mark.parametrize("is_shared", [False, True], ids=["positions", "a clock"])
def test_what_follows_is_learned_from_the_order(is_shared):
    """Each user walks up a ring of items. Without times, both ways round look the same."""
    rng = np.random.default_rng(0)
    starts, days = rng.integers(0, 40, 300), rng.uniform(0, 20, 300) * is_shared
    log = log_of([(u, (starts[u] + k) % 40, days[u] + k) for u in range(300) for k in range(5)])
    model = oi.fit_ranking(log.sample(frac=1, random_state=0), time="time").best
    firsts = np.array([ids[0] for ids, _ in model.recommend(n=1)])
    assert np.mean(firsts == (starts + 5) % 40) > 0.95
    assert model.recommend_for([6, 7, 8], n=1)[0] == [9]
    up, down = (model.recommend_for(walk, among=[9])[1] for walk in ([6, 7, 8], [8, 7, 6]))
    assert up > down


@pytest.mark.filterwarnings("ignore:.*unknown")
def test_what_is_popular_now_beats_what_was():
    rng = np.random.default_rng(0)
    times = np.sort(rng.uniform(0, 100, 6000))
    items = (times - rng.exponential(3, 6000)).clip(0).astype(int)  # a new item each day
    log = log_of(zip(rng.integers(0, 1500, 6000), items, 1.7e9 + 86400 * times, strict=True))
    model = oi.fit_ranking(log[:-60], time="time").best
    assert min(model.recommend("stranger", n=3)[0]) >= 92
    scores = model.evaluate(log[-60:], top=5)
    assert scores["ndcg"] > scores["recent_ndcg"] > 0.1 + scores["popular_ndcg"]


@pytest.mark.parametrize("time", ["time", None])
def test_repeats_are_expected_only_if_asked_for(time):
    rng = np.random.default_rng(0)
    staples = rng.integers(0, 200, (100, 2))
    weeks = [(u, i, w) for u in range(100) for w in range(20) for i in staples[u]]
    weeks += [(u, rng.integers(200), w) for u in range(100) for w in range(20)]
    log = log_of(weeks).sample(frac=0.7, random_state=0)
    log["time"] = log.time + log.user / 100
    train, test = log[log.time < 19], log[log.time >= 19]
    model = oi.fit_ranking(train if time else train[["user", "item"]], time=time, repeats=True).best
    lists = model.recommend(n=2, include_observed=True)
    assert np.mean([set(ids) == set(staples[u]) for u, (ids, _) in enumerate(lists)]) > 0.9
    assert not set(model.recommend(0)[0]) & set(train.item[train.user == 0])
    scores = model.evaluate(test[["user", "item"]])
    assert scores["ndcg"] > 0.95 * scores["again_ndcg"] > 0.5
    assert "again_ndcg" not in model.evaluate(test[["user", "item"]], include_observed=False)


def test_an_item_with_only_features_is_listed_for_those_who_like_its_kind():
    groups = pd.DataFrame({"group": [f"g{item % 5}" for item in range(65)]})
    model = oi.fit_ranking(X, col_features=groups).best
    firsts = [ids[0] for ids, _ in model.recommend(n=1, among=range(60, 65))]
    assert np.mean(np.array(firsts) % 5 == np.arange(150) % 5) > 0.9
    assert (model.similar(62, n=5)[0] % 5 == 2).all()


def test_a_new_row_is_shown_the_most_popular():
    with pytest.warns(oi.OocImputeWarning, match="unknown"):
        ids, _ = oi.fit_ranking(X).best.recommend("stranger", n=5)
    assert ids.tolist() == np.argsort(np.isnan(X).sum(axis=0), kind="stable")[:5].tolist()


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


def test_a_warm_start_keeps_its_settings():
    earlier = oi.fit_ranking(X, alpha=0.1, max_rank=6).best
    [model] = run = oi.fit_ranking(planted(seed=1), warm_start=earlier)
    assert (model.rank, run.summary()[0]["alpha"]) == (earlier.rank, 0.1)
    with pytest.raises(oi.SettingError, match="not a ranking model"):
        oi.fit_ranking(X, warm_start=oi.soft_impute(X, lams=[30]))


def test_shortfalls_are_told():
    with pytest.warns(oi.OocImputeWarning, match="usual settings"):
        oi.fit_ranking(np.where(np.eye(60), 1, np.nan))
    with pytest.warns(oi.OocImputeWarning, match="not reached"):
        run = oi.fit_ranking(planted(400, 300), validation=0, max_rank=32, max_passes=1)
    assert not run.best.converged
    with pytest.raises(oi.ConflictError, match="needs at least"):
        oi.fit_ranking(X, memory="200MB")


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


@pytest.mark.parametrize(("sparse", "alpha"), [(0.01, 0.5), (0.5, 0.8)])
def test_the_density_of_large_data_picks_alpha(sparse, alpha, monkeypatch):
    monkeypatch.setattr("oocimpute._ranking.search.LARGE", 100)
    monkeypatch.setattr("oocimpute._ranking.search._SPARSE", sparse)
    assert [record["alpha"] for record in oi.fit_ranking(X).summary()] == [alpha]


def test_the_weights_of_few_rows_are_a_mean_over_splits(monkeypatch):
    def weights(**keywords):
        return pd.Series(oi.fit_ranking(X, alpha=0.5, **keywords).best.__wrapped__.solution.weights)

    each = [weights(seed=seed) for seed in range(4)]
    monkeypatch.setattr("oocimpute._ranking.search._LEAST_TO_STEADY", 0)
    assert_allclose(weights(), sum(each) / 4, rtol=0.02, atol=0.02)


@pytest.mark.parametrize("alphas", [(0.5, 0.8), (0.8, 0.5)])
def test_a_near_tie_goes_to_the_first_alpha(alphas, monkeypatch):
    limits = {"_ALPHAS": alphas, "_LEAST_TO_STEADY": 0, "_MOST_TO_RESPLIT": 0, "_NEAR_TIE": 10}
    for name, limit in limits.items():
        monkeypatch.setattr(f"oocimpute._ranking.search.{name}", limit)
    assert [one["alpha"] for one in oi.fit_ranking(X).summary() if one["best"]] == [alphas[0]]


def test_without_times_the_usual_weights_get_a_share(monkeypatch):
    def solution():
        return oi.fit_ranking(X, alpha=0.5, max_rank=8).best.__wrapped__.solution

    monkeypatch.setattr("oocimpute._ranking.weighing._RIVAL", 0)
    hedged = solution()
    monkeypatch.setattr("oocimpute._ranking.weighing._HEDGE", 0)
    added = pd.Series(hedged.weights) - 0.85 * pd.Series(solution().weights)
    scale = added["rank from 1/all"] / 10
    usual = pd.Series(hedged.signals.usual_weights())
    assert scale > 0
    assert_allclose(added[usual.index[1:]], scale * usual[1:], atol=1e-6)


def test_where_two_tastes_explain_all_the_usual_weights_get_no_share(monkeypatch):
    rng = np.random.default_rng(3)
    taste = rng.normal(size=(250, 2)) @ rng.normal(size=(2, 70))
    picks = np.where(rng.random(taste.shape) < 0.4 / (1 + np.exp(-3 * taste)), 3 + taste, np.nan)
    found = oi.fit_ranking(picks, alpha=0.5, values="ratings").best.__wrapped__.solution.weights
    monkeypatch.setattr("oocimpute._ranking.weighing._HEDGE", 0)
    plain = oi.fit_ranking(picks, alpha=0.5, values="ratings").best.__wrapped__.solution.weights
    assert found == plain
