"""Today's files and those of every released format, read by us and as docs/formats.md tells."""

import csv
import json
import shutil
from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import zarr
from click.testing import CliRunner

import oocimpute as oi
from oocimpute._cli import main
from tests.release.samples import AUTO, SOFT, completed, write_samples


@pytest.fixture(scope="module", params=["today", "format-1.zip", "format-2.zip", "format-3.zip"])
def originals(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("samples")
    if request.param == "today":
        write_samples(folder)
    else:
        shutil.unpack_archive(Path(__file__).with_name(request.param), folder)
    return folder


@pytest.fixture
def folder(originals, tmp_path):
    return shutil.copytree(originals, tmp_path / "moved")


def ratings(folder):
    _, *lines = csv.reader((folder / "ratings.csv").read_text("utf-8").splitlines())
    return {(row, col): np.float32(value) for row, col, value in lines}


def expected(folder, name):
    table = json.loads((folder / "expected.json").read_text())[name]
    return pytest.approx(np.array(table), abs=1e-4)


def contents(folder):
    return {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}


@pytest.mark.parametrize("name", ["store", "compressed", "unfinished", "finished", "model"])
def test_everything_verifies(originals, name):
    result = CliRunner().invoke(main, ["verify", str(originals / f"{name}.zarr")])
    assert result.exit_code == 0, result.output


@pytest.mark.parametrize("name", ["store.zarr", "compressed.zarr"])
def test_a_store_opens(originals, name):
    store = oi.open_store(originals / name)
    matrix = store.to_scipy().tocoo()
    pairs = zip(store.row_ids[matrix.row], map(str, store.col_ids[matrix.col]), strict=True)
    assert dict(zip(pairs, matrix.data, strict=True)) == ratings(originals)


def test_runs_and_models_predict_and_find_their_store(folder):
    finished, unfinished = (oi.open_run(folder / f"{n}.zarr") for n in ("finished", "unfinished"))
    assert [model.lam for model in finished] == AUTO["lams"]
    assert [model.lam for model in unfinished] == SOFT["lams"][:1]
    assert completed(unfinished[0]) == expected(folder, "unfinished")
    for model in (finished.best, oi.load_model(folder / "model.zarr")):
        assert completed(model) == expected(folder, "best")
        unseen = {col for col in model.col_ids if ("zoë0", str(col)) not in ratings(folder)}
        assert set(model.recommend("zoë0", n=len(unseen))[0]) == unseen


@pytest.mark.filterwarnings("error::oocimpute.OocImputeWarning")  # Nothing is dropped as damaged.
@pytest.mark.parametrize("data", ["ratings.csv", "store.zarr"])
def test_an_unfinished_run_resumes(folder, data):
    fit = folder / "unfinished.zarr" / "fit-1"
    assert (fit / "partial-lam-3" / "zarr.json").exists()
    before = contents(fit / "lam-12")
    resumed = oi.soft_impute(folder / data, fit.parent, **SOFT)
    whole = oi.soft_impute(folder / data, **SOFT)
    assert [model.objective for model in resumed] == pytest.approx(
        [model.objective for model in whole], rel=2 * SOFT["tol"]
    )
    assert before and contents(fit / "lam-12") == before


@pytest.mark.filterwarnings("error::oocimpute.OocImputeWarning")
def test_a_finished_run_is_kept_and_extended(folder):
    data, path = folder / "ratings.csv", folder / "finished.zarr"
    before = contents(path / "fit-1")
    assert completed(oi.fit(data, path, **AUTO).best) == expected(folder, "best")
    assert contents(path / "fit-1") == before
    assert [model.lam for model in oi.fit(data, path, **AUTO | {"lams": [4]})] == [6, 4, 2]


# From here on, nothing of ours reads the files.


def arrays_of(group):
    return group[group.attrs["oocimpute"]["generation"]]


def line_ids(group):
    """The ids of the long lines, and of the short ones."""
    axes, arrays, sides = group.attrs["axes"], arrays_of(group), []
    for side in ("rows", "cols"):
        utf8 = arrays[f"{side}/utf8"][:].tobytes()
        offsets = arrays[f"{side}/offsets"][:]
        sides.append([utf8[start:stop].decode() for start, stop in pairwise(offsets)])
        assert len(sides[-1]) == axes[side]["count"] and f"{side}/index" not in arrays
    assert axes["transposed"]
    return sides[::-1]


def predictions(group):
    """By the user's rows and columns, which here are the short and the long side."""
    arrays, attrs = arrays_of(group), group.attrs

    def optional(name, default):
        return arrays[name][:] if name in arrays else np.array([default])

    z = arrays["short"][:] * attrs["d"] @ arrays["long"][:].T
    z += attrs["mean"] + optional("short_offsets", 0)[:, None] + optional("long_offsets", 0)
    z = optional("col_centres", 0) + optional("col_scales", 1) * z
    return z.clip(*attrs["clip"]) if attrs["clip"] else z


@pytest.mark.parametrize("order", ["by_long", "by_short"])
@pytest.mark.parametrize("name", ["store.zarr", "compressed.zarr"])
def test_plain_zarr_reads_a_store(originals, name, order):
    root = zarr.open_group(originals / name, mode="r")
    arrays, (long_ids, short_ids), found = arrays_of(root), line_ids(root), {}
    for number, first in enumerate(arrays["bounds"][:-1]):
        block = arrays[f"blocks/{number}/{order}"]
        indptr, indices, values = (block[key][:] for key in ("indptr", "indices", "values"))
        outer = np.repeat(np.arange(len(indptr) - 1), np.diff(indptr))
        long, short = (outer, indices) if order == "by_long" else (indices, block["lines"][outer])
        for i, j, value in zip(long, short, values, strict=True):
            found[short_ids[j], long_ids[first + i]] = value
    assert found == ratings(originals) and root.attrs["nnz"] == len(found)


def test_plain_zarr_reads_runs_and_a_model(originals):
    store, finished, unfinished, model = (
        zarr.open_group(originals / f"{name}.zarr", mode="r")
        for name in ("store", "finished", "unfinished", "model")
    )
    assert finished.attrs["complete"] and not unfinished.attrs["complete"]
    assert set(finished.attrs["models"]) == {"best", "lam-6", "lam-2"}
    fit = finished[finished.attrs["fit"]]
    assert line_ids(fit) == line_ids(model) == line_ids(store)
    assert predictions(fit["best"]) == expected(originals, "best")
    assert predictions(model) == expected(originals, "best")
    first = unfinished[unfinished.attrs["fit"]]["lam-12"]
    assert predictions(first) == expected(originals, "unfinished")
