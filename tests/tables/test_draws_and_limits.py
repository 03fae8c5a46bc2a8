"""Draws for multiple imputation, and holes that lie beyond a limit."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm, truncnorm

import oocimpute as oi
from oocimpute._base.censored import limits_of, sides_of, tagged
from oocimpute._tables.limits import BEYOND
from oocimpute._tables.mixture import Mixture, Recipe
from oocimpute.sklearn import SoftImputer
from tests.cli.conftest import cli  # noqa: F401
from tests.tables.test_categories import birds, read
from tests.tables.test_fills import impute  # noqa: F401
from tests.tables.test_table_model import quick

pytestmark = pytest.mark.usefixtures("cli")

LEAD = (
    "sample,lead,zinc / A,<0.5,3 / B,0.8,9 / C,1.6,15 / D,<0.5,2 / E,2.4,25 / F,3.1,30 / G,0.6,6 / "
    "H,1.2,"
)


def test_draws_keep_a_slope_and_a_spread_that_one_fill_does_not():
    random = np.random.default_rng(0)
    x, z = random.normal(size=(2, 3000))
    holed = np.column_stack([x, 0.5 * x + z])
    holed[random.random(3000) < 1 / (1 + np.exp(-holed[:, 1])), 0] = np.nan
    imputer = pickle.loads(pickle.dumps(SoftImputer().fit(holed)))
    draws, slope = imputer.sample(holed, n=5), lambda table: np.polyfit(*table.T, 1)[0]
    assert slope(imputer.transform(holed)) > 0.7
    assert np.mean(list(map(slope, draws))) == pytest.approx(0.5, abs=0.05)
    assert np.std(draws, axis=(0, 1))[0] == pytest.approx(1, abs=0.05)
    assert ((draws[0] != draws[1]) == np.isnan(holed)).all()
    assert (imputer.sample(holed, n=1)[0] == draws[0]).all()
    assert (imputer.sample(holed, n=1, random_state=1)[0] != draws[0]).any()


def test_the_holes_of_a_row_are_drawn_together():
    random = np.random.default_rng(0)
    cm, flags = random.normal(170, 10, 300), np.eye(3)[random.integers(3, size=300)]
    holed = np.column_stack([cm, cm / 2.54, flags, random.normal(size=300)])
    holed[::4, :5] = holed[1::4, 2:4] = np.nan
    drawn = np.vstack(oi.complete(holed, draws=10))
    assert np.corrcoef(drawn[::4, :2].T)[0, 1] > 0.99 and 8.5 < drawn[::4, 0].std() < 11.5
    assert (drawn[:, 2:5].sum(axis=1) == 1).all()
    assert drawn[::4, 2:5].mean(axis=0) == pytest.approx(
        flags[2::4].mean(0) / 2 + flags[3::4].mean(0) / 2, abs=0.06
    )


@pytest.mark.parametrize(("source", "out"), [("in.csv", "out.csv"), ("in.parquet", "out.parquet")])
def test_draws_are_written_in_the_long_form_of_mice(cli, source, out):  # noqa: F811
    whole, holed = birds()
    holed.to_csv("in.csv", index=False), holed.to_parquet("in.parquet")
    cli(f"impute {source} -o {out} --draws 3")
    long = read(out) if out == "out.csv" else pd.read_parquet(out)
    assert list(long) == [".imp", ".id", *holed] and list(long[".id"]) == [*range(1, 151)] * 4
    first, *draws = (one.iloc[:, 2:].reset_index(drop=True) for _, one in long.groupby(".imp"))
    assert (first.isna() == holed.isna()).all().all()
    for one in draws:
        assert ((one == holed) | holed.isna()).all().all() and one.iloc[:, :4].notna().all().all()
        assert (one["species"] == whole["species"])[::7].mean() > 0.8
    assert (draws[0]["mass"] != draws[1]["mass"]).any() and not (draws[0]["mass"] % 1).any()
    assert "--draws" in cli(f"impute {source} -o x.npy --draws 3", 2).stderr
    cli(f"impute {source} -o {source} --draws 3", 2)


@quick(50)
@given(st.integers(-(10**6), 10**6), st.integers(0, 9), st.sampled_from([-1, 1]))
def test_a_limit_comes_back_from_its_tag(digits, decimals, side):
    limit = digits / 10**decimals
    cells = np.array([[tagged(limit, side), limit, np.nan]], float)
    assert list(sides_of(cells, np.ones(3, bool))[0]) == [side, 0, 0]
    assert limits_of(cells[:, 0]) == limit


@pytest.mark.parametrize(("limit", "side"), [(0.3, -1), (2.0, 1), (25.0, 1)])
def test_conditioning_on_a_limit_is_scipys_truncated_normal(limit, side):
    covariance = np.array([[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]])
    means = np.array([[0.0, 0, 0], [1, 1, 0]])
    mixture = Mixture(Recipe(1, 2, None, 1e9), np.ones(2), means, np.array([covariance] * 2))
    found = mixture.holes(np.array([[limit + side * BEYOND, np.nan, 1]]))
    cut = truncnorm(*sorted([limit, side * np.inf]))
    assert found.means[0] == pytest.approx(cut.mean() * np.array([1, 0.6]), rel=1e-4)
    logs = norm.logsf(side * (limit - means[:, 0]))
    assert found.shares[:, 0] == pytest.approx(np.exp(logs - np.logaddexp(*logs)), abs=1e-4)
    if limit < 5:
        assert found.variances[0] == pytest.approx([cut.var(), 0.64 + 0.36 * cut.var()], rel=1e-4)


@pytest.mark.parametrize("flags", ["", "--max-rank 1", "--ordered"])
def test_a_cell_below_a_limit_is_filled_below_it(impute, flags):  # noqa: F811
    fills, messages = impute(LEAD, f"--intervals i.csv {flags}")
    assert len(fills) == 3 and all(0 < float(fill) < 0.5 for fill in fills[:2])
    assert "Warning" not in messages and "Filled 3 cells" in messages
    assert read("i.csv")["high"][:2].max() <= 0.5


def test_limits_of_either_side_and_with_a_decimal_comma(impute):  # noqa: F811
    rows = [f"r{at};{at},5;{'> 90' if at > 16 else 40 + 3 * at};<0,1" for at in range(20)]
    impute(" / ".join(["id;x;age;trace", *rows]), out="out.txt")
    filled = pd.read_csv("out.txt", sep=";", decimal=",")
    assert list(filled["age"][17:]) == pytest.approx([91, 94, 97], abs=1.5)
    assert filled["age"][17:].min() > 90 and filled["trace"].between(0, 0.1, "neither").all()


def test_fills_below_a_limit_beat_the_usual_substitute():
    random = np.random.default_rng(0)
    lead = np.exp((dirt := random.normal(size=400)) + 0.4 * random.normal(size=400))
    frame = pd.DataFrame({"lead": np.where(is_low := lead < 0.7, np.nan, lead), "dirt": dirt})
    imputer = SoftImputer(below={"lead": 0.7}).fit(frame)
    spelt = frame.assign(lead=frame["lead"].astype(object).fillna("<0.7"))
    fills = [
        imputer.transform(frame)[:, 0],
        SoftImputer().fit_transform(spelt)[:, 0],
        oi.complete(spelt)["lead"].to_numpy(float),
        oi.complete(frame.to_numpy(), below={0: 0.7})[:, 0],
    ]
    for filled in fills:
        assert filled[is_low].min() > 0 and filled[is_low].max() < 0.7
        assert np.mean((filled - lead)[is_low] ** 2) < 0.5 * np.mean(
            (0.7 / 2**0.5 - lead[is_low]) ** 2
        )
    low, high = (side[:, 0] for side in imputer.transform_interval(frame))
    assert ((low <= lead) & (lead <= high))[is_low].mean() > 0.8
    drawn = imputer.sample(frame, n=1)[0]["lead"][is_low]
    assert drawn.between(0, 0.7, "neither").all()
    assert np.log(drawn).std() == pytest.approx(np.log(lead[is_low]).std(), rel=0.25)


@pytest.mark.parametrize("below", [{"tin": 1}, {"lead": np.nan}, 0.5])
def test_a_wrong_limit_is_refused(below):
    with pytest.raises(oi.OocImputeError, match="below="):
        SoftImputer(below=below).fit(pd.DataFrame({"lead": [1, np.nan, 2], "zinc": [1, 2, 3]}))


@pytest.mark.parametrize("text", [{}, {"kind": ["x", "y"] * 15}])
def test_a_drawn_frame_keeps_large_whole_numbers(text):
    frame = pd.DataFrame({"id": 10**17 + np.arange(30), "a": [np.nan, *range(29)]} | text)
    [drawn] = SoftImputer().fit(frame).sample(frame, n=1)
    pd.testing.assert_series_equal(drawn["id"], frame["id"])


def test_validation_does_not_narrow_an_interval_beyond_a_limit():
    random = np.random.default_rng(0)
    lead = np.exp((dirt := random.normal(size=300)) + 0.2 * random.normal(size=300))
    holed = np.column_stack([np.where(lead < 0.7, np.nan, lead), dirt])
    filler = SoftImputer(below={0: 0.7}).fit(holed)._filler
    timid = replace(filler.calibration, scores=filler.calibration.scores / 100)
    fills = filler.fill(holed)
    lows, _ = replace(filler, calibration=timid).interval(fills, 0.9)
    assert lows == pytest.approx(norm.ppf(0.05, fills.values, fills.deviations))
