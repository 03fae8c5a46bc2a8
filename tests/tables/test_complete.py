"""`complete` gives back what it was given, with the holes filled and nothing else changed."""

import json
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import scipy.sparse
import xarray as xr
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from pyarrow import parquet

import oocimpute as oi
from oocimpute._read import ReadOptions, Source
from oocimpute._tables import low_rank
from oocimpute._tables.forms import arrays, frames
from oocimpute._write import arrays as drafts
from tests.cli.conftest import cli  # noqa: F401

pytestmark = pytest.mark.usefixtures("cli")

LOW_RANK = {"lams": [0.3], "scale": False}  # The low-rank model, which fills by tiles.


def planted(shape=(60, 8), noise=0.05, dtype="f8"):
    random = np.random.default_rng(0)
    whole = random.normal(size=(shape[0], 2)) @ random.normal(size=(2, shape[1]))
    whole = (whole + noise * random.normal(size=shape)).astype(dtype)
    return whole, np.where(random.random(shape) < 0.15, np.nan, whole)


def check(filled, whole, holed, most=0.45):
    filled, holes = np.asarray(filled), np.isnan(holed)
    assert filled.dtype == holed.dtype
    assert filled[~holes].tobytes() == holed[~holes].tobytes()
    assert np.sqrt(np.mean((filled - whole)[holes] ** 2)) < most * whole.std()


def as_zarr(cells, chunks, name="in.zarr", **keywords):
    return zarr.create_array(name, data=cells, chunks=chunks, **keywords)


def as_mapped(cells):
    np.save("in.npy", cells)
    return np.load("in.npy", mmap_mode="r")


def files():
    return sorted(path.name for path in Path().iterdir() if path.name != "ratings.csv")


@pytest.fixture
def small_regions(monkeypatch):
    monkeypatch.setattr(arrays, "_REGION_CELLS", 50)
    monkeypatch.setattr(arrays, "_MOST_REGION_BYTES", 500)


ARRAYS = {
    "mapped by column": lambda cells: as_mapped(np.asfortranarray(cells)),
    "zarr by column": lambda cells: as_zarr(cells, (len(cells), 3)),
    "sharded zarr": lambda cells: as_zarr(cells, (4, 2), shards=(8, 4)),
    "uneven masked dask": lambda cells: da.from_array(
        np.ma.array(np.nan_to_num(cells, nan=7), mask=np.isnan(cells)),
        ((5, len(cells) - 5), 3),
        asarray=False,
    ),
}


@pytest.mark.usefixtures("small_regions")
@pytest.mark.parametrize(
    ("shape", "keywords", "out"),
    [((60, 8), {}, "out.zarr"), ((60, 8), LOW_RANK, "out.npy"), ((12, 70), LOW_RANK, "out.zarr")],
)
@pytest.mark.parametrize("make", ARRAYS.values(), ids=ARRAYS)
def test_any_array_however_chunked(make, shape, keywords, out):
    whole, holed = planted(shape, dtype="f4")
    filled = oi.complete(make(holed), out, **keywords)
    assert isinstance(filled, zarr.Array if out == "out.zarr" else np.memmap)
    check(filled[:], whole, holed)
    assert [name for name in files() if not name.startswith("in.")] == [out]


def test_tiles_are_the_fitted_models_predictions(monkeypatch):
    monkeypatch.setattr("oocimpute._tables.filler._TILE_CELLS", 40)
    monkeypatch.setattr("oocimpute._tables.filler._FACTOR_CELLS", 30)
    holed = planted((25, 30))[1]
    holed[3], holed[:, 5] = np.nan, np.nan
    model = oi.fit(holed, lams=[1], scale=True, clip=False, pattern=False).best
    with pytest.warns(oi.OocImputeWarning) as caught:
        filled = oi.complete(holed, lams=[1])
    holes = np.nonzero(np.isnan(holed))
    assert filled[holes] == pytest.approx(model.predict(*holes))
    assert "column 5 has no values" in str(caught[0].message) and "row 3 " in str(caught[1].message)


@pytest.mark.parametrize("dtype", ["f2", ">f4", np.longdouble])
def test_in_memory_the_type_and_the_order_are_kept(dtype):
    whole, holed = (np.asfortranarray(one, dtype) for one in planted())
    holed[0, 0] = whole[0, 0] = -0.0
    before, filled = holed.copy(), oi.complete(holed, **LOW_RANK)
    assert filled.dtype == holed.dtype and np.isfortran(filled) and np.signbit(filled[0, 0])
    assert_array_equal(np.where(np.isnan(holed), np.nan, filled), before)
    assert_array_equal(holed, before)
    assert np.abs(filled - whole).mean() < 0.1


def test_masked_integers_stay_whole_and_exact():
    whole, holed = planted()
    counts = np.rint(100 * whole).astype("i8") + 2**40
    masked = np.ma.array(np.where(np.isnan(holed), 0, counts), mask=np.isnan(holed), fill_value=-1)
    filled = oi.complete(masked)
    assert (filled.dtype, filled.fill_value, filled.mask.any()) == (counts.dtype, -1, False)
    assert (filled == masked).all() and np.abs(filled - counts)[masked.mask].mean() < 30
    assert masked.mask.any()


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_packed_array_is_packed_again(zarr_format):
    whole, holed = planted()
    attributes = {"scale_factor": 0.01, "add_offset": 280, "_FillValue": -999, "units": "K"}
    raw = np.where(np.isnan(holed), -999, np.rint(100 * whole)).astype("i2")
    as_zarr(raw, (7, 8), attributes=attributes, zarr_format=zarr_format, fill_value=-999)
    filled = oi.complete("in.zarr", "out.zarr")
    assert (filled.dtype, filled.chunks, dict(filled.attrs)) == (raw.dtype, (7, 8), attributes)
    assert (filled.fill_value, filled.metadata.zarr_format) == (-999, zarr_format)
    assert_array_equal(filled[:][raw != -999], raw[raw != -999])
    assert np.abs(filled[:] / 100 - whole)[raw == -999].mean() < 0.3


@settings(max_examples=50, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(["i1", "u1", "i8", "u8"]), st.floats(-1e30, 1e30) | st.floats(-3, 3))
def test_a_fill_fits_its_type_and_is_never_the_mark_of_a_hole(dtype, value):
    source = Source("it", ReadOptions(missing=0, dtype="float64"), iter)
    [raw] = arrays.Coding(np.empty((1, 1), dtype), source).raw(np.array([value]))
    low, high = np.iinfo(dtype).min, np.iinfo(dtype).max
    assert raw != 0 and raw.dtype == dtype
    assert int(raw) == pytest.approx(min(max(value, low), high), abs=1, rel=1e-15)


@pytest.mark.parametrize("out", [None, "out.zarr", "out.npy"])
def test_xarray_keeps_its_coordinates(out):
    whole, holed = planted()
    coords = {"day": pd.date_range("2020", periods=60), "site": list("hgfedcba"), "level": 3}
    given = xr.DataArray(holed, coords, ("day", "site"), "flow", {"top": np.float32(2.5)})
    filled = oi.complete(given.chunk(site=3) if out else given, out, **LOW_RANK)
    xr.testing.assert_identical(filled.where(given.notnull()), given)
    check(filled, whole, holed)
    if out == "out.zarr":
        facts = json.loads(Path("out.zarr/zarr.json").read_text())
        assert (facts["dimension_names"], facts["attributes"]) == (["day", "site"], {"top": 2.5})


def mixed_frame():
    whole, holed = planted()
    holes = np.isnan(holed)
    frame = pd.DataFrame(
        {
            "note": [f"seen {at % 7} times" for at in range(60)],
            "a": holed[:, 0],
            "b": holed[:, 1].astype("f4"),
            "count": pd.array(np.rint(10 * holed[:, 2]), "Int16"),
            "flag": pd.Series(whole[:, 3] > 0, dtype="boolean").mask(holes[:, 3]),
            "size": pd.Categorical(["S", "L"] * 30, ["S", "M", "L"], ordered=True),
            "when": pd.date_range("2020", periods=60, tz="UTC"),
            "large": pd.Series(2**60 + np.arange(60) ** 2, dtype="Int64").mask(holes[:, 4]),
            "c": holed[:, 5],
        }
    )
    return whole, frame.set_axis(pd.Index([f"r{at // 2}" for at in range(60)], name="id"))


def check_frame(filled, whole, frame):
    assert not filled.isna().any().any()
    pd.testing.assert_frame_equal(filled.mask(frame.isna().to_numpy()), frame, check_exact=True)
    assert np.abs(filled["a"] - whole[:, 0])[frame["a"].isna()].mean() < 0.4


def test_pandas_keeps_its_types_labels_and_other_columns(monkeypatch):
    monkeypatch.setattr(frames, "PIECE_CELLS", 1)
    whole, frame = mixed_frame()
    frame["dose"] = pd.Categorical(np.where(frame["c"].isna(), np.nan, [2.5, 10, 70] * 20))
    frame.attrs["by"] = "lab"
    frame.columns = [*frame.columns[:-2], "b", "dose"]
    before, filled = frame.copy(), oi.complete(frame)
    check_frame(filled, whole, frame)
    pd.testing.assert_frame_equal(frame, before)
    assert filled.attrs == {"by": "lab"}


@pytest.mark.parametrize("make", [pa.table, pa.record_batch, pl.DataFrame, dict])
def test_other_frames_come_back_as_they_are(make):
    whole, holed = planted()
    given = make({name: holed[:, at] for at, name in enumerate("abcdefgh")})
    filled = oi.complete(given, **LOW_RANK)
    assert type(filled) is type(given)
    check(np.column_stack([filled[name] for name in "abcdefgh"]), whole, holed)


def test_holes_that_are_left_are_told_of():
    frame = pd.DataFrame(planted()[1]).assign(when=[pd.NaT, *pd.date_range("2020", periods=59)])
    with pytest.warns(oi.OocImputeWarning, match="'when' holds no numbers"):
        assert oi.complete(frame, **LOW_RANK).isna().sum().sum() == 1


def test_an_index_without_a_name_gets_no_heading(tmp_path):
    frame = pd.DataFrame(planted()[1], [f"r{n}" for n in range(60)], list("abcdefgh"))
    oi.complete(frame, tmp_path / "out.csv", **LOW_RANK)
    written = pd.read_csv(tmp_path / "out.csv", index_col=0)
    pd.testing.assert_index_equal(written.index, frame.index)


def test_parquet_keeps_its_schema(cli):  # noqa: F811
    whole, frame = mixed_frame()
    frame.to_parquet("in.parquet", row_group_size=25)
    cli("impute in.parquet -o out.parquet --intervals sure.csv")
    check_frame(filled := pd.read_parquet("out.parquet"), whole, frame)
    assert parquet.read_schema("out.parquet").equals(parquet.read_schema("in.parquet"))
    sure = pd.read_csv("sure.csv", float_precision="round_trip").query("col == 'a'")
    assert_array_equal(sure["fill"], filled["a"][frame["a"].isna()])
    assert list(sure["row"]) == list(frame.index[frame["a"].isna()])
    cli("impute in.parquet -o out.csv")
    assert pd.read_csv("out.csv", index_col=0)["a"].to_numpy() == pytest.approx(filled["a"].values)
    check_frame(oi.complete(frame, "own.parquet").read().to_pandas(), whole, frame)


def test_a_folder_of_parquet_is_one_table():
    whole, holed = planted()
    frame = pd.DataFrame(holed, columns=list("abcdefgh")).assign(site=["x"] * 25 + ["y"] * 35)
    frame.to_parquet("parts", partition_cols=["site"])
    filled = oi.complete("parts", "out.parquet", **LOW_RANK).read().to_pandas()
    assert list(filled.pop("site")) == list(frame["site"])
    check(filled, whole, holed)


def test_the_command_turns_one_form_into_another(cli):  # noqa: F811
    whole, holed = planted(dtype="f4")
    as_mapped(holed)
    assert f"Filled {np.isnan(holed).sum()} cells" in cli("impute in.npy -o out.zarr").stderr
    check(filled := zarr.open_array("out.zarr")[:], whole, holed)
    cli("impute in.npy -o out.parquet --intervals sure.parquet")
    assert_array_equal(pd.read_parquet("out.parquet"), filled)
    assert_array_equal(pd.read_parquet("sure.parquet")["fill"], filled[np.isnan(holed)])
    pd.DataFrame(holed, columns=list("abcdefgh")).rename("r{}".format).to_csv("in.csv")
    assert "1 column(s) of labels" in cli("impute in.csv -o out.npy").stderr
    assert np.load("out.npy") == pytest.approx(filled, abs=0.05)


@pytest.mark.parametrize(("noisy_units", "scale"), [(False, False), (True, True)])
def test_validation_chooses_whether_to_standardise(monkeypatch, noisy_units, scale):
    """Under even noise, standardising magnifies the noise of the columns with little signal."""
    random, sizes = np.random.default_rng(0), np.geomspace(0.1, 3, 60)
    signal, noise = (
        random.normal(size=(80, 3)) @ random.normal(size=(3, 60)),
        random.normal(size=(80, 60)),
    )
    cells = (signal + 0.3 * noise) * sizes if noisy_units else signal * sizes + 0.3 * noise
    cells[random.random(cells.shape) < 0.6] = np.nan
    scales, fit = [], low_rank.fit
    monkeypatch.setattr(low_rank, "fit", lambda *a, **k: scales.append(k["scale"]) or fit(*a, **k))
    oi.complete(cells, max_rank=10)
    assert scales[-1] is scale


@pytest.mark.parametrize(
    ("data", "problem"),
    [
        (np.zeros((3, 4, 5)), r"shape \(3, 4, 5\).*two dimensions"),
        (pd.Series([1.0, np.nan]), "two dimensions"),
        (np.array([[1, 2], [np.inf, np.nan]]), "row 1, column 0: the value is infinite"),
        (pd.DataFrame({"a": [1, -np.inf], "b": [np.nan, 2]}), "row 1, field 'a'.*infinite"),
        (np.ones((2, 2), complex), "not real numbers"),
        (np.array([["1", ""]]), "not real numbers"),
        (np.ones((3, 0)), "no cells"),
        (da.ones((3, 2))[da.arange(3) > 0], "unknown shape"),
        ([[1, "x"], [2, None]], "must hold rows of numbers"),
        (scipy.sparse.eye_array(3), "sparse"),
        (xr.Dataset(), "one variable"),
    ],
)
def test_what_cannot_be_completed_leaves_nothing(data, problem):
    with pytest.raises(oi.OocImputeError, match=problem):
        oi.complete(data, "out.zarr", memory="1GB")
    assert files() == []


@pytest.mark.parametrize(
    ("opened", "out"),
    [
        (lambda: "in.zarr", "in.zarr"),
        (lambda: "in.zarr", "in.zarr/inner.zarr"),
        (lambda: zarr.open_array("in.zarr"), "./in.zarr/"),
        (lambda: xr.DataArray(da.from_zarr("in.zarr") * 2), "in.zarr"),
        (lambda: np.load("in.npy", mmap_mode="r")[1:], "link.npy"),
    ],
)
def test_an_array_is_never_its_own_output(opened, out):
    holed = planted()[1]
    as_zarr(holed, (9, 9)), as_mapped(holed), Path("link.npy").symlink_to("in.npy")
    with pytest.raises(oi.SettingError, match="its own source"):
        oi.complete(opened(), out, overwrite=True)
    assert_array_equal(zarr.open_array("in.zarr")[:], np.load("in.npy"))


@pytest.mark.parametrize("out", ["out.zarr", "out.npy", "out.parquet"])
def test_an_output_is_replaced_only_when_asked(out):
    holed = planted()[1]
    oi.complete(holed, out, lams=[1])
    with pytest.raises(oi.ConflictError, match=r"already exists.*overwrite=True"):
        oi.complete(holed, out)
    filled = oi.complete(holed[:30], out, lams=[1], overwrite=True)
    assert len(filled.read() if out == "out.parquet" else filled[:]) == 30 and files() == [out]


def test_overwrite_replaces_nothing_but_an_array():
    holed = planted()[1]
    oi.ingest(holed, "store.zarr"), zarr.create_group("group.zarr")
    for out, problem in [("store.zarr", "holds a store"), ("group.zarr", "left alone")]:
        with pytest.raises(oi.ConflictError, match=problem):
            oi.complete(holed, out, overwrite=True)


def test_an_array_at_a_url():
    whole, holed = planted()
    check(oi.complete(holed, "memory://completed/out.zarr", **LOW_RANK)[:], whole, holed)


@pytest.mark.usefixtures("small_regions")
@pytest.mark.parametrize("out", ["out.zarr", "out.npy"])
@pytest.mark.parametrize("changed", [False, True])
def test_an_interrupted_call_goes_on_where_it_was(monkeypatch, capsys, out, changed):
    holed, written, write = planted()[1], [], drafts.ArrayDraft.write

    def write_some(draft, region, cells):
        written.append(region[0].start)
        if len(written) == 4:
            raise KeyboardInterrupt
        write(draft, region, cells)

    monkeypatch.setattr(drafts, "SAVE_INTERVAL", 0)
    monkeypatch.setattr(drafts.ArrayDraft, "write", write_some)
    keywords = LOW_RANK | {"threads": 1, "progress": True}
    with pytest.raises(KeyboardInterrupt):
        oi.complete(holed, out, **keywords)
    assert not Path(out).exists() and "(solved)" in capsys.readouterr().err
    holed[0] += changed
    filled = oi.complete(holed, out, **keywords)[:]
    assert written[4] == (0 if changed else written[3]) and files() == [out]
    assert ("(solved)" in capsys.readouterr().err) == changed
    assert_array_equal(filled, oi.complete(holed, **keywords))
