"""Models from the real solver."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import oocimpute as oi
from tests.dense import low_rank_with_holes
from tests.handmade import everything


def assert_rows_fold_in_to_their_fit(model, x):
    folded = [model.fold_in(model.col_ids, row) for row in x]
    assert_allclose(folded, everything(model), atol=5e-3)


@pytest.mark.parametrize("shape", [(25, 12), (12, 25)])
@pytest.mark.parametrize("settings", [{}, {"scale": True}, {"row_offsets": False, "alpha": 1.0}])
def test_fold_in_in_the_full_problem(shape, settings):
    x = 3 + low_rank_with_holes(shape, 2, seed=1, observed=0.6)
    x[2] = x[:, 3] = np.nan
    model = oi.fit(x, lams=[1.5], tol=1e-8, **settings).best
    assert model.rank > 0
    assert_rows_fold_in_to_their_fit(model, x)


@pytest.mark.parametrize("shape", [(25, 12), (12, 25)])
def test_unshrink_is_least_squares_on_the_singular_values(shape, tmp_path):
    x = low_rank_with_holes(shape, 2, seed=1, observed=0.6)
    model = oi.soft_impute(x, lams=[2.0], tol=1e-8).best
    rows, cols = np.nonzero(~np.isnan(x))
    d = np.linalg.lstsq(model.u[rows] * model.v[cols], x[rows, cols])[0]
    model.unshrink().save(tmp_path / "model")
    for unshrunk in (model.unshrink(), oi.load_model(tmp_path / "model")):
        assert_allclose(everything(unshrunk), model.u * d @ model.v.T, atol=1e-6)
        assert_allclose(unshrunk.u * unshrunk.d @ unshrunk.v.T, everything(unshrunk), atol=1e-9)
        assert_rows_fold_in_to_their_fit(unshrunk, x)
