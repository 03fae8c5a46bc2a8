"""Columns of words: filled if they are categories, and passed through if they are not."""

from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import oocimpute as oi
from oocimpute._read.batches import limits
from oocimpute.sklearn import SoftImputer
from tests.cli.conftest import cli  # noqa: F401
from tests.tables.test_fills import impute  # noqa: F401

pytestmark = pytest.mark.usefixtures("cli")

MASSES = {"Adelie": 3700, "Gentoo": 5100, 'King, "great"': 12000}


def birds(height=150):
    """The whole table, and the same with holes."""
    random = np.random.default_rng(0)
    species = random.choice(list(MASSES), height, p=[0.5, 0.3, 0.2])
    mass = np.rint([MASSES[one] for one in species] * random.normal(1, 0.03, height))
    whole = pd.DataFrame({"species": species, "mass": mass})
    whole["wing"] = (mass / 20 + random.normal(0, 3, height)).round(1)
    whole["nest"] = np.where(species == "Gentoo", "None", "stones")
    whole["note"] = [f"ring {at}, seen at dawn" for at in range(height)]
    whole["day"] = [f"2024-03-{1 + at % 4:02}" for at in range(height)]
    holed = whole.copy()
    holed.loc[::7, "species"] = holed.loc[1::7, "nest"] = holed.loc[::9, ["note", "day"]] = None
    holed.loc[2::7, ["mass", "wing", "nest"]] = None
    return whole, holed


def read(name):
    return pd.read_csv(name, keep_default_na=False, na_values=[""])


def check(filled, whole, holed):
    for name in "species", "nest":
        assert list(filled[name]) == list(whole[name])
    assert filled["mass"].to_numpy(float) == pytest.approx(whole["mass"], rel=0.12)
    for name in "note", "day":
        assert list(filled[name].fillna("")) == list(holed[name].fillna(""))


@pytest.mark.parametrize("out", ["out.csv", "out.parquet", "out.xlsx"])
def test_the_command_fills_categories_and_passes_text_through(cli, out):  # noqa: F811
    whole, holed = birds()
    holed.to_csv("in.csv", index=False)
    messages = cli(f"impute in.csv -o {out} --probabilities p.csv --intervals i.csv").stderr
    assert "text or dates: field 'note', field 'day'" in messages and "% wrong" in messages
    readers = {"csv": read, "parquet": pd.read_parquet}
    reader = readers.get(out[4:], lambda name: pd.read_excel(name, keep_default_na=False))
    check(reader(out), whole, holed)
    chances = read("p.csv").query("col == 'species'")
    assert list(chances) == ["row", "col", "value", "probability"]
    found = chances["probability"].to_numpy().reshape(-1, 3)
    assert found.sum(axis=1) == pytest.approx(1, abs=1e-5) and found.max(axis=1).mean() > 0.8
    assert list(chances["value"].iloc[found.argmax(axis=1)]) == list(whole["species"][::7])
    assert set(read("i.csv")["col"]) == {"mass", "wing"}


def test_a_value_that_comes_late_is_in_its_category(cli, monkeypatch):  # noqa: F811
    monkeypatch.setattr(limits, "SAMPLE_BYTES", 1000)
    whole, holed = birds()
    order = np.argsort(whole["mass"])
    holed.iloc[order].to_csv("in.csv", index=False)
    cli("impute in.csv -o out.csv")
    check(read("out.csv"), whole.iloc[order], holed.iloc[order])


def test_only_the_named_columns_are_filled(cli):  # noqa: F811
    whole, holed = birds()
    holed.to_csv("in.csv", index=False)
    assert "Filled 44 cells" in cli("impute in.csv -o out.csv --fill-cols species,wing").stderr
    cli("impute in.csv -o out.parquet --fill-cols species --fill-cols wing")
    in_memory = oi.complete(holed, fill_cols=["species", "wing"])
    for filled in read("out.csv"), pd.read_parquet("out.parquet"), in_memory:
        assert list(filled["species"]) == list(whole["species"]) and filled["wing"].notna().all()
        assert (filled[["mass", "nest"]].isna() == holed[["mass", "nest"]].isna()).all().all()
    assert "no column 'mas'" in cli("impute in.csv -o x.csv --fill-cols mas", 1).stderr
    assert "'note' is not" in cli("impute in.csv -o x.csv --fill-cols note", 2).stderr


@pytest.mark.parametrize("cell", ["n.d.", "$5", '"1,200.5"'])
def test_a_fault_among_numbers_makes_no_category(impute, cell):  # noqa: F811
    rows = [f"r{at},{at % 3},{cell if at % 4 == 1 else at % 2}" for at in range(12)]
    assert "line 3" in impute(" / ".join(["id,a,b", *rows]), status=1)[1]
    assert not Path("out.csv").exists()


def test_a_table_of_words_alone(impute):  # noqa: F811
    rows = ["oak,broad,acorn", "pine,needle,cone", "elm,broad,wing"] * 8
    table = " / ".join(["tree,leaf,seed", *rows, "pine,,cone", ",broad,acorn"])
    assert impute(table)[0] == ["needle", "oak"]


@pytest.mark.filterwarnings("ignore:.*holds no numbers")
@pytest.mark.parametrize("kind", ["object", "category", "polars", "arrow"])
def test_frames_keep_their_types(kind):
    whole, holed = birds()
    coded = holed.astype({"species": "category"})
    makers = {
        "category": lambda: coded,
        "polars": lambda: pl.from_pandas(coded),
        "arrow": lambda: pa.table(coded),
    }
    given = makers.get(kind, lambda: holed)()
    filled = oi.complete(given)
    types = "schema" if kind in ("polars", "arrow") else "dtypes"
    assert str(getattr(filled, types)) == str(getattr(given, types))
    check(filled.to_pandas() if types == "schema" else filled, whole, holed)


@pytest.mark.filterwarnings("ignore:.*holds no numbers")
def test_the_imputer_takes_text_booleans_and_categoricals():
    whole, holed = birds()
    holed = holed.astype({"species": "category"})
    holed["heavy"] = (whole["mass"] > 8000).astype("boolean").mask(holed.index % 10 == 3)
    imputer = SoftImputer().fit(holed)
    check(pd.DataFrame(imputer.transform(holed), columns=holed.columns), whole, holed)
    filled = imputer.set_output(transform="pandas").transform(holed)
    check(filled, whole, holed)
    assert (filled.dtypes == holed.dtypes).all() and (
        filled["heavy"] == (whole["mass"] > 8e3)
    ).all()
    new = holed[1:2].assign(species="Emperor")
    assert imputer.transform(new)["species"].item() == "Emperor"
    for bare in np.nan, pd.Categorical([None], ["Emperor"]):
        assert imputer.transform(new.assign(species=bare))["species"].item() == whole["species"][1]


def test_bands_of_a_number_are_a_category():
    whole = pd.DataFrame({"age": np.arange(60.0) * 7 % 60, "other": np.arange(60.0) % 11})
    whole["band"] = pd.cut(whole["age"], [-1, 29, 60])
    holed = whole.assign(band=whole["band"].mask(whole["age"].isin([3, 55])))
    for filled in oi.complete(holed), SoftImputer().fit(holed).sample(holed, n=1)[0]:
        pd.testing.assert_frame_equal(filled, whole)


def test_the_low_rank_model_fills_categories_too():
    random = np.random.default_rng(0)
    kinds = random.integers(3, size=120)
    frame = pd.DataFrame(random.normal(size=(3, 20))[kinds] + random.normal(0, 0.3, (120, 20)))
    frame["kind"] = pd.Series(words := np.array(list("xyz"))[kinds]).mask(frame.index % 5 == 0)
    assert (oi.complete(frame, max_rank=3)["kind"] == words).all()


def test_codes_in_a_categorical_have_no_order():
    random = np.random.default_rng(0)
    port = random.choice([1, 2, 3], 400, p=[0.7, 0.1, 0.2])
    frame = pd.DataFrame({"x": random.normal(size=400), "port": pd.Categorical(port)})
    frame.loc[::4, "port"] = np.nan
    assert (SoftImputer().fit_transform(frame)[::4, 1] == 1).mean() > 0.97


def test_rare_values_share_an_indicator_but_can_be_filled():
    random = np.random.default_rng(0)
    town = np.where(random.random(600) < 0.3, "big", random.integers(60, size=600).astype(str))
    frame = pd.DataFrame({"x": (town == "big") + random.normal(0, 0.1, 600), "town": town + "ton"})
    frame.loc[::10, "town"] = None
    filled = oi.complete(frame, probabilities="p.csv")["town"]
    assert ((filled == "bigton") == (town == "big"))[::10].mean() > 0.8 and filled.notna().all()
    assert read("p.csv").groupby("row")["probability"].sum().to_numpy() == pytest.approx(
        1, abs=1e-4
    )


def test_one_hot_columns_get_one_1_in_each_row(cli):  # noqa: F811
    random = np.random.default_rng(0)
    frame = pd.DataFrame(np.eye(3)[random.integers(3, size=200)], columns=list("abc"))
    frame["x"] = random.normal(size=200).round(2)
    frame.iloc[::10, :3] = np.nan
    frame.to_csv("in.csv", index=False)
    cli("impute in.csv -o out.csv --intervals i.csv --probabilities p.csv")
    assert (read("out.csv")[list("abc")].sum(axis=1) == 1).all()
    assert (read("i.csv")[["low", "high"]] == [0, 1]).all(axis=1).mean() > 0.9
    assert read("p.csv").query("value == 1")["probability"].mean() == pytest.approx(1 / 3, abs=0.02)
