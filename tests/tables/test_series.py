"""Rows in time order: periods, fills, intervals and windows."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

import oocimpute as oi
from oocimpute._cli.imputing import impute
from oocimpute._tables.series import gaps, kriging, model
from oocimpute._tables.series.periods import find_periods
from oocimpute._tables.series.views import left_out
from oocimpute.sklearn import SoftImputer

NOISE = 0.2


def waves(height, width, *periods, seed=0):
    random, times = np.random.default_rng(seed), np.arange(height)[:, None]
    cells = NOISE * random.normal(size=(height, width))
    for rank, period in enumerate(periods, 1):
        cells += 2 / rank * np.sin(2 * np.pi * times / period + random.uniform(0, 6, width))
    return cells


def drifting(height, width, seed=0):
    random = np.random.default_rng(seed)
    states = lfilter([1], [1, -0.95], random.normal(size=(height, 2)), axis=0)
    return states @ random.normal(size=(2, width)) + NOISE * random.normal(size=(height, width))


def outages(cells, length=6, together=True, share=0.2):
    shape = len(cells) // length, 1 if together else cells.shape[1]
    holes = (np.random.default_rng(1).random(shape) < share).repeat(length, axis=0)
    return np.where(holes, np.nan, cells)


def rmse(filled, truth, holed):
    return np.sqrt(np.mean((filled - truth)[np.isnan(holed)] ** 2))


def coverage(imputer, truth, holed):
    low, high = imputer.transform_interval(holed)
    return ((low <= truth) & (truth <= high))[np.isnan(holed)].mean()


@pytest.mark.parametrize(
    ("cells", "periods"),
    [
        (waves(600, 3), ()),
        (drifting(600, 3), ()),
        (waves(600, 1).cumsum(axis=0), ()),
        (waves(600, 1, 50), (50,)),
        (waves(600, 3, 12) + np.arange(600)[:, None] / 10, (12,)),
        (waves(1200, 4, 24, 168), (24, 168)),
    ],
)
def test_periods_are_found_and_not_invented(cells, periods):
    holed = outages(cells, 3, together=False)
    assert find_periods((holed - cells.mean(axis=0)) / cells.std(axis=0)) == periods


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(1, 6))
def test_a_cell_left_out_is_the_normal_conditional(seed, width):
    random = np.random.default_rng(seed)
    covariance = np.cov(random.normal(size=(width, 20))).reshape(width, width)
    rows = np.where(random.random((4, width)) < 0.4, np.nan, random.normal(size=(4, width)))
    means, variances = left_out(rows, np.linalg.inv(covariance))
    for row, col in np.ndindex(rows.shape):
        rest = ~np.isnan(rows[row]) & (np.arange(width) != col)
        slopes = np.linalg.solve(covariance[rest][:, rest], covariance[rest, col])
        assert means[row, col] == pytest.approx(slopes @ rows[row, rest], abs=1e-9)
        assert variances[row, col] == pytest.approx(
            covariance[col, col] - slopes @ covariance[rest, col]
        )


def test_kriging_of_a_markov_chain_is_the_full_conditional():
    line, times = outages(drifting(60, 1), 3, share=0.4)[:, 0], np.arange(60)
    covariance, found = 0.9 ** abs(times - times[:, None]), np.empty((2, 1, 60))
    kriging._krige(line[None].copy(), covariance[:1].copy(), 2, *found)
    for time in times:
        rest = ~np.isnan(line) & (times != time)
        slopes = np.linalg.solve(covariance[rest][:, rest], covariance[rest, time])
        expected = slopes @ line[rest], 1 - slopes @ covariance[rest, time]
        assert found[:, 0, time] == pytest.approx(expected)


def test_cells_are_hidden_as_they_are_missing():
    holes = np.isnan(outages(waves(1200, 8)))
    hidden = gaps.cells_to_hide(holes, 1, np.random.default_rng(0))
    assert not (hidden & holes).any()
    whole = hidden.all(axis=1)
    assert hidden[whole].sum() > 0.8 * hidden.sum()
    assert (whole[1:] & whole[:-1]).sum() > 0.6 * whole.sum()


@pytest.mark.parametrize(("width", "together"), [(1, True), (3, True), (3, False)])
def test_runs_in_a_cycle_with_a_trend_are_filled_to_the_noise(width, together):
    truth = waves(720, width, 12) + np.arange(720)[:, None] / 50
    holed = outages(truth, together=together)
    imputer = SoftImputer(ordered=True)
    filled = imputer.fit_transform(holed)
    assert rmse(filled, truth, holed) < 1.25 * NOISE
    assert 0.82 <= coverage(imputer, truth, holed) <= 0.97
    np.testing.assert_array_equal(filled[holed == holed], truth[holed == holed])
    np.testing.assert_allclose(oi.complete(holed, ordered=True), filled, atol=1e-6)


def test_new_rows_are_a_series_of_their_own_and_the_fit_helps():
    truth = drifting(660, 8)
    holed = outages(truth, together=False)
    imputer = pickle.loads(pickle.dumps(SoftImputer(ordered=True).fit(holed[:600])))
    plain = SoftImputer().fit(holed[:600])
    for rows in (slice(600, 660), slice(630, 650), slice(600, 603)):
        errors = [
            np.linalg.norm(one.transform(holed[rows]) - truth[rows]) for one in (imputer, plain)
        ]
        assert errors[0] <= 1.3 * errors[1]


def test_windows_bound_what_is_read_and_cover_the_table(monkeypatch, tmp_path):
    truth = waves(1440, 7, 12)
    truth[:, [0, 3]] = 5
    holed = outages(truth)
    holed[:700, 5] = holed[-3:] = np.nan  # No value of this column is in the first window.
    monkeypatch.setattr(model, "WINDOW_CELLS", 1500)
    monkeypatch.setattr(model, "_MOST_COLUMNS", 3)
    monkeypatch.setattr(model, "_ENOUGH_CELLS", 1)
    sizes, guess = [], model.Evidence.of
    monkeypatch.setattr(
        model.Evidence, "of", lambda x, *rest: sizes.append(x.size) or guess(x, *rest)
    )
    filled = oi.complete(holed, tmp_path / "out.npy", period=12)
    assert len(sizes) > 8 and max(sizes) <= 1500
    assert np.isfinite(filled).all() and (filled[:, [0, 3]] == 5).all()
    cols = [1, 2, 4, 6]
    assert rmse(filled[:, cols], truth[:, cols], holed[:, cols]) < 1.25 * NOISE
    assert [path.name for path in tmp_path.iterdir()] == ["out.npy"]


def test_the_command_lists_intervals_and_does_not_warn_of_empty_rows(tmp_path):
    truth = waves(360, 2, 12).round(2)
    holed = outages(truth)
    lines = [f"t{at},{a},{b}".replace("nan", "") for at, (a, b) in enumerate(holed)]
    (tmp_path / "in.csv").write_text("\n".join(["when,a,b", *lines, ""]))
    names = [str(tmp_path / name) for name in ("in.csv", "out.csv", "listed.csv")]
    with warnings.catch_warnings(action="error", category=oi.OocImputeWarning):
        ran = CliRunner().invoke(
            impute, [names[0], "-o", names[1], "--intervals", names[2], "--ordered"]
        )
    assert ran.exit_code == 0, ran.exception
    fills, lows, highs = np.loadtxt(names[2], delimiter=",", skiprows=1, usecols=(2, 3, 4)).T
    answers = truth[np.isnan(holed)]
    assert np.sqrt(np.mean((fills - answers) ** 2)) < 1.25 * NOISE
    assert np.mean((lows <= answers) & (answers <= highs)) >= 0.82


def test_outages_without_ordered_get_a_warning_and_honest_intervals():
    truth = drifting(1800, 5)
    holed = outages(truth)
    with pytest.warns(oi.OocImputeWarning, match="ordered=True"):
        imputer = SoftImputer().fit(holed)
    assert coverage(imputer, truth, holed) >= 0.82
    assert not gaps.has_outages(outages(waves(600, 5)))  # Order would not help.


def test_a_panel_whose_column_stops_is_filled_from_the_others_by_default():
    random, years = np.random.default_rng(0), np.linspace(0, 1, 30)[:, None]
    paths = np.hstack([years**0, -(years**2), np.sin(5 * years)])
    truth = paths @ random.normal([100, 60, 0], [20, 10, 5], (40, 3)).T + random.normal(
        size=(30, 40)
    )
    holed = truth.copy()
    holed[18:, :5] = np.nan
    shared = truth[:, 5:].mean(axis=1, keepdims=True)
    parallel = shared + np.nanmean(holed - shared, axis=0)
    imputer = SoftImputer().fit(holed)
    for filled in (imputer.transform(holed), oi.complete(holed)):
        assert rmse(filled, truth, holed) < rmse(parallel, truth, holed)
    assert coverage(imputer, truth, holed) >= 0.75
    assert not gaps.has_long_runs(outages(truth, 1, together=False, share=0.5))


@pytest.mark.filterwarnings("ignore::oocimpute.OocImputeWarning")
@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(2, 40), st.integers(1, 6), st.sampled_from([1e-30, 1, 1e30]), st.integers(0, 99))
def test_any_small_series_is_filled(height, width, unit, seed):
    random = np.random.default_rng(seed)
    cells = unit * random.integers(0, random.integers(1, 6), (height, width)).astype(float)
    cells[1:][random.random((height - 1, width)) < random.random()] = np.nan
    imputer = SoftImputer(ordered=True, period=2 if height > 4 and seed % 2 else None).fit(cells)
    filled, (low, high) = imputer.transform(cells), imputer.transform_interval(cells)
    assert np.isfinite([low, high]).all() and (low <= filled).all() and (filled <= high).all()


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"period": 1}, "2 or more"),
        ({"period": 2.5}, "whole number"),
        ({"period": 40}, "must occur twice"),
        ({"ordered": "no"}, "True or False"),
        ({"ordered": True, "max_rank": 2}, "no notice of time"),
    ],
)
def test_bad_settings_are_refused(keywords, message):
    with pytest.raises(oi.SettingError, match=message):
        oi.complete(outages(waves(60, 2)), **keywords)


def test_validation_knows_nothing_of_the_cells_that_it_hides(monkeypatch):
    cells = drifting(40, 2)
    hidden = np.zeros(cells.shape, bool)
    hidden[25:, 0] = True
    monkeypatch.setattr(model, "cells_to_hide", lambda *_: hidden.copy())
    seen, guess = [], model.Evidence.of
    monkeypatch.setattr(model.Evidence, "of", lambda *all: seen.append(all[0]) or guess(*all))
    for table in (cells, cells + hidden):
        series = model.Series(lambda *at, x=table: x[np.ix_(*at)], cells.shape, np.arange(2))
        series.validated((), 0)
    np.testing.assert_array_equal(seen[0], seen[-1])


def test_categories_and_limits_are_filled_beside_a_series_and_draws_are_refused():
    truth = waves(480, 2, 12)
    holed, kinds = outages(truth), np.array(["low", "high"])[1 * (truth[:, 0] > 0)]
    lead = np.where(truth[:, 1] < -1, np.nan, truth[:, 1])
    frame = pd.DataFrame({"lead": lead, "a": holed[:, 0], "kind": kinds})
    frame.loc[::7, "kind"] = None
    imputer = SoftImputer(ordered=True, below={"lead": -1}).set_output(transform="pandas")
    imputer.fit(frame)
    for rows in (slice(None), slice(120, None)):
        filled = imputer.transform(frame[rows])
        assert rmse(filled["a"].to_numpy(), truth[rows, 0], holed[rows, 0]) < 1.3 * NOISE
        assert (filled["lead"][np.isnan(lead[rows])] < -1).all()
        assert (filled["kind"] == kinds[rows])[frame["kind"][rows].isna()].mean() > 0.8
    with pytest.raises(oi.SettingError, match="no notice of time"):
        imputer.sample(frame)


def test_a_time_index_is_checked():
    times = pd.date_range("2026-01-01", periods=60, freq="h")
    frame = pd.DataFrame(waves(60, 2, 12), times)
    for wrong, message in (
        (frame.T, "along the columns"),
        (frame.iloc[[1, 0, 2, 3]], "out of order"),
    ):
        for table in (wrong, xarray.DataArray(wrong)):
            with pytest.raises(oi.DataError, match=message):
                oi.complete(table, ordered=True)
        with pytest.raises(oi.DataError, match=message):
            SoftImputer(period=12).fit(wrong)
    with pytest.warns(oi.OocImputeWarning, match="skip a step in 1 place"):
        oi.complete(frame.drop(times[7]), ordered=True)


@pytest.mark.parametrize(
    "kind",
    [
        np.array,
        list,
        lambda cells: pd.Series(cells, pd.date_range("2024", periods=len(cells), freq="h")),
        lambda cells: xarray.DataArray(cells, {"hour": range(len(cells))}, name="flow"),
    ],
)
def test_a_single_series_may_have_one_dimension(kind):
    truth = waves(240, 1, 24)[:, 0]
    holed = kind(np.where(np.arange(240) % 50 < 3, np.nan, truth))
    filled = oi.complete(holed, ordered=True)
    assert np.shape(filled) == (240,) and np.std(filled - truth) < NOISE / 2
    if isinstance(holed, pd.Series):
        assert filled.name is None and filled.index.equals(holed.index)
    if isinstance(holed, xarray.DataArray):
        assert filled.identical(holed.copy(data=filled.data))
    imputer = SoftImputer(ordered=True).fit(holed)
    assert np.std(imputer.transform(holed)[:, 0] - truth) < NOISE / 2
    with pytest.raises(oi.DataError, match=r"shape \(n, 1\), and use ordered=True"):
        oi.complete(holed)
