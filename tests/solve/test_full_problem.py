"""Offsets and weights, against a convex solver."""

import numpy as np
import pytest

import oocimpute as oi
from oocimpute._store import layout
from tests import dense
from tests.convex import convex_optimum, row_and_col_ridges


def skewed_ratings(shape, seed):
    rng = np.random.default_rng(seed)
    x = dense.low_rank_with_holes(shape, 2, seed, observed=1) + 3
    x += rng.normal(size=(shape[0], 1)) + rng.normal(size=shape[1])
    chance = np.outer(np.linspace(0.4, 1, shape[0]), np.linspace(1, 0.5, shape[1]))
    seen = rng.random(shape) < chance
    seen[:, 0] = seen[-1] = True  # The fill of an empty line would not be unique.
    return np.where(seen, x, np.nan)


@pytest.mark.parametrize("shape", [(14, 9), (9, 14)])
@pytest.mark.parametrize(
    "terms",
    [
        {},
        {"alpha": 1.0},
        {"alpha": 0.0, "mean": False},
        {"row_offsets": False},
        {"col_offsets": False},
        {"row_offsets": False, "col_offsets": False},
        {"row_offsets": False, "col_offsets": False, "mean": False},
    ],
    ids=str,
)
@pytest.mark.usefixtures("slack")
def test_matches_a_convex_solver(shape, terms, monkeypatch):
    monkeypatch.setattr(layout, "MAX_BLOCK_ROWS", 5)
    x = skewed_ratings(shape, seed=0)
    model = oi.fit(x, lams=[1.5], validation=0, clip=False, tol=1e-7, **terms).best
    ridges = row_and_col_ridges(model)
    assert [bool(ridge) for ridge in ridges] == [
        terms.get(f"{s}_offsets", True) for s in ("row", "col")
    ]
    optimum, cells = convex_optimum(
        x, 1.5, terms.get("mean", True), *ridges, terms.get("alpha", 0.5)
    )
    assert model.converged and model.objective == pytest.approx(optimum, rel=1e-6)
    assert model.to_dask().compute() == pytest.approx(cells, abs=2e-3)


@pytest.mark.filterwarnings("ignore::oocimpute.OocImputeWarning")
@pytest.mark.usefixtures("slack")
def test_the_gap_of_an_unfinished_fit_bounds_its_excess():
    x = skewed_ratings((16, 12), seed=1)
    models = [oi.fit(x, lams=[1], validation=0, max_passes=n).best for n in (1, 8, 15, 30)]
    optimum, _ = convex_optimum(x, 1, True, *row_and_col_ridges(models[0]), 0.5)
    excesses = [1 - optimum / model.objective for model in models]
    assert excesses[0] > 0.01
    assert all(excess <= model.gap + 1e-7 for excess, model in zip(excesses, models, strict=True))


@pytest.mark.parametrize("shape", [(60, 25), (25, 60)])
@pytest.mark.parametrize("scale", [False, True])
def test_folding_in_a_training_row_gives_its_fitted_values(shape, scale):
    x = skewed_ratings(shape, seed=2) * np.linspace(1, 3, shape[1])
    model = oi.fit(x, lams=[2], scale=scale, tol=1e-8).best
    cols = np.arange(shape[1])
    assert model.rank > 0
    assert model.fold_in(cols, x[3]) == pytest.approx(model.predict(3, cols), abs=1e-4)


def test_the_ridges_come_near_the_ratio_of_the_variances():
    rng = np.random.default_rng(0)
    x = 3 + 0.5 * rng.normal(size=(900, 1)) + 2 * rng.normal(size=700) + rng.normal(size=(900, 700))
    x[rng.random(x.shape) > 0.03] = np.nan
    assert row_and_col_ridges(oi.fit(x, lams=[100]).best) == pytest.approx((4, 0.25), rel=0.2)
