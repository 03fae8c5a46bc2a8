"""Similar items, sessions and saved histories, for every kind of model and at the command line."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import oocimpute as oi
from tests.cli.conftest import cli  # noqa: F401
from tests.ranking.planted import planted

X = planted(60, 30, groups=3)


@pytest.mark.parametrize("x", [X, X.T], ids=["rows long", "columns long"])
def test_a_model_of_ratings_finds_similar_items_by_the_cosine(x):
    model = oi.soft_impute(x, lams=[10]).best
    units = model.v * model.d**0.5
    units /= np.linalg.norm(units, axis=1, keepdims=True)
    cosines = units @ units[4]
    expected = [j for j in np.argsort(-cosines) if j not in (4, 7)][:5]
    assert_allclose(model.similar(4, n=5, exclude=[7]), [expected, cosines[expected]], atol=1e-6)


def test_a_model_of_ratings_takes_a_sessions_items_as_liked():
    model = oi.fit(X, lams=[2], validation=0).best
    ids, scores = model.recommend_for([0, 3, 6])
    assert not {0, 3, 6} & set(ids) and (np.diff(scores) < 0).all()
    assert_allclose(scores.clip(1, 5), model.fold_in([0, 3, 6], [5, 5, 5])[ids], atol=1e-6)
    assert 3 in model.recommend_for([0, 3, 6], n=30, include_observed=True)[0]
    with pytest.raises(oi.SettingError, match="fit_ranking"):
        model.explain(0, 1)


def test_unknown_ids_are_told():
    model = oi.fit_ranking(X, validation=0).best
    with pytest.raises(oi.UnknownIdError, match="column 'gone'"):
        model.similar("gone")
    with pytest.raises(oi.UnknownIdError, match="row '99'"):
        model.explain(99, 1)
    with pytest.raises(oi.SettingError, match="single column id"):
        model.similar([1, 2])
    with pytest.warns(oi.OocImputeWarning, match="1 of 2 columns are unknown"):
        assert_allclose(model.recommend_for([1, 99]), model.recommend_for([1]))


@pytest.mark.parametrize("fit", [oi.fit, oi.fit_ranking])
@pytest.mark.filterwarnings("error::oocimpute.OocImputeWarning")
def test_a_model_with_its_history_outlives_its_run(fit, tmp_path):
    test = [(np.arange(20), np.arange(20), np.full(20, 5.0))]
    model = fit(X, tmp_path / "run", validation=0).best
    lists, scores = list(model.recommend()), model.evaluate(test, top=5)
    model.save(tmp_path / "saved", history=True)
    served = oi.load_model((tmp_path / "saved").rename(tmp_path / "moved"))
    fit(X[:9], tmp_path / "run", validation=0, overwrite=True)
    shutil.rmtree(tmp_path / "run")
    served.save(tmp_path / "again", history=True)
    for copy in served, oi.load_model(tmp_path / "again"), pickle.loads(pickle.dumps(served)):
        assert_allclose(list(copy.recommend()), lists)
        assert copy.evaluate(test, top=5) == scores
    assert scores["coverage"] == len({j for ids, _ in lists[:20] for j in ids[:5]}) / 30


def test_the_commands(cli):  # noqa: F811
    cli("fit ratings.csv -o run --method ranking --repeats")
    model = oi.open_run("run").best
    header, *lines = [line.split(",") for line in cli("similar run b c -n 1").stdout.split()]
    assert header == ["item", "similar", "score"]
    assert [line[:2] for line in lines] == [[item, model.similar(item)[0][0]] for item in "bc"]
    assert cli("recommend run --items 007,b").stdout.split()[1].startswith(",c,")
    assert "not both" in cli("recommend run ann --items b", 2).stderr
    cli("recommend run -o top.parquet --include-observed")
    cli("recommend run -o top.csv --include-observed")
    expected = pd.read_csv("top.csv", dtype={"row": str, "col": str}).replace("'=eve", "=eve")
    pd.testing.assert_frame_equal(pd.read_parquet("top.parquet"), expected)
    Path("test.csv").write_text("user,item\nann,b\n")
    for flag, recall in ("--include-observed", 1), ("--no-include-observed", 0):
        assert json.loads(cli(f"evaluate run test.csv --json {flag}").stdout)["recall"] == recall
