"""Every term at once, in tiny tiles and with the factor on disk, against dense formulas."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import oocimpute as oi
from oocimpute._model import lazy, predictor, stored
from oocimpute._solution import LazyRows
from tests.dense import low_rank_with_holes
from tests.handmade import everything, model_of, random_solution


class Dense:
    def __init__(self, x, transposed, solution):
        self.solution = solution
        long = solution.long, solution.long_offsets, solution.problem.long_ridge
        short = solution.short, solution.short_offsets, solution.problem.short_ridge
        (u, a, self.gamma), (v, b, _) = (short, long) if transposed else (long, short)
        rows, self.cols = ~np.isnan(x).all(axis=1), ~np.isnan(x).all(axis=0)
        self.u, self.a = spread(u, rows), spread(a, rows)
        self.v, self.b = spread(v, self.cols), spread(b, self.cols)
        units = solution.problem.col_centres, solution.problem.col_scales
        self.centre, self.scale = (spread(unit, self.cols, unit.mean()) for unit in units)
        self.mean_count = np.sum(~np.isnan(x)) / rows.sum()

    def scores(self, u, a):
        z = u * self.solution.d @ self.v.T
        return self.centre + self.scale * (self.solution.mean + a[..., None] + self.b + z)

    def fold_in(self, row):
        solution, seen = self.solution, ~np.isnan(row) & self.cols
        root = np.sqrt(solution.d if solution.shrunk_d is None else solution.shrunk_d)
        design = np.c_[self.v * root, np.ones(len(row))][seen]
        weight = (seen.sum() / self.mean_count) ** solution.problem.alpha
        penalty = np.diag(np.sqrt([*weight * solution.ridge, self.gamma]))
        target = ((row - self.centre) / self.scale - solution.mean - self.b)[seen]
        t = np.linalg.lstsq(np.r_[design, penalty], np.r_[target, np.zeros(len(penalty))])[0]
        return self.scores(t[:-1] / root, t[-1:]).ravel().clip(*solution.clip)


def spread(values, present, fill=0.0):
    whole = np.full((len(present), *values.shape[1:]), fill)
    whole[present] = values
    return whole


@settings(max_examples=40)
@given(
    shape=st.tuples(st.integers(1, 14), st.integers(1, 14)),
    rank=st.integers(0, 4),
    n=st.integers(1, 16),
    cells=st.sampled_from([7, 40, 10_000]),
    long=st.sampled_from(["in memory", "on disk", "computed"]),
    variant=st.sampled_from(["soft", "hard", "unshrunk"]),
    seed=st.integers(0, 999),
)
def test_every_use_of_a_model(shape, rank, n, cells, long, variant, seed):
    x = low_rank_with_holes(shape, 2, seed, observed=0.3)
    x[-1, -1] = 1
    store = oi.ingest(x)
    solution = random_solution(store, rank, seed)
    if variant == "hard":
        solution = replace(solution, ridge=np.zeros(rank))
    if variant == "unshrunk":
        solution = replace(solution, shrunk_d=solution.d / 2)
    reference = Dense(x, store.__wrapped__.axes.transposed, solution)
    scores = reference.scores(reference.u, reference.a)
    clipped = scores.clip(*solution.clip)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(predictor, "WORK_CELLS", cells)
        patch.setattr(lazy, "WORK_CELLS", max(cells, 40))
        patch.setattr(stored, "_LOADED_BYTES", -1 if long == "on disk" else 10_000)
        model = model_of(store, solution)
        if long == "computed":
            rows = LazyRows(solution.long.shape, np.dtype(float), lambda a, b: solution.long[a:b])
            model = oi.Model(
                replace(solution, long=rows), model.__wrapped__.axes, model.__wrapped__.link
            )
        assert_allclose(model.u, reference.u)
        assert_allclose(model.v, reference.v)
        assert_allclose(everything(model), clipped)
        assert_allclose(model.to_dask().compute(), clipped)
        folded = model.__wrapped__.predictor.folder.predict(np.arange(x.shape[1]), x)
        assert_allclose(folded, [reference.fold_in(row) for row in x], atol=1e-7)
        for i, (ids, found) in enumerate(model.recommend(n=n)):
            best = [j for j in np.argsort(-scores[i], kind="stable") if np.isnan(x[i, j])][:n]
            assert ids.tolist() == best
            assert_allclose(found, clipped[i, best])
        assert i == len(x) - 1
        with pytest.warns(oi.OocImputeWarning):
            stranger = model.predict("new", model.col_ids)
        nobody = reference.scores(np.zeros(rank), np.zeros(1)).ravel()
        assert_allclose(stranger, nobody.clip(*solution.clip))
