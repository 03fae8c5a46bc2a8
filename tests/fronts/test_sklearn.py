import gc
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

from oocimpute.sklearn import SoftImputer

UNITS = 10.0 ** np.arange(-4, 6)


@pytest.fixture(scope="module")
def tables():
    """A table whose columns have very different units, whole and with holes."""
    rng = np.random.default_rng(0)
    whole = rng.normal(size=(200, 2)) @ rng.normal(size=(2, 10)) + 0.05 * rng.normal(size=(200, 10))
    whole = (whole + 5) * UNITS
    return whole, np.where(rng.random(whole.shape) < 0.2, np.nan, whole)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_own_checks():
    check_estimator(SoftImputer(lam=1.0))


def test_unseen_rows_are_filled_far_better_than_by_the_mean(tables):
    whole, holed = tables
    before, errors = holed.copy(), []
    for imputer in (SoftImputer(), SimpleImputer()):
        filled = imputer.fit(holed[:150]).transform(holed[150:])
        errors.append(np.linalg.norm((filled - whole[150:]) / UNITS))
        assert_array_equal(filled[~np.isnan(holed[150:])], whole[150:][~np.isnan(holed[150:])])
    assert errors[0] < 0.3 * errors[1]
    assert_array_equal(holed, before)


def test_labels_and_empty_lines_are_kept(tables):
    frame = pd.DataFrame(tables[1][:30], index=range(30, 0, -1), columns=list("jihgfedcba"))
    frame.loc[7] = frame["c"] = np.nan
    filled = SoftImputer(lam=1.0).set_output(transform="pandas").fit_transform(frame)
    assert np.isfinite(filled.to_numpy()).all()
    pd.testing.assert_frame_equal(filled.where(frame.notna()), frame, check_exact=True)


def test_a_pickled_pipeline_needs_no_files(tables):
    whole, holed = tables
    target = (whole / UNITS)[:, :3].sum(axis=1)
    pickled = pickle.dumps(make_pipeline(SoftImputer(0.5), LinearRegression()).fit(holed, target))
    gc.collect()
    assert pickle.loads(pickled).score(holed, target) > 0.9


@pytest.mark.parametrize("labels", [[2021, 2022, 2023], [0, 1, 2], [0.5, 1.0, 1.5]])
def test_columns_in_another_order_are_refused(tables, labels):
    frame = pd.DataFrame(tables[1][:20, :3], columns=labels)
    imputer = SoftImputer(lam=1.0).fit(frame)
    with pytest.raises(ValueError, match="same columns in the same order"):
        imputer.transform(frame.iloc[:, [2, 0, 1]])
    assert_array_equal(imputer.transform(pd.DataFrame(frame.values)), imputer.transform(frame))
