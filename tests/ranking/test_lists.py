"""Filters on recommendations, and `evaluate --top`."""

import json
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse import csr_array

import oocimpute as oi
from oocimpute._model import lists, predictor
from oocimpute._model.predictor import Predictor, Side
from tests.cli.conftest import cli  # noqa: F401
from tests.handmade import everything, model_of, random_solution
from tests.ranking.planted import ndcg_and_recall, planted

X = planted(30, 20)
X[:, [2, 11, 12]] = np.nan
IDS = st.none() | st.lists(st.integers(-2, 23))


@pytest.fixture(scope="module")
def model():
    return oi.fit(X, lams=[1], clip=False, validation=0).best


@settings(max_examples=60)
@given(IDS, IDS, st.integers(1, 22), st.booleans())
def test_filters_come_before_the_cut(model, among, exclude, n, include_observed):
    scores = everything(model)
    found = model.recommend(n=n, among=among, exclude=exclude, include_observed=include_observed)
    for row, (ids, _) in zip(range(30), found, strict=True):
        allowed = set(range(20)) & set(range(20) if among is None else among) - set(exclude or [])
        allowed = [j for j in sorted(allowed) if include_observed or np.isnan(X[row, j])]
        assert ids.tolist() == sorted(allowed, key=lambda j: -scores[row, j])[:n]


def test_a_filter_is_any_collection_or_one_id(model):
    for among in 11, "11", {11, 99}, iter([11]), np.array([11, 11]):
        assert model.recommend(0, among=among)[0].tolist() == [11]


def test_the_terms_add_up_to_the_predictions(model):
    for each in model, oi.fit(X.T, lams=[1], clip=False).best, oi.soft_impute(X, lams=[5])[0]:
        terms = (
            each.mean + each.row_offsets[:, None] + each.col_offsets + each.u * each.d @ each.v.T
        )
        np.testing.assert_allclose(terms, everything(each), atol=1e-9)


def test_a_run_points_to_its_best_model():
    run = oi.soft_impute(X, lams=[5])
    with pytest.raises(AttributeError, match=r"run\.best\.predict"):
        run.predict(1, 2)
    with pytest.raises(AttributeError, match=r"'nonsense'$"):
        _ = run.nonsense


def test_the_flags_take_ids_or_a_file(cli):  # noqa: F811
    def listed(flags):
        lines = cli(f"recommend run bob --include-observed {flags}").stdout.splitlines()[1:]
        return {line.split(",")[1] for line in lines}

    cli("fit ratings.csv -o run")
    Path("stock.csv").write_text("item,left\n007,3\nc,1\n")
    assert listed("--among stock.csv") == listed("--exclude b") == {"007", "c"}
    Path("stock.txt").write_text("item;price\n007;3,50\nc;1\n")
    assert listed("--among stock.txt") == {"007", "c"}
    assert listed("--among b,c,gone --exclude stock.csv") == {"b"}
    told = cli("recommend run bob --exclude baned.csv").stderr
    assert "baned.csv names no column" in told and "--method ranking" in told
    cli("fit ratings.csv -o lists --method ranking")
    assert "--method ranking" not in cli("recommend lists bob").stderr


@pytest.mark.parametrize("shape", [(60, 25), (25, 60)])
@pytest.mark.parametrize("n", [3, 100])
@pytest.mark.parametrize("has_values", [True, False])
@pytest.mark.filterwarnings("ignore::oocimpute.OocImputeWarning")
def test_evaluate_follows_the_definitions(cli, shape, n, has_values, monkeypatch):  # noqa: F811
    monkeypatch.setattr(predictor, "WORK_CELLS", 300)
    x = planted(*shape, groups=2)
    is_held = np.random.default_rng(0).random(shape) < 0.4
    train = np.where(is_held, np.nan, x)[:-2, :-2]  # The last two of each side are unknown.
    store = oi.ingest(train)
    model = model_of(store, random_solution(store, 3, seed=0))
    model.save("model")
    held = [(i, j, x[i, j]) for i, j in np.argwhere(is_held & (x > 0))]
    lines = [("user", "item", "rating"), *held]
    Path("test.csv").write_text(
        "".join(",".join(map(str, line[: 2 + has_values])) + "\n" for line in lines)
    )
    relevant = {}
    for i, j, value in held:
        if value >= np.nanmean(train) or not has_values:
            relevant.setdefault(i, set()).add(j)
    order = np.argsort(np.isnan(train).sum(axis=0), kind="stable")
    popular = {i: [j for j in order if i >= len(train) or np.isnan(train[i, j])] for i in relevant}
    ours = {i: model.recommend(i, n)[0] for i in relevant}
    scores = json.loads(cli(f"evaluate model test.csv --top {n} --json").stdout)
    assert (scores["users"], scores["entries"]) == (len(relevant), len(held))
    assert ("rmse" in scores) == has_values
    for prefix, listed in ("", ours), ("popular_", popular):
        found = scores[f"{prefix}ndcg"], scores[f"{prefix}recall"]
        assert found == pytest.approx(ndcg_and_recall(listed, relevant, n))


def test_a_ranking_model_is_judged_by_its_lists(cli):  # noqa: F811
    cli("fit ratings.csv -o run --method ranking")
    Path("test.csv").write_text("user,item,rating\nann,c,5\n")
    scores = json.loads(cli("evaluate run test.csv --json").stdout)
    assert (scores["top"], scores["ndcg"]) == (10, 1) and "rmse" not in scores
    Path("test.csv").write_text("user,item,rating\nann,c,1\n")
    assert "reaches the training mean" in cli("evaluate run test.csv", status=1).stderr


@settings(max_examples=40)
@given(st.integers(0, 1000), st.integers(0, 3), st.integers(1, 12), st.booleans())
def test_passing_over_hopeless_columns_changes_no_list(seed, rank, n, has_offsets):
    """Small whole numbers make many exact ties."""
    rng = np.random.default_rng(seed)
    u = rng.integers(-2, 3, (70, rank)).astype(float)
    v = rng.integers(-2, 3, (50, rank)) * rng.choice([0.0, 1, 1, 5], (50, 1))
    a, b = (has_offsets * rng.integers(-3, 4, size).astype(float) for size in (70, 50))
    sides = Side(70, np.arange(70), u, a), Side(50, np.arange(50), v, b)
    seen = csr_array(rng.random((70, 50)) < 0.3)
    scores = np.where(seen.toarray(), -np.inf, u @ v.T + a[:, None] + b)
    units = ()
    if seed % 3 == 0:
        units = rng.integers(-9, 9, 50).astype(float), rng.integers(1, 4, 50).astype(float)
        scores = (scores + 2) * units[1] + units[0]
    with patch.multiple(lists, _TILE_COLS=4, _MOST_PASSING=(0.05, 1)[seed % 2]):
        [top] = lists.top_columns(
            Predictor(*sides, np.ones(rank), 2.0, *units),
            np.arange(70),
            n,
            lambda _: (seen.indptr, seen.indices),
            1,
        )
    assert top.cols.tolist() == np.argsort(-scores, kind="stable")[:, :n].ravel().tolist()


def test_every_purchase_is_relevant_whatever_its_quantity(cli):  # noqa: F811
    lines = [f"c{k // 3},p{k % 7},{(1, 1, 1, 2, 3)[k % 5]}\n" for k in range(60)]
    Path("orders.csv").write_text("".join(["user,item,quantity\n", *lines]))
    assert "taken as counts" in cli("fit orders.csv -o run --method ranking").stderr
    Path("test.csv").write_text("user,item,quantity\nc0,p5,1\nc1,p0,3\nc2,p3,0\n")
    assert json.loads(cli("evaluate run test.csv --json").stdout)["users"] == 2
    assert "taken as ratings" in cli("fit ratings.csv -o lists --method ranking").stderr


def test_a_file_with_its_ids_in_another_field_is_explained(cli):  # noqa: F811
    cli("fit ratings.csv -o run")
    Path("stock.csv").write_text("name,item\nSoap,b\n")
    told = cli("recommend run bob --among stock.csv").stderr
    assert "'Soap'" in told and "an id first on each line" in told


@pytest.mark.parametrize("keyword", ["among", "exclude"])
def test_a_filter_of_nothing_known_draws_a_warning(model, keyword, recwarn):
    for ids in "banned.csv", Path("banned.csv"), [98, 99]:
        with pytest.warns(oi.OocImputeWarning, match=f"{keyword} names no column"):
            model.recommend(0, **{keyword: ids})
    for ids in [], [11, 99]:
        model.recommend(0, **{keyword: ids})
    assert not recwarn


def test_the_command_warns_once_of_such_a_filter(cli):  # noqa: F811
    cli("fit ratings.csv -o run --lam 1")
    result = cli("recommend run bob --among gone")
    assert result.stderr.count("names no column") == 1 and result.stdout == "row,col,score\n"


def test_columns_with_no_entries_fill_the_places_of_banned_ones(model):
    with_entries = sorted(set(range(20)) - {2, 11, 12})
    assert model.recommend(0, n=1, exclude=[*with_entries, 2])[0].tolist() == [11]
