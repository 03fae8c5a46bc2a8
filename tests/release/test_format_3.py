"""What format 3 added: dense blocks, weights, times, reweighting and the item-to-item model."""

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
    shutil.unpack_archive(Path(__file__).with_name("format-3.zip"), tmp_path)
    return tmp_path


@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_each_gives_the_answers_that_it_gave(folder):
    found = samples.answers_of_format_3(folder)
    for name, numbers in json.loads((folder / "expected-3.json").read_text()).items():
        assert found[name] == pytest.approx(np.array(numbers), abs=1e-3), name


@pytest.mark.filterwarnings("error::oocimpute.OocImputeWarning")
def test_the_same_calls_keep_their_runs(folder):
    runs = [folder / f"{name}.zarr" for name in ("dense", "weighted", "lists")]
    before = [contents(run / "fit-1") for run in runs]
    oi.fit(samples.full_array(), runs[0], reweight=True)
    oi.fit(folder / "log.zarr", runs[1], lams=[4], validation=0)
    oi.fit_ranking(folder / "log.zarr", runs[2], col_features=samples.FEATURED["col_features"])
    assert [contents(run / "fit-1") for run in runs] == before


def test_plain_zarr_reads_dense_blocks_weights_and_times(folder):
    root = zarr.open_group(folder / "dense.zarr/fit-1/store", mode="r")
    assert root.attrs["oocimpute"]["format_version"] == 3
    np.testing.assert_array_equal(arrays_of(root)["blocks/0/cells"][:], samples.full_array())
    block = arrays_of(zarr.open_group(folder / "log.zarr", mode="r"))["blocks/0/by_long"]
    stored = zip(*(block[name][:].tolist() for name in ("times", "weights", "values")), strict=True)
    log = samples.weighted_log(folder)[["ts", "w", "rating"]]
    np.testing.assert_allclose(sorted(stored), sorted(log.to_numpy().tolist()), atol=1e-6, rtol=0)
