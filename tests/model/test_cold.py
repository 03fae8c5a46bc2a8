"""Ids with features and no entries, in solutions that are made by hand."""

import pickle
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import oocimpute as oi
from oocimpute._job.features import matched, read_tables
from oocimpute._job.validation import Validation
from oocimpute._job.warm import carried_over
from oocimpute._model import stored
from oocimpute._solution import ColdLines, Prior
from tests import handmade

pytestmark = pytest.mark.filterwarnings("error::oocimpute.OocImputeWarning")


def frame(rows, cols, values):
    return pd.DataFrame({"user": rows, "item": cols, "rating": values})


@pytest.fixture(params=[(9, 5, 1 << 20), (5, 9, 0)], ids=["tall", "wide-on-disk"])
def case(request, monkeypatch, tmp_path):
    """Odd ids have entries, and the even ones from 0 are cold."""
    height, width, loaded_bytes = request.param
    monkeypatch.setattr(stored, "_LOADED_BYTES", loaded_bytes)
    rng, seen = np.random.default_rng(0), np.zeros((2 * height, 2 * width), bool)
    seen[1::2, 1::2] = np.add.outer(range(height), range(width)) % 3 > 0
    store = oi.ingest(frame(*seen.nonzero(), rng.normal(size=seen.sum())), tmp_path / "store")
    tables = [pd.DataFrame({"size": rng.normal(size=count)}) for count in seen.shape]
    tables = read_tables(dict(zip(["row_features", "col_features"], tables, strict=True)), {})
    wider, _ = matched(tables, store.__wrapped__)
    store = SimpleNamespace(__wrapped__=wider, nnz=store.nnz)

    solution = handmade.random_solution(store, 3, seed=1)
    long, short = (
        ColdLines(2 * np.arange(count), rng.normal(size=(count, 3)), rng.normal(size=count))
        for count in (9, 5)
    )
    solution = replace(solution, long_cold=long, short_cold=short)
    model = handmade.model_of(store, solution)
    return SimpleNamespace(model=model, solution=solution, seen=seen, store=wider)


def dense(case, solution):
    """The row factor, the column factor, and every prediction before clipping."""

    def woven(cold, lines):
        return np.stack([cold[:], lines[:]], axis=1).reshape(-1, *lines.shape[1:])

    long, short = solution.long_cold, solution.short_cold
    sides = [
        (woven(long.factor, solution.long), woven(long.offsets, solution.long_offsets)),
        (woven(short.factor, solution.short), woven(short.offsets, solution.short_offsets)),
    ]
    (u, a), (v, b) = sides[::-1] if case.store.axes.transposed else sides
    centres, scales = (
        woven(np.full(len(units), units.mean()), units)
        for units in (solution.problem.col_centres, solution.problem.col_scales)
    )
    return u, v, centres + scales * (solution.mean + a[:, None] + b + u * solution.d @ v.T)


def test_cold_ids_are_predicted_and_recommended_by_every_copy_of_the_model(case, tmp_path):
    u, v, scores = dense(case, case.solution)
    case.model.save(tmp_path / "model")
    for model in (case.model, oi.load_model(tmp_path / "model")):
        assert np.allclose(model.u, u) and np.allclose(model.v, v)
        for copy in (model, pickle.loads(pickle.dumps(model))):
            assert handmade.everything(copy) == pytest.approx(scores.clip(-3, 3))
        assert model.to_dask().compute() == pytest.approx(scores.clip(-3, 3))
        best = np.argsort(np.where(case.seen, np.inf, -scores), axis=1)[:, :2]
        assert [ids.tolist() for ids, _ in model.recommend(n=2)] == best.tolist()


def test_a_row_is_folded_in_from_cold_columns_and_onto_them(case):
    solution, (_, v, scores) = case.solution, dense(case, case.solution)
    # Nothing holds the row back, so a few of its cells give the rest.
    problem = replace(solution.problem, long_ridge=1e-9, short_ridge=1e-9)
    free = replace(solution, ridge=np.full(3, 1e-9), problem=problem, clip=None)
    model = oi.Model(free, case.store.axes)
    for cols in (np.arange(1, len(v), 2), np.arange(0, len(v), 2)):
        assert model.fold_in(cols, scores[4, cols]) == pytest.approx(scores[4], abs=1e-4)


def test_a_cold_column_adds_nothing_to_the_pattern_of_a_folded_row(case):
    rng, n_cols = np.random.default_rng(2), len(case.store.axes.col_index)
    prior = Prior(*(rng.normal(size=shape) for shape in [(n_cols, 2), 2, (2, 3), 2]))
    # The ridges hold the row at its prior, so only the pattern can move it.
    problem = replace(case.solution.problem, long_ridge=1e12, short_ridge=1e12)
    held = replace(case.solution, ridge=np.full(3, 1e12), problem=problem, clip=None)
    model = oi.Model(replace(held, long_prior=prior, short_prior=prior), case.store.axes)
    assert model.fold_in([1, 0], [1, 1]) == pytest.approx(model.fold_in([1], [1]))
    assert model.fold_in([1, 3], [1, 1]) != pytest.approx(model.fold_in([1], [1]))


def test_unshrinking_turns_cold_factors_with_the_rest(case):
    unshrunk = case.model.unshrink().__wrapped__.solution
    assert (unshrunk.shrunk_d < 0).any() and (np.diff(abs(unshrunk.shrunk_d)) != 0).all()
    shrunk_again = replace(unshrunk, d=unshrunk.shrunk_d)
    assert dense(case, shrunk_again)[2] == pytest.approx(dense(case, case.solution)[2])


def test_validation_entries_may_name_cold_ids(case):
    solution = replace(case.solution, clip=None)
    problem = replace(solution.problem, col_scales=np.ones_like(solution.problem.col_scales))
    solution = replace(solution, problem=problem)
    rows, cols = np.array([0, 2, 1, 3]), np.array([1, 4, 2, 0])
    given = oi.ingest(frame(rows, cols, dense(case, solution)[2][rows, cols] + 0.5))
    assert Validation(case.store, None, given.__wrapped__).rmse(solution) == pytest.approx(0.5)


def test_a_cold_id_that_gains_entries_starts_from_its_features(case):
    u, v, _ = dense(case, case.solution)
    later = oi.ingest(frame([0, 2, 4], [0, 2, 2], [1.0, 2.0, 3.0])).__wrapped__
    start = carried_over(case.model.__wrapped__, later.axes, 3)
    assert np.allclose(start.long[:], u[[0, 2, 4]]) and np.allclose(start.short, v[[0, 2]])
    assert start.long_cold is start.short_cold is None
