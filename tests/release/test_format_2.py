"""What format 2 added: features, ranking models and light lines."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import zarr

import oocimpute as oi
from tests.release import samples
from tests.release.test_formats_on_disk import arrays_of, contents


@pytest.fixture
def folder(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("format-2.zip"), tmp_path)
    return tmp_path


def best_of(path):
    root = zarr.open_group(path, mode="r")
    assert root.attrs["oocimpute"]["format_version"] == 2
    return root[root.attrs["fit"]][root.attrs["models"][-1]]


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_each_gives_the_answers_that_it_gave(folder):
    found, expected = samples.answers(folder), json.loads((folder / "expected-2.json").read_text())
    for name, numbers in expected.items():
        assert found[name] == pytest.approx(np.array(numbers), abs=1e-4), name
    parts = {"long_cold", "short_cold", "short_prior"}
    assert parts <= set(arrays_of(best_of(folder / "featured.zarr")))


@pytest.mark.filterwarnings("error::oocimpute.OocImputeWarning")
def test_the_same_calls_keep_their_runs(folder):
    before = contents(folder / "featured.zarr" / "fit-1"), contents(folder / "ranking.zarr/fit-1")
    oi.fit(folder / "ratings.csv", folder / "featured.zarr", **samples.FEATURED)
    oi.fit_ranking(folder / "ratings.csv", folder / "ranking.zarr")
    after = contents(folder / "featured.zarr" / "fit-1"), contents(folder / "ranking.zarr/fit-1")
    assert after == before


def test_plain_zarr_reads_light_lines(folder):
    checkpoint = best_of(folder / "light.zarr")
    arrays = arrays_of(checkpoint)
    short, heavy = arrays["short"][:], iter(arrays["heavy"][:])
    lengths, indices, coefficients, mix = (
        arrays[f"light/{name}"][:] for name in ("lengths", "indices", "coefficients", "mix")
    )
    long, start = [], 0
    for length in lengths.tolist():
        terms = slice(start, start := start + length % 255)
        long.append(
            next(heavy) if length == 255 else coefficients[terms] @ short[indices[terms]] @ mix
        )
    expected = np.array(json.loads((folder / "expected-2.json").read_text())["light"])
    has_entries = ~np.isnan(samples.short_lines()).all(axis=1)
    assert 0 < np.count_nonzero(lengths == 255) < len(lengths)
    z = np.array(long) * checkpoint.attrs["d"] @ short.T
    assert z == pytest.approx(expected[has_entries], abs=1e-4)
