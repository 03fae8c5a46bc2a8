"""Tables of features: how they are encoded, matched by id, reported and checked on a resume."""

import inspect
import json
import re
import tracemalloc

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import oocimpute as oi
from oocimpute._base.errors import ConflictError, DataError
from oocimpute._cli import main
from oocimpute._job import spool
from oocimpute._job.encoding import MOST_FEATURES
from oocimpute._job.features import matched, read_tables

pytestmark = pytest.mark.filterwarnings("error::oocimpute.OocImputeWarning")


def store_with(cols, rows=("ann", "bob")):
    cells = [(row, col, 1.0 + (3 * k + len(row)) % 5) for row in rows for k, col in enumerate(cols)]
    return oi.ingest(pd.DataFrame(cells, columns=["user", "item", "rating"]))


def encoded(table, store, keyword="col_features"):
    wider, features = matched(read_tables({keyword: table}, {}), store.__wrapped__)
    return wider.axes, features[keyword]


@pytest.fixture(scope="module")
def six():
    return store_with([10, 20, 30, 40, 50, 60])


def test_a_small_table_gives_the_features_worked_out_by_hand(six, tmp_path):
    (tmp_path / "items.csv").write_text(
        "item,title,genres,is new,shop\n"
        "60,F,,1,x\n10,A,a|b,0,x\n20,B,a,1,x\n30,C,b | a,0,x\n40,D,b,,x\n15,G,b|z,1,x\n"
    )
    axes, side = encoded(tmp_path / "items.csv", six)
    half = 0.5**0.5
    genres = [[half, half], [1, 0], [half, half], [0, 1], [0, 0], [0, 0], [0, half]]
    # "x" tells the described items from item 50, which the table lacks.
    others = [[-1, 1], [1, 1], [-1, 1], [0, 1], [0, 0], [1, 1], [1, 1]]
    expected = np.hstack([genres, others]) / (13 / 6) ** 0.5
    assert side.lines.known.toarray() == pytest.approx(expected[:6])
    assert side.lines.cold.toarray() == pytest.approx(expected[6:])
    assert side.lines.known.dtype == six.dtype
    assert axes.cols.values.tolist() == [10, 15, 20, 30, 40, 50, 60]
    assert axes.col_index.tolist() == [0, 2, 3, 4, 5, 6]
    assert side.lines.cold_numbers.tolist() == [1]
    assert "5 of the 6 columns with entries and 1 without" in side.account
    assert "passed over title (nearly all its values differ)" in side.account


@settings(max_examples=25)
@given(
    st.lists(
        st.tuples(
            st.none() | st.floats(allow_nan=False, allow_infinity=False),
            st.lists(st.sampled_from("abc"), max_size=3).map("|".join),
        ),
        min_size=8,
        max_size=8,
    ),
    st.permutations(range(8)),
)
def test_any_table_gives_finite_features_of_unit_size_in_any_order(six, cells, order):
    table = pd.DataFrame(cells, [10, 20, 30, 40, 50, 60, 5, 70], ["price", "tags"])
    table = table.astype({"price": float}).assign(kind=list("xxxyyyxy"))
    _, side = encoded(table, six)
    known = side.lines.known.toarray()
    assert np.square(known).sum(axis=1).mean() == pytest.approx(1)
    assert abs(side.lines.cold.toarray()).max() < 10
    assert encoded(table.iloc[order], six)[1].fingerprint == side.fingerprint


def test_numbers_keep_their_order_and_a_long_tail_does_not_flatten_the_rest():
    rng, store = np.random.default_rng(0), store_with(range(200))
    normal = rng.normal(50, 3, 200)
    table = pd.DataFrame({"even": normal, "tailed": np.append(normal[1:], 1e12)})
    even, tailed = encoded(table, store)[1].lines.known.toarray().T
    assert np.corrcoef(even, normal)[0, 1] > 0.999
    assert (np.argsort(tailed) == np.argsort(table["tailed"])).all()
    assert tailed[:-1].std() > 0.75 * even.std()
    assert [even.mean(), tailed.mean()] == pytest.approx([0, 0], abs=1e-6)


def test_dates_are_numbers_and_other_ids_are_not(six):
    days = pd.to_datetime("2020-01-01") + pd.to_timedelta([0, 9, 3, 40, 7, 1], "D")
    table = pd.DataFrame(
        {"when": days, "imdbId": [7, 3, 9, 1, 4, 2], "shop_id": [3, 3, 9, 9, 1, 1], "paid": 1.0},
        index=six.col_ids,
    )
    _, side = encoded(table, six)
    assert side.account.startswith("when (a date), shop_id (3 values), for")
    assert side.account.endswith("imdbId (nearly all its values differ), paid (constant)")
    assert (np.argsort(side.lines.known.toarray()[:, 0]) == np.argsort(days)).all()


def test_a_repeated_id_gets_all_its_categories_and_the_mean_of_its_numbers(six):
    ids = [10, 10, 20, 30, 40, 50, 60]
    long = pd.DataFrame({"tag": list("abababa"), "size": [1, 3, 5, 1, 2, 0, 9]}, ids)
    tidy = pd.DataFrame({"tag": ["a|b", *"ababa"], "size": [2, 5, 1, 2, 0, 9]}, ids[1:])
    with pytest.warns(oi.OocImputeWarning, match="1 of the ids .* several rows, such as '10'"):
        assert encoded(long, six)[1].fingerprint == encoded(tidy, six)[1].fingerprint


def test_only_the_commonest_features_are_kept():
    store = store_with(range(900))
    rare, common = np.arange(900) // 3, np.arange(900) % 2
    table = pd.DataFrame({"rare": rare, "common": common, "rarest": np.arange(900) // 2})
    with pytest.warns(oi.OocImputeWarning, match="passes over rarest"):
        _, side = encoded(table.map("v{}".format), store)
    assert side.lines.known.shape == (900, MOST_FEATURES)
    assert side.account.startswith("rare (254 of 300 values), common (2 values)")


def test_new_ids_take_their_places_among_text_but_not_among_integers(six):
    table = pd.DataFrame({"kind": list("xyxyx")}, ["b", "d", 7, "c", "e"])
    axes, side = encoded(table, store_with(["b", "d"]))
    assert axes.cols.values.tolist() == ["7", "b", "c", "d", "e"]
    assert (axes.col_index.tolist(), side.lines.cold_numbers.tolist()) == ([1, 3], [0, 2, 4])
    assert side.lines.cold.toarray().tolist() == [[1, 0], [0, 1], [1, 0]]
    with pytest.warns(oi.OocImputeWarning, match="not whole numbers.*'n/a!'"):
        axes, _ = encoded(table.set_axis(["10", "20", "30", "n/a!", "5"]), six)
    assert axes.cols.values.tolist() == [5, 10, 20, 30, 40, 50, 60]


@pytest.mark.parametrize(
    ("keyword", "table", "message"),
    [
        ("col_features", pd.DataFrame({"a": [1, 2]}, [1, 2]), "none of the 6 columns.*lacks '10'"),
        ("row_features", pd.DataFrame({"a": [1, 2]}, [10, 20]), "try col_features="),
        ("col_features", pd.DataFrame({"a": list("pqr")}, [10, 20, 30]), "no column .* of use"),
        ("col_features", pd.DataFrame({"a": []}), "no rows"),
        ("col_features", pd.DataFrame(index=[10, 20]), "no columns"),
    ],
)
def test_a_table_of_no_use_is_refused_and_leaves_no_run(six, tmp_path, keyword, table, message):
    with pytest.raises(DataError, match=message):
        oi.fit(six, tmp_path / "run", **{keyword: table})
    assert not (tmp_path / "run" / "zarr.json").exists()


def test_ids_that_lost_their_leading_zeros_match_unless_the_table_kept_some():
    store, table = store_with(["007", "012", "130"]), pd.DataFrame({"size": [1, 5, 2, 4]})
    axes, side = encoded(table.set_axis([7, 12, 130, 9]), store)
    assert axes.cols.values.tolist() == ["007", "012", "130", "9"]
    assert np.argsort(side.lines.known.toarray()[:, 0]).tolist() == [0, 2, 1]
    axes, _ = encoded(table.set_axis(["7", "012", "130", "9"]), store)
    assert axes.cols.values.tolist() == ["007", "012", "130", "7", "9"]


def test_a_categorical_column_of_numbers_is_categories(six):
    jobs = pd.Series([3, 3, 9, 9, 1, 1], six.col_ids, "category", "job")
    for table in (jobs, jobs.to_frame()):
        assert encoded(table, six)[1].account.startswith("job (3 values)")


def test_few_matching_ids_are_warned_of(six):
    with pytest.warns(oi.OocImputeWarning, match="only 2 of the 6 columns.*lacks '30'"):
        encoded(pd.DataFrame({"a": [1, 2]}, [10, 20]), six)


def test_a_run_knows_the_new_ids_says_what_it_used_and_resumes_only_with_the_same(six, tmp_path):
    table = pd.DataFrame({"kind": list("xxyyxyx")}, pd.Index([*six.col_ids, 5], name="item"))
    table.to_csv(tmp_path / "items.csv")
    path = tmp_path / "run"
    run = oi.fit(six, path, lams=[1], col_features=table)
    assert run.best.col_ids.tolist() == [5, *six.col_ids] and six.shape == (2, 6)
    assert run.best.recommend("ann")[0].tolist() == [5]
    assert "col_features: kind (2 values)" in repr(run)

    flags = ["-o", path, "--lam", "1", "--col-features", tmp_path / "items.csv"]
    again = CliRunner().invoke(main, ["fit", *map(str, [six.path, *flags])])
    assert again.exit_code == 0 and "(kept)" in again.output
    info = json.loads(CliRunner().invoke(main, ["info", str(path), "--json"]).output)
    assert "kind (2 values)" in info["features"]["col_features"]
    for other in (None, table.assign(kind=list("xyxyxyx")), table.rename({5: 6})):
        with pytest.raises(ConflictError, match="col_features was"):
            oi.fit(six, path, lams=[1], col_features=other)


def test_features_do_not_depend_on_how_the_table_is_cut_into_pieces(monkeypatch):
    store, rng = store_with(range(900)), np.random.default_rng(0)
    tags = ["|".join(f"t{tag}" for tag in rng.integers(700, size=3)) for _ in range(900)]
    days = ["2020-01-02", "2021-05-06"] * 449 + ["2020-01-02", "soon"]
    table = pd.DataFrame({"tags": tags, "size": rng.normal(size=900), "day": days})
    whole = encoded(table, store)[1]
    assert "day (2 of 3 values)" in whole.account
    # The rarest tags that are kept tie with others, and the first by their text win.
    has = table["tags"].str.get_dummies()
    kept = has.sum().sort_values(ascending=False, kind="stable")[: MOST_FEATURES - 3].index
    assert ((whole.lines.known[:, :-3].toarray() > 0) == has[sorted(kept)]).all(axis=None)
    monkeypatch.setattr(spool, "_PIECE_BYTES", 300)
    assert encoded(table.sample(frac=1, random_state=0), store)[1].fingerprint == whole.fingerprint


def test_a_column_that_is_passed_over_is_never_held(tmp_path):
    def peak(length):
        text = [f"item {item} " + "x" * length for item in range(2000)]
        table = pd.DataFrame({"kind": ["a", "b"] * 1000, "text": text}).rename_axis("item")
        table.to_csv(tmp_path / "items.csv")
        before = pa.total_allocated_bytes()
        tracemalloc.start()
        tables = read_tables({"col_features": tmp_path / "items.csv"}, {})
        tracemalloc.reset_peak()
        assert "passed over text" in matched(tables, store)[1]["col_features"].account
        most = tracemalloc.get_traced_memory()[1] + pa.total_allocated_bytes() - before
        tracemalloc.stop()
        return most

    store = store_with(range(2000)).__wrapped__
    peak(10)  # loads the libraries
    assert peak(12_000) - peak(10) < 8e6  # of 24 MB


def test_a_budget_too_small_for_the_features_names_one_that_does(six):
    def needed(table):
        with pytest.raises(ConflictError, match="col_features needs at least") as refusal:
            oi.fit(six, lams=[1], col_features=table, memory="260MB")
        return int(str(refusal.value).split("at least ")[1].partition("MB")[0])

    table = pd.DataFrame(np.random.default_rng(0).normal(size=(20_000, 30)))
    enough = needed(table)
    assert enough > needed(table[:100]) + 8 * table.size / 1e6
    assert oi.fit(six, lams=[1], col_features=table, memory=f"{enough}MB").best.converged


@pytest.mark.parametrize("fit", [oi.fit, oi.fit_ranking, oi.soft_impute, oi.hard_impute])
@pytest.mark.parametrize("wrong", ["row_features", "col_feature", "lam", "rank", "patern", "sed"])
def test_only_a_keyword_that_the_fit_takes_is_suggested(six, fit, wrong):
    taken = {*inspect.signature(fit).parameters, *inspect.signature(oi.ingest).parameters}
    if wrong not in taken:
        with pytest.raises(TypeError, match=f"unexpected keyword argument '{wrong}'") as refusal:
            fit(six, **{wrong: 1})
        suggested = set(re.findall(r"did you mean '(\w+)'", str(refusal.value)))
        assert suggested <= taken and (wrong != "sed" or suggested == {"seed"})


def test_the_genres_of_movielens_are_used_and_its_titles_are_not(data_dir):
    folder = data_dir / "ml-latest-small"
    axes, side = encoded(folder / "movies.csv", oi.ingest(folder / "ratings.csv"))
    films = pd.read_csv(folder / "movies.csv", index_col=0)
    genres = films["genres"].str.get_dummies().iloc[axes.col_index].to_numpy()
    assert axes.cols.values.tolist() == films.index.tolist()
    expected = genres / np.linalg.norm(genres, axis=1, keepdims=True)
    assert np.allclose(side.lines.known.toarray(), expected)
