import pickle
import subprocess
import sys

import numpy as np
import pytest

import oocimpute as oi
from tests.cli.conftest import cli  # noqa: F401
from tests.extending import most_popular
from tests.extending.most_popular import fit_most_popular

PAIRS = [(["ann", "bob", "bob", "cy", "cy", "cy", "di"], ["a", "a", "b", "a", "b", "c", "d"])]


def test_it_fits_and_resumes(tmp_path, monkeypatch):
    assert "1 model, complete" in repr(fit_most_popular(PAIRS, tmp_path))
    monkeypatch.setattr(most_popular, "count", None)  # A resume that counted again would fail.
    assert fit_most_popular(PAIRS, tmp_path).best.predict("di", ["a", "c"]).tolist() == [3, 1]
    with pytest.raises(oi.ConflictError, match="method was 'most popular'"):
        oi.fit_ranking(PAIRS, tmp_path)
    with pytest.raises(oi.ConflictError, match="too small"):
        fit_most_popular(PAIRS, memory="100MB")


def test_it_is_saved_and_loaded_and_recommends(cli):  # noqa: F811
    model = fit_most_popular(PAIRS, "run").best
    model.save("model")
    for copy in model, oi.load_model("model"), pickle.loads(pickle.dumps(model)):
        assert copy.recommend("ann", n=2)[0].tolist() == ["b", "c"]
        assert copy.recommend("di", exclude=["a"])[1].tolist() == [2, 1]
        assert np.array_equal(copy.to_dask().compute(), [[3, 2, 1, 1]] * 4)
    assert cli("recommend model bob -n 1").stdout.split()[1].startswith("bob,c,1")


def test_it_is_evaluated():
    scores = fit_most_popular(PAIRS).best.evaluate([(["ann", "di"], ["c", "a"])])
    assert scores["ndcg"] == scores["popular_ndcg"] == pytest.approx((1 / np.log2(3) + 1) / 2)


def test_a_process_without_its_code_refuses_it(tmp_path):
    fit_most_popular(PAIRS, tmp_path)
    command = [sys.executable, "-m", "oocimpute", "info", tmp_path]
    told = subprocess.run(command, capture_output=True, text=True).stderr
    assert "of the kind 'most-popular', which is not known here" in told
