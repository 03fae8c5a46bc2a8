import warnings

import numpy as np
import pyarrow as pa
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import oocimpute as oi
from oocimpute._base.errors import ConflictError, DataError, SettingError
from oocimpute._ingest import distribute, plan
from oocimpute._store import layout

T = np.array([[5, 3, np.nan], [4, np.nan, 1], [np.nan, 2, 1], [1, 1, 5]])
MERGES = {"last": lambda x: x[-1], "first": lambda x: x[0], "mean": np.mean}


def cells(store):
    found = store.to_scipy().tocoo()
    pairs = zip(store.row_ids[found.row].tolist(), store.col_ids[found.col].tolist(), strict=True)
    return dict(zip(pairs, found.data.tolist(), strict=True))


def in_batches(rows, cols, values, size):
    for at in range(0, len(values), size):
        yield rows[at : at + size], cols[at : at + size], values[at : at + size]


def shrink_limits(patch, entries):
    patch.setattr(layout, "MAX_BLOCK_ROWS", 3)
    patch.setattr(layout, "MAX_BLOCK_ENTRIES", entries)
    patch.setattr(plan, "_BUFFERED_ENTRIES", entries)
    patch.setattr(distribute, "_RUN_ENTRIES", entries + 1)


@settings(max_examples=60)
@given(
    seed=st.integers(0, 1000),
    shape=st.tuples(st.integers(1, 9), st.integers(1, 9)),
    count=st.integers(1, 80),
    limit=st.sampled_from([2, 7, 1000]),
    policy=st.sampled_from(list(MERGES)),
    dtype=st.sampled_from(["float32", "float64"]),
)
def test_any_triples_agree_with_a_dictionary(seed, shape, count, limit, policy, dtype):
    rng = np.random.default_rng(seed)
    rows, cols = 7 * rng.integers(shape[0], size=count) - 20, rng.integers(shape[1], size=count)
    values = (rng.normal(size=count) * rng.integers(2, size=count)).astype(dtype)
    given_values = {}
    for row, col, value in zip(rows.tolist(), cols.tolist(), values.tolist(), strict=True):
        given_values.setdefault((row, col), []).append(value)
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", oi.OocImputeWarning)
        shrink_limits(patch, limit)
        store = oi.ingest(in_batches(rows, cols, values, 11), duplicates=policy)
    expected = {pair: MERGES[policy](found) for pair, found in given_values.items()}
    assert cells(store) == pytest.approx(expected, rel=1e-6 if dtype == "float32" else 1e-14)
    assert (store.dtype, store.nnz) == (dtype, len(expected))
    kept = np.array(list(expected.values()))
    assert store.__wrapped__.stats == pytest.approx(
        (kept.mean(), kept.min(), kept.max(), kept @ kept, len(kept)), abs=1e-4
    )
    repeats = count - len(expected)
    ours = [str(w.message) for w in caught if w.category is oi.OocImputeWarning]
    assert [f" {repeats} duplicate" in message for message in ours] == [True] * (repeats > 0)
    store.__wrapped__.verify()


@pytest.mark.parametrize("limit", [2, 1000])
def test_a_repeated_pair_can_be_an_error_that_names_it(tmp_path, monkeypatch, limit):
    shrink_limits(monkeypatch, limit)
    batch = np.array(["ann", "bob", "ann", "ann", "ann"]), np.array([7, 8, 9, 8, 9]), np.ones(5)
    with pytest.raises(DataError, match="row 'ann', column 9 is given more than once"):
        oi.ingest([batch], tmp_path / "store", duplicates="error")
    assert list(tmp_path.iterdir()) == []


def test_a_short_side_beyond_sixteen_bits():
    rng = np.random.default_rng(0)
    n = 70_000
    rows = np.concatenate([rng.permutation(n), rng.permutation(n)])
    cols = (rows * 3 + np.repeat([0, 1], n)) % n
    values = rng.random(2 * n)
    store = oi.ingest([(rows, cols, values)])
    expected = scipy.sparse.csr_array((values, (rows, cols)))
    assert (store.to_scipy() != expected).nnz == 0
    assert store.to_scipy().has_sorted_indices
    assert store.__wrapped__.blocks.by_long(0).indices.dtype == np.uint32


def test_empty_lines_keep_the_shape_but_cost_nothing():
    shape = (10**9, 5 * 10**8)
    store = oi.ingest(scipy.sparse.coo_array(([1.0, 0.0], ([5, 10**8], [7, 7])), shape=shape))
    assert (store.shape, store.nnz) == (shape, 2)
    assert store.__wrapped__.axes.long_index.tolist() == [5, 10**8]
    assert (store.__wrapped__.blocks.n_long, store.__wrapped__.blocks.n_short) == (2, 1)


def test_ids_that_turn_to_text_late_stay_the_same_ids():
    def batches():
        yield np.arange(100_000), np.full(100_000, 10), np.ones(100_000)
        yield np.array(["007", "7"]), np.array(["9", "9"]), np.array([2.0, 3.0])
        yield np.array([7]), np.array([11]), np.array([4.0])

    store = oi.ingest(batches())
    assert store.row_ids.tolist() == sorted([*map(str, range(100_000)), "007"])
    assert store.col_ids.tolist() == [9, 10, 11]
    found = cells(store)
    assert [found["007", 9], found["7", 9], found["7", 10], found["7", 11]] == [2, 3, 1, 4]


def test_a_generator_may_reuse_its_arrays():
    def batches():
        rows, cols, values = np.empty(200_000, np.int64), np.arange(200_000), np.empty(200_000)
        for number in range(3):
            rows[:] = values[:] = number
            yield rows, cols, values

    np.testing.assert_array_equal(oi.ingest(batches()).to_scipy().sum(axis=1), [0, 2e5, 4e5])


def test_the_fingerprint_follows_the_content_only(monkeypatch):
    rows, cols = np.nonzero(~np.isnan(T))
    values = T[rows, cols]
    fingerprint = oi.ingest(T).__wrapped__.fingerprint
    changed = [
        (rows + 1, cols, values),
        (rows, cols, np.roll(values, 1)),
        (rows, cols, values + 1e-12),
        (cols, rows, values),
        (rows[1:], cols[1:], values[1:]),
    ]
    assert (
        len({fingerprint, *(oi.ingest([batch]).__wrapped__.fingerprint for batch in changed)}) == 6
    )
    shrink_limits(monkeypatch, 2)
    reordered = [(rows[::-1].astype(str), cols[::-1], values[::-1])]
    assert oi.ingest(reordered, compress=True).__wrapped__.fingerprint == fingerprint


def test_ingest_says_what_it_understood(tmp_path, capsys):
    source = tmp_path / "ratings.csv"
    source.write_text("user,item,rating\n1,1,5\n1,2,3\n2,1,four\n2,2,1\n1,1,2\n")
    with pytest.warns(oi.OocImputeWarning) as caught:
        oi.ingest(source, on_bad="skip", progress=True)
    said, warned = capsys.readouterr().err, " ".join(str(w.message) for w in caught)
    assert all(part in said for part in ("rating", "2 rows x 2 columns", "3 entries"))
    assert all(part in warned for part in ("1 duplicate", "skipped 1", "line 4"))


def test_a_small_budget_is_refused_with_one_that_does():
    with pytest.raises(ConflictError, match=r"needs at least \d+MB") as refusal:
        oi.ingest(T, memory="50MB")
    enough = str(refusal.value).split("at least ")[1].partition(";")[0]
    assert oi.ingest(T, memory=enough).nnz == 9
    many = np.arange(500_000)
    with pytest.raises(ConflictError, match="distinct ids"):
        oi.ingest([(many, many, np.ones(len(many)))], memory=enough)


@pytest.mark.parametrize("spell", [lambda ids: ids, lambda ids: pa.array(ids).cast("string")])
@pytest.mark.parametrize("come", ["early", "evenly", "late"])
def test_an_ingest_that_runs_out_names_an_amount_that_is_enough_and_not_much_more(spell, come):
    users = np.random.default_rng(0).permutation(700_000)
    new, old = np.split(users, 7), [users[:50_000]] * 7
    evenly = [part for pair in zip(new, old, strict=True) for part in pair]
    parts = {"early": new + old, "evenly": evenly, "late": old + new}[come]
    batches = [(spell(ids), ids * 0 + at, np.ones(len(ids))) for at, ids in enumerate(parts)]
    with pytest.raises(ConflictError, match=r"about 7[012]\d,\d+ distinct ids") as refusal:
        oi.ingest(batches, memory="390MB")
    enough = int(str(refusal.value).split("at least ")[1].partition("MB")[0])
    assert oi.ingest(batches, memory=f"{enough}MB").shape == (700_000, 14)
    with pytest.raises(ConflictError):
        oi.ingest(batches, memory=f"{enough - 20}MB")


def test_wrong_calls_and_empty_input(tmp_path):
    with pytest.raises(SettingError, match="last, first, mean, error"):
        oi.ingest(T, duplicates="max")
    with pytest.raises(DataError):
        oi.ingest(np.full((2, 2), np.nan), tmp_path / "a" / "store")
    assert list(tmp_path.iterdir()) == []
