import gc
import pickle

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from sklearn.datasets import load_iris
from sklearn.exceptions import NotFittedError
from sklearn.impute import KNNImputer, SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import oocimpute as oi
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
    check_estimator(SoftImputer(threads=1))


def test_unseen_rows_are_filled_far_better_than_by_the_mean(tables):
    whole, holed = tables
    before, errors = holed.copy(), []
    for imputer in (SoftImputer(), SimpleImputer()):
        filled = imputer.fit(holed[:150]).transform(holed[150:])
        errors.append(np.linalg.norm((filled - whole[150:]) / UNITS))
        assert_array_equal(filled[~np.isnan(holed[150:])], whole[150:][~np.isnan(holed[150:])])
    assert errors[0] < 0.3 * errors[1]
    assert_array_equal(holed, before)


@pytest.mark.parametrize("lam", [None, 1.0])
def test_labels_and_empty_lines_are_kept(tables, lam):
    frame = pd.DataFrame(tables[1][:30], index=range(30, 0, -1), columns=list("jihgfedcba"))
    frame.loc[7] = frame["c"] = np.nan
    filled = SoftImputer(lam).set_output(transform="pandas").fit_transform(frame)
    assert np.isfinite(filled.to_numpy()).all()
    pd.testing.assert_frame_equal(filled.where(frame.notna()), frame, check_exact=True)


@pytest.mark.parametrize("lam", [None, 0.5])
def test_a_pickled_pipeline_needs_no_files(tables, lam):
    whole, holed = tables
    target = (whole / UNITS)[:, :3].sum(axis=1)
    pickled = pickle.dumps(make_pipeline(SoftImputer(lam), LinearRegression()).fit(holed, target))
    gc.collect()
    assert pickle.loads(pickled).score(holed, target) > 0.9


@pytest.mark.parametrize("labels", [[2021, 2022, 2023], [0, 1, 2], [0.5, 1.0, 1.5]])
def test_columns_in_another_order_are_refused(tables, labels):
    frame = pd.DataFrame(tables[1][:20, :3], columns=labels)
    imputer = SoftImputer(lam=1.0).fit(frame)
    with pytest.raises(ValueError, match="same columns in the same order"):
        imputer.transform(frame.iloc[:, [2, 0, 1]])
    assert_array_equal(imputer.transform(pd.DataFrame(frame.values)), imputer.transform(frame))


def hide(whole, share=0.2):
    return np.where(np.random.default_rng(1).random(whole.shape) < share, np.nan, whole)


def error(filled, whole, where):
    return np.sqrt(np.mean(((filled - whole) / whole.std(axis=0))[where] ** 2))


def coverage(imputer, holed, whole, level=0.9):
    low, high = imputer.transform_interval(holed, level)
    seen, filled = ~np.isnan(holed), imputer.transform(holed)
    assert (low[seen] == whole[seen]).all() and (high[seen] == whole[seen]).all()
    assert (low <= filled).all() and (filled <= high).all()
    return ((low <= whole) & (whole <= high))[~seen].mean()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("rows", "start", "slope"), [(24, 200, -5), (25, 0, 5)])
def test_a_straight_line_is_followed_to_its_ends_in_silence(rows, start, slope):
    x = np.arange(1.0, rows + 1)
    imputer = SoftImputer().fit(np.column_stack([x, start + slope * x]))
    filled = imputer.transform([[1, np.nan], [rows, np.nan], [1e300, np.nan]])[:, 1]
    assert filled[:2] == pytest.approx(start + slope * x[[0, -1]], abs=1)
    assert min(filled[:2]) <= filled[2] <= max(filled[:2])


def test_a_categorical_gets_one_of_its_categories_and_other_columns_are_not_rounded():
    x = np.arange(30.0)
    dose = pd.Categorical(np.where(x < 15, 10, 70))
    frame = pd.DataFrame({"x": x, "dose": dose, "thirds": x // 3})
    frame.loc[[2, 13, 27], "dose"] = frame.loc[10, "thirds"] = np.nan
    filled = SoftImputer().fit_transform(frame)
    assert list(filled[[2, 13, 27], 1]) == [10, 10, 70]
    assert filled[10, 2] % 1


def test_a_given_penalty_folds_rows_into_the_low_rank_fit(tables):
    holed = tables[1][:40]
    model = oi.fit(holed, lams=[2.0], scale=True, clip=False).best
    seen = np.flatnonzero(~np.isnan(holed[0]))
    expected = np.where(np.isnan(holed[0]), model.fold_in(seen, holed[0, seen]), holed[0])
    assert len(seen) < 10
    assert SoftImputer(2.0).fit_transform(holed)[0] == pytest.approx(expected)


def test_groups_of_rows_are_filled_better_than_by_their_neighbours():
    whole = load_iris().data
    holed, units = hide(whole), whole.std(axis=0)
    ours, theirs = SoftImputer().fit_transform(holed), KNNImputer().fit_transform(holed / units)
    assert error(ours, whole, np.isnan(holed)) < error(theirs * units, whole, np.isnan(holed))


@pytest.mark.parametrize(("skewed", "wild"), [(False, -9999), (True, 1e6)])
def test_one_wild_cell_spoils_no_fill(tables, skewed, wild):
    whole = tables[0][:80, :5] / UNITS[:5]
    whole = np.exp(whole / 2) if skewed else whole
    clean = hide(whole)
    spoilt = clean.copy()
    spoilt[np.flatnonzero(~np.isnan(clean[:, 2]))[0], 2] = wild
    errors = [
        error(SoftImputer().fit_transform(x), whole, np.isnan(clean)) for x in (clean, spoilt)
    ]
    assert errors[1] < 1.2 * errors[0]


@pytest.mark.parametrize(("shape", "lam"), [((300, 8), None), ((300, 8), 3.0), ((30, 600), None)])
def test_intervals_cover_their_share(shape, lam):
    random = np.random.default_rng(0)
    whole = random.normal(size=(shape[0], 2)) @ random.normal(size=(2, shape[1]))
    whole += random.normal(size=shape) * random.uniform(0.2, 1, shape[1])
    imputer = SoftImputer(lam).fit(holed := hide(whole))
    assert coverage(imputer, holed, whole) == pytest.approx(0.9, abs=0.04)
    assert coverage(imputer, holed, whole, 0.5) == pytest.approx(0.5, abs=0.1)
    with pytest.raises(ValueError, match="level"):
        imputer.transform_interval(holed, 90)


def test_an_arrow_table_is_known_by_its_names(tables):
    table = pa.Table.from_pandas(pd.DataFrame(tables[1][:40, :3], columns=list("abc")))
    imputer = SoftImputer(lam=1.0).fit(table)
    assert_array_equal(imputer.transform(table[30:]), imputer.transform(table)[30:])
    with pytest.raises(ValueError, match="same order"):
        imputer.transform(table.select([2, 0, 1]))


def test_after_a_failed_fit_it_is_not_fitted(tables):
    holed = tables[1][:20]
    for imputer in (SoftImputer(), SoftImputer(lam=1.0).fit(holed)):
        with pytest.raises(oi.DataError):
            imputer.fit(np.full((3, 10), np.nan))
        with pytest.raises(NotFittedError):
            imputer.transform(holed)
