"""Fills and intervals where the holes, or the values, are not spread evenly."""

import numpy as np
import pandas as pd
import pytest

import oocimpute as oi
from oocimpute._tables.hiding import Patterns, relevance, run_length
from oocimpute.sklearn import SoftImputer
from tests.cli.conftest import cli  # noqa: F401
from tests.tables.test_fills import impute  # noqa: F401


def held(whole, holes):
    holed = np.where(holes, np.nan, whole)
    low, high = SoftImputer().fit(holed).transform_interval(holed)
    return (low <= whole) & (whole <= high)


def test_cells_are_hidden_with_those_that_they_go_missing_with():
    random = np.random.default_rng(0)
    holes = random.random((500, 20)) < 0.2
    holes[:, 7] = holes[:, 3]
    origins, hidden, asked = Patterns(holes).questions(~holes, random)
    assert hidden[asked[:, 3], 7].all() and hidden[asked[:, 7], 3].all()
    assert not (hidden & holes[origins]).any()
    assert (hidden == asked)[:, 8:].all() and asked[:, 8:].sum() == (~holes[:, 8:]).sum()


def test_runs_are_told_from_chance():
    holes = np.random.default_rng(0).random((600, 5)) < 0.3
    assert run_length(holes) == 1
    assert 6 <= run_length(holes[:100].repeat(6, axis=0)) <= 14


def test_cells_count_most_in_rows_like_those_with_holes():
    x, y = np.random.default_rng(0).random((2, 400))
    weights, at_edge = relevance(np.column_stack([x, np.where(x**3 > y / 2 + 0.02, np.nan, y)]))
    assert weights[(x > 0.6) & (x**3 < y / 2), 1].min() > 3 * weights[x < 0.2].max()
    assert (
        x[at_edge[:, 1] > 0].min() > np.median(x[x**3 <= y / 2 + 0.02]) and not at_edge[:, 0].any()
    )


def test_rare_values_are_not_underfilled():
    random = np.random.default_rng(0)
    whole = (random.random((2000, 5)) < [0.02, 0.05, 0.1, 0.5, 0.1]).astype(float)
    whole[:, 4] *= random.lognormal(5, 0.5, 2000)
    holes = random.random(whole.shape) < 0.3
    filled = SoftImputer().fit_transform(np.where(holes, np.nan, whole))
    assert filled.mean(axis=0, where=holes) == pytest.approx(whole.mean(0, where=~holes), rel=0.15)


def test_twin_columns_do_not_give_each_other_away():
    k = np.arange(1, 101)
    cm = 150.0 + 37 * k % 50
    holed = np.column_stack([cm, cm / 2.54, 20 + 7 * k % 47])
    holed[k % 9 == 5, :2] = np.nan
    low, high = SoftImputer().fit(holed).transform_interval(holed)
    assert [low[k % 9 == 5, 0].mean(), high[k % 9 == 5, 0].mean()] == pytest.approx(
        [152, 197], abs=4
    )


def test_a_fill_may_pass_an_open_end(impute):  # noqa: F811
    rows = [f"{kg - 50},{kg},{kg * 2.20462:.1f}" for kg in range(51, 91)]
    [fill], _ = impute(" / ".join(["id,kg,lb", *rows, "41,105,"]))
    assert float(fill) == pytest.approx(231.5, abs=1)


@pytest.mark.parametrize("noise", [5, 20])
def test_intervals_hold_where_holes_depend_on_another_column(noise):
    random = np.random.default_rng(0)
    x = random.uniform(0, 100, 500)
    whole = np.column_stack([x, 2 * x + random.normal(0, noise, 500)])
    holes = np.column_stack([x < 0, x > 60])
    assert held(whole, holes)[holes].mean() > 0.82


def test_amounts_among_sure_zeros():
    random = np.random.default_rng(0)
    claimed = random.random(1600) < 1 / 8
    paid = claimed * random.integers(3000, 7000, 1600)
    whole = np.column_stack([claimed, paid, random.normal(size=1600)])
    holes = np.outer(random.random(1600) < 0.2, [False, True, False])
    assert held(whole, holes)[holes[:, 1] & claimed, 1].mean() > 0.8
    filled = SoftImputer().fit_transform(np.where(holes, np.nan, whole))
    assert not filled[~claimed, 1].any()


def test_a_code_for_holes_is_named_and_steers_nothing(impute):  # noqa: F811
    random = np.random.default_rng(0)
    answers = pd.DataFrame(random.integers(1, 6, (120, 3)), columns=list("abc"))
    answers.loc[::12, "b"] = -99
    holed = answers.mask(random.random(answers.shape) < 0.1).astype("Int64")
    fills, messages = impute(holed.rename("r{}".format).to_csv().strip())
    assert set(fills) <= set("12345") and "--missing=-99" in messages
    with pytest.warns(oi.OocImputeWarning, match="column 1 often has -99"):
        SoftImputer().fit(holed)
