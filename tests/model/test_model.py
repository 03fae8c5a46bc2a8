import pickle
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import zarr
from numpy.testing import assert_allclose, assert_array_equal

import oocimpute as oi
from tests.dense import T
from tests.handmade import everything, model_of, plain_solution, write_run


def fitted(source, lam=1):
    store = oi.ingest(source)
    return model_of(store, plain_solution(store, lam))


def labelled(row_ids, col_ids):
    rows, cols = np.nonzero(~np.isnan(T))
    return [(np.array(row_ids)[rows], np.array(col_ids)[cols], T[rows, cols])]


@pytest.fixture(scope="module")
def model():
    return fitted(labelled([10, 20, 30, 40], [7, 8, 9]))


@pytest.mark.parametrize("flip", [False, True])
def test_factors_follow_the_ids_with_zeros_for_empty_lines(flip):
    x = np.insert(np.insert(T, 1, np.nan, axis=0), 0, np.nan, axis=1)
    model = fitted(x.T if flip else x)
    z = model.u * model.d @ model.v.T
    assert_allclose(everything(model), z)
    z = z.T if flip else z
    assert_allclose(z[[0, 2, 3], [3, 2, 1]], [1.222207, 2.030104, 2.114918], atol=1e-5)
    assert not z[1].any() and not z[:, 0].any()


def test_ids_may_be_numbers_or_text_and_single_or_many(model):
    assert_allclose(model.predict(["10"], ["9"]), [1.222207], atol=1e-5)
    assert float(model.predict(10, 9)) == model.predict(pd.Series([10], [5]), np.array([9.0]))[0]
    assert_array_equal(model.predict("10", [7, 8, 9]), everything(model)[0])
    assert_array_equal(model.predict(iter([10, 20]), np.array(7)), everything(model)[:2, 0])
    assert model.predict([], []).shape == (0,)
    with pytest.raises(oi.OocImputeError, match="2 rows and 1 columns"):
        model.predict([10, 20], [7])


def test_unknown_ids(model):
    rows, cols = [10, 0, 10], [9, 9, "09"]
    with pytest.warns(oi.OocImputeWarning, match="2 of 3 pairs .* row '0'"):
        assert_allclose(model.predict(rows, cols), [1.222207, 0, 0], atol=1e-5)
    assert_array_equal(np.isnan(model.predict(rows, cols, unknown="nan")), [False, True, True])
    with pytest.raises(KeyError, match="row '0', in pair 2"):
        model.predict(rows, cols, unknown="error")
    with pytest.raises(oi.OocImputeError, match="'zero'"):
        model.predict(rows, cols, unknown="zero")


def test_evaluate_sums_over_batches_and_warns_once(model):
    with pytest.warns(oi.OocImputeWarning, match="2 of 2") as caught:
        batches = iter([([1], [7], np.array([3.0])), ([2], [7], np.array([-4.0]))])
        scores = model.evaluate(batches)
    assert scores == {"rmse": 12.5**0.5, "mae": 3.5, "entries": 2}
    assert len(caught) == 1


def test_fold_in(model):
    assert_allclose(model.fold_in([7], [4]), [3.332704, 2.013502, 0.836744], atol=1e-5)
    fitted_row = [4.347490, 2.639216, 1.222207]
    assert_allclose(model.fold_in([8, 7, 9], [3, 5, np.nan]), fitted_row, atol=1e-5)
    with pytest.warns(oi.OocImputeWarning) as caught:
        assert_allclose(model.fold_in([7, 99, 8, 7], [1, 1, 3, 5]), fitted_row, atol=1e-5)
    assert len(caught) == 2
    assert not model.fold_in([], []).any()


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_fold_in_is_the_same_in_any_units(model, unit):
    solution = model.__wrapped__.solution
    scaled = oi.Model(
        replace(solution, d=solution.d * unit, ridge=solution.ridge * unit), model.__wrapped__.axes
    )
    assert_allclose(scaled.fold_in([7], [4 * unit]), model.fold_in([7], [4]) * unit)


@pytest.mark.parametrize("values", [[np.inf], ["four"], [1, 2]])
def test_fold_in_refuses_bad_values(model, values):
    with pytest.raises(oi.OocImputeError):
        model.fold_in([7], values)


def test_recommend_leaves_out_observed_columns():
    model = fitted(np.array([[5, np.nan, np.nan, 1], [5, 4, 2, 1], [4, 5, 1, np.nan]]))
    ids, scores = model.recommend(0)
    assert ids.tolist() == [1, 2]
    assert_allclose(scores, [3.615485, 1.364412], atol=1e-5)
    assert [ids.tolist() for ids, _ in model.recommend()] == [[1, 2], [], [3]]
    assert [ids.tolist() for ids, _ in model.recommend([2, 0], n=1)] == [[3], [1]]
    with pytest.warns(oi.OocImputeWarning, match="'nobody'"):
        assert model.recommend("nobody", n=2)[0].tolist() == [0, 1]
    with pytest.raises(oi.OocImputeError, match="n must"):
        model.recommend([0], n=0)


def test_only_recommend_needs_the_store(tmp_path):
    store = oi.ingest(labelled(list("abcd"), list("xyz")), tmp_path / "store")
    write_run(store, tmp_path / "run", [1])
    shutil.rmtree(tmp_path / "store")
    model = oi.open_run(tmp_path / "run").best
    assert_allclose(model.predict("a", "z"), 1.222207, atol=1e-5)
    assert model.recommend("a", include_observed=True)[0].tolist() == ["x", "y", "z"]
    with pytest.raises(oi.OocImputeError, match=r"store.*is gone.*include_observed"):
        model.recommend("a")
    oi.ingest(T, tmp_path / "store")
    with pytest.raises(oi.OocImputeError, match="other data"):
        model.recommend("a")


def test_rank_zero_does_everything(tmp_path):
    fitted(T, lam=8).save(tmp_path / "model")
    model = oi.load_model(tmp_path / "model")
    assert (model.u.shape, model.objective) == ((4, 0), 41.5)
    assert not everything(model).any() and not model.to_dask().compute().any()
    assert not model.fold_in([0], [4]).any()


def test_a_saved_model_is_portable_and_guarded(model, tmp_path):
    model.save(tmp_path / "a")
    with pytest.raises(oi.OocImputeError, match="overwrite"):
        model.save(tmp_path / "a")
    with pytest.raises(oi.OocImputeError, match="left alone"):
        model.save(tmp_path, overwrite=True)
    oi.load_model(tmp_path / "a").save(tmp_path / "a", overwrite=True)
    loaded = oi.load_model(shutil.move(tmp_path / "a", tmp_path / "b"))
    assert_array_equal(everything(loaded), everything(model))
    assert loaded.recommend(10)[0].tolist() == [9]
    assert repr(loaded) == repr(model)


def test_a_model_saved_over_itself_goes_on_working(model, tmp_path):
    model.save(tmp_path / "a")
    loaded = oi.load_model(tmp_path / "a")
    fitted(T, lam=6).save(tmp_path / "a", overwrite=True)
    assert_array_equal(everything(loaded), everything(model))


def test_pickles_and_lazy_arrays_outlive_a_temporary_run(tmp_path):
    pickled, lazy = pickle.dumps(fitted(T)), fitted(T).to_dask()
    assert_allclose(pickle.loads(pickled).predict(0, 2), 1.222207, atol=1e-5)
    assert_allclose(lazy[0, 2].compute(), 1.222207, atol=1e-5)
    lazy.to_zarr(tmp_path / "full")
    assert_array_equal(zarr.open_array(tmp_path / "full")[:], lazy.compute())


def test_printing(model):
    assert repr(model).startswith("<Model 4 x 3, lambda 1, rank 2, objective 12.146262")
    assert "<td>12.146262</td>" in model._repr_html_()
