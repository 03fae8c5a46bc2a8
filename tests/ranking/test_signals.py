"""The item-to-item model against dense NumPy and plain loops."""

import pickle
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse import csr_array

import oocimpute as oi
from oocimpute._ranking import neighbours
from oocimpute._ranking.signals import Csr
from oocimpute._store import layout
from tests.handmade import everything
from tests.ranking.planted import planted

X = planted(40, 25, groups=3)
X[:, 4] = X[7] = np.nan
TIMES = np.random.default_rng(0).integers(0, 30, X.shape) + np.arange(40)[:, None]  # with ties
TAGS = pd.DataFrame({"tags": [f"a{item % 3}|b{item % 4}" for item in range(25)]})


def dense(table, width):
    indptr, indices, values = table
    return csr_array((values, indices, indptr), (len(indptr) - 1, width)).toarray()


def scaled(x, alpha):
    """S, and the items' counts."""
    rows, cols = ((~np.isnan(x)).sum(axis=k).clip(1) for k in (1, 0))
    return np.nan_to_num(x / np.nanmean(x)) / np.outer(rows, cols) ** (alpha / 2), cols


@pytest.fixture(scope="module")
def model():
    """With every signal, each at an arbitrary weight."""
    rows, cols = np.nonzero(~np.isnan(X))
    log = pd.DataFrame({"user": rows, "item": cols, "rating": X[rows, cols]})
    keywords = {"time": "time", "col_features": TAGS, "repeats": True, "values": "ratings"}
    log["time"] = TIMES[rows, cols]
    fitted = oi.fit_ranking(log, alpha=0.6, max_rank=6, validation=0, **keywords).best.__wrapped__
    rng = np.random.default_rng(0)
    weights = {name: rng.normal() for name in fitted.solution.weights}
    return oi.Model(replace(fitted.solution, weights=weights), fitted.axes, fitted.link)


def in_order(x):
    """[i, j] sums the pairs in which j came up to ten steps after i."""
    pairs = np.zeros((x.shape[1],) * 2)
    for row, times in zip(x, TIMES, strict=True):
        items = sorted(np.flatnonzero(~np.isnan(row)), key=times.__getitem__)
        for at, i in enumerate(items):
            for step, j in enumerate(items[at + 1 : at + 11]):
                pairs[i, j] += 0.7**step * row[i] * row[j] * (times[j] > times[i])
    return pairs


def test_scores_are_the_weighted_sum_of_the_signals(model):
    solution, x = model.__wrapped__.solution, X / np.nanmean(X)
    s, counts = scaled(X, 0.6)
    gram, pairs = s.T @ s, in_order(x)
    v = np.linalg.eigh(gram)[1][:, ::-1]
    tags = dense(solution.signals.attributes, 7)
    assert_allclose(np.linalg.norm(tags, axis=1), 1, 1e-6)
    matrices = {
        "neighbours": (gram - np.diag(gram.diagonal())) * counts**0.12 / np.linalg.norm(gram, 2),
        "follows": pairs / np.outer(counts**0.5, counts**0.25),
        "precedes": pairs.T / np.outer(counts**0.5, counts**0.25),
        "attributes": tags @ tags.T,
    }
    near = matrices["neighbours"]
    matrices["indirect"] = near @ near * (near > 0)
    for start, stop in (0, 1), (1, 4), (4, 6):
        band = v[:, start:stop] @ v[:, start:stop].T
        matrices[f"rank from {start + 1}"] = band * np.outer(counts**-0.09, counts**0.09)
    has, clock = ~np.isnan(X), solution.signals.clock
    steps = np.array(
        [[len(set(t[h][t[h] > one])) for one in t] for t, h in zip(TIMES, has, strict=True)]
    )
    views = {"all": has, "liked": x >= 1, "last": has & (steps == 0), "recent": has * 0.6**steps}
    x, ages = np.nan_to_num(x), (clock.now - TIMES).clip(0)
    signals = {"own/had": has, "own/interest": x, "own/root": x**0.5}
    signals["own/missed"] = np.log1p(np.nan_to_num(X) * ages / (clock.now - clock.start))
    for k, half_life in enumerate([np.inf, 1 / 8, 1 / 2, 2]):
        signals[f"popular/{k}"] = np.log1p(
            ((x >= 1 if k else has) * 0.5 ** (ages / half_life / clock.horizon)).sum(0)
        )
    signals["popular/4"] = np.log1p((x >= 1).sum(0))
    views = {name: x * one / one.sum(1)[:, None].clip(1) ** 0.4 for name, one in views.items()}
    views["rare"] = views["all"] * (counts / counts.mean()) ** -0.3
    for view, weighed in views.items():
        signals |= {f"{name}/{view}": weighed @ matrix for name, matrix in matrices.items()}
    assert signals.keys() == solution.weights.keys()
    expected = sum(weight * signals[name] for name, weight in solution.weights.items())
    assert_allclose(everything(model), expected[model.row_ids], atol=2e-3)
    low_rank = sum(w * signals[name] for name, w in solution.weights.items() if "rank" in name)
    assert_allclose(model.u * model.d @ model.v.T, low_rank[model.row_ids], atol=2e-3)


def test_an_explanation_adds_up_to_the_score(model):
    for row, col in (0, 3), (5, 4), (11, np.flatnonzero(X[11] > 0)[0]):
        number = model.row_ids.searchsorted(row)
        own, amounts = model.__wrapped__.predictor.contributions(number, col)
        assert sorted(own) == np.flatnonzero(X[row] > 0).tolist()
        total = amounts.sum() + model.col_offsets[col]
        assert total == pytest.approx(model.predict(row, col), abs=1e-4)
        best = [k for k in np.argsort(-amounts)[:2] if amounts[k] > 0]
        assert_allclose(model.explain(row, col, n=2), [own[best], amounts[best]])


@settings(max_examples=30)
@given(st.none() | st.lists(st.integers(0, 24)), st.integers(1, 30), st.booleans())
def test_lists_are_the_highest_scores(model, among, n, include_observed):
    scores = model.to_dask().compute(scheduler="sync")
    lists = model.recommend(n=n, among=among, exclude=[2], include_observed=include_observed)
    for row, own, (ids, found) in zip(model.row_ids, scores, lists, strict=True):
        allowed = sorted(set(range(25) if among is None else among) - {2})
        allowed = [j for j in allowed if include_observed or np.isnan(X[row, j])]
        assert ids.tolist() == sorted(allowed, key=lambda j: -own[j])[:n]
        assert_allclose(found, own[ids], atol=1e-5)


def test_a_session_is_scored_as_a_known_row_with_those_items():
    x = X * 0 + 1
    model = oi.fit_ranking(x).best
    own = np.flatnonzero(x[3] > 0)
    assert_allclose(model.recommend_for(own), model.recommend(3), atol=1e-5)
    assert_allclose(model.fold_in(own, x[3, own]), everything(model)[3], atol=1e-5)
    ids, scores = model.similar(1, n=30)
    alone = model.fold_in([1], [1]) - model.col_offsets
    assert 1 not in ids and np.allclose(scores, alone[ids], atol=1e-5)
    assert_allclose(model.recommend_for([]), model.recommend(7, n=10))


def test_copies_need_no_store(model, tmp_path):
    oi.Model(model.__wrapped__.solution, model.__wrapped__.axes).save(tmp_path / "model")
    loaded = oi.load_model(tmp_path / "model")
    for copy in loaded, pickle.loads(pickle.dumps(loaded)):
        assert_allclose(copy.recommend(5), model.recommend(5))


@settings(max_examples=20)
@given(st.integers(1, 9), st.integers(1, 9), st.integers(1, 10), st.integers(0, 1000))
def test_any_small_matrix_gets_its_singular_values(height, width, rank, seed):
    rng = np.random.default_rng(seed)
    x = np.where(rng.random((height, width)) < rng.random(), 1.0, np.nan)
    x[0, 0] = 1
    model = oi.fit_ranking(x, alpha=0.5, max_rank=rank, validation=0).best
    assert_allclose(model.d, np.linalg.svd(scaled(x, 0.5)[0])[1][: model.rank], atol=1e-3)
    assert model.rank <= rank and model.converged and np.isfinite(everything(model)).all()


@pytest.mark.parametrize(
    ("limits", "error"),
    [({}, 1e-4), ({"SHARD_ENTRIES": 2000}, 0.03), ({"_MOST_PAIRS": 5e4, "HEAP_CELLS": 99}, 0.1)],
    ids=["exact", "in shards", "sampled"],
)
def test_each_item_keeps_its_strongest_neighbours(limits, error, monkeypatch):
    x = planted(600, 100, groups=4)
    monkeypatch.setattr(layout, "MAX_BLOCK_ROWS", 50)
    monkeypatch.setattr("oocimpute._ranking.memory._MOST_NEIGHBOURS", 24)
    monkeypatch.setattr(neighbours, "_LEAST_WINDOW", 2)
    for name, limit in limits.items():
        monkeypatch.setattr(neighbours, name, limit)
    model = oi.fit_ranking(x, alpha=1, max_rank=2, validation=0).best
    s, counts = scaled(x, 1)
    gram = (s.T @ s) * counts**0.2 * (1 - np.eye(100)) / np.linalg.norm(s, 2) ** 2
    expected = np.where(gram >= np.sort(gram)[:, [-24]], gram, 0)
    found = dense(model.__wrapped__.solution.signals.tables["neighbours"], 100)
    assert ((found > 0).sum(axis=1) == 24).all()
    assert found.sum() == pytest.approx(expected.sum(), rel=error / 3)
    assert abs(found - expected).sum() <= 2 * error * expected.sum()


@settings(max_examples=20)
@given(st.integers(1, 12), st.integers(1, 5), st.integers(0, 1000))
def test_indirect_links_go_through_the_strongest_neighbours(size, most, seed):
    rng = np.random.default_rng(seed)
    x = rng.random((size, size), np.float32) * (rng.random((size, size)) < 0.6)
    sparse = csr_array(x)
    table = Csr(sparse.indptr.astype(np.int64), sparse.indices, sparse.data)
    first = np.where(np.argsort(np.argsort(-x)) < most, x, 0)
    with patch.object(neighbours, "_FIRST_STEPS", most):
        assert_allclose(dense(neighbours.indirect(table), size), first @ x * (x > 0), atol=1e-5)
