"""Lists and completed arrays are the same from a cluster's workers as from threads."""

import os
import signal

import numpy as np
import pytest
import zarr
from click.testing import CliRunner

import oocimpute as oi
from oocimpute._cli import main
from oocimpute._model import fitted
from oocimpute._ratings.kind import Ratings
from oocimpute._tables.forms import ArrayForm, arrays
from tests.dask_cluster import local_cluster


@pytest.fixture(scope="module")
def client():
    with local_cluster(2) as client:
        yield client


@pytest.fixture(scope="module")
def x():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(300, 2)) @ rng.normal(size=(2, 90)) + 0.1 * rng.normal(size=(300, 90))
    return np.where(rng.random(x.shape) < 0.4, x + 9, np.nan).astype("f4")


def assert_same_lists(got, expected):
    for (ids, scores), (own_ids, own_scores) in zip(got, expected, strict=True):
        np.testing.assert_array_equal(ids, own_ids)
        np.testing.assert_allclose(scores, own_scores, rtol=1e-5)


@pytest.mark.parametrize("fit", [oi.fit, oi.fit_ranking])
def test_the_workers_make_the_lists(client, x, fit, tmp_path, monkeypatch):
    model = fit(x, tmp_path / "run").best
    asked = [{}, {"row_id": [7, 3, 299], "exclude": [4], "include_observed": True}]
    expected = [list(model.recommend(n=5, **keywords)) for keywords in asked]
    monkeypatch.setattr(fitted, "_LISTED_A_TASK", 200)
    monkeypatch.setattr(model.__wrapped__.kind, "top", None)  # The workers have their own.
    for keywords, lists in zip(asked, expected, strict=True):
        assert_same_lists(model.recommend(n=5, scheduler=client, **keywords), lists)


def test_the_command_lists_on_a_cluster(client, x, tmp_path, monkeypatch):
    oi.soft_impute(x, tmp_path / "run", lams=[5.0])
    command = ["recommend", str(tmp_path / "run"), "-n", "3"]
    expected = CliRunner().invoke(main, command).stdout.splitlines()
    monkeypatch.setattr(Ratings, "top", None)
    got = CliRunner().invoke(main, [*command, "--scheduler", client.scheduler.address])
    pairs = [
        [line.split(",")[:2] for line in lines] for lines in (got.stdout.splitlines(), expected)
    ]
    assert pairs[0] == pairs[1] and len(expected) == 901


def test_the_workers_fill_an_array_though_one_is_lost(client, x, tmp_path, monkeypatch):
    source = zarr.create_array(tmp_path / "x.zarr", data=x, chunks=(40, 30))
    expected = oi.complete(source, tmp_path / "here.zarr", scale=False, max_rank=5)[:]
    parts, victim = ArrayForm.parts, min(client.run(os.getpid).values())

    def with_a_loss(form, filler):
        for number, part in enumerate(parts(form, filler)):
            if number == 10:
                os.kill(victim, signal.SIGKILL)
            yield part

    monkeypatch.setattr(arrays, "_REGION_CELLS", 1)
    monkeypatch.setattr(ArrayForm, "parts", with_a_loss)
    monkeypatch.setattr(ArrayForm, "filled", None)
    got = oi.complete(source, tmp_path / "there.zarr", scale=False, max_rank=5, scheduler=client)
    np.testing.assert_allclose(got[:], expected, atol=0.02)
    np.testing.assert_array_equal(got[:][~np.isnan(x)], x[~np.isnan(x)])
