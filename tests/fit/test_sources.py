"""What a fit keeps of its sources, and what it reads again."""

import gc
import os
from pathlib import Path

import numpy as np
import pytest

import oocimpute as oi
from oocimpute._disk import Location
from oocimpute._read import origin_of
from oocimpute._read.batches.source import Source
from tests.inputs import T, put
from tests.s3_server import s3_url  # noqa: F401

RATINGS = "user,item,rating / a,x,5 / a,y,3 / b,x,4 / b,z,1 / c,y,2"


@pytest.fixture
def reads(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, parts = [], Source.parts
    monkeypatch.setattr(Source, "parts", lambda one: names.append(one.name) or parts(one))
    return names


def test_an_unchanged_file_is_read_once(reads):
    put("a.csv", RATINGS)
    oi.soft_impute("a.csv", "run", lams=[2])
    assert len(oi.soft_impute("a.csv", "run", lams=[2, 1])) == 2
    assert reads == ["a.csv"]
    os.utime("a.csv", (1e9, 1e9))
    for _ in range(2):
        oi.soft_impute("a.csv", "run", lams=[2, 1])
    assert len(reads) == 2
    oi.soft_impute("a.csv", "run", lams=[2], overwrite=True)
    assert len(reads) == 3


def rewrite_unseen():
    before = Path("d/a.csv").stat()
    put("d/a.csv", RATINGS.replace("5", "4"))
    os.utime("d/a.csv", ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize(
    ("change", "keywords"),
    [
        (rewrite_unseen, {}),
        (lambda: put("d/b.csv", "d,x,1"), {}),
        (lambda: None, {"missing": 5}),
        (lambda: None, {"dtype": "float64"}),
    ],
)
def test_a_change_is_noticed(reads, change, keywords):
    put("d/a.csv", RATINGS)
    oi.soft_impute("d", "run", lams=[2])
    change()
    with pytest.raises(oi.OocImputeError, match="the data differs"):
        oi.soft_impute("d", "run", lams=[2], **keywords)


def test_a_damaged_store_is_read_again(reads):
    oi.soft_impute(put("a.csv", RATINGS), "run", lams=[2])
    next(Path("run").glob("fit-1/store/*/blocks/0/by_long/values/c*")).rename("elsewhere")
    assert oi.soft_impute("a.csv", "run", lams=[2, 1]).best.recommend("a")[0].tolist() == ["z"]
    assert len(reads) == 2


def test_an_object_goes_by_its_etag(s3_url):  # noqa: F811
    url, origins = f"{s3_url}/a.csv", []
    for text in (b"a,x,1", b"a,x,1", b"a,x,2"):
        Location.of(url).write_bytes(text)
        origins.append(origin_of(url, {}))
    assert None not in origins and origins[0] == origins[1] != origins[2]
    assert origin_of("-", {}) is origin_of(T, {}) is origin_of(os.devnull, {}) is None


def test_validation_entries_in_the_data_are_not_trained_on():
    _ = np.nan
    data = np.array([[5, _, _, 2], [4, 4, 1, 2], [_, 5, 2, _], [1, _, 5, 4]])
    validation = ([0, 2, 0, 1], [1, 3, 0, 2], [4, 3, 5, 1])
    with pytest.warns(oi.OocImputeWarning, match="2 of the validation entries"):
        model = oi.soft_impute(data, lams=[1], validation=validation, tol=1e-8)[0]
    assert model.objective == pytest.approx(14.643806, abs=1e-5)


def test_validation_is_matched_by_the_names_of_the_data(reads):
    put("a.csv", "rater,wine,points / 1,1,5 / 1,2,3 / 2,1,4 / 2,3,1 / 3,2,2 / 3,3,1")
    store = oi.ingest("a.csv", row="rater", col="wine")
    run = oi.soft_impute(store, lams=[1], validation=put("b.csv", "wine,points,rater / 3,2,1"))
    error = abs(run[0].predict(1, 3) - 2)
    assert run.summary()[0]["validation_rmse"] == pytest.approx(error, abs=1e-5)


def test_save_says_what_a_model_without_a_path_will_lack(tmp_path):
    with pytest.warns(oi.OocImputeWarning, match="will lack its training entries.*path="):
        oi.soft_impute(T, lams=[1])[0].save(tmp_path / "model")
    gc.collect()
    model = oi.load_model(tmp_path / "model")
    assert len(model.recommend(0, include_observed=True)[0]) == 3
    with pytest.raises(oi.OocImputeError, match=r"was temporary.*path=, or .*include_observed"):
        model.recommend(0)


@pytest.mark.filterwarnings("error")
def test_a_model_with_a_path_keeps_its_store(tmp_path):
    oi.soft_impute(T, tmp_path / "run", lams=[1])[0].save(tmp_path / "model")
    assert oi.load_model(tmp_path / "model").recommend(0)[0].tolist() == [2]
